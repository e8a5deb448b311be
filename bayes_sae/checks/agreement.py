"""Whether the model agrees with the direct estimates, which need no model (Brown et al. 2001)."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from bayes_sae.checks.result import Check
from bayes_sae.plots import diagnostics


def agreement(
    labels: pd.Index, direct: np.ndarray, variance: np.ndarray, model: np.ndarray
) -> Check:
    """All of the same quantity, over units that could have been sampled."""
    table = pd.DataFrame(
        {
            "domain": labels,
            "direct": direct,
            "direct_se": np.sqrt(np.maximum(variance, 0)),
            "model": model,
        }
    )
    table = table.dropna().reset_index(drop=True)
    se = np.sqrt((table["direct_se"] ** 2).sum())
    if not se > 0:
        return Check(
            "direct estimates",
            "not run",
            "No direct estimate has a sampling error to compare with.",
        )
    gap = (table["model"] - table["direct"]).sum()
    biased = abs(gap) > se * stats.t.isf(0.001, max(len(table) - 1, 5))
    size = (
        f"{gap / abs(table['direct'].sum() or np.nan):+.1%} from the direct estimates in "
        f"sum, or {abs(gap) / se:.1f} standard errors"
    )
    message = (
        f"The model is {size}. Suspect the transform or informative sampling."
        if biased
        else f"The model is {size}: they agree."
    )
    axes = ("Model against direct estimates", "model estimate", "direct estimate")
    draw = partial(diagnostics.points, table["model"], table["direct"], axes, diagonal=True)
    return Check("direct estimates", "fail" if biased else "pass", message, table, draw)
