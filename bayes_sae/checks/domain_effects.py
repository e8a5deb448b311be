"""Whether any domain lies outside the normal distribution of the others' effects."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import brentq

from bayes_sae.checks.result import Check
from bayes_sae.errors import few
from bayes_sae.plots import diagnostics

FALSE_ALARMS = 0.005


def _standardised(effect: np.ndarray, sampling: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Each effect against the kept ones' mean and variance (Paule and Mandel 1982)."""

    def scores(variance: float) -> np.ndarray:
        weight = 1 / (variance + sampling)
        return (effect - np.average(effect[kept], weights=weight[kept])) * np.sqrt(weight)

    def excess(variance: float) -> float:
        return float((scores(variance)[kept] ** 2).sum() - (kept.sum() - 1))

    top = 2 * effect[kept].var(ddof=1)
    return scores(brentq(excess, 0, top, xtol=1e-9 * top) if excess(0) > 0 else 0.0)


def outlying_domains(
    labels: pd.Index, effect: np.ndarray, sampling: np.ndarray, terms: int
) -> Check:
    """Outliers are peeled off one by one, so that none hides another (Rosner 1983)."""
    count = len(effect)
    if count < 6:
        return Check("domain effects", "not run", "It needs at least 6 sampled domains.")
    kept = np.ones(count, dtype=bool)
    score = shown = _standardised(effect, sampling, kept)
    outlying = ~kept
    for _ in range(min(max(count // 8, 1), 10)):
        worst = np.argmax(np.abs(score) * kept)
        kept[worst] = False
        score, others = _standardised(effect, sampling, kept), kept.sum()
        limit = stats.t.isf(FALSE_ALARMS / 2 / count, max(others - terms, others // 2)) * np.sqrt(
            1 + 1 / others
        )
        if abs(score[worst]) > limit:
            outlying, shown = ~kept, score
    table = pd.DataFrame(
        {"domain": labels, "effect": effect, "standardised": shown, "outlying": outlying}
    )
    table = table.iloc[np.argsort(-np.abs(shown))].reset_index(drop=True)
    message = (
        f"These domains lie far from the others: {few(table['domain'][table['outlying']])}. The "
        "model shrinks them too much and the rest too little. Check their data, or add a "
        "covariate that explains them."
        if outlying.any()
        else "No domain lies far from the others."
    )
    draw = partial(diagnostics.normal_quantiles, shown, "Domain effects against a normal")
    return Check("domain effects", "fail" if outlying.any() else "pass", message, table, draw)
