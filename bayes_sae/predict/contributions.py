"""The largest units of each group, observed or predicted, for the rule of dominance."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayes_sae.data.matrix.reporting_groups import ReportingGroups
from bayes_sae.predict.parameters import Departure, Parameters
from bayes_sae.predict.units import blocks, simulate_units
from bayes_sae.runtime.streams import Stream, stream


def contributions(
    groups: ReportingGroups,
    few_draws: Callable[[], Parameters],
    indicators: Sequence[Any],
    count: int,
) -> dict[str, tuple[np.ndarray, ...]]:
    """By indicator: the groups and sizes of the ``count`` largest in each, and its sum of sizes."""
    parameters, rng = few_draws(), stream(0, Stream.CONTRIBUTIONS)
    largest = np.zeros((len(indicators), len(groups), count))
    sums = np.zeros(largest.shape[:2])
    for group, (cells, _, y) in enumerate(
        groups.units_by_group(groups.matrix.y) if indicators else ()
    ):
        parts = [(y[None], np.ones(len(y)))]
        for block in blocks(cells, parameters, expand=False):
            parts.append(
                (next(simulate_units(block, parameters, [Departure()], rng)), block.cells.count)
            )
        units = np.concatenate([own for _, own in parts])
        for k, indicator in enumerate(indicators):
            # A median, since a mean of few draws would make a large unit of a lucky one.
            sizes = np.abs(np.concatenate([np.median(indicator.term(own), 0) for own, _ in parts]))
            own = np.sort(np.repeat(sizes, np.minimum(np.ceil(units), count).astype(int)))[-count:]
            largest[k, group, : len(own)], sums[k, group] = own, sizes @ units
    codes = np.repeat(np.arange(len(groups)), count)
    return {own.name: (codes, largest[k].ravel(), sums[k]) for k, own in enumerate(indicators)}
