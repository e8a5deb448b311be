"""What every design-based estimator shares, once it can estimate a total."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_sae.data.formula.parse import parse_formula
from bayes_sae.data.sample.survey import Survey
from bayes_sae.data.tables import columns, labels
from bayes_sae.design.estimators import TotalEstimator
from bayes_sae.design.variance import DesignVariance
from bayes_sae.errors import InputError, warn
from bayes_sae.indicators.base import Indicator, poverty_lines
from bayes_sae.results.estimates import Estimates
from bayes_sae.results.from_arrays import MSE, Observed, assemble, has_unsampled_rows, kinds_of


def require_response(response: object, **others: object) -> None:
    """Refuse what is not the name of one column."""
    if not isinstance(response, str | int):
        raise InputError(
            f"The response is the name of one column, not a {type(response).__name__}. For "
            "several responses, make a call for each, or use direct or Joint."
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


def design_estimates(
    method: str,
    estimator: TotalEstimator,
    response: str,
    y: np.ndarray,
    indicators: Sequence[Indicator],
    results: Sequence[tuple[np.ndarray, MSE]],
    design: DesignVariance | None,
    *,
    warnings: Sequence[str] = (),
    **fields: Any,
) -> Estimates:
    survey, breakdown = estimator.survey, estimator.breakdown
    warnings = [*survey.warnings, *warnings]
    if design is not None:
        warnings += [
            *design.warnings(response),
            *cut_off_warning(survey),
            *_constant(design, results),
        ]
        fields["design_df"] = design.df
    return assemble(
        method,
        response,
        breakdown.sizes,
        kinds_of(indicators, y),
        results,
        sampled=Observed(
            indicators,
            y,
            breakdown.codes,
            survey.members,
            has_unsampled_rows(survey),
            breakdown.weights,
        ),
        never_negative=bool(y.min() >= 0),
        lines=poverty_lines(indicators),
        details=survey.details() | fields.pop("details", {}),
        warnings=warnings,
        **fields,
    )


def _constant(design: DesignVariance, results: Sequence[tuple[np.ndarray, MSE]]) -> list[str]:
    breakdown = design.breakdown
    zero = np.zeros(breakdown.reported, dtype=bool)
    for values, errors in results:
        zero |= errors.vanish(values) & (True if errors.withheld is None else ~errors.withheld)
    zero &= (design.clusters.uncertain[: breakdown.reported] > 0) & ~breakdown.in_full
    message = (
        f"The sample does not vary in {breakdown.named(zero)}. Their standard error of 0 does not "
        "mean that they are known."
    )
    return [warn(message)] if zero.any() else []
