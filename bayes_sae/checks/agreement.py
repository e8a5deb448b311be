"""Whether the model agrees with the direct estimates, which need no model (Brown et al. 2001)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from bayes_sae.checks.result import Check
from bayes_sae.plots import diagnostics
from bayes_sae.results.fit_summary import AGAINST_DIRECT

FALSE_ALARMS = 0.002  # for each indicator


@dataclass(frozen=True)
class Gap:
    """One indicator by group; then how far the model lies above the direct estimates in all."""

    indicator: str
    labels: pd.Index | pd.Series
    direct: np.ndarray
    direct_se: np.ndarray
    model: np.ndarray
    size: float
    variance: float
    level: float  # of the direct estimates, on the same scale
    df: float
    bias: float = 0.0  # how much of the size may be the direct estimates' own
    explained: bool = False  # by the sample's covariates, which are unlike the population's

    @property
    def measurable(self) -> bool:
        """Not so where every unit was observed, and the error is only rounding."""
        return bool(np.isfinite(self.size) and self.variance > (1e-10 * self.level) ** 2)

    @property
    def errors(self) -> float:
        """The size in standard errors."""
        return max(abs(self.size) - self.bias, 0) / np.sqrt(self.variance)

    @property
    def plain(self) -> bool:
        return bool(self.errors > -stdtrit(max(self.df, 5), FALSE_ALARMS / 2))

    def table(self) -> pd.DataFrame:
        columns = {name: getattr(self, name) for name in ("direct", "direct_se", "model")}
        table = pd.DataFrame({"domain": self.labels, **columns, "indicator": self.indicator})
        return table.dropna(subset=["direct", "model"]).reset_index(drop=True)


def not_run(reason: str) -> Check:
    return Check(AGAINST_DIRECT, "not run", reason)


def agreement(gaps: Sequence[Gap], advice: Callable[[], str], weighted: bool = True) -> Check:
    """The table and the plot are of the indicator that lies farthest off.

    A sample that is not ``weighted``, as a poll, need not be like the population in its covariates.
    """
    if not (gaps := [gap for gap in gaps if gap.measurable]):
        return not_run("No direct estimate has a sampling error to compare with.")
    # A mean may be the total over again, and then the first of them is shown.
    worst = max(gaps, key=lambda gap: (gap.plain and not gap.explained, round(gap.errors, 6)))
    message = (
        f"The model's {worst.indicator} is {worst.size / abs(worst.level or np.nan):+.1%} from "
        f"the direct estimates in all, or {worst.errors:.1f} standard errors"
    )
    if not worst.plain:
        verdict, message = "pass", f"{message}: they agree."
    elif not worst.explained:
        verdict, message = "fail", f"{message}. {advice()}"
    else:
        verdict = "warn" if weighted else "pass"
        message += (
            ", as the sample's covariates are unlike the population's. Check with "
            "compare_covariates that both tables measure the same."
        )
    table, name = worst.table(), worst.indicator.replace("_", " ")
    axes = ("Model against direct estimates", f"model's {name}", f"direct {name}")
    draw = partial(diagnostics.points, table["model"], table["direct"], axes, diagonal=True)
    return Check(AGAINST_DIRECT, verdict, message, table, draw)
