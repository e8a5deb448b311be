"""Measure how excluded units, once observed, depart from what a fit predicts of them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from bayes_sae.arrays.by_group import domain_sums
from bayes_sae.arrays.cells import Cells
from bayes_sae.errors import InputError
from bayes_sae.families.discrete import Discrete
from bayes_sae.predict.parameters import Departure, Parameters
from bayes_sae.predict.tilt import unsampled
from bayes_sae.predict.units import Block, simulate_units

FEWEST_UNITS = 10
_VALUES_AT_ONCE = 500_000
_SPREADS = np.linspace(0, 1, 200) ** 2  # tried for the sd between domains, up to a bound


@dataclass(frozen=True, eq=False)
class DomainDepartures:
    """Normal departures by domain: of the log of the total, or else on the model's scale.

    A domain that is not among the labels has a mean of zero and the sd ``spread``.
    """

    labels: pd.Index
    mean: np.ndarray
    sd: np.ndarray
    spread: float
    multiply: bool

    def __str__(self) -> str:
        kind = "log ratios" if self.multiply else "shifts"
        return (
            f"{kind} of {len(self.labels):,} domains, with an sd of {self.spread:.3g} between them"
        )


@dataclass(frozen=True)
class MeasuredDeparture:
    common: tuple[float, float]  # the mean and sd of the departure that all domains share
    domains: DomainDepartures
    log_scale: tuple[float, float] | None  # of the errors' sd, against the model's


def measure(
    parameters: Parameters,
    cells: Cells,
    y: np.ndarray,
    weights: np.ndarray,
    labels: pd.Index,
    multiply: bool,
    earlier: bool,
    rng: np.random.Generator,
) -> MeasuredDeparture:
    """The errors of an ``earlier`` fit are part of what is measured, and today's need not share
    them. Those of today's own fit are in every prediction already.
    """
    if len(y) < FEWEST_UNITS:
        raise InputError(f"{len(y)} excluded units are too few; {FEWEST_UNITS} are needed.")
    present, codes = np.unique(cells.domain, return_inverse=True)
    central = parameters.take(slice(200))
    means, sds, *_ = unsampled(central, cells, cells.domain)
    mean, sd = np.mean(means, axis=0), np.mean(sds, axis=0)
    log_scale, z = None, y
    if parameters.family.has_errors:
        z = _on_scale(parameters, y)
        log_scale = _log_scale((z - mean) / sd, codes, weights, parameters)
    scale = np.exp(log_scale[0]) if log_scale else 1.0
    if multiply:
        totals = _totals(parameters, cells, weights, codes, scale, rng)
        true, predicted = np.bincount(codes, weights * y), totals.mean(axis=(0, 1))
        if not (predicted > 0).all() or not true.sum() > 0:
            raise InputError("The excluded units' totals, true or predicted, are not positive.")
        # Half a unit's worth stands for a total of zero.
        least = 0.5 * predicted / np.bincount(codes)
        drawn = np.log(np.where(totals > 0, totals, least))
        whole = np.log(np.maximum(totals.sum(axis=2, keepdims=True), least.min()))
        observed = np.log(np.where(true > 0, true, least)) - drawn.mean(axis=(0, 1))
        noise, whole_noise = (np.mean((v[0] - v[1]) ** 2, axis=0) / 2 for v in (drawn, whole))
    else:
        observed, noise = _shifts(
            central, z, mean, scale * sd, codes, cells.or_ones("exposure"), weights
        )
        sums = domain_sums(codes, (means * weights).T, len(present)).T
        drawn = np.array([sums / np.bincount(codes, weights)] * 2)
        whole, whole_noise = drawn.mean(axis=2, keepdims=True), np.zeros(1)
    of_fit, whole_of_fit = (_shared(drawn - whole), _shared(whole)[0]) if earlier else (0.0, 0.0)
    centre, centre_sd, spread, own, own_sd = _shrunk(observed, noise + of_fit)
    centre_sd = np.sqrt(max(centre_sd**2, whole_noise[0]) + whole_of_fit)
    if multiply:
        # The common ratio is set so that the whole comes out right, whatever the errors' shape.
        centre = np.log(true.sum() / (predicted @ np.exp(own + own_sd**2 / 2)))
    domains = DomainDepartures(labels[present], own, own_sd, spread, multiply)
    return MeasuredDeparture((centre, centre_sd), domains, log_scale)


def _on_scale(parameters: Parameters, y: np.ndarray) -> np.ndarray:
    """NaN for a zero that the model has apart, or a value outside the transform's range."""
    power = None if parameters.power is None else parameters.power.mean()
    with np.errstate(all="ignore"):
        z = parameters.transform.at(power).forward(y)
    return np.where(np.isfinite(z) & ((y > 0) | (parameters.nonzero is None)), z, np.nan)


def _log_scale(
    standardised: np.ndarray, codes: np.ndarray, weights: np.ndarray, parameters: Parameters
) -> tuple[float, float] | None:
    """From the spread within domains, or about the common mean if domains have too few units."""
    known = np.isfinite(standardised)
    values, codes = standardised[known], np.unique(codes[known], return_inverse=True)[1]
    if len(values) < FEWEST_UNITS:
        return None
    if len(values) - codes.max() - 1 < len(values) / 3:
        codes = 0 * codes
    share = weights[known] / weights[known].sum()
    within = share / np.bincount(codes, share)[codes]
    apart = values - np.bincount(codes, within * values)[codes]
    # What each domain's own mean takes from the squares, where the weights are equal 1/n of them.
    kept = share @ (1 - 2 * within + np.bincount(codes, within**2)[codes])
    usual = _error_variance(parameters)
    if not (square := share @ apart**2):
        return None
    error = np.linalg.norm(share * (apart**2 / square - 1)) / np.sqrt(kept)
    return np.log(square / kept / usual) / 2, error / 2


def _error_variance(parameters: Parameters) -> float:
    if parameters.error_table is not None:
        return parameters.error_table.var()
    return float(np.mean(parameters.error_law.distribution(parameters.shapes).var()))


def _shared(pairs: np.ndarray) -> np.ndarray:
    """The variance that the parameters give to two predictions from each draw."""
    first, second = pairs - pairs.mean(axis=(0, 1))
    return np.maximum(np.mean(first * second, axis=0), 0)


def _totals(
    parameters: Parameters,
    cells: Cells,
    weights: np.ndarray,
    codes: np.ndarray,
    scale: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Twice from each draw, by domain. The two differ by the units' errors alone."""
    block, count, step = (
        Block.of(cells, excluded=True),
        codes.max() + 1,
        _VALUES_AT_ONCE // len(codes) + 1,
    )
    totals = np.empty((2, len(parameters), count))
    for first in range(0, len(parameters), step):
        run = parameters.take(slice(first, first + step))
        departure = Departure(scale=np.full((len(run), 1), scale))
        for copy in totals:
            simulated = next(simulate_units(block, run, [departure], rng))
            copy[first : first + step] = domain_sums(codes, (simulated * weights).T, count).T
    return totals


def _shifts(
    parameters: Parameters,
    z: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray,
    codes: np.ndarray,
    trials: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """By domain: the shift on the model's scale, and its sampling variance."""
    if isinstance(family := parameters.family, Discrete):
        shapes = {name: draws.mean() for name, draws in parameters.shapes.items()}
        least = weights.min() / 2
        most = weights @ trials - least if family.link.bounded else np.inf
        events = np.clip(weights @ z, least, most)
        common = brentq(
            lambda shift: family.link.rate(mean + shift) @ (weights * trials) - events, -50, 50
        )
        score, information = family.scores(z, mean + common, trials, shapes)
        precision = information + 1e-12
        residual = common + score / precision
    else:
        precision, residual = np.where(np.isnan(z), 1e-12, 1) / sd**2, np.nan_to_num(z - mean)
    whole = np.bincount(codes, weights * precision)
    shifts = np.bincount(codes, weights * precision * residual) / whole
    return shifts, np.bincount(codes, weights**2 * precision) / whole**2


def _shrunk(
    observed: np.ndarray, noise: np.ndarray
) -> tuple[float, float, float, np.ndarray, np.ndarray]:
    """The common mean with its sd, the sd between domains, and each domain's mean and sd.

    The sd between domains is averaged over its posterior, under a half-normal prior.
    """
    noise = np.maximum(noise, 1e-12)
    typical = np.sqrt(np.average((observed - np.median(observed)) ** 2, weights=1 / noise**0.5))
    typical = max(typical, np.sqrt(noise.min()))
    spread = 4 * typical * _SPREADS[:, None]
    weight = 1 / (noise + spread**2)
    centre = (weight * observed).sum(axis=1, keepdims=True) / weight.sum(axis=1, keepdims=True)
    apart = observed - centre
    height = (np.log(weight) - weight * apart**2).sum(axis=1) - np.log(weight.sum(axis=1))
    height = (height - (spread[:, 0] / typical) ** 2) / 2
    chance = np.exp(height - height.max()) * np.gradient(_SPREADS)
    chance /= chance.sum()

    def moments(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return chance @ mean, np.sqrt(chance @ (variance + (mean - chance @ mean) ** 2))

    share = spread**2 * weight
    common = moments(centre[:, 0], 1 / weight.sum(axis=1))
    between = float(np.sqrt(chance @ spread[:, 0] ** 2))
    return float(common[0]), float(common[1]), between, *moments(share * apart, share * noise)
