"""Simulate all groups together, for a poverty line that follows the median of them all."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from bayes_sae.arrays.cells import Cells
from bayes_sae.errors import InputError
from bayes_sae.indicators.base import Quantile, UnitValues
from bayes_sae.predict.parameters import Departure, Parameters
from bayes_sae.predict.simulated import GroupUnits, Simulated
from bayes_sae.predict.units import blocks, simulate_units
from bayes_sae.runtime.dask_frames import Held, derived
from bayes_sae.runtime.execution import Workers, run_tasks
from bayes_sae.runtime.progress import progress_bar
from bayes_sae.runtime.streams import Stream, stream

MOST_UNITS = 20_000_000  # in one period, since they are all held at once
_VALUES_AT_ONCE, _TASK_VALUES = 1_000_000, 20_000_000  # draws × units


def _joined(parts: Sequence[Cells]) -> Cells:
    """Unless they have one, the rows of each part get its position as their group."""
    whole = Cells.stacked(parts)
    positions = np.repeat(np.arange(len(parts)), [*map(len, parts)])
    return whole if whole.group is not None else replace(whole, group=positions)


class _Nation:
    """The units of one period: the sampled ones, then the blocks to be simulated."""

    def __init__(
        self, parts: Sequence[Cells], samples: Sequence[Cells], parameters: Parameters
    ) -> None:
        rest, sample = _joined(parts), _joined(samples)
        self.blocks, self.groups = list(blocks(rest, parameters, expand=True)), len(parts)
        rows = [sample, *(block.cells for block in self.blocks)]
        self.units = _joined(
            [
                replace(own, x=own.x[:, :0], inputs=None, members=own.or_ones("members"))
                for own in rows
            ]
        )
        self.group = self.units.or_ones("group")
        persons = self.units.count * self.units.or_ones("members")
        self.persons = None if (persons == 1).all() else persons
        self.part = (np.arange(len(persons)) >= len(sample)) + 1 * self.units.excluded

    def _adding(self, indicator: Any) -> sparse.csr_array:
        """From each unit's term to each part of each group's indicator."""
        weight = self.units.count * self.units.counts_for(indicator.by_members)
        if indicator.kind != "total":
            per = self.units.or_ones("exposure" if indicator.kind == "rate" else "members")
            weight = weight / np.bincount(self.group, self.units.count * per)[self.group]
        into = self.group + self.groups * (2 if indicator.relative else self.part)
        return sparse.csr_array(
            (weight, (np.arange(len(into)), into)), (len(into), 3 * self.groups)
        )

    def run(
        self,
        parameters: Parameters,
        departures: list[Departure],
        observed: np.ndarray,
        indicators: Sequence[Any],
        key: tuple[int, Stream, int, int],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Scenarios × indicators × draws × parts × groups, and scenarios × draws of the median."""
        medians = np.zeros((len(departures), len(parameters)))
        result = np.zeros((len(departures), len(indicators), len(parameters), 3, self.groups))
        adding = {k: self._adding(i) for k, i in enumerate(indicators) if i.additive}
        order, sizes = (
            np.argsort(self.group, kind="stable"),
            np.bincount(self.group, minlength=self.groups),
        )
        rows = np.split(order, sizes.cumsum()[:-1])
        rng, step = stream(*key), max(1, _VALUES_AT_ONCE // len(self.group))
        for run in (slice(first, first + step) for first in range(0, len(parameters), step)):
            draws, own = parameters.take(run), [departure.take(run) for departure in departures]
            seen = observed[run] if len(observed) > 1 else np.repeat(observed, len(draws), axis=0)
            sources = [simulate_units(block, draws, own, rng) for block in self.blocks]
            fixed = [next(s) for b, s in zip(self.blocks, sources, strict=True) if not b.excluded]
            for into, median in zip(result[:, :, run], medians[:, run, None], strict=True):
                y = np.hstack([seen, *fixed, *map(next, sources[len(fixed) :])])
                median[:] = Quantile("median", 0.5).evaluate(UnitValues(y, self.persons))[:, None]
                for k, matrix in adding.items():
                    one = indicators[k]
                    one = one.at(one.relative * median) if one.relative else one.among(self.units)
                    into[k] = (one.term(y) @ matrix).reshape(len(y), 3, -1)
                for group in np.flatnonzero(sizes) if len(adding) < len(indicators) else ():
                    at = rows[group]
                    values = UnitValues(
                        y[:, at], None if self.persons is None else self.persons[at]
                    )
                    for k in set(range(len(indicators))) - set(adding):
                        into[k, :, 2, group] = indicators[k].evaluate(values)
        for k, indicator in enumerate(indicators):
            result[:, k][..., sizes == 0] = 0 if indicator.kind == "total" else np.nan
        return result, medians


def _nation(samples: Sequence[Cells], parameters: Parameters, *parts: Cells) -> tuple[_Nation, int]:
    nation = _Nation(parts, samples, parameters)
    return nation, len(nation.group)


def _run(nation: _Nation, *arguments: Any) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(over="ignore", invalid="ignore"):
        return nation.run(*arguments)


def simulate_nationwide(
    units_by_group: Sequence[GroupUnits],
    periods: np.ndarray,
    parameters: Parameters,
    indicators: Sequence[Any],
    seed: int,
    departures: Sequence[Departure],
    workers: Workers,
    progress: bool,
) -> Simulated:
    draws = len(parameters)
    sampled, nonsampled = np.zeros((2, len(indicators), draws, len(units_by_group)))
    excluded = np.zeros((len(departures), *sampled.shape))
    medians = np.zeros((len(departures), draws, len(np.unique(periods))))
    with progress_bar("Predicting", draws * len(units_by_group), progress) as advance:
        for at, period in enumerate(np.unique(periods)):
            groups = np.flatnonzero(periods == period).tolist()
            rest, samples, values = zip(*(units_by_group[group] for group in groups), strict=True)
            if (
                sum(own.units if isinstance(own, Held) else own.count.sum() for own in rest)
                > MOST_UNITS
            ):
                raise InputError(
                    f"A line relative to the median takes at most {MOST_UNITS:,} units. Estimate "
                    "the median first, and give the line as a number."
                )
            nation, size = derived(partial(_nation, samples, parameters.take(slice(1))), *rest)
            y, step = np.hstack([*map(np.atleast_2d, values)]), max(8, _TASK_VALUES // size())
            runs = [slice(first, first + step) for first in range(0, draws, step)]
            tasks = (
                (
                    nation,
                    parameters.take(run),
                    [departure.take(run) for departure in departures],
                    y[run] if len(y) > 1 else y,
                    indicators,
                    (seed, Stream.RELATIVE_LINE, int(period), run.start),
                )
                for run in runs
            )
            for run, (parts, median) in zip(runs, run_tasks(_run, tasks, **workers), strict=True):
                medians[:, run, at] = median
                sampled[:, run, groups], nonsampled[:, run, groups] = np.moveaxis(parts[0], 2, 0)[
                    :2
                ]
                excluded[:, :, run, groups] = parts[:, :, :, 2]
                advance(parts.shape[2] * len(groups))
    return Simulated(sampled, nonsampled, excluded, medians)
