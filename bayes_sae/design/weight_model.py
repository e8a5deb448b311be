"""The regression of the log weight on the response, which measures informative sampling."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, stdtr

from bayes_sae.arrays.by_group import domain_sums
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.data.matrix.sufficient_statistics import Layout
from bayes_sae.data.sample.survey import WEIGHT_ROUNDING, Survey
from bayes_sae.data.tables import labels
from bayes_sae.errors import warn

EQUAL_WEIGHTS = (
    "Given the covariates, the weights do not vary within domains, so the tilt is 0 and the "
    "selection of units is taken as ignorable."
)

# A design is plainly informative past this p-value, if ignoring it shifts a mean by this many sds.
PLAIN_P, PLAIN_SHIFT = 0.001, 0.05
BIASED = "is biased."  # by these words a failed check finds the warning that explains it
INFORMATIVE = "Use NestedError(informative=True)."
_PERIODS_P = 0.01
_MOST_DEAD_EXCESS = 0.002
_LEANING = 0.15  # standard errors


@dataclass(frozen=True)
class Slope:
    """A least-squares slope. With no residual it is ``exact``, and its se is zero."""

    value: float = 0.0
    se: float = 0.0
    df: int = 0
    squares: float = 0.0  # of the regressor
    residual: float = 0.0  # sum of squares

    @property
    def exact(self) -> bool:
        return self.se == 0

    @property
    def p_value(self) -> float:
        if self.exact:
            return float(self.value == 0)
        return float(2 * stdtr(self.df, -abs(self.value) / self.se))


class WeightModel:
    """log w = log k_i + x'a + b·z + error, among the sampled units that were not take-all.

    There is a k for each domain, or for each of the units' ``groups``. A ``control`` is one more
    covariate, which the non-sampled units need not have.
    """

    def __init__(
        self,
        matrix: ModelMatrix,
        weights: np.ndarray,
        groups: np.ndarray | None = None,
        control: np.ndarray | None = None,
    ) -> None:
        survey, layout = matrix.survey, Layout.of(matrix)
        self.take_all = weights == 1
        self.rows = np.flatnonzero(~self.take_all)
        # A domain that is wholly take-all was not selected from, so its weights censor nothing.
        selected_from = np.isin(survey.codes, survey.codes[self.rows])
        self.censored_share = float((self.take_all & selected_from).mean())
        groups = survey.codes if groups is None else groups
        self.codes = np.unique(groups[self.rows], return_inverse=True)[1]
        self.count = np.bincount(self.codes)
        self.control = control
        self._x = layout.q if control is None else np.column_stack([layout.q, control])
        left, singular, right = np.linalg.svd(self.centred(self._x[self.rows]), full_matrices=False)
        kept = singular > 1e-7 * np.sqrt(len(self.rows))
        self.basis = left[:, kept]
        self._to_basis = right[kept].T / singular[kept]
        self.to_terms = layout.to_terms @ self._to_basis[: layout.q.shape[1]]
        self.df = len(self.rows) - len(self.count) - int(kept.sum()) - 1
        self.log_weight = np.log(weights)
        self.weight_coef, self.weight_residual = self.split(self.log_weight)
        # Weights rounded to six digits still count as equal.
        self.constant = self.df < 2 or np.abs(self.weight_residual).max() < 1e-5

    @property
    def covariates(self) -> np.ndarray:
        """Of every sampled unit. Centred within groups, they are the basis."""
        return self._x @ self._to_basis

    def centred(self, values: np.ndarray) -> np.ndarray:
        means = (domain_sums(self.codes, values, len(self.count)).T / self.count).T
        return values - means[self.codes]

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Within-domain coefficients on the basis, and residuals, of a vector or of columns."""
        centred = self.centred(values[self.rows])
        coef = self.basis.T @ centred
        return coef, centred - self.basis @ coef

    def tilt(self, z: np.ndarray, weight_residual: np.ndarray | None = None) -> Slope:
        if self.constant:
            return Slope()
        target = self.weight_residual if weight_residual is None else weight_residual
        residual = self.split(z)[1]
        squares = float(residual @ residual)
        if not squares:
            return Slope()
        value = float(residual @ target) / squares
        left = float(((target - value * residual) ** 2).sum())
        left = left if left > 1e-10 * len(residual) else 0.0
        return Slope(value, np.sqrt(left / self.df / squares), self.df, squares, left)

    def tilt_differs(self, z: np.ndarray, groups: np.ndarray) -> bool:
        """Whether groups of domains, such as periods, plainly have tilts of their own."""
        slope, own, residual = self.tilt(z), groups[self.rows], self.split(z)[1]
        squares = np.bincount(own, residual**2)
        if slope.exact or (extra := (squares > 0).sum() - 1) < 1:
            return False
        cross = np.bincount(own, residual * (self.weight_residual - slope.value * residual))
        gain = (cross[squares > 0] ** 2 / squares[squares > 0]).sum()
        return bool(chdtrc(extra, gain * slope.df / slope.residual) < _PERIODS_P)


def size_controls(matrix: ModelMatrix, other: np.ndarray | None = None) -> np.ndarray | None:
    """A row's trials or exposure is a covariate too, or its count would stand in for it."""
    known = [] if other is None else [other]
    if (size := matrix.sample.exposure) is not None:
        known += [size / size.mean(), np.log1p(size / size.mean())]
    return np.column_stack(known) if known else None


def taken_whole(survey: Survey) -> np.ndarray:
    """The domains of which every included unit was sure to be drawn."""
    uncertain = survey.within_weights > 1 + WEIGHT_ROUNDING
    whole = (np.bincount(survey.codes, uncertain, len(survey.n)) == 0) & (survey.n > 0)
    dropped = labels.locate(survey.key.of(survey.set_aside, "sample", gaps=True), survey.labels)
    drawn = survey.n + np.bincount(dropped[dropped >= 0], minlength=len(whole))
    whole[: survey.reported] &= ~(drawn[: survey.reported] < survey.N - survey.N_excluded)
    return whole


def domain_weight_column(matrix: ModelMatrix) -> np.ndarray | None:
    """Each domain's log first-stage weight, centred over the sampled ones, if these differ."""
    survey = matrix.survey
    logs = np.log(survey.domain_weights)
    if np.ptp(logs[survey.n > 0]) < 1e-5:
        return None
    logs = np.where(survey.n > 0, logs - logs[survey.n > 0].mean(), 0)
    # A weight that the terms explain already carries no further information.
    unexplained = Layout.of(matrix).residuals(logs[survey.codes])[1]
    return logs if np.abs(unexplained).max() > 1e-5 else None


def domain_slope(matrix: ModelMatrix, z: np.ndarray) -> Slope:
    """The slope of the domains' mean residuals on their log first-stage weights."""
    layout, logs = Layout.of(matrix), domain_weight_column(matrix)
    if logs is None or layout.domains < 4:
        return Slope()
    x, mean = logs[layout.sampled], layout.mean(layout.residuals(z)[1])
    squares = float(x @ x)
    value = float(x @ mean) / squares
    left, df = float(((mean - mean.mean() - value * x) ** 2).sum()), layout.domains - 2
    return Slope(value, np.sqrt(left / df / squares), df, squares, left)


def plain_tilt(matrix: ModelMatrix, weights: np.ndarray, z: np.ndarray, shift: float) -> str:
    """In figures, the tilt of some weights, if it is plain and moves a mean by ``shift`` sds.

    Its error allows for a spread that goes with the weights, as it does in strata of size.
    """
    # Take-all units carry much of the evidence, so here they count like any other.
    model = WeightModel(matrix, 2 * weights / weights.min())
    if not (tilt := model.tilt(z)).squares:
        return ""
    residual = model.split(z)[1]
    left = model.weight_residual - tilt.value * residual
    tilt = replace(tilt, se=max(tilt.se, float(np.linalg.norm(residual * left)) / tilt.squares))
    spread = np.sqrt(tilt.squares / tilt.df)
    plain = tilt.p_value < PLAIN_P and abs(tilt.value) * spread > shift
    return f"tilt {tilt.value:.3g}, se {tilt.se:.2g}" if plain else ""


def informative_stages(matrix: ModelMatrix, z: np.ndarray) -> str:
    """The stages at which selection plainly depends on the response, in words."""
    survey, stages = matrix.survey, []
    if survey.weight is None:
        return ""
    if figures := plain_tilt(matrix, survey.within_weights, z, PLAIN_SHIFT):
        stages.append(f"units ({figures})")
    if domain_slope(matrix, z).p_value < PLAIN_P:
        stages.append("domains")
    return " and of ".join(stages)


def ignored_weights(
    matrix: ModelMatrix, z: np.ndarray, remedy: str, for_domains: str = ""
) -> list[str]:
    """Warn if a model that ignores the weights faces a plainly informative design."""
    if not (stages := informative_stages(matrix, z)):
        return []
    remedy = for_domains if for_domains and stages.endswith("domains") else remedy
    return [
        warn(
            f"The selection of {stages} depends on the response, given the covariates, so this "
            f"fit, which ignores the weights, {BIASED} {remedy}"
        )
    ]


def too_many_dead(survey: Survey) -> list[str]:
    """Warn a model of the respondents if more of them have closed than of all units."""
    if survey.reweighted is None or (excess := survey.reweighted.dead_excess) < _MOST_DEAD_EXCESS:
        return []
    return [
        warn(
            "The non-respondents are known to be open, but this model takes them and the "
            "non-sampled units to have closed as often as respondents, so its totals are up to "
            f"{excess:.1%} too low. Use NestedError(adaptive=True), without informative=True."
        )
    ]


def ignored_domain_selection(matrix: ModelMatrix, z: np.ndarray) -> list[str]:
    """Warn a method that uses the weights, but takes non-sampled domains to be like the rest."""
    if matrix.survey.n.all() or domain_slope(matrix, z).p_value >= PLAIN_P:
        return []
    return [
        warn(
            "The selection of domains depends on the response, given the covariates, so the "
            f"estimates of those with no sample are biased. {INFORMATIVE}"
        )
    ]


def leaning_means(matrix: ModelMatrix, z: np.ndarray) -> list[str]:
    """Warn a method that takes weighted means by domain, if their biases as ratios add up."""
    survey, residual = matrix.survey, Layout.of(matrix).residuals(z)[1]
    codes, whole = survey.codes, np.bincount(survey.codes, survey.weights)[survey.codes]
    share = survey.weights / whole
    own = survey.weights * (residual - np.bincount(codes, share * residual)[codes])
    unsampled = np.maximum(1 - 1 / survey.within_weights, 0)
    lean = -(unsampled * share) @ own / np.sqrt(max(unsampled @ own**2, 1e-300))
    message = (
        "Weighted means of few units keep some of the bias of selection: in a sum over all "
        f"domains, about {lean:.1f} standard errors. {INFORMATIVE}"
    )
    return [warn(message)] if abs(lean) > _LEANING else []


def complement_shares(survey: Survey) -> np.ndarray:
    """How much each sampled domain says about the non-sampled ones: its weight less one."""
    shares = (survey.domain_weights - 1).clip(0) * (survey.n > 0)
    shares = shares if shares.any() else 1.0 * (survey.n > 0)
    return shares / shares.sum()
