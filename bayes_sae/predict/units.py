"""Simulate the response of a block of units, for a run of draws."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from bayes_sae.arrays.cells import Cells
from bayes_sae.families.base import UnitsToDraw
from bayes_sae.predict.complement import not_selected
from bayes_sae.predict.parameters import Departure, DrawnSelection, Parameters
from bayes_sae.predict.tilt import unsampled

BLOCK_UNITS = 8192


@dataclass(frozen=True)
class Block:
    """Units that follow one law, few enough for a run of draws to stay in the cache."""

    cells: Cells
    domain: np.ndarray  # of length one if the units share a domain
    excluded: bool
    complement: bool  # they could have been sampled, by an informative design, and were not

    @classmethod
    def of(cls, cells: Cells, excluded: bool = False, complement: bool = False) -> "Block":
        shared = cells.domain.min() == cells.domain.max()
        cells = replace(cells, x=np.asfortranarray(cells.x))
        return cls(cells, cells.domain[:1] if shared else cells.domain, excluded, complement)


def blocks(cells: Cells, parameters: Parameters, *, expand: bool) -> Iterator[Block]:
    """Cut cells into blocks; with ``expand``, a cell of c units becomes c rows.

    What is left of a fractional count is one more row, which counts for that fraction.
    """
    complement = np.zeros(len(cells), dtype=bool)
    if parameters.log_k is not None:
        complement = ~cells.excluded & np.isfinite(parameters.log_k[0, cells.domain])
    for excluded, tilted in ((False, False), (False, True), (True, False)):
        rows = np.flatnonzero((cells.excluded == excluded) & (complement == tilted))
        if not len(rows):
            continue
        sizes = np.ceil(cells.count[rows]) if expand else np.ones(len(rows))
        ends = np.cumsum(sizes.astype(np.int64))
        total = int(ends[-1])
        step = -(-total // -(-total // BLOCK_UNITS))
        for start in range(0, total, step):
            units = np.arange(start, min(start + step, total))
            at = units if total == len(rows) else ends.searchsorted(units, "right")
            part = cells.take(rows[at])
            if expand and part.fractional:
                last = (units + 1 == ends[at]) & (part.count % 1 > 0)
                part = replace(part, count=np.where(last, part.count % 1, 1.0))
            elif expand:
                part = replace(part, count=np.ones(len(part), dtype=np.int64))
            yield Block.of(part, excluded, tilted)


def simulate_units(
    block: Block,
    parameters: Parameters,
    departures: Sequence[Departure],
    rng: np.random.Generator,
    silence: np.ndarray | None = None,
) -> Iterator[np.ndarray]:
    """Yield draws × units of the response: once, or for excluded units once per departure.

    Departures share their random numbers, so that they differ by their assumptions alone.
    ``silence`` holds the uniform draws that decide who would not respond, if they are given.
    """
    if parameters.chain is not None:
        yield from parameters.chain.simulate(block, departures, rng)
        return
    if parameters.fallback is not None and block.cells.falls_back.any():
        yield from _with_fallback(block, parameters, departures, rng, silence)
        return
    cells, domain = block.cells, block.domain
    mean, sd, log_odds, shapes = unsampled(parameters, cells, domain)
    family = parameters.family
    noise = _errors(parameters, mean.shape, rng) if family.has_errors else rng.random(mean.shape)
    if not parameters.is_normal:
        mean += parameters.mean.hidden_noise(cells, rng, family.counts_trials)
    if block.complement and parameters.selection is not None:
        noise = _complement_errors(block, parameters.selection, mean, sd, noise, rng)

    def others() -> Iterator[np.ndarray]:
        for predictor, own in zip(parameters.others, log_odds, strict=True):
            yield own + predictor.hidden_noise(cells, rng)

    positive = None
    if parameters.nonzero is not None:
        positive = expit(next(others())) > rng.random(mean.shape)
    units = units_to_draw(cells, parameters)
    draw = family.sampler(replace(units, noise=noise, shapes=shapes, later=others), rng)

    def under(departure: Departure) -> np.ndarray:
        y = draw(departure.moved(mean, cells, domain), departure.scaled(sd))
        if positive is not None:
            y = np.where(positive, y, 0.0)  # a product would turn an overflow into NaN
        if departure.ratio is not None:
            y *= departure.ratio
        if departure.domain_ratio is not None:
            y *= departure.domain_ratio[:, domain]
        return y

    if block.excluded:
        yield from map(under, departures)
    elif parameters.nonrespondents is None:
        yield under(Departure())
    else:
        silence = rng.random(mean.shape) if silence is None else silence
        silent = silence < cells.or_ones("nonresponse")
        yield np.where(silent, under(parameters.nonrespondents), under(Departure()))


def _with_fallback(
    block: Block,
    parameters: Parameters,
    departures: Sequence[Departure],
    rng: np.random.Generator,
    silence: np.ndarray | None,
) -> Iterator[np.ndarray]:
    assert parameters.fallback is not None
    second = replace(parameters.fallback, nonrespondents=parameters.nonrespondents)
    cells = block.cells.of_fallback(second.mean.beta.shape[1])
    tilted = second.log_k is not None and np.isfinite(second.log_k[0, cells.domain]).all()
    own = Block.of(cells, block.excluded, block.complement and bool(tilted))
    first = simulate_units(block, replace(parameters, fallback=None), departures, rng, silence)
    silence = None if silence is None else silence[:, block.cells.falls_back]
    for y, theirs in zip(first, simulate_units(own, second, departures, rng, silence), strict=True):
        y[:, block.cells.falls_back] = theirs
        yield y


def units_to_draw(cells: Cells, parameters: Parameters) -> UnitsToDraw:
    """As yet without their random numbers."""
    by_trial = parameters.family.counts_trials
    return UnitsToDraw(
        np.empty(0),
        size=1.0 if cells.exposure is None else cells.exposure,
        shapes=parameters.shapes,
        transform=parameters.scale,
        variance_within=parameters.mean.variance_within(cells) if by_trial else 0.0,
        later=lambda: iter(()),
    )


def _errors(parameters: Parameters, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    if (table := parameters.error_table) is None:
        return parameters.error_law.draw(rng, shape, parameters.shapes)
    chosen = rng.integers(table.shape[1], size=shape, dtype=np.uint16)
    return np.take_along_axis(table, chosen, axis=1)


def log_weight_moments(
    cells: Cells, selection: DrawnSelection, mean: np.ndarray, sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mean (less log k) and sd of a unit's log weight in the population."""
    centre = selection.weight_beta @ cells.x.T + selection.tilt * mean
    return centre, np.maximum(np.hypot(selection.tilt * sd, selection.weight_sd), 1e-8)


def _complement_errors(
    block: Block,
    selection: DrawnSelection,
    mean: np.ndarray,
    sd: np.ndarray,
    noise: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw the log weight given that the unit was not selected, then its error given that."""
    assert selection.log_k is not None
    centre, spread = log_weight_moments(block.cells, selection, mean, sd)
    centre += selection.log_k[:, block.domain]
    correlation = np.clip(selection.tilt * sd / spread, -1, 1)
    return correlation * not_selected(rng, centre, spread) + np.sqrt(1 - correlation**2) * noise
