"""Measure how far standardised residuals are from normal, and from unrelated to the fit.

A large sample shows every flaw, so a fault must be both clear and large enough to matter.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

CLEAR = 0.001
FEWEST_RESIDUALS = 20


class Measure(NamedTuple):
    measure: str
    value: float
    limit: float
    p_value: float


def faults(measures: list[Measure]) -> str:
    clear = (m for m in measures if abs(m.value) > m.limit and m.p_value < CLEAR)
    return ", ".join(f"{m.measure} {m.value:.2f}" for m in clear)


def shape(residual: np.ndarray) -> list[Measure]:
    if len(residual) < FEWEST_RESIDUALS:
        return []
    log_sd = np.log(residual.std())
    p_value = 2 * stats.norm.sf(abs(log_sd) * np.sqrt(2 * len(residual)))
    return [
        Measure("skewness", stats.skew(residual), 0.4, stats.skewtest(residual).pvalue),
        Measure("excess kurtosis", stats.kurtosis(residual), 1, stats.kurtosistest(residual)[1]),
        Measure("log of the sd", log_sd, 0.15, p_value),
    ]


def pattern(fitted: np.ndarray, residual: np.ndarray) -> list[Measure]:
    if len(residual) < FEWEST_RESIDUALS or np.ptp(fitted) <= 1e-12 * np.abs(fitted).max():
        return []
    score = stats.norm.ppf(stats.rankdata(fitted) / (len(fitted) + 1))
    centred = fitted - fitted.mean()
    bend = score**2 - np.polyval(np.polyfit(centred, score**2, 1), centred)
    pairs = {"correlation of spread with fit": (score, np.abs(residual))}
    if bend.std() > 1e-6:
        pairs["correlation with a curve"] = (bend, residual)
    tests = {name: stats.pearsonr(*pair) for name, pair in pairs.items()}
    return [Measure(name, test.statistic, 0.1, test.pvalue) for name, test in tests.items()]
