"""Weighted estimators of a total, a mean or a rank indicator, with their linearised errors."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayes_sae.arrays.by_group import rows_by_group
from bayes_sae.data.sample.survey import Survey
from bayes_sae.design.influence_functions import rank_errors
from bayes_sae.design.members import sample_members
from bayes_sae.design.reporting_domains import Breakdown
from bayes_sae.design.small_samples import Weighting
from bayes_sae.design.variance import DesignVariance, Linearised
from bayes_sae.indicators.base import Additive, Indicator, Poverty
from bayes_sae.results.from_arrays import MSE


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
        design: DesignVariance,
        estimate: Linearised | None = None,
    ) -> tuple[np.ndarray, MSE]:
        term, exact = indicator.term(y), self.exact & (estimate is None)
        if estimate is None:
            estimate = self.linearised(indicator, y)
            if design.replication is not None and self.reweighted is not None:
                again = map(self.reweighted, design.replication.weights)
                replicated = np.array([own.linearised(indicator, y).value for own in again])
                estimate = replace(estimate, replicated=replicated)
        binary = bool(np.isin(term, (0, 1)).all())
        errors = design.errors(estimate, fewest=self.fewest_clusters, check_skewness=not binary)
        if binary or (isinstance(indicator, Poverty) and y.min() >= 0):
            units = np.where(exact, np.inf, design.effective_n(estimate.weighting))
            errors = replace(errors, effective_n=units)
        return self.values(indicator, y, estimate), errors.times(1.0 * ~exact)


def expanded(breakdown: Breakdown, values: np.ndarray, weighting: Weighting) -> Linearised:
    own = weighting.weights * values
    sums = np.where(breakdown.n > 0, breakdown.sums(own), np.nan)
    return Linearised(sums, own, weighting, summable=True)


def hajek(survey: Survey, breakdown: Breakdown) -> TotalEstimator:
    codes, by_units = breakdown.codes, Weighting.about_mean(breakdown.weights, breakdown)

    def mean(values: np.ndarray, members: np.ndarray | None = None) -> Linearised:
        weighting = by_units
        if members is not None:
            weighting = Weighting.about_mean(breakdown.weights * members, breakdown)
        # Measured from one of its own values, a constant domain has an error of exactly zero.
        origin = np.zeros(len(breakdown.n))
        origin[codes] = values
        size = expanded(breakdown, np.ones(len(values)), weighting)
        apart = expanded(breakdown, values - origin[codes], weighting).over(size, codes, weighting)
        return replace(apart, value=apart.value + origin)

    def total(values: np.ndarray) -> Linearised:
        return mean(values).times(breakdown.size("N"), codes)

    def reweighted(weights: np.ndarray) -> TotalEstimator:
        return hajek(survey, replace(breakdown, weights=weights))

    return TotalEstimator(survey, breakdown, total, mean, reweighted=reweighted)


def plug_in(
    survey: Survey, indicator: Indicator, y: np.ndarray, design: DesignVariance
) -> tuple[np.ndarray, MSE, list[str]]:
    """An indicator of the weighted sample."""
    breakdown, members = design.breakdown, sample_members(survey)
    values = np.full(breakdown.reported, np.nan)
    by_domain = rows_by_group(breakdown.codes, len(breakdown.n))
    for domain, rows in enumerate(by_domain[: breakdown.reported]):
        if len(rows):
            weights = np.ones(len(rows)) if breakdown.in_full[domain] else breakdown.weights[rows]
            own = None if members is None else members[rows]
            values[domain] = indicator.of_sample(y[rows], weights, own)
    weights = breakdown.weights * (1 if members is None else members)
    return values, *rank_errors(
        indicator, y, values, Weighting.about_mean(weights, breakdown), design
    )
