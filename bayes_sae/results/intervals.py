"""Intervals about an estimate, from its standard error."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri, stdtrit

from bayes_sae.errors import warn

Ends = tuple[np.ndarray, np.ndarray]
# A bias of this many standard errors is warned of.
_MATERIAL_BIAS = 0.12  # in standard errors; its estimate may fall a third short


def critical_value(tail: float, df: np.ndarray | None) -> np.ndarray:
    """Student's where the standard error has degrees of freedom, and otherwise the normal one."""
    if df is None:
        return -ndtri(tail)
    finite = np.isfinite(df)
    return -np.where(finite, stdtrit(np.where(finite, df, 1), tail), ndtri(tail))


def log_normal(estimate: np.ndarray, se: np.ndarray, critical: np.ndarray) -> Ends:
    sd = np.sqrt(np.log1p((se / estimate) ** 2))
    centre = estimate * np.exp(-(sd**2) / 2)
    return centre * np.exp(-critical * sd), centre * np.exp(critical * sd)


def logit_normal(estimate: np.ndarray, se: np.ndarray, critical: np.ndarray) -> Ends:
    """The quantiles of the logit-normal distribution that has this mean and sd."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(31)
    p, weights = np.clip(estimate, 1e-12, 1 - 1e-12), weights / weights.sum()
    centre, sd = logit(p), np.minimum(se / (p * (1 - p)), 3)
    for _ in range(25):
        values = expit(centre[:, None] + sd[:, None] * nodes)
        mean = np.clip(values @ weights, 1e-300, 1 - 1e-15)
        spread = np.sqrt((values - mean[:, None]) ** 2 @ weights)
        centre = centre + logit(p) - logit(mean)
        ratio = se / (p * (1 - p)) * mean * (1 - mean) / np.maximum(spread, 1e-300)
        sd = np.minimum(sd * ratio, 10)
    lower, upper = expit(centre - critical * sd), expit(centre + critical * sd)
    return np.where(se == 0, estimate, lower), np.where(se == 0, estimate, upper)


def proportion(
    estimate: np.ndarray, se: np.ndarray, df: np.ndarray, units: np.ndarray, tail: float
) -> Ends:
    """Wilson's interval, at the effective sample size of Korn and Graubard (1998).

    That size follows from the standard error. Where the sample shows no spread, as at 0 and 1,
    it is ``units``, which the weights give.
    """
    p = np.clip(estimate, 0, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        size = np.where((se > 0) & (p > 0) & (p < 1), p * (1 - p) / se**2, units)
        size = np.where(p == estimate, size, np.minimum(units, 0.25 / se**2))
    # Wilson's interval allows for the variance of simple random units; clusters cost more.
    of_units = critical_value(tail, np.fmax(np.minimum(size, units) - 1, df))
    shrinkage = (ndtri(tail) * critical_value(tail, df) / of_units) ** 2 / size
    centre, reach = p + shrinkage / 2, np.sqrt(shrinkage * p * (1 - p) + shrinkage**2 / 4)
    lower, upper = (centre - reach) / (1 + shrinkage), (centre + reach) / (1 + shrinkage)
    known = np.where(np.isnan(se), np.nan, 1)
    return known * np.clip(lower, 0, p), known * np.clip(upper, p, 1)


def ratio_bias_warnings(
    method: str, response: str, bias: Mapping[str, np.ndarray], se: Mapping[str, np.ndarray]
) -> list[str]:
    """Warn if ratio-type estimates lean one way. Joining domains adds up their biases."""
    for name, values in bias.items():
        known = se[name] > 0
        if known.any() and abs(lean := np.mean(values[known] / se[name][known])) > _MATERIAL_BIAS:
            message = (
                f"Few units with unequal weights make a domain's {name} biased: that of "
                f"{response!r} by {method}, by about {lean:.1f} standard errors. For larger areas, "
                "direct(by=) has less bias than aggregate()."
            )
            return [warn(message, ("ratio bias", method, response))]
    return []


def unreliable(table: pd.DataFrame, threshold: float) -> pd.Series:
    """A CV above the threshold or unknown. An error of zero counts only if all units were seen."""
    exact = table["se"] == 0
    return ~(
        (table["cv"] <= threshold) & ~exact | exact & ~(table["n"] < table["N"].fillna(np.inf))
    )
