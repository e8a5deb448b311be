"""The regression and composite estimators of Hidiroglou and Särndal (1985)."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.baselines.assemble import divide
from bayes_sae.baselines.design_based import (
    TotalEstimator,
    design_estimates,
    off_scale,
    padded,
    require_untransformed,
)
from bayes_sae.baselines.design_variance import Linearised, SamplingPlan
from bayes_sae.data.design import Design, domain_sums
from bayes_sae.data.moments import Layout
from bayes_sae.data.survey import Survey
from bayes_sae.errors import choose, counted, few, warn
from bayes_sae.indicators import Indicators, require_linear, resolve_indicators
from bayes_sae.results.estimates import Estimates

_NAMES = {"synthetic": "SYN", "reg": "REG", "alt": "ALT", "mre": "MRE"}
_NO_ERROR = "A standard error would hide this estimator's bias, so none is given. See run_study."


class _Synthetic:
    """The survey-weighted regression over all domains."""

    def __init__(self, design: Design) -> None:
        survey, self.layout = design.survey, Layout.of(design)
        survey.require_population("This estimator")
        weighted = self.layout.q.T * (survey.weights * self.layout.weight)
        self._projection = np.linalg.solve(weighted @ self.layout.q, weighted)
        self.known_x = padded(survey, design.population_x())
        # The sample represents a domain's included units only.
        self.included = padded(survey, survey.N - survey.N_excluded)

    def fit(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Coefficients, synthetic totals and residuals."""
        coef = self._projection @ values
        beta = self.layout.to_terms @ coef
        return beta, self.known_x @ beta, values - self.layout.q @ coef


def _result(
    name: str, design: Design, synthetic: _Synthetic, wanted: list[Any], results: Any, **fields: Any
) -> Estimates:
    beta = pd.Series(synthetic.fit(design.y)[0], pd.Index(design.terms, name="term"))
    fields["warnings"] = [*design.warnings, *fields.get("warnings", [])]
    response, details = design.formula.response, {"coefficients": beta}
    return design_estimates(
        name, design.survey, response, design.y, wanted, results, details=details, **fields
    )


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
        How much of the weighted sum of residuals is added: none (biased, and given no standard
        error), all (nearly unbiased, but noisy), N/N̂ of it, or for MRE the smaller of N/N̂ and
        N̂/N. A negative MRE of a variable that is never negative falls back on the synthetic one.
    variance : str, optional
        A column to which the error variance is proportional.
    indicators : {"total", "mean"} or list

    Returns
    -------
    Estimates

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
    design = Design.of(survey, formula, variance=variance)
    survey, synthetic = design.survey, _Synthetic(design)
    codes, weights, domains = survey.codes, survey.within_weights, len(survey.labels)
    estimated_size = np.bincount(codes, weights, domains)
    expansion = np.nan_to_num(divide(synthetic.included, estimated_size))
    factor = {
        "synthetic": np.zeros(domains),
        "reg": np.ones(domains),
        "alt": expansion,
        "mre": np.fmin(expansion, divide(1.0, expansion)),
    }[method]
    fell_back = np.zeros(domains, dtype=bool)

    def total(values: np.ndarray) -> Linearised:
        _, predicted, residual = synthetic.fit(values)
        correction = np.bincount(codes, weights * residual, domains)
        estimate = predicted + factor * correction
        if method == "reg":
            return Linearised(estimate, weights * residual)
        if method == "mre" and values.min() >= 0:
            negative = (estimate < 0) & (factor > 0)
            fell_back[negative] = True
            estimate = np.where(negative, predicted, estimate)
        # Their (3.4), which they advise for MRE too.
        centred = residual - divide(correction, estimated_size)[codes]
        return Linearised(estimate, expansion[codes] * weights * centred)

    plan = None if method == "synthetic" else SamplingPlan(survey)
    clusters = survey.n if plan is None else plan.clusters_in_domain
    certain = (survey.n > 0) & (survey.n == estimated_size) & (method == "reg")
    estimator = TotalEstimator(survey, total, (clusters > 1) | certain, unbiased=method == "reg")
    results = [estimator.with_errors(indicator, design.y, plan) for indicator in wanted]
    doubts = [] if plan is None else plan.warnings + off_scale(survey)
    if fell_back.any():
        names = survey.labels[fell_back]
        doubts.append(
            warn(
                f"MRE was negative in {counted(len(names), 'domain')} ({few(names)}), "
                "which get the synthetic estimate."
            )
        )
    notes = [_NO_ERROR] if plan is None else []
    return _result(_NAMES[method], design, synthetic, wanted, results, notes=notes, warnings=doubts)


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
    biased where that is below one, so it is given no standard error.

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

    Examples
    --------
    >>> bs.composite(bs.example_survey(), "sales", ratio_to="purchases").method
    'composite (ratio)'
    """
    wanted = resolve_indicators(indicators)
    require_linear(wanted, "composite", "Use direct, ebp or NestedError.")
    cell = "1" if group is None else f"0 + C(`{group}`)"
    times = (
        cell
        if ratio_to is None
        else f"0 + `{ratio_to}`"
        if group is None
        else f"{cell}:`{ratio_to}`"
    )
    design = Design.of(survey, f"`{response}` ~ {times}", variance=ratio_to)
    survey, synthetic = design.survey, _Synthetic(design)
    counts = Design.of(survey, f"`{response}` ~ {cell}")
    codes, weights, domains = survey.codes, survey.within_weights, len(survey.labels)
    included = padded(survey, counts.population_x() - counts.totals().excluded_x)
    size = domain_sums(codes, counts.x * weights[:, None], domains)
    sampled_x = domain_sums(codes, design.x * weights[:, None], domains)
    direct_weight = np.minimum(1, divide(size, included))
    factor = np.nan_to_num(direct_weight * divide(synthetic.known_x, sampled_x))

    def total(values: np.ndarray) -> Linearised:
        _, predicted, residual = synthetic.fit(values)
        by_cell = domain_sums(codes, counts.x * (weights * residual)[:, None], domains)
        return Linearised(predicted + (factor * by_cell).sum(axis=1), residual)

    estimator = TotalEstimator(survey, total, np.zeros(domains, dtype=bool))
    results = [estimator.with_errors(indicator, design.y, None) for indicator in wanted]
    name = f"composite ({'count' if ratio_to is None else 'ratio'})"
    return _result(
        name, design, synthetic, wanted, results, notes=[_NO_ERROR], warnings=off_scale(survey)
    )
