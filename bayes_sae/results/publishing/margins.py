"""The margins of a table of crossed domains, and its whole."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations

import pandas as pd

from bayes_sae.data.sample.domain_periods import with_key_columns
from bayes_sae.data.tables import labels
from bayes_sae.errors import InputError, silenced
from bayes_sae.results.aggregation import Grouping, SameType, aggregate
from bayes_sae.results.base import BaseEstimates

ALL = "all"


def groupings(estimates: BaseEstimates) -> Iterator[tuple[tuple[str, ...], Grouping]]:
    """For each margin: the columns that it keeps, and each domain's label in it."""
    areas = estimates.grid.areas
    crossed = labels.are_crossed(areas)
    if any(ALL in (area.parts if crossed else [area]) for area in areas):
        if len(areas) > 1:
            raise InputError(f"A domain is called {ALL!r}, as the margins are. Rename it.")
    elif not crossed:
        yield (), None
    else:
        names = areas[0].names
        for kept in (own for k in reversed(range(len(names))) for own in combinations(names, k)):
            yield kept, {area: _within(area, kept) for area in areas}


def _within(area: labels.Crossed, kept: tuple[str, ...]) -> labels.Crossed:
    pairs = zip(area.names, area.parts, strict=True)
    return labels.Crossed(area.names, tuple(part if name in kept else ALL for name, part in pairs))


def joined(estimates: SameType, groups: Grouping) -> Iterator[SameType]:
    """One indicator at a time, and only those that follow from the domains' own values.

    A direct ratio is estimated afresh, which must not keep the totals from adding up.
    """
    for name in estimates.kinds:
        with silenced(), suppress(InputError):
            yield aggregate(estimates.select(name), groups)


def margins_of(estimates: SameType) -> list[SameType]:
    if estimates.suppressed is not None:
        return [*estimates.margins]  # type: ignore[list-item]
    return [own for _, groups in groupings(estimates) for own in joined(estimates, groups)]


def with_margins(estimates: BaseEstimates, level: float, point: str) -> pd.DataFrame:
    """Each indicator's cells, and then its margins."""
    parts = [estimates, *margins_of(estimates)]
    table = pd.concat([with_key_columns(own.rows(level, point)) for own in parts])
    order = {name: place for place, name in enumerate(estimates.kinds)}
    return table.sort_values(
        "indicator", key=lambda own: own.map(order), kind="stable"
    ).reset_index(drop=True)
