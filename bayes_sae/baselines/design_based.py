"""What every design-based estimator shares, once it can estimate a total."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_sae.baselines.assemble import Errors, assemble, divide, kinds_of
from bayes_sae.baselines.design_variance import Linearised, SamplingPlan
from bayes_sae.data import columns
from bayes_sae.data.formula import parse_formula
from bayes_sae.data.survey import Survey
from bayes_sae.errors import InputError, warn
from bayes_sae.indicators import poverty_lines
from bayes_sae.results.estimates import Estimates


def padded(survey: Survey, values: np.ndarray, fill: float = np.nan) -> np.ndarray:
    """Extend values of the reported domains to the sampled ones that the population lacks."""
    extra = np.full((len(survey.labels) - survey.reported, *values.shape[1:]), fill)
    return np.concatenate([values, extra])


def sample_members(survey: Survey) -> np.ndarray | None:
    if survey.members is None and survey.population is not None and survey.population.members:
        columns.require_columns(survey.sample.columns, [survey.population.members], "sample")
    return survey.members


def require_untransformed(formula: str, who: str) -> None:
    if not parse_formula(formula).transform.is_identity:
        raise InputError(
            f"{who} is linear in the response, which therefore cannot be transformed. Use ebp or "
            "NestedError for that."
        )


def off_scale(survey: Survey) -> list[str]:
    """Warn an estimator that rests on the sum of the weights if that sum cannot be right."""
    sampled = (survey.n[: survey.reported] > 0) | (survey.domain_weight is None)
    size = (survey.N - survey.N_excluded)[sampled].sum()
    estimate = survey.within_weights[survey.codes < survey.reported].sum()
    if not (estimate > 2 * size or estimate < size / 2):
        return []
    return [
        warn(
            f"The weights add up to {estimate:,.0f}, but they stand for {size:,.0f} included "
            "units. This estimator needs weights that are inverse probabilities."
        )
    ]


@dataclass(frozen=True)
class TotalEstimator:
    """A design-based estimator of the total of any variable, and so of means and shares."""

    survey: Survey
    total: Callable[[np.ndarray], Linearised]
    has_variance: np.ndarray  # by domain
    # A ratio-type estimator divides by its own estimate of a domain's size.
    mean: Callable[[np.ndarray, np.ndarray | None], Linearised] | None = None
    # Using the true value of a domain that happened to be observed in full would bias it.
    unbiased: bool = False

    def linearised(self, indicator: Any, y: np.ndarray) -> Linearised:
        survey, term = self.survey, indicator.term(y).astype(float)
        if indicator.kind == "total":
            return self.total(term)
        members = sample_members(survey)
        if self.mean is not None:
            return self.mean(term, members)
        if members is None:
            return self.total(term).times(divide(1.0, padded(survey, survey.N)), survey.codes)
        return self.total(term * members).over(self.total(members), survey.codes)

    def in_full(self) -> np.ndarray:
        survey = self.survey
        return (survey.n[: survey.reported] == survey.N) & (survey.N > 0) & (not self.unbiased)

    def values(
        self, indicator: Any, y: np.ndarray, estimate: Linearised | None = None
    ) -> np.ndarray:
        survey = self.survey
        estimate = self.linearised(indicator, y) if estimate is None else estimate
        values = estimate.value[: survey.reported].copy()
        for domain in np.flatnonzero(self.in_full()):
            rows = survey.codes == domain
            values[domain] = indicator(
                y[rows], None if survey.members is None else survey.members[rows]
            )
        return values

    def with_errors(
        self, indicator: Any, y: np.ndarray, plan: SamplingPlan | None
    ) -> tuple[np.ndarray, Errors]:
        survey, estimate = self.survey, self.linearised(indicator, y)
        errors = Errors.unknown(survey.reported) if plan is None else plan.errors(estimate)
        factor = np.where(self.has_variance[: survey.reported], 1.0, np.nan)
        return self.values(indicator, y, estimate), errors.times(
            np.where(self.in_full(), 0, factor)
        )


def design_estimates(
    method: str,
    survey: Survey,
    response: str,
    y: np.ndarray,
    indicators: Sequence[Any],
    results: Sequence[tuple[np.ndarray, Errors]],
    *,
    notes: Sequence[str] = (),
    warnings: Sequence[str] = (),
    **fields: Any,
) -> Estimates:
    if survey.N_excluded.any():
        notes = [
            *notes,
            "The sample stands in for the excluded units. Standard errors are those of sampling "
            "alone, and leave out the bias that this brings.",
        ]
    return assemble(
        method,
        response,
        survey.sizes(),
        kinds_of(indicators),
        results,
        never_negative=bool(y.min() >= 0),
        lines=poverty_lines(indicators),
        details={"survey": repr(survey)} | fields.pop("details", {}),
        notes=notes,
        warnings=[*survey.warnings, *warnings],
        **fields,
    )
