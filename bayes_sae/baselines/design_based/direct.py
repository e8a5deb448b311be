"""Direct estimators, which use a domain's own sample only."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from bayes_sae.arrays.by_group import divide
from bayes_sae.baselines.design_based.base import (
    design_estimates,
    off_scale,
    require_response,
    unreached,
)
from bayes_sae.baselines.design_based.calibration_estimator import Calibration
from bayes_sae.baselines.design_based.relative_line import below_median
from bayes_sae.baselines.design_based.several import ratio_of_totals, together
from bayes_sae.baselines.design_based.shares import (
    category_indicators,
    has_categories,
    trial_by_trial,
)
from bayes_sae.data.matrix.model_matrix import ModelMatrix, require_survey, sample_lines
from bayes_sae.data.matrix.outcomes import categories_of
from bayes_sae.data.sample.survey import Survey, warns_once
from bayes_sae.data.tables import columns
from bayes_sae.data.tables.crossed_domains import By, columns_of
from bayes_sae.design.estimators import TotalEstimator, expanded, hajek, plug_in
from bayes_sae.design.reporting_domains import Breakdown
from bayes_sae.design.small_samples import Weighting
from bayes_sae.design.variance import DesignVariance, Linearised
from bayes_sae.errors import InputError, choose, warn
from bayes_sae.indicators.base import (
    Additive,
    Indicator,
    Indicators,
    Poverty,
    line_columns,
    ratios_apart,
    require_linear,
    resolve_indicators,
)
from bayes_sae.results.estimates import Estimates

_NAMES = {
    "hajek": "Hájek",
    "horvitz_thompson": "Horvitz-Thompson",
    "post_stratified": "post-stratified",
}
_UNREACHED = "is biased as far as they differ, or for Horvitz-Thompson by their whole total"


def _horvitz_thompson(survey: Survey, breakdown: Breakdown) -> TotalEstimator:
    if survey.weight is None:
        survey.require_population("Without weight=, the Horvitz-Thompson estimator")
    weighting = Weighting(breakdown.weights)

    def total(values: np.ndarray) -> Linearised:
        return expanded(breakdown, values, weighting)

    def mean(values: np.ndarray, members: np.ndarray | None) -> Linearised:
        whole = total(values if members is None else values * members)
        return whole.times(divide(1.0, breakdown.size("persons")), breakdown.codes)

    return TotalEstimator(survey, breakdown, total, mean, unbiased=True)


@dataclass(frozen=True)
class _Direct:
    """A direct estimator, ready for any breakdown of its survey."""

    survey: Survey
    response: str
    y: np.ndarray
    method: str
    indicators: list[Indicator]
    whole_domain: bool
    notes: list[str]

    def estimate(
        self, estimator: TotalEstimator, warnings: list[str], empty: str = "missing"
    ) -> Estimates:
        survey, breakdown, y = self.survey, estimator.breakdown, self.y
        design, results = DesignVariance(survey, breakdown, self.whole_domain), []
        names = line_columns(self.indicators)
        lines = sample_lines(survey, names).T if names else np.zeros(0)
        wanted = [
            i.at(lines[i.position]) if isinstance(i, Poverty) and i.column is not None else i
            for i in self.indicators
        ]
        for indicator in wanted:
            if isinstance(indicator, Poverty) and indicator.relative:
                values, errors = below_median(estimator, indicator, y, design)
            elif isinstance(indicator, Additive):
                values, errors = estimator.with_errors(indicator, y, design)
            else:
                values, errors, more = plug_in(survey, indicator, y, design)
                warnings = warnings + more
            results.append((values, errors))
        unsampled = breakdown.n[: breakdown.reported] == 0
        if empty == "zero" and unsampled.any():
            unknown = np.where(unsampled, np.nan, 1)
            results = [(np.where(unsampled, 0, v), e.times(unknown)) for v, e in results]
            zeros = f"The estimate of 0 in {breakdown.named(unsampled)} only stands for no sample."
            warnings = [*warnings, warn(zeros)]
        if self.method == "horvitz_thompson":
            warnings = warnings + off_scale(survey)
        notes = [*self.notes]
        if breakdown.sizes["N"].isna().any():
            lacking = "means" if self.method == "horvitz_thompson" else "totals"
            notes.append(f"No population gives the domains' sizes, so {lacking} are missing.")
        details = {}
        if survey.domain_weight is not None and not breakdown.across_domains:
            # An area-level model needs them to tell whether the draw of domains matters.
            first_stage = survey.domain_weights[: survey.reported]
            details["domain_weights"] = pd.Series(first_stage, survey.domains.rename("domain"))
        return design_estimates(
            _NAMES[self.method],
            estimator,
            self.response,
            y,
            wanted,
            results,
            design,
            details=details,
            unrepresented=(unsampled | design.only_certain[: breakdown.reported])
            & (breakdown.sizes["N"].to_numpy() > 0),
            notes=notes,
            warnings=warnings,
        )

    def of(self, breakdown: Breakdown, empty: str = "missing") -> Estimates:
        estimator = _horvitz_thompson if self.method == "horvitz_thompson" else hajek
        warnings = unreached(self.survey, _UNREACHED) if breakdown.across_domains else []
        result = self.estimate(estimator(self.survey, breakdown), warnings, empty)
        return replace(result, reestimate=partial(self.joining, breakdown))

    def joining(self, breakdown: Breakdown, group: np.ndarray, names: pd.Index) -> Estimates:
        return self.of(breakdown.joined(self.survey, group, names))


@warns_once
def direct(
    survey: Survey,
    response: str | Sequence[str],
    *,
    method: str = "hajek",
    indicators: Indicators = ("total", "mean"),
    group: str | None = None,
    variance: str = "design",
    by: By | None = None,
    empty: str = "missing",
    categorical: bool = False,
    trials: str | None = None,
) -> Estimates:
    """Estimate each domain from its own sample, with a design-based standard error.

    A domain with no sample has no estimate, and a mean from one unit or cluster has no error.
    Intervals use the domain's own degrees of freedom.

    Parameters
    ----------
    survey : Survey
    response : str or list
        Of several, each gets every indicator, named as in ``"total_sales"``, and a :func:`ratio`
        may be among the indicators.
        For a column of categories, the mean is each one's share and the total its number of
        units, named as in ``"share_employed"`` and ``"total_employed"``.
    method : {"hajek", "horvitz_thompson", "post_stratified"}
        The weighted mean, times N for a total; the weighted sum, over N for a mean; or the
        weighted mean of each ``group`` within the domain, times the group's known size.
    indicators : str, Indicator or list
        Quantiles, the Gini and your own indicators need ``"hajek"``. Your own get no error.
    group : str, optional
        The column of post-strata. Without it, each domain is one post-stratum.
    variance : {"design", "whole_domain"}
        Under a cut-off, ``"whole_domain"`` gives the variance as if the sample had been drawn
        from all of a domain's units (Guadarrama, Molina and Tillé 2020).
    by : str or list, optional
        Report by this column, or these crossed, instead of the domain.
        Hájek totals need it in the population.
    empty : {"missing", "zero"}
        What a domain or post-stratum with no sample gets. Hidiroglou and Särndal (1985) give it
        zero, which keeps Horvitz-Thompson unbiased and makes the others too low.
    categorical : bool
        Take the response as categories even if it holds numbers, or yes and no.
    trials : str, optional
        For a response that counts successes, the column of each row's trials, as in
        :class:`NestedError`. The mean is then the share. Each trial is a sampled unit with its
        row's weight: if whole rows were drawn, declare them with ``Survey(cluster=)``.

    Returns
    -------
    Estimates

    See Also
    --------
    greg : Uses the covariates' known totals too.
    fay_herriot, FayHerriot : Shrink these estimates towards a regression.
    compare : Set them beside a model's.

    References
    ----------
    - Deville (1999). *Survey Methodology* 25, 193–203.
    - Guadarrama, Molina and Tillé (2020). Small area estimation methods under cut-off sampling.
      *Survey Methodology* 46, 51–75.
    - Hidiroglou and Särndal (1985). An empirical study of some regression estimators for small
      domains. *Survey Methodology* 11, 65–77.
    - Korn and Graubard (1998). *Survey Methodology* 24, 193–201.
    - Woodruff (1952). *Journal of the American Statistical Association* 47, 635–646.

    Examples
    --------
    >>> bs.direct(bs.example_survey(), "sales", indicators="mean").table().shape
    (48, 11)
    """
    require_survey(survey)
    choose("method", method, list(_NAMES))
    choose("variance", variance, ["design", "whole_domain"])
    choose("empty", empty, ["missing", "zero"])
    by = survey.breakdown(by)
    if isinstance(response, list | tuple):
        options = {"method": method, "group": group, "variance": variance, "by": by, "empty": empty}
        return _of_several(
            survey, response, indicators, options | {"categorical": categorical, "trials": trials}
        )
    response = cast(str, response)
    require_response(response, group=group, trials=trials)
    wanted = resolve_indicators(indicators, exposure=trials is not None)
    if categorical and trials is not None:
        raise InputError("trials= is for a count of successes, not for a categorical response.")
    if (method != "hajek" or empty == "zero") and not all(i.additive for i in wanted):
        raise InputError(
            "Quantiles, the Gini and your own indicators need method='hajek' and empty='missing'."
        )
    if group is not None and method != "post_stratified":
        raise InputError("group= names the post-strata of method='post_stratified'.")
    if group is not None and by is not None:
        raise InputError(
            "Post-strata lie within domains, so by= cannot regroup them. Join whole domains with "
            "aggregate(), or declare a Survey whose domain is that column."
        )
    if empty == "zero" and survey.domain_weight is not None:
        raise InputError(
            "With domain_weight a sampled domain stands for itself alone, so empty='zero' would "
            "lose the others."
        )
    if variance == "whole_domain" or method == "post_stratified":
        survey.require_population("This estimator")
    survey.require_within_population([trials])
    columns.require_columns(survey.sample.columns, [response], "sample")
    categorical = categorical or (trials is None and has_categories(survey.sample[response]))
    # A table of means gives each domain's group, which the sample then need not hold.
    known = survey.population is not None and survey.population.means_only
    codes = [group, *(name for name in columns_of(by) if not known or name in survey.sample)]
    if categorical:
        survey = survey.responding(response).with_columns(
            [response, *codes], categories=[response, *codes]
        )
    else:
        survey = survey.with_columns([trials, *codes], response, categories=codes)
    notes: list[str] = []
    if trials is not None:
        require_linear(wanted, "trials=", "Its mean is the share.")
        if survey.reweighted or survey.by_shares:
            raise InputError(
                "trials= takes each trial for a unit, so it does not combine with non-response or "
                "a population of shares. For the ratio of two totals, use change_ratio."
            )
        wanted = [Additive(i.name, "total" if i.kind == "total" else "average") for i in wanted]
        survey, notes = trial_by_trial(survey, response, trials, [group, *columns_of(by)])
    if categorical:
        y, names, order = categories_of(survey.sample, response)
        wanted = category_indicators(wanted, names, order)
    else:
        y = columns.response(survey.sample[response])
    request = _Direct(survey, response, y, method, wanted, variance == "whole_domain", notes)
    if group is not None:
        formula = f"`{response}` ~ 0 + C(`{group}`)"
        matrix = ModelMatrix.of(survey, formula, categorical=categorical)
        reason = "a post-stratum has no sampled unit"
        rules = Calibration(matrix, keeps_take_all=False, drop_empty=empty == "zero")
        estimator, _, failures = rules.estimator(reason)
        return request.estimate(estimator, failures, empty)
    return request.of(Breakdown.of(survey, by), empty)


def _of_several(
    survey: Survey, responses: Sequence[str], indicators: Indicators, options: dict[str, Any]
) -> Estimates:
    if not responses or not all(isinstance(k, str) and responses.count(k) == 1 for k in responses):
        raise InputError(f"Several responses are a list of distinct columns, not {responses!r}.")
    plain, ratios = ratios_apart(indicators)
    results = {
        name: direct(survey, name, indicators=plain, **options) for name in responses if plain
    }
    for own in ratios:
        if options["group"] or options["trials"] or options["variance"] != "design":
            raise InputError("A ratio takes no group=, trials= or variance=. Ask for it by itself.")
        for name in own.variables:
            choose("A variable of the ratio", name, responses)
        codes = columns_of(options["by"])
        both = survey.responding(*own.variables)
        both = both.with_columns([own.variables[1], *codes], own.variables[0], categories=codes)
        breakdown = Breakdown.of(both, options["by"])
        results[own.name] = ratio_of_totals(both, own.variables, "have the same ratio", breakdown)
    return together(_NAMES[options["method"]], ", ".join(responses), results)


@warns_once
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

    See Also
    --------
    Estimates.change : The change between two periods of a survey declared with ``time``.
    design_bias : The bias that a cut-off leaves in this ratio.

    References
    ----------
    - Guadarrama, Molina and Tillé (2020). Small area estimation methods under cut-off sampling.
      *Survey Methodology* 46, 51–75.

    Examples
    --------
    >>> bs.change_ratio(bs.example_survey(), "sales", "purchases").indicators
    ['ratio']
    """
    require_survey(survey)
    for name in (current, previous):
        require_response(name)
    survey.require_within_population()
    survey = survey.responding(current, previous).with_columns([previous], current)
    result = ratio_of_totals(survey, (current, previous), "change", Breakdown.of(survey))
    return replace(result, reestimate=None)
