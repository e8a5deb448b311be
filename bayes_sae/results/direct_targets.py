"""The survey's own direct estimates as targets of a benchmark, with their sampling error.

A draw's target lies as far out in the direct estimate's distribution as the draw lies in its own.
So each draw moves least, and indicators keep their correlation unless a direct ratio tells theirs.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import rankdata

from bayes_sae.data.tables import labels
from bayes_sae.errors import InputError, few, silenced
from bayes_sae.results.aggregation import Grouping, aggregate, group_codes, names_columns
from bayes_sae.results.base import BaseEstimates
from bayes_sae.results.comparison import DIRECT
from bayes_sae.results.publishing.ranking import correlation_power

_FEWEST_DF = 5  # with fewer, Student's tails would swamp the mean and the sd of the draws


def _normal_scores(values: np.ndarray) -> np.ndarray:
    return ndtri((rankdata(values, axis=0) - 0.5) / len(values))


class DirectTargets:
    def __init__(self, estimates: BaseEstimates, direct: BaseEstimates, groups: Grouping) -> None:
        if direct.method in DIRECT and direct.sizes["N_excluded"].any():
            raise InputError(
                "Under a cut-off a direct estimate does not see the excluded units, so a benchmark "
                "would pass its bias on. Benchmark to a known total, or to greg."
            )
        self.estimates, self.direct, self.groups = estimates, direct, groups
        # By variable: the estimate, the se and the draws' normal scores of its total or mean.
        self._earlier: dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def counterpart(self, name: str) -> str | None:
        """Its name in the direct result. One of several variables has that variable in its name."""
        estimates, direct = self.estimates, self.direct
        for other in direct.kinds:
            same = direct.described(other) == estimates.described(name)
            if same and direct.lines.get(other) == estimates.lines.get(name):
                return other if estimates.kinds[name] not in ("ratio", "other", "change") else None
        return None

    def _by_group(self, name: str, wanted: pd.Index) -> tuple[BaseEstimates, np.ndarray]:
        """One of its indicators, and the rows of the wanted groups, with -1 for any it lacks."""
        estimates, direct, groups = self.estimates, self.direct.select(name), self.groups
        # Groups may have the same codes as domains, so only their column, or the whole list, tells.
        if direct.source and estimates.source:
            by_domain = direct.source[1] == estimates.source[1]
        else:
            by_domain = direct.grid.areas.equals(estimates.grid.areas)
        if by_domain or groups is None or (direct.source and names_columns(groups)):
            with silenced():
                joined = aggregate(direct, groups)
                # A domain of one sampled unit has no error to add, but its group's sample has one.
                if direct.reestimate and np.isnan(joined.se[name]).any():
                    joined = direct.reestimate(*group_codes(direct, groups))
            direct = joined
        return direct, labels.lookup(wanted, pd.Index(direct.sizes["domain"]))

    def of(
        self, name: str, wanted: pd.Index, draws: np.ndarray, warnings: list[str]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the wanted groups: the estimates, their covariance, and a target for each draw."""
        direct, at = self._by_group(other := str(self.counterpart(name)), wanted)
        point, se = (np.append(own[other], np.nan)[at] for own in (direct.point, direct.se))
        if (unknown := np.isnan(point + se)).any():
            raise InputError(
                f"The direct result has no {other} with a standard error for "
                f"{few(wanted[unknown])}. Estimate it by the same groups, or join some."
            )
        covariance = direct.covariance.get(other, np.diag(direct.se[other] ** 2))[np.ix_(at, at)]
        if self.estimates.draws is None:
            return point, covariance, point[None]
        if len(draws) > 5 * len(at) > 5:
            draws = _normal_scores(draws)
            draws = draws @ correlation_power(np.cov(draws.T), -0.5)
            draws = draws @ correlation_power(covariance, 0.5)
        normal = np.zeros((len(draws), len(direct.sizes)))
        normal[:, at] = self._in_ratio(other, wanted, point, se, _normal_scores(draws))
        if other in direct.df:
            if (thin := (direct.df[other][at] < _FEWEST_DF) & (se > 0)).any():
                warnings.append(
                    f"The direct estimates of {few(wanted[thin])} rest on so few units that their "
                    "errors are unsure, and the benchmarked intervals may be too narrow. Join "
                    "them with other groups."
                )
            direct = replace(direct, df={other: np.maximum(direct.df[other], _FEWEST_DF)})
        return point, covariance, direct.quantiles(other, normal)[:, at]

    def _in_ratio(
        self, name: str, wanted: pd.Index, point: np.ndarray, se: np.ndarray, scores: np.ndarray
    ) -> np.ndarray:
        """Scores that go with an earlier variable's as closely as the se of their ratio implies."""
        own, variable = self.direct.described(name)
        if own not in ("total", "mean"):
            return scores
        pairs = ((k, f"{a}/{b}") for k in self._earlier for a, b in ((k, variable), (variable, k)))
        for earlier, ratio in (pair for pair in pairs if pair[1] in self.direct.kinds):
            (direct, at), (level, error, theirs) = (
                self._by_group(ratio, wanted),
                self._earlier[earlier],
            )
            with np.errstate(all="ignore"):
                a, b, both = error / level, se / point, (direct.se[ratio] / direct.point[ratio])[at]
                rho = ((a**2 + b**2 - both**2) / (2 * a * b)).clip(-1, 1)
                rest = scores - theirs * (scores * theirs).sum(0) / (theirs**2).sum(0)
                paired = rho * theirs + np.sqrt(1 - rho**2) * rest / rest.std(axis=0)
            scores = np.where(np.isfinite(paired), _normal_scores(paired), scores)
            break
        self._earlier[variable] = point, se, scores
        return scores
