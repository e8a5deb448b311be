"""Whether the chains can be trusted, by the limits of Vehtari et al. (2021)."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from bayes_sae.checks.result import Check
from bayes_sae.plots import diagnostics

MAX_R_HAT, MIN_ESS, MAX_DIVERGENT = 1.01, 400, 0.002
NOT_CONVERGED = "The sampler has not converged"


def convergence(parameters: pd.DataFrame, statistics: xr.Dataset) -> Check:
    """``parameters`` has a row of ``r_hat``, ``ess`` and ``chains`` for each parameter."""
    r_hat, ess = parameters["r_hat"].fillna(np.inf), parameters["ess"].fillna(0)
    worst, slowest = parameters["parameter"][r_hat.idxmax()], parameters.loc[ess.idxmin()]
    diverging = statistics["diverging"].values
    faults = [statistics.attrs["faults"]] if "faults" in statistics.attrs else []
    if r_hat.max() > MAX_R_HAT:
        faults.append(f"R-hat is {r_hat.max():.3f} for {worst}")
    if ess.min() < MIN_ESS:
        name = slowest["parameter"]
        faults.append(f"the effective sample size (ESS) is {ess.min():.0f} for {name}")
    if diverging.mean() > MAX_DIVERGENT:
        faults.append(f"{diverging.sum():,} of {diverging.size:,} draws were divergences")
    remedy = "Raise target_accept." if diverging.mean() > MAX_DIVERGENT else "Raise draws."
    message = (
        f"{NOT_CONVERGED}: {'; '.join(faults)}. {remedy}"
        if faults
        else f"The chains agree: R-hat is at most {r_hat.max():.3f}, with "
        f"{ess.min():,.0f} effective draws or more."
    )
    draw = partial(diagnostics.traces, slowest["chains"], slowest["parameter"])
    return Check(
        "convergence",
        "fail" if faults else "pass",
        message,
        parameters.drop(columns="chains"),
        draw,
    )
