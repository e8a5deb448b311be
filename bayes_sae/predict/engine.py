"""The one prediction engine: parameter draws and population units in, indicator draws out.

The work is cut into pieces that depend on the data alone: a group, a run of draws, a block of
units. Each has its own random stream, so threads and workers never change a result.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from bayes_sae.arrays.cells import Cells
from bayes_sae.errors import InputError
from bayes_sae.indicators.base import UnitValues
from bayes_sae.predict import by_cell, closed_forms
from bayes_sae.predict.parameters import Departure, Parameters
from bayes_sae.predict.relative_line import simulate_nationwide
from bayes_sae.predict.simulated import GroupUnits, Simulated
from bayes_sae.predict.units import BLOCK_UNITS, Block, blocks, simulate_units
from bayes_sae.runtime.dask_frames import Held
from bayes_sae.runtime.execution import Client, Workers, run_tasks
from bayes_sae.runtime.progress import progress_bar
from bayes_sae.runtime.streams import Stream, stream

MAX_VALUES = 200_000_000  # draws × groups × indicators × scenarios in one result
_CACHE_VALUES = 262_144  # draws × units in one step; with fewer, threads queue for the interpreter
_TASK_VALUES = 20_000_000  # draws × units in one task: about a tenth of a second
_RANKED_VALUES = 2_000_000  # draws × units held for sorting


def check_size(draws: int, groups: int, results: int = 1) -> None:
    if draws * groups * results > MAX_VALUES:
        raise InputError(
            f"{draws:,} draws × {groups:,} domains × {results:,} results is more than the limit of "
            f"{MAX_VALUES:,} values in memory. Use fewer draws, indicators or scenarios at a time."
        )


def simulate(
    units_by_group: Iterable[GroupUnits],
    groups: int,
    parameters: Parameters,
    indicators: Sequence[Any],
    seed: int,
    departures: Sequence[Departure] = (Departure(),),
    *,
    expected: bool = False,
    periods: np.ndarray | None = None,
    client: Client = None,
    threads: int | None = None,
    progress: bool = False,
) -> Simulated:
    """Predict every group once per draw.

    A target is a group's units to be predicted, its sampled units, and their values: one row, or
    one per draw. With ``expected``, additive indicators get their expectation instead of a draw.
    ``periods`` says which groups share a median, if not all do.
    """
    draws = len(parameters)
    check_size(draws, groups, len(indicators) * len(departures))
    if any(indicator.relative for indicator in indicators):
        periods = np.zeros(groups, dtype=int) if periods is None else periods
        workers = Workers(client=client, threads=threads)
        return simulate_nationwide(
            [*units_by_group],
            periods,
            parameters,
            indicators,
            seed,
            departures,
            workers,
            progress,
        )
    shape = (len(indicators), draws, groups)
    nonsampled, excluded = np.zeros(shape), np.zeros((len(departures), *shape))
    sampled = []
    divisors = np.ones((len(indicators), 1, groups))

    def tasks() -> Iterator[tuple[Any, ...]]:
        for group, (cells, sample, y) in enumerate(units_by_group):
            y = np.atleast_2d(y)
            sampled.append(
                [_sum(y, sample, i) if i.additive else np.zeros(len(y)) for i in indicators]
            )
            job = sample, indicators, (seed, group), expected
            if isinstance(cells, Held):
                own = [departure.take(slice(None), cells.domains) for departure in departures]
                given = parameters.take(slice(None), cells.domains), own, y
                shares = int(
                    np.clip(cells.units * draws // (10 * _TASK_VALUES), 1, -(-draws // 32))
                )
                yield from ((cells, cells.domains, job, *given, k, shares) for k in range(shares))
                continue
            domains, local = np.unique(cells.domain, return_inverse=True)
            work = _Group(replace(cells, domain=local), *job)
            divisors[:, 0, group] = work.divisors()
            # A worker gets several pieces at once, to spread the cost of sending it the units.
            yield from work.tasks(parameters, departures, y, domains, 1 if client is None else 10)

    results = run_tasks(
        _run,
        tasks(),
        client=client,
        threads=threads,
        nbytes=lambda task: task[0].nbytes(task[1]) if isinstance(task[0], _Group) else 0,
    )
    with progress_bar("Predicting", draws * groups, progress) as advance:
        for pieces, divided_by in results:
            for group, start, rest, cut_off in pieces:
                run = slice(start, start + rest.shape[-1])
                nonsampled[:, run, group], excluded[:, :, run, group] = rest, cut_off
                divisors[:, 0, group] = divided_by or divisors[:, 0, group]
                advance(rest.shape[-1])
    nonsampled /= divisors
    excluded /= divisors
    return Simulated(np.moveaxis(np.array(sampled), 0, -1) / divisors, nonsampled, excluded)


def _run(first: Any, *arguments: Any) -> tuple[list[Any], list[float] | None]:
    return (
        ([first.run(*arguments)], None) if isinstance(first, _Group) else _share(first, *arguments)
    )


def _share(
    cells: Cells,
    domains: np.ndarray,
    job: tuple[Any, ...],
    parameters: Parameters,
    departures: list[Departure],
    y: np.ndarray,
    share: int,
    shares: int,
) -> tuple[list[Any], list[float]]:
    """On the worker that holds a group's units: every so many of its pieces, and its divisors."""
    work = _Group(replace(cells, domain=domains.searchsorted(cells.domain)), *job)
    tasks = islice(work.tasks(parameters, departures, y, None, 1), share, None, shares)
    return [_Group.run(*task) for task in tasks], work.divisors()


def _sum(y: np.ndarray, cells: Cells, indicator: Any) -> np.ndarray:
    terms = indicator.among(cells).term(y)
    if cells.fractional:
        return terms @ (cells.count * cells.counts_for(indicator.by_members))
    if indicator.by_members and cells.members is not None:
        return terms @ cells.members
    if terms.dtype == bool:
        return terms.view(np.uint8).sum(axis=1, dtype=np.uint16 if len(cells) < 2**16 else np.int64)
    return terms.sum(axis=1)


def _divisor(cells: Cells, sample: Cells, indicator: Any) -> float:
    if indicator.kind in ("total", "other"):
        return 1.0
    per = "exposure" if indicator.kind == "rate" else "members"
    return float(sum(part.count @ part.or_ones(per) for part in (cells, sample))) or np.nan


@dataclass(frozen=True)
class _Group:
    """All that a worker needs to predict one group."""

    cells: Cells
    sample: Cells
    indicators: Sequence[Any]
    key: tuple[int, int]
    expected: bool

    def nbytes(self, start: int) -> int:
        """The memory that a task adds: pieces after the first share the group's units."""
        return 0 if start else self.cells.__sizeof__()

    def divisors(self) -> list[float]:
        return [_divisor(self.cells, self.sample, indicator) for indicator in self.indicators]

    def tasks(
        self,
        parameters: Parameters,
        departures: Sequence[Departure],
        y: np.ndarray,
        domains: np.ndarray | None,
        pieces: int,
    ) -> Iterator[tuple[Any, ...]]:
        """The arguments of ``run``, for so many pieces at a time."""
        step = self.draws_per_piece(parameters)
        for start in range(0, len(parameters), step * pieces):
            run = slice(start, start + step * pieces)
            own = [departure.take(run, domains) for departure in departures]
            yield (
                self,
                start,
                step,
                parameters.take(run, domains),
                own,
                y if len(y) == 1 else y[run],
            )

    def draws_per_piece(self, parameters: Parameters) -> int:
        if not self.expected and closed_forms.is_linear(parameters, self.indicators):
            return len(parameters)
        whole = self.expected or by_cell.applies(self.cells, parameters, self.indicators)
        units = len(self.cells) * 4 if whole else int(self.cells.count.sum())
        # Cutting cells into blocks costs about as much as ten draws.
        return max(32, _TASK_VALUES // max(1, units + len(self.sample)))

    def run(
        self,
        start: int,
        step: int,
        parameters: Parameters,
        departures: list[Departure],
        y: np.ndarray,
    ) -> tuple[int, int, np.ndarray, np.ndarray]:
        rest = np.zeros((len(self.indicators), len(parameters)))
        cut_off = np.zeros((len(departures), *rest.shape))
        for first in range(0, len(parameters), step):
            run = slice(first, first + step)
            piece = _Piece(
                self,
                start + first,
                parameters.take(run),
                [departure.take(run) for departure in departures],
                rest[:, run],
                cut_off[:, :, run],
            )
            # An overflow shows as a missing estimate, with a warning of ours.
            with np.errstate(over="ignore", invalid="ignore"):
                piece.fill(y if len(y) == 1 else y[run])
        return self.key[1], start, rest, cut_off


@dataclass(frozen=True)
class _Piece:
    """One group for one run of draws, and the arrays that it fills."""

    group: _Group
    start: int
    parameters: Parameters
    departures: list[Departure]
    rest: np.ndarray
    cut_off: np.ndarray

    def rng(self, block: int) -> np.random.Generator:
        return stream(self.group.key[0], Stream.PREDICTION, self.group.key[1], self.start, block)

    def fill(self, observed: np.ndarray) -> None:
        cells, indicators, parameters = self.group.cells, self.group.indicators, self.parameters
        if self.group.expected or by_cell.applies(cells, parameters, indicators):
            self._by_cell()
        elif closed_forms.is_linear(parameters, indicators):
            for excluded in np.unique(cells.excluded):
                departures = self.departures if excluded else [Departure()]
                rng, part = self.rng(int(excluded)), cells.take(cells.excluded == excluded)
                parts = [part]
                if any(departure.domain_ratio is not None for departure in departures):
                    parts = [part.take(part.domain == own) for own in np.unique(part.domain)]
                (self.cut_off if excluded else self.rest[None])[:] = sum(
                    closed_forms.linear_sums(own, parameters, departures, indicators, rng)
                    for own in parts
                )
        elif all(indicator.additive for indicator in indicators):
            for number, block in enumerate(blocks(cells, parameters, expand=True)):
                rng = self.rng(number)
                for run in self._runs(_CACHE_VALUES // len(block.cells)):
                    for _ in self._simulate(block, run, rng):
                        pass
        else:
            self._with_ranks(observed)

    def _runs(self, length: int) -> Iterator[slice]:
        length = max(1, length)
        return (slice(first, first + length) for first in range(0, len(self.parameters), length))

    def _by_cell(self) -> None:
        indicators = self.group.indicators
        for number, block in enumerate(blocks(self.group.cells, self.parameters, expand=False)):
            rng, into = self.rng(number), self.cut_off if block.excluded else self.rest[None]
            for run in self._runs(_CACHE_VALUES // len(block.cells)):
                parameters = self.parameters.take(run)
                if self.group.expected:
                    into[..., run] += closed_forms.expected_sums(block, parameters, indicators)
                else:
                    own = (
                        [d.take(run) for d in self.departures] if block.excluded else [Departure()]
                    )
                    into[..., run] += by_cell.sums(block, parameters, own, indicators, rng)

    def _simulate(self, block: Block, run: slice, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Simulate a block, add it to the additive indicators, and yield its values."""
        departures = [d.take(run) for d in self.departures] if block.excluded else []
        simulated = simulate_units(block, self.parameters.take(run), departures, rng)
        for scenario, y in enumerate(simulated):
            into = self.cut_off[scenario] if block.excluded else self.rest
            for position, indicator in enumerate(self.group.indicators):
                if indicator.additive:
                    into[position, run] += _sum(y, block.cells, indicator)
            yield y

    def _with_ranks(self, observed: np.ndarray) -> None:
        group = self.group
        ranked = [(at, i) for at, i in enumerate(group.indicators) if not i.additive]
        parts = list(blocks(group.cells, self.parameters, expand=True))
        rows = (group.sample, *(block.cells for block in parts))
        members = [cells.count * cells.or_ones("members") for cells in rows]
        alike = group.cells.members is None and not group.cells.fractional
        weights = None if alike else np.concatenate(members)
        units = sum(map(len, members))
        if not units:
            self.cut_off[:] = np.nan
            return
        streams = [self.rng(number) for number in range(len(parts))]
        length = min(_CACHE_VALUES // min(units, BLOCK_UNITS), _RANKED_VALUES // units)
        for run in self._runs(length):
            draws = len(self.rest[0, run])
            seen = np.broadcast_to(
                observed[run] if len(observed) > 1 else observed, (draws, len(group.sample))
            )
            sources = [self._simulate(b, run, rng) for b, rng in zip(parts, streams, strict=True)]
            fixed = [next(s) for b, s in zip(parts, sources, strict=True) if not b.excluded]
            varying = sources[len(fixed) :]
            for scenario in range(len(self.departures) if varying else 1):
                values = UnitValues(np.hstack([seen, *fixed, *map(next, varying)]), weights)
                scenarios = scenario if varying else slice(None)
                for position, indicator in ranked:
                    self.cut_off[scenarios, position, run] = indicator.evaluate(values)
