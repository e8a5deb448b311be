"""Expectations and exact shortcuts that spare the simulation of single units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr

from bayes_sae.arrays.cells import Cells
from bayes_sae.indicators.base import Additive, Poverty
from bayes_sae.predict.parameters import Departure, Parameters
from bayes_sae.predict.units import Block
from bayes_sae.transforms.base import Transform

_NOT_LINEAR = ("spread", "log_k", "tilt", "nonzero", "nonrespondents", "fallback", "chain")


def is_linear(parameters: Parameters, indicators: Sequence[Any]) -> bool:
    """Whether every indicator is a sum of normal values."""
    return (
        parameters.transform.is_identity
        and parameters.is_normal
        and all(getattr(parameters, part) is None for part in _NOT_LINEAR)
        and all(indicator.linear for indicator in indicators)
    )


def linear_sums(
    cells: Cells,
    parameters: Parameters,
    departures: Sequence[Departure],
    indicators: Sequence[Additive],
    rng: np.random.Generator,
) -> np.ndarray:
    """Departures × indicators × draws of sums over cells, from two normals per draw.

    Where a departure has a ratio by domain, the cells must be of one domain.
    """
    weights = np.array([cells.counts_for(indicator.by_members) for indicator in indicators])
    counted = weights * cells.count
    variance = cells.count * cells.or_ones("variance")

    def summed_errors(variance: np.ndarray) -> np.ndarray:
        # A sum over units and a sum over members share the part of their error along the mean.
        mean_weight = weights @ variance / variance.sum()
        apart = np.sqrt((weights - mean_weight[:, None]) ** 2 @ variance)
        loadings = np.array([mean_weight * np.sqrt(variance.sum()), apart])
        return rng.standard_normal((len(parameters), 2)) @ loadings

    noise = parameters.sigma * summed_errors(variance)
    for by_draw, by_unit in parameters.mean.hidden(cells):
        noise += np.sqrt(by_draw) * summed_errors(cells.count * by_unit)

    x = counted @ cells.x
    domains = parameters.mean.domain_effect.shape[1]
    by_domain = np.array([np.bincount(cells.domain, row, domains) for row in counted])
    centre = parameters.mean.sums(cells, counted)
    if (selection := parameters.selection) is not None:

        def tilted(rows: np.ndarray) -> np.ndarray:
            sums = [np.bincount(cells.domain, row, domains) for row in rows]
            return selection.selected @ np.transpose(sums)

        shift = 0 if selection.shift is None else selection.shift
        centre += (selection.tilt * parameters.sigma**2 - shift) * tilted(weights * variance)
        if selection.cluster is not None:
            seen = cells.input(selection.cluster) >= 0
            centre += selection.within_shift * tilted(weights * variance * seen)
            centre += selection.between_shift * tilted(counted * ~seen)
        if selection.complement_total is not None and not cells.excluded[0]:
            centre += selection.complement_total @ (by_domain > 0).T
    sums = []
    for departure in departures:
        total = centre + departure.scaled(noise)
        if departure.shift is not None:
            total += departure.shift * counted.sum(axis=1)
        if departure.slope_shift is not None:
            total += departure.slope_shift @ x.T
        if departure.domain_shift is not None:
            total += departure.domain_shift @ by_domain.T
        if departure.domain_ratio is not None:
            total *= departure.domain_ratio[:, cells.domain[:1]]
        sums.append(total.T if departure.ratio is None else (total * departure.ratio).T)
    return np.array(sums)


def has_expectation(transform: Transform, indicator: Any) -> bool:
    if isinstance(indicator, Poverty):
        closed = indicator.order == 0 or transform.has_expected_shortfall
        return closed and not indicator.relative
    return indicator.linear and transform.has_expected


def expectation(transform: Transform, indicator: Any, mean: np.ndarray, sd: np.ndarray) -> Any:
    """The expected term of an additive indicator for z ~ N(mean, sd²)."""
    if not isinstance(indicator, Poverty):
        return transform.expected(mean, sd)
    line, order = indicator.line, indicator.order
    if order:
        return transform.expected_shortfall(line, order, mean, sd) / line**order
    below = (transform.threshold(line) - mean) / sd
    return ndtr(below, out=below)


def expected_sums(block: Block, parameters: Parameters, indicators: Sequence[Any]) -> np.ndarray:
    """Indicators × draws of expected sums, with the domain effect integrated out."""
    cells = block.cells
    mean, sd = parameters.population_moments(cells, block.domain)
    sd = np.sqrt(sd**2 + sum(part.at(cells, block.domain) for part in parameters.effect_variance))
    return np.array(
        [
            expectation(parameters.scale, indicator.among(cells), mean, sd)
            @ (cells.count * cells.counts_for(indicator.by_members))
            for indicator in indicators
        ]
    )
