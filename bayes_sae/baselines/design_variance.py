"""Design variances of linearised estimators, under strata, clusters and finite populations.

The without-replacement approximation is Deville's (1999). It needs first-order probabilities
only, and is the exact formula under stratified simple random sampling.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from bayes_sae.baselines.assemble import Errors, divide
from bayes_sae.data import labels
from bayes_sae.data.survey import WEIGHT_ROUNDING, Survey
from bayes_sae.errors import InputError, few, warn
from bayes_sae.results.estimates import MAX_COVARIANCE


@dataclass(frozen=True)
class Linearised:
    """An estimate per domain, and each sampled unit's weighted contribution to its error.

    A unit adds ``own`` to its own domain, and ``shared @ loading`` to every domain.
    """

    value: np.ndarray
    own: np.ndarray
    shared: list[np.ndarray] = field(default_factory=list)
    loading: list[np.ndarray] = field(default_factory=list)

    def over(self, other: "Linearised", codes: np.ndarray) -> "Linearised":
        """The ratio of two estimates."""
        ratio, inverse = divide(self.value, other.value), divide(1.0, other.value)
        own = (self.own - ratio[codes] * other.own) * inverse[codes]
        loading = [*self.loading, *(-ratio * part for part in other.loading)]
        return Linearised(ratio, own, self.shared + other.shared, [b * inverse for b in loading])

    def times(self, factor: np.ndarray, codes: np.ndarray) -> "Linearised":
        loading = [part * factor for part in self.loading]
        return Linearised(self.value * factor, self.own * factor[codes], self.shared, loading)


class SamplingPlan:
    """The clusters and strata of a survey. Domains drawn at a first stage are taken as given."""

    def __init__(self, survey: Survey, whole_domain: bool = False) -> None:
        self.survey = survey
        self.warnings: list[str] = []
        sample, codes, domains = survey.sample, survey.codes, len(survey.labels)
        by_domain = survey.weight is None or survey.domain_weight is not None
        stratum, names = (codes, survey.labels) if by_domain else (0 * codes, ["the sample"])
        if survey.strata is not None:
            stratum, names = labels.encode(sample[survey.strata])
        name_of = np.array(list(names), dtype=object)[stratum]
        if survey.domain_weight is not None:
            stratum = np.unique(stratum * domains + codes, return_inverse=True)[1]
        unit = np.arange(len(codes))
        if survey.cluster is not None:
            unit = labels.encode(sample[survey.cluster])[0]
            first_stage = len(np.unique(unit * domains + codes)) == np.count_nonzero(survey.n)
            unit = np.arange(len(codes)) if survey.domain_weight and first_stage else unit
        _, first, self.cluster = np.unique(
            stratum * len(codes) + unit, return_index=True, return_inverse=True
        )
        self.stratum = stratum[first]
        chance = np.bincount(self.cluster, self._probabilities(whole_domain))
        self.unsampled = 1 - chance / np.bincount(self.cluster)
        self.unsampled[self.unsampled < WEIGHT_ROUNDING] = 0

        pairs = np.unique(self.cluster * domains + codes)
        self.clusters_in_domain = np.bincount(pairs % domains, minlength=domains)
        uncertain = np.bincount(self.stratum, self.unsampled > 0)
        self.lonely = (uncertain[self.stratum] == 1) & (self.unsampled > 0)
        # Such a domain has no variance of its own to estimate, whatever the policy.
        alone = self.lonely[self.cluster] & (survey.single_cluster == "error")
        self.no_variance = np.bincount(codes[alone], minlength=domains) > 0
        undeclared = survey.strata is None and survey.cluster is None
        one_unit = (survey.n[codes] == 1) & (survey.cluster is None)
        if not undeclared and (refused := alone & ~one_unit).any():
            raise InputError(
                f"These strata have a single cluster that was not sure to be drawn, so their "
                f"variance is unknown: {few(dict.fromkeys(name_of[refused]), 10)}. Merge strata, "
                "or set a policy: Survey(..., single_cluster='centre') or 'certainty'."
            )

    def _probabilities(self, whole_domain: bool) -> np.ndarray:
        survey = self.survey
        chance = 1 / survey.within_weights
        if survey.weight is None and survey.population is None:
            return 0 * chance
        if chance.max() > 1 + WEIGHT_ROUNDING:
            self.warnings.append(
                warn(
                    "Some weights are below 1, so they are not inverse probabilities. Standard "
                    "errors assume sampling with replacement, and totals that rest on the sum of "
                    "the weights may be on the wrong scale."
                )
            )
            return 0 * chance
        if whole_domain:
            share = np.ones(len(survey.labels))
            share[: survey.reported] -= np.nan_to_num(divide(survey.N_excluded, survey.N))
            chance = chance * share[survey.codes]
        return chance

    def errors(self, estimate: Linearised) -> Errors:
        survey, domains = self.survey, len(self.survey.labels)
        units = np.arange(len(survey.codes))
        own = sparse.csr_array(
            (np.nan_to_num(estimate.own), (units, survey.codes)), (len(units), domains)
        )
        columns = sparse.hstack([own, *(sparse.csr_array(part) for part in estimate.shared)])
        join = sparse.csr_array((np.ones(len(units)), (self.cluster, units)))
        variance, product = self._moments((join @ columns).tocoo())
        keep, dense = slice(survey.reported), survey.reported <= MAX_COVARIANCE
        covariance = product(keep, keep) if dense else None
        total = variance[keep]
        if estimate.shared:
            rest, loading = (
                slice(domains, None),
                np.nan_to_num(np.vstack(estimate.loading))[:, keep],
            )
            half = product(keep, rest) + loading.T @ product(rest, rest) / 2
            total = total + 2 * (half * loading.T).sum(axis=1)
            if covariance is not None:
                covariance += half @ loading + (half @ loading).T
        return Errors(np.where(self.no_variance[keep], np.nan, total), covariance)

    def _moments(self, totals: sparse.coo_array) -> tuple[np.ndarray, "_Product"]:
        """The variance of each column of cluster totals, and their covariances on request."""
        c = np.where(self.lonely, 0, self.unsampled)
        mass, count = np.bincount(self.stratum, c), np.bincount(self.stratum)
        safe = np.where(mass > 0, mass, 1)
        factor = 1 / (1 - np.bincount(self.stratum, c**2) / safe**2)
        row, column, value, width = totals.row, totals.col, totals.data, totals.shape[1]

        # Centred within each stratum, so that a large mean does not swamp a small spread.
        cells, cell = np.unique(
            self.stratum[row].astype(np.int64) * width + column, return_inverse=True
        )
        h, j = np.divmod(cells, width)
        mean = np.bincount(cell, c[row] * value) / safe[h]
        absent = np.where(np.bincount(cell) == count[h], 0, mass[h] - np.bincount(cell, c[row]))
        squares = np.bincount(cell, c[row] * (value - mean[cell]) ** 2) + absent * mean**2
        variance = np.bincount(j, factor[h] * squares, width)

        plus = [sparse.diags_array(np.sqrt(c * factor[self.stratum])) @ totals]
        minus = sparse.csc_array((np.sqrt(factor * mass)[h] * mean, (h, j)), (len(mass), width))
        if self.lonely.any() and self.survey.single_cluster != "certainty":
            apart = totals.tocsr()[np.flatnonzero(self.lonely)].toarray() - totals.mean(axis=0)
            if self.survey.single_cluster == "error":
                apart[:, : len(self.survey.labels)] = 0
            apart *= np.sqrt(self.unsampled[self.lonely])[:, None]
            variance = variance + (apart**2).sum(axis=0)
            plus.append(sparse.csr_array(apart))
        return variance, _Product(sparse.vstack(plus).tocsc(), minus)


@dataclass(frozen=True)
class _Product:
    plus: sparse.csc_array
    minus: sparse.csc_array

    def __call__(self, rows: slice, columns: slice) -> np.ndarray:
        plus, minus = (part[:, rows].T @ part[:, columns] for part in (self.plus, self.minus))
        return (plus - minus).toarray()
