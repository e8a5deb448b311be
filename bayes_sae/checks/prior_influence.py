"""Whether the priors, rather than the data, settle a parameter."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from bayes_sae.checks.result import Check
from bayes_sae.errors import few
from bayes_sae.plots import diagnostics

MAX_SHIFT = 0.5


def prior_influence(parameters: Mapping[str, np.ndarray], log_prior: np.ndarray) -> Check:
    """Raising the prior to a power moves a posterior mean at the rate of this covariance.

    This is the local form of power-scaling (Kallioinen et al. 2024), which needs no weights.
    """
    centred = np.ravel(log_prior) - np.mean(log_prior)
    shifts = {
        name: np.mean((v.ravel() - v.mean()) * centred) / (v.std() or 1.0)
        for name, v in parameters.items()
    }
    table = pd.DataFrame({"parameter": list(shifts), "shift_in_sds": list(shifts.values())})
    table = table.sort_values("shift_in_sds", key=np.abs, ascending=False, ignore_index=True)
    swayed = table["parameter"][table["shift_in_sds"].abs() > MAX_SHIFT]
    message = (
        f"The priors weigh on {few(swayed)}: doubling their strength would move a mean by about "
        f"{table['shift_in_sds'].abs().max():.1f} sd. Refit with other "
        "priors and compare the estimates."
        if len(swayed)
        else "The data outweigh the priors of the parameters."
    )
    top = table.head(8)[::-1]
    labels = ("Influence of the priors", "shift if the priors counted double, in sds")
    draw = partial(
        diagnostics.bars, list(top["parameter"]), top["shift_in_sds"].abs(), MAX_SHIFT, *labels
    )
    return Check("priors", "warn" if len(swayed) else "pass", message, table, draw)
