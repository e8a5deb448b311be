"""Under ``reclassified="sample"``: non-sampled units change domain as the sampled ones did.

For each column of the domain, a unit listed under k stays or goes to l with Dirichlet chances.
Their prior weighs as much as β units: 1 − p of it on staying, and the rest on each l in proportion
to its units to the power γ. β and γ are drawn from a grid, so the sample tells whether movers take
a few routes or scatter. A mover takes one unit's share of what its group's non-sampled units add up
to. The same shares serve every variable, which keeps identities and the national total.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln, softmax

from bayes_sae.arrays.by_group import divide
from bayes_sae.data.matrix.reporting_groups import ReportingGroups
from bayes_sae.data.sample.domain_periods import Grid
from bayes_sae.data.sample.reclassification import Moves
from bayes_sae.data.tables import labels
from bayes_sae.data.tables.crossed_domains import columns_of
from bayes_sae.indicators.base import resolve_indicators
from bayes_sae.predict.parameters import Parameters
from bayes_sae.predict.simulated import Simulated
from bayes_sae.predict.units import blocks, simulate_units
from bayes_sae.runtime.streams import Stream, stream

_STRENGTHS, _POWERS = np.geomspace(3, 30_000, 9), np.array([0, 0.5, 1])
_SIZE_DRAWS, _SIZE_CLASSES = 4, 256


def can_move(indicator: Any) -> bool:
    return indicator.additive and not indicator.relative and indicator.kind != "rate"


class _Routes:
    """Of one column. ``level`` is each group's value of it, and ``block`` codes its other ones."""

    def __init__(
        self, moves: np.ndarray, level: np.ndarray, block: np.ndarray, units: np.ndarray
    ) -> None:
        """``moves`` has a row for each sampled unit: its level as listed, and as reported."""
        self.level, self.units, self.levels = level, units, level.max() + 1
        self.block, self.cells = block, pd.Index(block * self.levels + level)
        listed, moved = np.bincount(moves[:, 0], None, self.levels), moves[:, 0] != moves[:, 1]
        seen, count = np.unique(moves[moved], axis=0, return_counts=True)
        self.stayed = listed - np.bincount(seen[:, 0], count, self.levels)
        self.shapes = moved.sum() + 0.5, (~moved).sum() + 0.5
        self.pull = np.bincount(level, units).clip(1) ** _POWERS[:, None]
        self.pull /= self.pull.sum(axis=1, keepdims=True)

        def rising(prior: np.ndarray, counts: np.ndarray) -> np.ndarray:
            return (gammaln(prior + counts) - gammaln(prior)).sum(axis=-1)

        strength, rate = _STRENGTHS[:, None, None], self.shapes[0] / sum(self.shapes)
        onward = self.pull[:, seen[:, 1]] / (1 - self.pull[:, seen[:, 0]])
        self.grid = softmax(
            rising(strength * rate * onward, count)
            + rising(strength * (1 - rate), self.stayed)
            - rising(strength, listed)
        ).ravel()
        # Each level has one more route, to anywhere, which is coded -1.
        anywhere = np.column_stack([np.arange(self.levels), np.full(self.levels, -1)])
        routes, counts = np.vstack([seen, anywhere]), np.r_[count, np.zeros(self.levels)]
        order = np.argsort(routes[:, 0], kind="stable")
        (self.start, self.end), self.count = routes[order].T, counts[order]

    def drawn(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The group that each mover leaves, and the one that it joins."""
        at, power = divmod(rng.choice(len(self.grid), p=self.grid), len(_POWERS))
        strength, rate, pull = _STRENGTHS[at], rng.beta(*self.shapes), self.pull[power]
        weights = rng.standard_gamma(self.count + strength * rate * (self.end < 0))
        leaving = np.bincount(self.start, weights)
        staying = rng.standard_gamma(self.stayed + strength * (1 - rate))
        movers = rng.binomial(self.units, (leaving / (leaving + staying + 1e-300))[self.level])
        origin = np.repeat(np.arange(len(movers)), movers)
        own, (first, second) = self.level[origin], rng.random((2, len(origin)))
        point = leaving.cumsum()[own] - first * leaving[own]
        end = self.end[weights.cumsum()[:-1].searchsorted(point)]
        # Any level but its own.
        point = (pull.cumsum()[own] + second * (1 - pull[own])) % 1
        end = np.where(end < 0, pull.cumsum()[:-1].searchsorted(point), end)
        found = self.cells.get_indexer(self.block[origin] * self.levels + end)
        return origin[found >= 0], found[found >= 0]


def _routes(groups: ReportingGroups, seen: Moves, units: np.ndarray) -> list[_Routes]:
    survey, grid, found = groups.matrix.survey, Grid.of(groups.labels), []
    names, areas = columns_of(groups.by or survey.parts), grid.areas[grid.area]
    keys = pd.DataFrame([own.parts for own in areas] if names[1:] else {0: areas}, dtype=object)
    for k, name in enumerate(names):
        if name in seen.columns and keys[k].nunique() > 1:
            level, known = labels.encode(keys[k])
            moves = np.column_stack([labels.locate(own, known) for own in seen.of(name)])
            others = [grid.period, *(labels.encode(keys[j])[0] for j in keys if j != k)]
            block = pd.MultiIndex.from_arrays(others).factorize()[0]
            found.append(_Routes(moves[(moves >= 0).all(axis=1)], level, block, units))
    return found


def _shares(
    groups: ReportingGroups, parameters: Parameters, size: Any, rng: np.random.Generator
) -> np.ndarray:
    """Groups × equally likely shares of one unit in the total of the non-sampled ones."""
    parameters = parameters.take(slice(None, None, -(-len(parameters) // _SIZE_DRAWS)))
    shares = np.zeros((len(groups), _SIZE_CLASSES))
    for group, cells in enumerate(groups):
        if parts := [*blocks(cells.take(~cells.excluded), parameters, expand=True)]:
            drawn = [size.term(next(simulate_units(own, parameters, [], rng))) for own in parts]
            values = np.sort(np.nan_to_num(np.abs(np.hstack(drawn))), axis=None) + 1e-300
            lorenz = np.r_[0, (values / values[-1]).cumsum()]
            points = np.linspace(0, len(values), _SIZE_CLASSES + 1)
            classes = np.diff(np.interp(points, np.arange(len(lorenz)), lorenz / lorenz[-1]))
            shares[group] = classes * _SIZE_CLASSES * len(parameters) / len(values)
    return shares


def with_movers(
    simulated: Simulated,
    groups: ReportingGroups,
    parameters: Parameters,
    indicators: Sequence[Any],
    magnitudes: Sequence[Any],
    seed: int,
) -> Simulated:
    """In the ``magnitudes`` a mover counts for its size, which is that in the first of them."""
    if (seen := groups.matrix.survey.moves) is None:
        return simulated
    total, mean = resolve_indicators(["total", "mean"])
    units = groups.nonsampled_share(total).round().astype(int)
    if not (routes := _routes(groups, seen, units)):
        return simulated
    rng = stream(seed, Stream.MOVERS, 1)
    shares = _shares(groups, parameters, magnitudes[0], rng) if magnitudes else None
    at = [k for k, own in enumerate(indicators) if can_move(own)]
    averages, persons = np.array([indicators[k].by_members for k in at], bool), groups.sizes.persons
    divisors = np.where(averages[:, None], persons, 1.0)
    by_size = np.array([*(indicators[k] in magnitudes for k in at), False])[:, None]
    rest, excluded = simulated.nonsampled.copy(), simulated.excluded.copy()
    sampled, movable = simulated.sampled[at, 0], groups.nonsampled_share(mean) * persons.to_numpy()
    rng = stream(seed, Stream.MOVERS, 0)
    for draw in range(len(parameters) if at else 0):
        # The persons come last, since they divide an average.
        sums = np.vstack([np.nan_to_num(rest[at, draw] * divisors), movable])
        change = np.zeros(sums.shape)
        for own in routes:
            origin, end = own.drawn(rng)
            even, classes = 1 / units[origin], rng.integers(_SIZE_CLASSES, size=len(origin))
            sized = even if shares is None else shares[origin, classes]
            sized = sized / np.bincount(origin, sized).clip(1)[origin]
            carried = (sums + change)[:, origin] * np.where(by_size, sized, even)
            for row, amounts in zip(change, carried, strict=True):
                row += np.bincount(end, amounts, len(row)) - np.bincount(origin, amounts, len(row))
        left = persons.to_numpy() + change[-1]
        kept = ~averages[:, None] | (left > 1e-6)  # an emptied group has no other average
        factor = np.where(averages[:, None] & kept, divide(divisors, left), 1)
        whole = sampled + rest[at, draw] + kept * divide(change[:-1], divisors)
        rest[at, draw] = whole * factor - sampled
        excluded[:, at, draw] *= factor
    return replace(simulated, nonsampled=rest, excluded=excluded)
