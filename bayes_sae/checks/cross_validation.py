"""Leave-one-out cross-validation: whether single units sway the fit, and which fit is best."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from bayes_sae.checks.result import Check
from bayes_sae.errors import counted, few
from bayes_sae.plots import diagnostics

MAX_PARETO_K = 0.7


def _se(values: np.ndarray) -> float:
    return float(np.sqrt(len(values) * values.var()))


def cross_validation(elpd: np.ndarray, pareto_k: np.ndarray, rows: np.ndarray, units: int) -> Check:
    """Of some ``rows`` among the sample's ``units``."""
    table = pd.DataFrame({"row": rows, "elpd": elpd, "pareto_k": pareto_k})
    table = table.sort_values("pareto_k", ascending=False, ignore_index=True)
    high = table["row"][table["pareto_k"] > MAX_PARETO_K]
    message = f"The elpd is {elpd.sum():,.1f} (se {_se(elpd):.1f}). "
    if len(rows) < units:
        message = (
            f"Of {len(rows):,} evenly spaced units among {units:,}: {message.replace('T', 't')}"
        )
    # A few high values are usual where domains have one or two units.
    doubtful = len(high) > max(2, 0.02 * len(elpd))
    if len(high):
        message += (
            f"Pareto k is above {MAX_PARETO_K} for {counted(len(high), 'unit')} (rows {few(high)})"
        )
        message += (
            ", so the elpd is unreliable. They are outliers, or alone in their domains."
            if doubtful
            else "."
        )
    else:
        message += "No single unit sways the fit."
    labels = ("Influence of single units", "row of the sample", "Pareto k")
    finite = table[np.isfinite(table["pareto_k"])]
    draw = partial(
        diagnostics.points, finite["row"], finite["pareto_k"], labels, lines=[MAX_PARETO_K]
    )
    return Check("cross-validation", "warn" if doubtful else "pass", message, table, draw)


def ranking(
    names: Sequence[str], elpd: Sequence[np.ndarray], pareto_k: Sequence[np.ndarray]
) -> pd.DataFrame:
    best = max(elpd, key=np.sum)
    rows = [
        (
            name,
            own.sum(),
            _se(own),
            (best - own).sum(),
            _se(best - own),
            int((k > MAX_PARETO_K).sum()),
        )
        for name, own, k in zip(names, elpd, pareto_k, strict=True)
    ]
    table = pd.DataFrame(
        rows, columns=["model", "elpd", "se", "difference", "difference_se", "unreliable"]
    )
    return table.sort_values("difference", ignore_index=True)
