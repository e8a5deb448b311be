"""Leave-one-out cross-validation: whether single units sway the fit, and which fit is best."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from bayes_sae.checks.residuals import named
from bayes_sae.checks.result import Check
from bayes_sae.errors import counted
from bayes_sae.plots import diagnostics

MAX_PARETO_K, MAX_INFLUENCE = 0.7, 1.5


def _se(values: np.ndarray) -> float:
    return float(np.sqrt(len(values) * values.var()))


def cross_validation(
    elpd: np.ndarray, pareto_k: np.ndarray, influence: np.ndarray, rows: np.ndarray, units: pd.Index
) -> Check:
    """Of some ``rows`` among the sample's ``units``.

    A unit's ``influence`` is the posterior variance of its log-likelihood. The verdict goes by
    that, since Pareto k rests on the few largest draws, and so moves with the seed.
    """
    table = pd.DataFrame({"row": rows, "elpd": elpd, "pareto_k": pareto_k, "influence": influence})
    table = table.sort_values("influence", ascending=False, ignore_index=True)
    high = table["row"][table["influence"] > MAX_INFLUENCE]
    score = f"elpd is {elpd.sum():,.1f} (se {_se(elpd):.1f})."
    message = f"The {score}"
    if len(rows) < len(units):
        message = f"Of {len(rows):,} evenly spaced units among {len(units):,}: the {score}"
    # A few such units are usual where domains have one or two.
    unreliable = len(high) > max(2, 0.02 * len(elpd))
    if unreliable:
        message += (
            f" It is unreliable, as {counted(len(high), 'unit')} sway the fit "
            f"({named(units[high])}). They are outliers, or alone in their domains."
        )
    elif len(high):
        message += f" Few units sway the fit ({named(units[high])})."
    else:
        message += " No single unit sways the fit."
    labels = ("Influence of single units", "row of the sample", "variance of its log-likelihood")
    finite = table[np.isfinite(table["influence"])]
    draw = partial(
        diagnostics.points, finite["row"], finite["influence"], labels, lines=[MAX_INFLUENCE]
    )
    return Check("cross-validation", "warn" if unreliable else "pass", message, table, draw)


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
