"""Where direct estimates break what an area-level model assumes of them."""

import numpy as np
from scipy import stats

from bayes_sae.data.areas.scales import AreaScale
from bayes_sae.data.sample.domain_periods import Grid
from bayes_sae.errors import counted, warn

# A relative bias past this is worth a warning, and so is one of this many standard errors.
_MATERIAL, _MATERIAL_ERRORS = 0.03, 0.25
# With fewer degrees of freedom behind each variance, 90% intervals cover 86% or less.
FEW_DEGREES = 18
_PLAIN_P = 0.001
_CORRELATED = 0.15  # of the sampling errors of successive periods
_ODD_GAPS = 0.02  # the share of domains that may lack a standard error for no reason of design


def scale_bias(scale: AreaScale, y: np.ndarray, variance: np.ndarray) -> list[str]:
    """The transform of a noisy estimate is biased, by the transform's curvature."""
    if not scale.relative_bias(np.median(variance), min(y.mean(), 1 - y.mean())) > _MATERIAL:
        return []
    advice = "Drop the transform, benchmark the result, or use NestedError on the units."
    return [warn(f"The estimates are biased, since {scale.why_biased}. {advice}")]


def noisy_variances(df: np.ndarray) -> list[str]:
    known = df[~np.isnan(df)]
    if not len(known) or np.median(known) >= FEW_DEGREES:
        return []
    return [
        warn(
            f"The sampling variances are taken as known, but rest on about {np.median(known):.0f} "
            "degrees of freedom each, so the intervals are too narrow. Set smooth_se=True, "
            "or use NestedError on the units."
        )
    ]


def undeclared_clusters(y: np.ndarray, se: np.ndarray, n: np.ndarray) -> list[str]:
    """A table shows no clusters, but several units that give no standard error suggest one."""
    single = np.isfinite(y) & (n >= 5) & (np.isnan(se) | ((se == 0) & ~np.isin(y, (0, 1))))
    if single.sum() <= _ODD_GAPS * np.isfinite(y).sum():
        return []
    return [
        warn(
            f"Five or more units give no standard error in {counted(int(single.sum()), 'domain')}. "
            "If they are one cluster, their intervals are too narrow. In place of the table, give "
            "the result of direct() for a Survey with cluster=."
        )
    ]


def summed_bias(bias: np.ndarray, se: np.ndarray) -> list[str]:
    """A model averages out the noise of ratio-type estimates, but keeps their common bias."""
    known = np.isfinite(bias) & (se > 0)
    lean = bias[known].sum() / np.linalg.norm(se[known]) if known.any() else 0
    if abs(lean) < _MATERIAL_ERRORS:
        return []
    return [
        warn(
            "Direct estimates from few units are biased, by unequal weights or on the log scale, "
            f"and the model keeps that: their average is off by about {lean:.1f} standard errors. "
            "Benchmark the result."
        )
    ]


def selected_domains(x: np.ndarray, z: np.ndarray, domain_weights: np.ndarray) -> list[str]:
    """Whether the estimates, given the covariates, go with the first-stage weights."""
    both = np.column_stack([z, np.log(domain_weights)])
    wider = np.column_stack([x, np.ones(len(z))])
    left = both - wider @ np.linalg.lstsq(wider, both)[0]
    if len(z) < wider.shape[1] + 3 or not np.abs(left).max(axis=0).min() > 1e-6:
        return []
    if stats.pearsonr(*left.T).pvalue >= _PLAIN_P:
        return []
    return [
        warn(
            "The selection of domains depends on the response, given the covariates, so the "
            "estimates are biased. Give the log of the first-stage weight as a covariate, or use "
            "NestedError(informative=True)."
        )
    ]


def recurring_units(grid: Grid, covariance: np.ndarray | None) -> list[str]:
    """Whether the direct estimates of successive periods err together."""
    rows = np.flatnonzero(grid.area[1:] == grid.area[:-1])
    if covariance is None or not len(rows):
        return []
    sds = np.sqrt(covariance.diagonal())
    with np.errstate(all="ignore"):
        each = covariance[rows, rows + 1] / (sds[rows] * sds[rows + 1])
    if not np.isfinite(each).any() or (typical := each[np.isfinite(each)].mean()) < _CORRELATED:
        return []
    return [
        warn(
            "Units recur, so the sampling errors of successive periods are correlated "
            f"({typical:.2f}). The model takes them as independent, which makes the intervals of "
            "levels too narrow. Use NestedError on the units."
        )
    ]
