"""Whether the units' residuals are normal, and unrelated to the fitted values.

A large sample shows every flaw, so a fault must be both clear and large enough to matter.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from bayes_sae.checks.result import Check
from bayes_sae.plots import diagnostics

CLEAR = 0.001


def _verdict(rows: list[tuple[str, float, float, float]]) -> tuple[pd.DataFrame, list[str]]:
    table = pd.DataFrame(rows, columns=["measure", "value", "limit", "p_value"])
    bad = table[(table["value"].abs() > table["limit"]) & (table["p_value"] < CLEAR)]
    return table, [f"{row.measure} {row.value:.2f}" for row in bad.itertuples()]


def residual_shape(residual: np.ndarray) -> Check:
    if len(residual) < 20:
        return Check("residual shape", "not run", "It needs at least 20 residuals.")
    table, faults = _verdict(
        [
            ("skewness", stats.skew(residual), 0.4, stats.skewtest(residual).pvalue),
            ("excess kurtosis", stats.kurtosis(residual), 1.0, stats.kurtosistest(residual).pvalue),
            (
                "log of the sd",
                np.log(residual.std()),
                0.15,
                2 * stats.norm.sf(abs(np.log(residual.std())) * np.sqrt(2 * len(residual))),
            ),
        ]
    )
    message = (
        f"The residuals are not normal ({', '.join(faults)}). Try another transform, ranked by "
        "compare_fits, and look for outliers. Poverty rates and Ginis suffer most."
        if faults
        else "The residuals are close to normal."
    )
    draw = partial(diagnostics.normal_quantiles, residual, "Residuals against a normal")
    return Check("residual shape", "fail" if faults else "pass", message, table, draw)


def residual_pattern(fitted: np.ndarray, residual: np.ndarray) -> Check:
    if len(residual) < 20 or np.ptp(fitted) <= 1e-12 * np.abs(fitted).max():
        return Check("residual pattern", "not run", "It needs 20 residuals and a covariate.")
    score = stats.norm.ppf(stats.rankdata(fitted) / (len(fitted) + 1))
    bend = score**2 - np.polyval(
        np.polyfit(fitted - fitted.mean(), score**2, 1), fitted - fitted.mean()
    )
    pairs = {"correlation of spread with fit": (score, np.abs(residual))}
    if bend.std() > 1e-6:
        pairs["correlation with a curve"] = (bend, residual)
    tests = {name: stats.pearsonr(*pair) for name, pair in pairs.items()}
    table, faults = _verdict(
        [(name, test.statistic, 0.1, test.pvalue) for name, test in tests.items()]
    )
    message = (
        f"The residuals depend on the fitted values ({', '.join(faults)}). Try another transform, "
        "other terms, variance= or drift=."
        if faults
        else "The residuals show no trend in level or spread."
    )
    labels = (
        "Residuals against the fit",
        "fitted value, on the model's scale",
        "standardised residual",
    )
    draw = partial(diagnostics.points, fitted, residual, labels, lines=[0], trend=True)
    return Check("residual pattern", "fail" if faults else "pass", message, table, draw)
