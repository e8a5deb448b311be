"""Sampling variances of direct estimates that are zero, missing or too noisy to take as known."""

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import polygamma, softmax

from bayes_sae.errors import InputError, counted, few, warn

# A standard error this far below the largest is a zero but for rounding.
_ROUNDING = 1e-6
_FEWEST_FOR_A_POWER = 10  # domains; with fewer, variances go as 1/n
# Of the log variances about their function, beyond chance: errors that are off by about 40%.
_SCATTER = 0.5


def without_rounding(y: np.ndarray, variance: np.ndarray, scale: str | None) -> np.ndarray:
    """Sampling variances, with zero for those that only rounding keeps from it."""
    se = np.sqrt(variance)
    relative = se / np.where(y == 0, np.nan, np.abs(y))
    size = relative if scale == "log" else se
    largest = np.max(size, where=np.isfinite(size), initial=0)
    return np.where((size <= _ROUNDING * largest) | (relative < 1e-14), 0, variance)


def smoothed(
    variance: np.ndarray, n: np.ndarray, size: np.ndarray, freedom: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """The variance function a (1 − n/N) n^b (Wolter 2007), and any doubt about it.

    It is fitted by quasi-likelihood, which unlike a regression of logs is unbiased and takes zeros.
    """
    left = 1 - np.nan_to_num(n / np.where(size > 0, size, np.nan))
    known = np.isfinite(variance) & (n > 1) & (left > 0)
    if not variance[known].any():
        raise InputError(
            "smooth_se=True needs sample sizes above one, with standard errors. Name their column "
            "with n=."
        )
    weight = np.fmax(freedom[known], 1) / np.fmax(freedom[known], 1).sum()
    logs = np.log(np.where(n > 0, n, np.nan))
    logs, own = logs - weight @ logs[known], variance[known] / left[known]

    def score(power: float) -> float:
        with np.errstate(divide="ignore"):
            return softmax(np.log(weight * own) - power * logs[known]) @ logs[known]

    power = -1.0
    if known.sum() >= _FEWEST_FOR_A_POWER and weight @ logs[known] ** 2 > 0.01:
        ends = -1.5, 0.0
        inside = score(ends[0]) > 0 > score(ends[1])
        power = brentq(score, *ends) if inside else ends[int(score(ends[1]) >= 0)]
    fitted = left * np.exp(power * logs) * (weight @ (own * np.exp(-power * logs[known])))
    usable = known & (variance > 0) & (freedom >= 5)
    if usable.sum() < _FEWEST_FOR_A_POWER:
        return fitted, []
    scatter = np.log(variance / fitted, where=usable, out=0 * n)[usable].var()
    message = (
        "The sampling variances differ far more than sample size explains, so smoothing makes some "
        "intervals too narrow and others too wide. Try a transform, or smooth_se=False."
    )
    wide = scatter - polygamma(1, freedom[usable] / 2).mean() > _SCATTER
    return fitted, [warn(message)] if wide else []


def fill_unknown(
    variance: np.ndarray, unknown: np.ndarray, n: np.ndarray, policy: str | None, names: pd.Index
) -> str:
    """Treat the sampling variances that are zero or missing, in place, and say how."""
    known = np.isfinite(variance) & (n > 0)
    can_pool = known.any() and bool((n[unknown] > 0).all())
    if policy == "pool" and not can_pool:
        raise InputError(
            "unknown_se='pool' needs each domain's sample size: name its column with n=."
        )
    found = (
        f"The standard error is zero or missing in {counted(int(unknown.sum()), 'domain')} "
        f"({few(names[unknown])}). "
    )
    if can_pool and policy != "predict":
        pooled = np.average(variance[known] * n[known], weights=np.maximum(n[known] - 1, 1))
        variance[unknown] = pooled / n[unknown]
        return warn(found + "They get the other domains' pooled unit variance over their own n.")
    return warn(
        found + "Their direct estimates are set aside, and they are predicted as if not sampled. "
        "Give sample sizes with n= to pool the variance, or unknown_se='exact' for a census."
    )
