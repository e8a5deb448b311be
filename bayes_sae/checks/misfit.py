"""Measure how far standardised residuals are from normal, and from unrelated to the fit.

A large sample shows every flaw, so a fault must be both clear and large enough to matter.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import ndtri, stdtr, stdtrit

from bayes_sae.errors import few

CLEAR = 0.001
FEWEST_RESIDUALS = 20
# A fit warns at once on weaker evidence than fails a check, since a remedy is at hand.
LIKELY = 0.01
UNEVEN = "uneven spread"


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


def _score_and_bend(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Normal scores, and the part of their squares that no line in the values holds."""
    score = ndtri(stats.rankdata(values) / (len(values) + 1))
    centred, bend = values - values.mean(), score**2 - np.mean(score**2)
    return score, bend - centred * (centred @ bend) / (centred @ centred)


def _correlation(name: str, first: np.ndarray, second: np.ndarray) -> Measure:
    value, df = np.corrcoef(first, second)[0, 1], len(first) - 2
    t = abs(value) * np.sqrt(df / max(1 - value**2, 1e-300))
    return Measure(name, value, 0.1, 2 * stdtr(df, -t))


def pattern(fitted: np.ndarray, residual: np.ndarray) -> list[Measure]:
    if len(residual) < FEWEST_RESIDUALS or np.ptp(fitted) <= 1e-12 * np.abs(fitted).max():
        return []
    score, bend = _score_and_bend(fitted)
    measures = [_correlation("correlation of spread with fit", score, np.abs(residual))]
    if bend.std() > 1e-6:
        measures.append(_correlation("correlation with a curve", bend, residual))
    return measures


def bends(
    fitted: np.ndarray, residual: np.ndarray, terms: Mapping[str, np.ndarray], spread: bool
) -> str:
    """In words, any curvature along the fit or a term, and any change in the spread."""
    if not (measures := pattern(fitted, residual)):
        return ""
    numeric = {name: x for name, x in terms.items() if len(np.unique(x[:1000])) > 5}
    along = [_correlation(name, _score_and_bend(x)[1], residual) for name, x in numeric.items()]

    def shown(found: list[Measure]) -> list[Measure]:
        return [m for m in found if abs(m.value) > m.limit and m.p_value < LIKELY / len(found)]

    curved = [m.measure for m in shown(along)]
    found = []
    if curved or shown(measures[1:]):
        found.append(f"curvature in {few(curved)}" if curved else "curvature")
    if spread and shown(measures[:1]):
        found.append(UNEVEN)
    return " and ".join(found)


def evened(fitted: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """The residuals over a spread that follows the fit smoothly, whatever any outliers."""
    score, size = _score_and_bend(fitted)[0], np.abs(residual)
    line = np.polynomial.Polynomial.fit(score, np.log(size + 0.1 * np.median(size) + 1e-300), 2)
    spread = np.exp(line(score.clip(-2, 2)))
    return residual / spread / (residual / spread).std()


def far_out(residual: np.ndarray) -> np.ndarray:
    """The residuals that normal errors would hardly ever give, by their robust sd."""
    apart = np.abs(residual - np.median(residual))
    if len(residual) < FEWEST_RESIDUALS or not (sd := np.median(apart) / ndtri(0.75)):
        return np.zeros(len(residual), dtype=bool)
    # The robust sd is as precise as an ordinary one from 37% of the units.
    return apart > sd * max(5, -stdtrit(0.37 * len(residual), CLEAR / len(residual) / 2))


def overdispersed(residual: np.ndarray) -> bool:
    return any(m.value > m.limit and m.p_value < CLEAR for m in shape(residual)[2:])
