"""Design variances of linearised estimators, under strata, clusters and finite populations."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from bayes_sae.arrays.by_group import divide
from bayes_sae.data.sample.survey import Survey
from bayes_sae.design.cluster_structure import ClusterStructure
from bayes_sae.design.panel_covariance import between_periods
from bayes_sae.design.replicate_variance import Replication
from bayes_sae.design.reporting_domains import Breakdown
from bayes_sae.design.reweighting import Reweighting
from bayes_sae.design.small_samples import Allowance, DomainClusters, Weighting
from bayes_sae.design.stage_variance import StageVariance
from bayes_sae.errors import remedy_of, warn
from bayes_sae.results.base import MAX_COVARIANCE
from bayes_sae.results.from_arrays import MSE

# A variance that is expected to fall short by more than this factor is warned of.
_UNDERSTATED = 1.25
_MANY_SET_ASIDE = 0.02  # of the sample


@dataclass(frozen=True)
class Linearised:
    """An estimate per domain, and each sampled unit's weighted contribution to its error.

    A unit adds ``own`` to its own domain, and ``shared @ loading`` to every domain. ``bias`` is
    the estimated squared bias of an estimator that has one.
    """

    value: np.ndarray
    own: np.ndarray
    weighting: Weighting
    shared: list[Any] = field(default_factory=list)
    loading: list[np.ndarray] = field(default_factory=list)
    bias: MSE | None = None
    replicated: np.ndarray | None = None  # the estimates under each replicate weight, if made
    # Whether a group's variance serves a sum of groups however few its clusters. It does not if
    # the estimate lets them stand for the whole group, with no measure of that bias.
    summable: bool = False

    def over(self, other: "Linearised", codes: np.ndarray, weighting: Weighting) -> "Linearised":
        """The ratio of two estimates."""
        ratio, inverse = divide(self.value, other.value), divide(1.0, other.value)
        own = (self.own - ratio[codes] * other.own) * inverse[codes]
        loading = [*self.loading, *(-ratio * part for part in other.loading)]
        shared = self.shared + other.shared
        return Linearised(ratio, own, weighting, shared, [part * inverse for part in loading])

    def times(self, factor: np.ndarray, codes: np.ndarray) -> "Linearised":
        return replace(
            self,
            value=self.value * factor,
            own=self.own * factor[codes],
            loading=[part * factor for part in self.loading],
            bias=self.bias and self.bias.times(factor[: len(self.bias.variance)]),
        )


class DesignVariance:
    """A survey's design, as it bears on the groups of a breakdown.

    A domain's estimate is conditional on its having been drawn. What it borrows from other
    domains carries the error of the first stage too.
    """

    def __init__(self, survey: Survey, breakdown: Breakdown, whole_domain: bool = False) -> None:
        self.breakdown, self.stages = breakdown, ClusterStructure(survey, whole_domain)
        self._root_chance = survey.domain_weights[survey.codes] ** -0.5
        ultimate = self.stages.ultimate()
        self.replication = Replication(survey, breakdown) if survey.replicates else None
        self.reweighting = None
        if survey.reweighted is not None and not survey.replicates:
            self.reweighting = Reweighting(survey.reweighted, whole_domain)
        self.df = (self.replication or ultimate).df
        self.clusters = DomainClusters(
            ultimate if breakdown.across_domains else self.stages.within, breakdown
        )
        self._allowances: dict[Weighting, Allowance] = {}
        # By its weights such a domain is a census, which its size belies.
        self.only_certain = (
            (self.clusters.uncertain == 0) & (breakdown.n > 0) & (breakdown.n < breakdown.included)
        )
        self._no_variance = breakdown.sums(1.0 * self.stages.alone) > 0
        self._skewed, self._understated = np.zeros((2, len(breakdown.n)), dtype=bool)
        self._expands = False

    def _both_stages(self, contributions: sparse.sparray) -> StageVariance:
        first, within = self.stages.first, self.stages.within
        if first is None:
            return within.moments(contributions)
        second = sparse.diags_array(self._root_chance) @ contributions
        return first.moments(contributions) + within.moments(second)

    def errors(self, estimate: Linearised, *, fewest: int = 1, check_skewness: bool = True) -> MSE:
        """The errors of the reported groups, with what they show kept for ``warnings``."""
        errors, keep = self.variance(estimate, fewest), slice(self.breakdown.reported)
        if estimate.bias is not None:
            errors = errors.plus(estimate.bias)
        thin = self._thin(estimate, fewest)
        uncertain = ~self.breakdown.in_full & np.isfinite(errors.variance) & ~thin
        self._understated[keep] |= uncertain & (errors.unbiased > _UNDERSTATED * errors.variance)
        if check_skewness:
            skewed = self.clusters.too_skewed(estimate.own, estimate.weighting)
            self._skewed[keep] |= uncertain & skewed[keep]
        self._expands |= estimate.weighting.terms is None
        bias = self.clusters.ratio_bias(estimate.own, estimate.weighting)
        return replace(errors, ratio_bias=bias[keep], withheld=thin)

    def _uses_own(self, estimate: Linearised) -> np.ndarray:
        return self.breakdown.sums(np.abs(np.nan_to_num(estimate.weighting.weights))) > 0

    def _thin(self, estimate: Linearised, fewest: int) -> np.ndarray:
        """The reported groups in which too little was left to chance to show their own error."""
        thin = self.only_certain
        if self.replication is None:
            thin = thin | (self.clusters.count < fewest) & (self.clusters.uncertain > 0)
        return (thin & self._uses_own(estimate))[: self.breakdown.reported]

    def variance(self, estimate: Linearised, fewest: int = 1) -> MSE:
        """The design variance alone. A group with under ``fewest`` clusters has none."""
        breakdown, domains = self.breakdown, len(self.breakdown.n)
        unknown = self._thin(estimate, fewest) & (not estimate.summable)
        if self.replication is not None:
            replicated = estimate.replicated
            if replicated is None:
                replicated = self.replication.linear(
                    estimate.own, estimate.shared, estimate.loading
                )
            errors = self.replication.errors(replicated, estimate.weighting)
            return errors.times(np.where(unknown, np.nan, 1))
        keep, rest = slice(breakdown.reported), slice(domains, None)
        units = np.arange(len(breakdown.codes))
        own = sparse.csr_array(
            (np.nan_to_num(estimate.own), (units, breakdown.codes)), (len(units), domains)
        )
        shared = [sparse.csr_array(part) for part in estimate.shared]
        of = self._both_stages if breakdown.across_domains else self.stages.within.moments
        loadings = estimate.loading
        if (reweighting := self.reweighting) is not None:
            loadings = [*loadings, reweighting.loading(own, shared, loadings)]
            shared, of = [*shared, reweighting.columns], reweighting.moments
        contributions = sparse.hstack([own, *shared], format="csr")
        moments = of(contributions)
        covariance = moments.covariance(keep, keep) if keep.stop <= MAX_COVARIANCE else None
        variance, borrowed = moments.variance[keep], np.zeros(keep.stop)
        if shared:
            loading = np.nan_to_num(np.vstack(loadings))[:, keep]
            between = moments.covariance(rest, rest)
            if self.stages.first is not None:
                whole = slice(None)
                between = self._both_stages(sparse.hstack(shared)).covariance(whole, whole)
            half = moments.covariance(keep, rest) + loading.T @ between / 2
            borrowed = 2 * (half * loading.T).sum(axis=1)
            if covariance is not None:
                covariance += half @ loading + (half @ loading).T
        across = None
        if covariance is not None and reweighting is not None:
            across = reweighting.between_periods(contributions)
        elif covariance is not None:
            across = between_periods(self.stages.survey, self.stages.within, contributions)
        if covariance is not None and across is not None:
            mixing = np.vstack([np.eye(domains, keep.stop), *([loading] if shared else [])])
            across = mixing.T @ across @ mixing if shared else across[keep, keep]
            covariance, borrowed = covariance + across, borrowed + across.diagonal()

        allowance = self.allowance(estimate.weighting)
        unmeasured = self._no_variance | np.isnan(allowance.correction)
        unknown |= (self._uses_own(estimate) & unmeasured)[keep]
        if reweighting is not None and not estimate.shared:
            # The classes' means take from a group's own variance, and are no second estimate.
            variance, borrowed = np.maximum(variance + borrowed, 0), 0 * borrowed
        return MSE(
            np.where(unknown, np.nan, variance),
            covariance,
            allowance.df[keep],
            allowance.correction[keep],
        ).plus(MSE(borrowed, df=np.full(keep.stop, self.df)), covariance)

    def allowance(self, weighting: Weighting) -> Allowance:
        if weighting not in self._allowances:
            self._allowances[weighting] = self.clusters.allowance(weighting)
        return self._allowances[weighting]

    def effective_n(self, weighting: Weighting) -> np.ndarray:
        """The size of a simple random sample that is as precise for independent units (Kish)."""
        breakdown, stages = self.breakdown, self.stages
        weights = np.abs(np.nan_to_num(weighting.weights))
        unsampled = stages.within.unsampled[stages.within.cluster]
        if breakdown.across_domains:
            unsampled = 1 - (1 - unsampled) * self._root_chance**2
        with np.errstate(divide="ignore", invalid="ignore"):
            size = breakdown.sums(weights) ** 2 / breakdown.sums(unsampled * weights**2)
        return size[: breakdown.reported]

    def warnings(self, response: str) -> list[str]:
        """Warn of what the errors worked out so far have shown."""
        named, warnings = self.breakdown.named, []
        if self.only_certain.any():
            warnings.append(
                f"In {named(self.only_certain)} every sampled unit is take-all, yet there are "
                "other units. The sample says nothing of those, so there is no standard error."
            )
        if self._skewed.any():
            warnings.append(
                f"In {response!r}, the values are too skewed for the sample of "
                f"{named(self._skewed)}: such intervals hold the truth less often than they say. "
                "Use NestedError, under a transform."
            )
        if self._understated.any():
            warnings.append(
                f"The standard error of {named(self._understated)} rests on so few units or "
                "clusters that it tends to be too small. Go by the intervals, which allow for it "
                "and may be wide."
            )
        nonresponse, lost = self.stages.survey.reweighted, self.stages.set_aside
        lost -= int((~nonresponse.responded).sum()) if nonresponse else 0
        if self._expands and lost > _MANY_SET_ASIDE * len(self.breakdown.codes):
            warnings.append(
                f"The {lost:,} rows set aside count as drawn units worth zero. If "
                "the other weights were raised to make up for them, leave those rows out, or the "
                "standard errors are too large. If not, a weighted sum is too low: see "
                "Survey(nonresponse=)."
            )
        # Estimators differ in the domains that they name, but each says the same of them.
        topics = ((remedy_of(own), repr(response) in own and response) for own in warnings)
        return [*self.stages.warnings, *map(warn, warnings, topics)]
