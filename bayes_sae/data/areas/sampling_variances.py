"""Sampling variances of direct estimates that are zero, missing or too noisy to take as known."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import polygamma, softmax

from bayes_sae.data.areas.assumption_warnings import FEW_DEGREES
from bayes_sae.errors import InputError, counted, few, warn

# A standard error this far below the largest is a zero but for rounding.
_ROUNDING = 1e-6
_FEWEST_FOR_A_POWER = 10  # domains; with fewer, variances go as 1/n
# Of the log variances about their function, beyond chance: errors that are off by about 40%.
_SCATTER = 0.5
# With fewer degrees of freedom behind a variance function, 90% intervals may cover 80%.
_FEWEST_DEGREES = 40
_CORRELATIONS = np.linspace(0, 1, 41) ** 2  # within a cluster; small ones are the more common


def without_rounding(y: np.ndarray, variance: np.ndarray, by_cv: bool) -> np.ndarray:
    """Sampling variances, with zero for those that only rounding keeps from it."""
    se = np.sqrt(variance)
    relative = se / np.where(y == 0, np.nan, np.abs(y))
    size = relative if by_cv else se
    largest = np.max(size, where=np.isfinite(size), initial=0)
    return np.where((size <= _ROUNDING * largest) | (relative < 1e-14), 0, variance)


@dataclass(frozen=True)
class SampleSizes:
    """What each direct estimate rests on. Where no design tells, a cluster is a unit."""

    n: np.ndarray
    clusters: np.ndarray
    df: np.ndarray  # of its variance
    correction: np.ndarray  # the factor that makes that variance unbiased
    replicated: bool = False  # replicate weights do not show that factor

    def effective_size(self, variance: np.ndarray, known: np.ndarray) -> np.ndarray:
        """1 / (ρ / clusters + (1 − ρ) / n), for the correlation ρ of the units in a cluster.

        ρ is averaged over the likelihood of the ``known`` variances, each a scaled chi-square,
        since clusters that are all of one size say nothing of it.
        """
        n = np.where(self.n > 0, self.n, np.nan)
        excess = 1 / np.clip(self.clusters, 1, n) - 1 / n
        if not variance[known].any():
            return n
        df = np.fmax(self.df[known], 1)
        shapes = 1 / n[known] + _CORRELATIONS[:, None] * excess[known]
        deviance = df.sum() * np.log(variance[known] / shapes @ df) + np.log(shapes) @ df
        return n / (1 + softmax(-deviance / 2) @ _CORRELATIONS * excess * n)


def smoothed(
    variance: np.ndarray, samples: SampleSizes, size: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """The variance function a (1 − n/N) s^b (Wolter 2007) of the effective size s, and warnings.

    It is fitted by quasi-likelihood, which unlike a regression of logs is unbiased and takes zeros.
    """
    n, df, variance = samples.n, np.fmax(samples.df, 1), variance * samples.correction
    left = 1 - np.nan_to_num(n / np.where(size > 0, size, np.nan))
    known = np.isfinite(variance) & (n > 1) & (left > 0)
    if not variance[known].any():
        advice = "Use NestedError on the units." if (n > 0).any() else "Name their column with n=."
        raise InputError(
            f"smooth_se=True needs sample sizes above one, with standard errors. {advice}"
        )
    weight, own = df[known] / df[known].sum(), variance / np.where(known, left, np.nan)
    logs = np.log(samples.effective_size(own, known))
    logs, own = logs - weight @ logs[known], own[known]

    def score(power: float) -> float:
        with np.errstate(divide="ignore"):
            return softmax(np.log(weight * own) - power * logs[known]) @ logs[known]

    power = -1.0
    if known.sum() >= _FEWEST_FOR_A_POWER and weight @ logs[known] ** 2 > 0.01:
        ends = -1.5, 0.0
        inside = score(ends[0]) > 0 > score(ends[1])
        power = brentq(score, *ends) if inside else ends[int(score(ends[1]) >= 0)]
    # Below the sizes that have a variance, nothing supports a power other than −1.
    measured = np.maximum(logs, logs[known].min())
    shape = np.exp(power * measured + measured - logs)
    fitted = left * shape * (weight @ (own / shape[known]))
    return fitted, [*map(warn, _weak_function(variance, fitted, samples, known))]


def _weak_function(
    variance: np.ndarray, fitted: np.ndarray, samples: SampleSizes, known: np.ndarray
) -> list[str]:
    """Why the smoothed variances cannot be taken as known either, if so."""
    df, remedy = np.fmax(samples.df, 1), "Use NestedError on the units."
    if df[known].sum() < _FEWEST_DEGREES:
        return [
            f"The smoothed sampling variances are taken as known, but rest on {df[known].sum():.0f}"
            f" degrees of freedom in all, so the intervals are too narrow. {remedy}"
        ]
    single = (samples.clusters == 1) & (samples.n > 1)
    if samples.replicated and (single.any() or np.median(df[known]) < 5):
        return [
            "Replicate weights may understate the variance of a few units or clusters. It is "
            f"smoothed and taken as known, so the intervals may be too narrow. {remedy}"
        ]
    if single.any() and (known & (samples.clusters <= 3)).sum() < _FEWEST_FOR_A_POWER:
        return [
            f"The sample is one cluster in {counted(int(single.sum()), 'domain')}, and few others "
            "have two or three. Their variance is extrapolated and taken as known, so their "
            f"intervals may be too narrow. {remedy}"
        ]
    usable = known & (variance > 0) & (df >= 5)
    if usable.sum() < _FEWEST_FOR_A_POWER:
        return []
    scatter = np.log(variance[usable] / fitted[usable]).var()
    if scatter - polygamma(1, df[usable] / 2).mean() <= _SCATTER:
        return []
    if np.median(df[known]) >= FEW_DEGREES:
        remedy = "Try a transform, or smooth_se=False."
    return [
        "The sampling variances differ far more than sample size explains, so smoothing makes some "
        f"intervals too narrow and others too wide. {remedy}"
    ]


def fill_unknown(
    variance: np.ndarray,
    unknown: np.ndarray,
    samples: SampleSizes,
    policy: str | None,
    names: pd.Index,
) -> str:
    """Treat the sampling variances that are zero or missing, in place, and say how."""
    n = samples.n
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
        unbiased = variance * samples.correction
        size = samples.effective_size(unbiased, known)
        pooled = np.average((unbiased * size)[known], weights=np.fmax(samples.df[known], 1))
        variance[unknown] = pooled / size[unknown]
        if (samples.clusters < n / 2)[unknown].any():
            return warn(found + "They get the other domains' pooled variance, for their clusters.")
        return warn(found + "They get the other domains' pooled unit variance over their own n.")
    return warn(
        found + "Their direct estimates are set aside, and they are predicted as if not sampled. "
        "Give sample sizes with n= to pool the variance, or unknown_se='exact' for a census."
    )
