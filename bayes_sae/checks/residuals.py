"""Whether the units' residuals are normal, and unrelated to the fitted values."""

from functools import partial

import numpy as np
import pandas as pd

from bayes_sae.checks import misfit
from bayes_sae.checks.result import Check
from bayes_sae.data.grid import with_key_columns
from bayes_sae.plots import diagnostics


def residual_shape(residual: np.ndarray) -> Check:
    if not (measures := misfit.shape(residual)):
        return Check("residual shape", "not run", "It needs at least 20 residuals.")
    faults, table = misfit.faults(measures), pd.DataFrame(measures)
    message = (
        f"The residuals are not normal ({faults}). Try another transform, ranked by "
        "compare_fits, and look for outliers. Poverty rates and Ginis suffer most."
        if faults
        else "The residuals are close to normal."
    )
    draw = partial(diagnostics.normal_quantiles, residual, "Residuals against a normal")
    return Check("residual shape", "fail" if faults else "pass", message, table, draw)


def residual_pattern(fitted: np.ndarray, residual: np.ndarray) -> Check:
    if not (measures := misfit.pattern(fitted, residual)):
        return Check("residual pattern", "not run", "It needs 20 residuals and a covariate.")
    faults, table = misfit.faults(measures), pd.DataFrame(measures)
    message = (
        f"The residuals depend on the fitted values ({faults}). Try another transform, "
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


def residual_table(
    index: pd.Index,
    domains: pd.Index,
    codes: np.ndarray,
    fitted: np.ndarray,
    residual: np.ndarray,
    sd: np.ndarray,
) -> pd.DataFrame:
    table = {"domain": domains[codes], "fitted": fitted, "residual": residual}
    return with_key_columns(
        pd.DataFrame(table | {"standardised": residual / np.where(sd > 0, sd, np.nan)}, index)
    )
