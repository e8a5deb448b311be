"""What every design-based estimator shares, once it can estimate a total."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_sae.baselines.assemble import Errors, Sampled, assemble, has_unsampled_rows, kinds_of
from bayes_sae.baselines.breakdown import Breakdown
from bayes_sae.baselines.design_variance import Linearised, SamplingPlan
from bayes_sae.data import columns, labels
from bayes_sae.data.formula import parse_formula
from bayes_sae.data.survey import Survey
from bayes_sae.errors import InputError, warn
from bayes_sae.indicators import Additive, Indicator, Poverty, poverty_lines
from bayes_sae.results.estimates import Estimates


def sample_members(survey: Survey) -> np.ndarray | None:
    if survey.members is None and survey.population is not None and survey.population.members:
        columns.require_columns(survey.sample.columns, [survey.population.members], "sample")
    return survey.members


def require_response(response: object, **others: object) -> None:
    """Refuse what is not the name of one column."""
    if not isinstance(response, str | int):
        raise InputError(
            f"The response is the name of one column, not a {type(response).__name__}. For "
            "several responses, make a call for each."
        )
    columns.require_names(**others)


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


def unreached(survey: Survey, consequence: str) -> list[str]:
    """Warn an estimate across domains if the design leaves some of them out."""
    if survey.weight is None and survey.population is None:
        return [warn("With no weights and no population, every sampled unit counts alike.")]
    stratified = survey.weight is None
    if survey.strata is not None:
        stratum = labels.encode(survey.sample[survey.strata])[0]
        stratified |= len(np.unique(stratum * len(survey.n) + survey.codes)) == stratum.max() + 1
    empty = (survey.n[: survey.reported] == 0) & (survey.N_excluded < survey.N)
    if not (stratified and survey.domain_weight is None and empty.any()):
        return []
    return [
        warn(
            f"The sample was drawn within domains, so no weight stands for the "
            f"{survey.N[empty].sum():,.0f} units of those with no sample. The estimate "
            f"{consequence}."
        )
    ]


def cut_off_warning(survey: Survey) -> list[str]:
    if not survey.N_excluded.any():
        return []
    share = survey.N_excluded.sum() / survey.N.sum()
    return [
        warn(
            f"{share:.0%} of the units are excluded by the cut-off. This estimate is biased as "
            "far as they differ from the rest, and its standard error leaves that bias out. "
            "NestedError predicts those units."
        )
    ]


@dataclass(frozen=True)
class TotalEstimator:
    """A design-based estimator of the total and the mean of any variable."""

    survey: Survey
    breakdown: Breakdown
    total: Callable[[np.ndarray], Linearised]
    mean: Callable[[np.ndarray, np.ndarray | None], Linearised]  # over members, if given
    fewest_clusters: int = 1  # that give a domain a standard error
    # Using the true value of a domain that happened to be observed in full would bias it.
    unbiased: bool = False
    # The same estimator under other weights. Without it, replicates are taken to first order.
    reweighted: Callable[[np.ndarray], "TotalEstimator"] | None = None

    def linearised(self, indicator: Additive, y: np.ndarray) -> Linearised:
        term = indicator.term(y).astype(float)
        if indicator.kind == "total":
            return self.total(term)
        return self.mean(term, sample_members(self.survey))

    @property
    def exact(self) -> np.ndarray:
        return self.breakdown.in_full & (not self.unbiased)

    def values(
        self, indicator: Additive, y: np.ndarray, estimate: Linearised | None = None
    ) -> np.ndarray:
        estimate = self.linearised(indicator, y) if estimate is None else estimate
        values, members = estimate.value[: self.breakdown.reported].copy(), self.survey.members
        for domain in np.flatnonzero(self.exact):
            rows = self.breakdown.codes == domain
            term, persons = indicator.term(y)[rows], None if members is None else members[rows]
            values[domain] = (
                np.average(term, weights=persons) if indicator.by_members else term.sum()
            )
        return values

    def with_errors(
        self,
        indicator: Additive,
        y: np.ndarray,
        plan: SamplingPlan,
        estimate: Linearised | None = None,
    ) -> tuple[np.ndarray, Errors]:
        term, exact = indicator.term(y), self.exact & (estimate is None)
        if estimate is None:
            estimate = self.linearised(indicator, y)
            if plan.replication is not None and self.reweighted is not None:
                again = map(self.reweighted, plan.replication.weights)
                replicated = np.array([own.linearised(indicator, y).value for own in again])
                estimate = replace(estimate, replicated=replicated)
        binary = bool(np.isin(term, (0, 1)).all())
        errors = plan.errors(estimate, fewest=self.fewest_clusters, check_skewness=not binary)
        if binary or (isinstance(indicator, Poverty) and y.min() >= 0):
            units = np.where(exact, np.inf, plan.effective_n(estimate.weighting))
            errors = replace(errors, effective_n=units)
        return self.values(indicator, y, estimate), errors.times(1.0 * ~exact)


def design_estimates(
    method: str,
    estimator: TotalEstimator,
    response: str,
    y: np.ndarray,
    indicators: Sequence[Indicator],
    results: Sequence[tuple[np.ndarray, Errors]],
    plan: SamplingPlan | None,
    *,
    warnings: Sequence[str] = (),
    **fields: Any,
) -> Estimates:
    survey, breakdown = estimator.survey, estimator.breakdown
    doubts = [*survey.warnings, *warnings]
    if plan is not None:
        doubts += [*plan.doubts(response), *cut_off_warning(survey), *_constant(plan, results)]
        fields["design_freedom"] = plan.freedom
    return assemble(
        method,
        response,
        breakdown.sizes,
        kinds_of(indicators, y),
        results,
        sampled=Sampled(indicators, y, breakdown.codes, survey.members, has_unsampled_rows(survey)),
        never_negative=bool(y.min() >= 0),
        lines=poverty_lines(indicators),
        details={"survey": repr(survey)} | fields.pop("details", {}),
        warnings=doubts,
        **fields,
    )


def _constant(plan: SamplingPlan, results: Sequence[tuple[np.ndarray, Errors]]) -> list[str]:
    breakdown = plan.breakdown
    zero = np.zeros(breakdown.reported, dtype=bool)
    for values, errors in results:
        zero |= errors.vanish(values) & (True if errors.withheld is None else ~errors.withheld)
    zero &= (plan.clusters.uncertain[: breakdown.reported] > 0) & ~breakdown.in_full
    message = (
        f"The sample does not vary in {breakdown.named(zero)}. Their standard error of 0 does not "
        "mean that they are known."
    )
    return [warn(message)] if zero.any() else []
