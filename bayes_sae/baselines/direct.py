"""Direct estimators, which use a domain's own sample only."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_sae.baselines.assemble import Errors, assemble, divide
from bayes_sae.baselines.calibration import calibrate_domains
from bayes_sae.baselines.design_based import (
    TotalEstimator,
    design_estimates,
    off_scale,
    padded,
    sample_members,
)
from bayes_sae.baselines.design_variance import Linearised, SamplingPlan
from bayes_sae.data import columns
from bayes_sae.data.design import Design, require_survey
from bayes_sae.data.groups import rows_by_group
from bayes_sae.data.survey import WEIGHT_ROUNDING, Survey
from bayes_sae.errors import InputError, choose, counted, few, warn
from bayes_sae.indicators import Indicators, resolve_indicators
from bayes_sae.results.estimates import Estimates

_NAMES = {
    "hajek": "Hájek",
    "horvitz_thompson": "Horvitz-Thompson",
    "post_stratified": "post-stratified",
}


def _expansion(survey: Survey) -> Callable[[np.ndarray], Linearised]:
    weights, domains = survey.within_weights, len(survey.labels)

    def total(values: np.ndarray) -> Linearised:
        sums = np.bincount(survey.codes, weights * values, domains)
        return Linearised(np.where(survey.n > 0, sums, np.nan), weights * values)

    return total


def _hajek(survey: Survey, plan: SamplingPlan) -> TotalEstimator:
    expand = _expansion(survey)

    def mean(values: np.ndarray, members: np.ndarray | None = None) -> Linearised:
        members = np.ones(len(values)) if members is None else members
        # Measured from one of its own values, a constant domain has an error of exactly zero.
        origin = np.zeros(len(survey.labels))
        origin[survey.codes] = values
        apart = expand((values - origin[survey.codes]) * members).over(
            expand(members), survey.codes
        )
        return replace(apart, value=apart.value + origin)

    def total(values: np.ndarray) -> Linearised:
        return mean(values).times(padded(survey, survey.N), survey.codes)

    return TotalEstimator(survey, total, plan.clusters_in_domain > 1, mean)


def _horvitz_thompson(survey: Survey) -> TotalEstimator:
    if survey.weight is None:
        survey.require_population("Without weight=, the Horvitz-Thompson estimator")
    expand = _expansion(survey)

    def mean(values: np.ndarray, members: np.ndarray | None) -> Linearised:
        total = expand(values if members is None else values * members)
        return total.times(divide(1.0, padded(survey, survey.persons)), survey.codes)

    return TotalEstimator(survey, expand, survey.n > 0, mean, unbiased=True)


def _plug_in(survey: Survey, indicator: Any, y: np.ndarray) -> tuple[np.ndarray, Errors]:
    """An indicator of the weighted sample."""
    members = sample_members(survey)
    weights = survey.within_weights * (1 if members is None else members)
    values, full = np.full(survey.reported, np.nan), survey.n[: survey.reported] == survey.N
    by_domain = rows_by_group(survey.codes, len(survey.labels))
    for domain, rows in enumerate(by_domain[: survey.reported]):
        if len(rows):
            own = None if members is None else members[rows]
            alike = full[domain] or np.ptp(survey.within_weights[rows]) == 0
            values[domain] = indicator(y[rows], own if alike else weights[rows])
    return values, Errors(np.where(full, 0.0, np.nan))


def _cut_off_warning(survey: Survey) -> list[str]:
    if not survey.N_excluded.any():
        return []
    share = survey.N_excluded.sum() / survey.N.sum()
    return [
        warn(
            f"{share:.0%} of the units are excluded by the cut-off. A direct estimate is biased "
            "as far as they differ from the rest, and its standard error leaves that bias out."
        )
    ]


def _constant_samples(survey: Survey, results: list[tuple[np.ndarray, Errors]]) -> list[str]:
    reported = slice(survey.reported)
    uncertain = np.bincount(
        survey.codes, survey.within_weights > 1 + WEIGHT_ROUNDING, len(survey.n)
    )
    zero = np.any([errors.variance == 0 for _, errors in results], axis=0)
    names = survey.domains[zero & (uncertain[reported] > 0) & (survey.n[reported] != survey.N)]
    message = (
        f"The sample does not vary in {counted(len(names), 'domain')} ({few(names)}). Their "
        "standard error of 0 does not mean that they are known."
    )
    return [warn(message)] if len(names) else []


def direct(
    survey: Survey,
    response: str,
    *,
    method: str = "hajek",
    indicators: Indicators = ("total", "mean"),
    group: str | None = None,
    variance: str = "design",
) -> Estimates:
    """Estimate each domain from its own sample, with a design-based standard error.

    A domain with no sample has no estimate, and a mean from one unit or cluster has no error.

    Parameters
    ----------
    survey : Survey
    response : str
    method : {"hajek", "horvitz_thompson", "post_stratified"}
        The weighted mean, times N for a total; the weighted sum, over N for a mean; or the
        weighted mean of each ``group`` within the domain, times the group's known size.
    indicators : str, Indicator or list
        Quantiles, the Gini and your own indicators need ``"hajek"`` and get no standard error.
    group : str, optional
        The column of post-strata. Without it, each domain is one post-stratum.
    variance : {"design", "whole_domain"}
        Under a cut-off, ``"whole_domain"`` gives the variance as if the sample had been drawn
        from all of a domain's units (Guadarrama, Molina and Tillé 2020).

    Returns
    -------
    Estimates

    Examples
    --------
    >>> bs.direct(bs.example_survey(), "sales", indicators="mean").table().shape
    (48, 11)
    """
    require_survey(survey)
    choose("method", method, list(_NAMES))
    choose("variance", variance, ["design", "whole_domain"])
    wanted = resolve_indicators(indicators)
    if method != "hajek" and not all(indicator.additive for indicator in wanted):
        raise InputError("Quantiles, the Gini and your own indicators need method='hajek'.")
    if group is not None and method != "post_stratified":
        raise InputError("group= names the post-strata of method='post_stratified'.")
    if variance == "whole_domain" or method == "post_stratified":
        survey.require_population("This estimator")
    design = None if group is None else Design.of(survey, f"`{response}` ~ 0 + C(`{group}`)")
    survey = survey.with_columns([], response) if design is None else design.survey
    y = columns.response(survey.sample[response])
    plan = SamplingPlan(survey, variance == "whole_domain")
    doubts, notes = [*plan.warnings, *_cut_off_warning(survey)], []
    if design is not None:
        estimator, _, failures = calibrate_domains(design, "a post-stratum has no sampled unit")
        doubts += failures
    else:
        estimator = (
            _horvitz_thompson(survey) if method == "horvitz_thompson" else _hajek(survey, plan)
        )
    results = [
        estimator.with_errors(indicator, y, plan)
        if indicator.additive
        else _plug_in(survey, indicator, y)
        for indicator in wanted
    ]
    doubts += off_scale(survey) if method == "horvitz_thompson" else []
    doubts += _constant_samples(survey, results)
    if survey.population is None:
        lacking = "means" if method == "horvitz_thompson" else "totals"
        notes.append(
            f"Without a population the domains' sizes are unknown, so {lacking} are missing."
        )
    return design_estimates(
        _NAMES[method], survey, response, y, wanted, results, notes=notes, warnings=doubts
    )


def change_ratio(survey: Survey, current: str, previous: str) -> Estimates:
    """Estimate the ratio of a total between two periods, from units observed in both.

    A cut-off biases this far less than it biases the totals, if small units change as large
    ones do (Guadarrama, Molina and Tillé 2020).

    Parameters
    ----------
    survey : Survey
    current, previous : str
        The sample's columns for the two periods.

    Returns
    -------
    Estimates
        Of the indicator ``"ratio"``.

    Examples
    --------
    >>> bs.change_ratio(bs.example_survey(), "sales", "purchases").indicators
    ['ratio']
    """
    require_survey(survey)
    survey = survey.with_columns([previous], current)
    plan, expand = SamplingPlan(survey), _expansion(survey)
    now, before = (expand(columns.response(survey.sample[name])) for name in (current, previous))
    ratio, reported = now.over(before, survey.codes), slice(survey.reported)
    factor = np.where(plan.clusters_in_domain[reported] > 1, 1.0, np.nan)
    errors = plan.errors(ratio).times(np.where(survey.n[reported] == survey.N, 0, factor))
    notes = ["Excluded units are assumed to change as the included ones do."]
    return assemble(
        "ratio of change",
        f"{current} to {previous}",
        survey.sizes(),
        {"ratio": "other"},
        [(ratio.value[reported], errors)],
        notes=notes if survey.N_excluded.any() else [],
        warnings=[*survey.warnings, *plan.warnings],
    )
