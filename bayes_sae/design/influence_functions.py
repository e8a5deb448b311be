"""Linearised errors of direct quantiles, Gini coefficients and quintile shares."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from bayes_sae.arrays.by_group import divide, rows_by_group
from bayes_sae.design.small_samples import Weighting
from bayes_sae.design.variance import DesignVariance, Linearised
from bayes_sae.errors import warn
from bayes_sae.indicators.base import Gini, Indicator, Quantile, QuintileShare
from bayes_sae.results.from_arrays import MSE

# Below these effective sample sizes the estimate is biased and its interval too short. For a
# quantile it is the number of units on the nearer side.
_LEAST = {Quantile: 15, Gini: 50, QuintileShare: 100}


def _at(y: np.ndarray, share: np.ndarray, p: float) -> float:
    """The least of sorted values below or at which a share ``p`` of the weight lies."""
    return float(y[min(int(np.searchsorted(share.cumsum(), p - 1e-12)), len(y) - 1)])


def _gini(y: np.ndarray, share: np.ndarray, value: float) -> np.ndarray:
    below, total_below, mean = share.cumsum(), (share * y).cumsum(), share @ y
    distance = y * (2 * below - 1) + mean - 2 * total_below
    return (distance - value * (mean + y)) / mean


def _quintile_share(y: np.ndarray, share: np.ndarray, value: float) -> np.ndarray:
    """As in Langel and Tillé (2011), with no need of a density."""
    low, high = _at(y, share, 0.2), _at(y, share, 0.8)
    bottom, top = 0.2 * low - np.maximum(low - y, 0), 0.2 * high + np.maximum(y - high, 0)
    return (top - value * bottom) / (share @ bottom)


def rank_errors(
    indicator: Indicator,
    y: np.ndarray,
    values: np.ndarray,
    weighting: Weighting,
    design: DesignVariance,
) -> tuple[MSE, list[str]]:
    """The errors of a direct estimate that is not a mean, and the warnings about them."""
    breakdown = design.breakdown
    if type(indicator) not in _LEAST:
        return MSE(np.where(breakdown.in_full, 0.0, np.nan)), []
    order = np.argsort(y, kind="stable")
    ranked = [order[rows] for rows in rows_by_group(breakdown.codes[order], len(breakdown.n))]
    share = weighting.weights / breakdown.sums(weighting.weights)[breakdown.codes]
    usable = np.flatnonzero(np.isfinite(values))

    def errors_of(influence: Callable[[np.ndarray, np.ndarray, float], np.ndarray]) -> MSE:
        own = np.zeros(len(y))
        for domain in usable:
            rows = ranked[domain]
            z = influence(y[rows], share[rows], values[domain])
            own[rows] = share[rows] * (z - share[rows] @ z)
        return design.errors(Linearised(values, own, weighting), check_skewness=False)

    size = design.effective_n(weighting)
    if isinstance(indicator, Quantile):
        # Woodruff (1952): an interval for the share below the quantile, mapped back to values.
        p = indicator.q
        errors = errors_of(lambda y, share, _: 1.0 * (y <= _at(y, share, p)))
        reach, slope = stdtrit(errors.df, 0.975) * np.sqrt(errors.variance), 0 * values
        for domain in usable[reach[usable] > 0]:
            own = y[ranked[domain]], share[ranked[domain]]
            centre = own[1] @ (own[0] <= _at(*own, p))
            low, high = max(centre - reach[domain], 0), min(centre + reach[domain], 1)
            slope[domain] = (_at(*own, high) - _at(*own, low)) / (high - low)
        # A quantile at the largest value, or among ties, shows no spread to scale by.
        errors, size = errors.times(divide(slope, 1.0 * (slope > 0))), size * min(p, 1 - p)
    else:
        errors = errors_of(_gini if isinstance(indicator, Gini) else _quintile_share)
    errors = replace(errors, variance=np.where(np.isfinite(values), errors.variance, np.nan))
    small = (size < _LEAST[type(indicator)]) & (errors.variance > 0) & ~breakdown.in_full
    message = (
        f"The sample of {breakdown.named(small)} is too small for a direct {indicator.name}: it "
        "is biased there, and its interval too short. Use larger areas, ebp or NestedError."
    )
    return errors.times(1.0 * ~breakdown.in_full), [warn(message)] if small.any() else []
