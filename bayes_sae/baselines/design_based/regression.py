"""The regression and composite estimators of Hidiroglou and Särndal (1985)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_sae.arrays.by_group import divide
from bayes_sae.baselines.design_based.base import (
    design_estimates,
    off_scale,
    require_response,
    require_untransformed,
)
from bayes_sae.baselines.design_based.synthetic_bias import synthetic_bias
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.data.matrix.sufficient_statistics import Layout
from bayes_sae.data.sample.survey import Survey, warns_once
from bayes_sae.design.estimators import TotalEstimator
from bayes_sae.design.reporting_domains import Breakdown
from bayes_sae.design.small_samples import Weighting
from bayes_sae.design.variance import DesignVariance, Linearised
from bayes_sae.design.weight_model import ignored_domain_selection
from bayes_sae.errors import choose, warn
from bayes_sae.indicators.base import Additive, Indicators, require_linear, resolve_indicators
from bayes_sae.results.estimates import Estimates

_NAMES = {"synthetic": "SYN", "reg": "REG", "alt": "ALT", "mre": "MRE"}
_BIAS = "Where the estimate leans on the regression, its error includes an estimate of the bias."
_SYNTHETIC = (
    "A synthetic estimate is biased by all that sets its domain apart. The standard error includes "
    "a rough estimate of that bias: a domain's interval errs on the wide side, but that of a sum "
    "may be too narrow."
)


@dataclass(frozen=True)
class _Correction:
    """How far an estimator adds the domains' own residuals to the synthetic estimate."""

    factor: np.ndarray  # of each sampled unit's weighted residual
    uncorrected: np.ndarray  # how many of each domain's included units are left synthetic
    shares: np.ndarray | None = None  # of each unit in the denominator of its factor


class _Regression:
    """The survey-weighted regression over all domains, plus some of each domain's residuals.

    ``correction`` takes the units' weights and whether they count members.
    """

    def __init__(
        self, matrix: ModelMatrix, name: str, correction: Callable[[np.ndarray, bool], _Correction]
    ) -> None:
        survey, self.layout = matrix.survey, Layout.of(matrix)
        self.matrix, self.name, self.correction = matrix, name, correction
        self.breakdown = Breakdown.of(survey)
        self.design = DesignVariance(survey, self.breakdown)
        weighted = self.layout.q.T * (survey.weights * self.layout.weight)
        self.projection = np.linalg.solve(weighted @ self.layout.q, weighted)
        self.fell_back = np.zeros(len(survey.labels), dtype=bool)

    def total(self, values: np.ndarray, by_members: bool = False) -> Linearised:
        matrix, breakdown, q = self.matrix, self.breakdown, self.layout.q
        weights = breakdown.weights * matrix.sample.counts_for(by_members)
        known = breakdown.padded(matrix.population_x(by_members)) @ self.layout.to_terms
        coef = self.projection @ values
        residual, correction = values - q @ coef, self.correction(weights, by_members)
        added, uncorrected = correction.factor * weights, correction.uncorrected
        if self.name == "MRE" and values.min() >= 0:
            negative = known @ coef + breakdown.sums(added * residual) < 0
            self.fell_back |= negative & (breakdown.n > 0)
            added = added * ~negative[breakdown.codes]
            uncorrected = np.where(negative, _included(matrix, by_members).sum(axis=1), uncorrected)
        if self.name == "REG":
            weighting, own = Weighting(added), added * residual
        else:
            # Their (3.4): the variance given the number of units that fell in the domain.
            weighting = replace(Weighting.about_mean(added, breakdown), shares=correction.shares)
            mean = np.nan_to_num(divide(breakdown.sums(added * residual), breakdown.sums(added)))
            own = added * (residual - mean[breakdown.codes])
        return Linearised(
            known @ coef + breakdown.sums(added * residual),
            own,
            weighting,
            [self.projection.T * residual[:, None]],
            [(known - breakdown.sums(q * added[:, None])).T],
            synthetic_bias(matrix, self.design, weights, residual, uncorrected),
            summable=self.name != "ALT",
        )

    def mean(self, values: np.ndarray, members: np.ndarray | None) -> Linearised:
        persons = self.breakdown.size("persons")
        return self.total(values, members is not None).times(
            divide(1.0, persons), self.breakdown.codes
        )

    def estimates(self, wanted: list[Additive]) -> Estimates:
        matrix, survey, y = self.matrix, self.matrix.survey, self.matrix.y
        estimator = TotalEstimator(
            survey, self.breakdown, self.total, self.mean, 2, unbiased=self.name == "REG"
        )
        results = [estimator.with_errors(indicator, y, self.design) for indicator in wanted]
        warnings = [*matrix.warnings, *(off_scale(survey) if self.name != "SYN" else [])]
        warnings += ignored_domain_selection(matrix, y)
        if self.name == "SYN":
            warnings.append(warn(_SYNTHETIC))
        if self.fell_back.any():
            named = self.breakdown.named(self.fell_back)
            warnings.append(warn(f"MRE was negative in {named}, which get the synthetic estimate."))
        beta = self.layout.to_terms @ (self.projection @ y)
        return design_estimates(
            self.name,
            estimator,
            matrix.formula.response,
            y,
            wanted,
            results,
            self.design,
            notes=[_BIAS] if self.name not in ("REG", "ALT") or not survey.n.all() else [],
            warnings=warnings,
            details={"coefficients": pd.Series(beta, pd.Index(matrix.terms, name="term"))},
        )


def _included(
    matrix: ModelMatrix, by_members: bool, cells: ModelMatrix | None = None
) -> np.ndarray:
    """The included units or members, which alone the sample represents, as domains × cells."""
    survey = matrix.survey
    if cells is None:
        whole = survey.size_by(by_members)
        sizes = (whole - matrix.totals(by_members).excluded_weight)[:, None]
    else:
        sizes = cells.population_x(by_members) - cells.totals(by_members).excluded_x
    return Breakdown.of(survey).padded(sizes)


@warns_once
def regression(
    survey: Survey,
    formula: str,
    *,
    method: str = "mre",
    variance: str | None = None,
    indicators: Indicators = ("total", "mean"),
) -> Estimates:
    """Add a domain's own residuals to a regression fitted over all domains.

    These are the estimators of Hidiroglou and Särndal (1985). Their count versions are
    ``y ~ 0 + group``, and their ratio versions ``y ~ 0 + group:x`` with ``variance="x"``.

    Parameters
    ----------
    survey : Survey
    formula : str
    method : {"mre", "synthetic", "reg", "alt"}
        How much of the weighted sum of residuals is added: none (biased), all (nearly unbiased,
        but noisy), N/N̂ of it, or for MRE the smaller of N/N̂ and N̂/N. A negative MRE of a
        variable that is never negative falls back on the synthetic one. Where the estimator is
        biased, ``se`` is the root of an estimated mean squared error.
    variance : str, optional
        A column to which the error variance is proportional.
    indicators : {"total", "mean"} or list

    Returns
    -------
    Estimates

    See Also
    --------
    greg : Calibrates the weights instead.
    composite : Blends direct and synthetic estimates.
    eblup : Lets a model decide how much of the residuals to add.

    References
    ----------
    - Hidiroglou and Särndal (1985). An empirical study of some regression estimators for small
      domains. *Survey Methodology* 11, 65–77.

    Examples
    --------
    >>> survey = bs.example_survey()
    >>> bs.regression(survey, "sales ~ 0 + purchases", variance="purchases").method
    'MRE'
    """
    choose("method", method, list(_NAMES))
    wanted = resolve_indicators(indicators)
    require_linear(wanted, "regression", "Use direct, ebp or NestedError.")
    require_untransformed(formula, "regression")
    return regression_estimates(ModelMatrix.of(survey, formula, variance=variance), method, wanted)


def regression_estimates(matrix: ModelMatrix, method: str, wanted: list[Additive]) -> Estimates:
    survey = matrix.survey
    survey.require_population("This estimator")

    def correction(weights: np.ndarray, by_members: bool) -> _Correction:
        size = _included(matrix, by_members)[:, 0]
        reached = divide(np.bincount(survey.codes, weights, len(size)), size)  # N̂/N
        factor, share = {
            "synthetic": (0 * size, 0),
            "reg": (np.ones(len(size)), survey.n > 0),
            "alt": (divide(1.0, reached), survey.n > 0),
            "mre": (np.fmin(reached, divide(1.0, reached)), np.minimum(reached, 1) ** 2),
        }[method]
        return _Correction(np.nan_to_num(factor)[survey.codes], np.nan_to_num(size * (1 - share)))

    return _Regression(matrix, _NAMES[method], correction).estimates(wanted)


@warns_once
def composite(
    survey: Survey,
    response: str,
    *,
    group: str | None = None,
    ratio_to: str | None = None,
    indicators: Indicators = ("total", "mean"),
) -> Estimates:
    """Blend direct and synthetic estimates by sample size (Drew, Singh and Choudhry 1982).

    In each domain and group the direct estimate has the weight min(1, N̂/N). The estimator is
    biased where that is below one, so ``se`` is the root of an estimated mean squared error.

    Parameters
    ----------
    survey : Survey
    response : str
    group : str, optional
        A column of classes that cut across the domains.
    ratio_to : str, optional
        A positive covariate, for the ratio version. By default, the count version.
    indicators : {"total", "mean"} or list

    Returns
    -------
    Estimates

    See Also
    --------
    direct, regression : The direct and the synthetic estimator on their own.

    References
    ----------
    - Drew, Singh and Choudhry (1982). *Survey Methodology* 8, 17–47.
    - Hidiroglou and Särndal (1985). An empirical study of some regression estimators for small
      domains. *Survey Methodology* 11, 65–77.

    Examples
    --------
    >>> bs.composite(bs.example_survey(), "sales", ratio_to="purchases").method
    'composite (ratio)'
    """
    wanted = resolve_indicators(indicators)
    require_linear(wanted, "composite", "Use direct, ebp or NestedError.")
    require_response(response, group=group, ratio_to=ratio_to)
    cell = "1" if group is None else f"0 + C(`{group}`)"
    times = (
        cell
        if ratio_to is None
        else f"0 + `{ratio_to}`"
        if group is None
        else f"{cell}:`{ratio_to}`"
    )
    matrix = ModelMatrix.of(survey, f"`{response}` ~ {times}", variance=ratio_to)
    survey = matrix.survey
    survey.require_population("This estimator")
    counts, breakdown = ModelMatrix.of(survey, f"`{response}` ~ {cell}"), Breakdown.of(survey)

    def correction(weights: np.ndarray, by_members: bool) -> _Correction:
        size = _included(matrix, by_members, counts)
        direct = np.minimum(1, divide(breakdown.sums(counts.x * weights[:, None]), size))
        known = breakdown.padded(matrix.population_x(by_members))
        weighted = matrix.x * weights[:, None]
        inverse = np.nan_to_num(divide(1.0, breakdown.sums(weighted)))
        factor = np.nan_to_num(direct * known * inverse)[survey.codes]
        shares = (weighted * inverse[survey.codes]).sum(axis=1)
        uncorrected = np.nansum(size * (1 - direct), axis=1)
        return _Correction((factor * counts.x).sum(axis=1), uncorrected, shares)

    name = f"composite ({'count' if ratio_to is None else 'ratio'})"
    return _Regression(matrix, name, correction).estimates(wanted)
