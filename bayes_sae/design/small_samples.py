"""What an interval must allow for when a domain's variance rests on few clusters.

As in Bell and McCaffrey (2002), the bias and the degrees of freedom of the variance are worked
out for errors of equal spread. The standard error itself stays that of the usual formula.
"""

from dataclasses import dataclass

import numpy as np

from bayes_sae.arrays.by_group import divide, domain_sums
from bayes_sae.design.reporting_domains import Breakdown
from bayes_sae.design.stage_variance import Stage

# By its Edgeworth expansion, a 95% t interval loses 2.5 points with this many clusters per unit
# of squared skewness.
CLUSTERS_PER_SKEWNESS = 10


@dataclass(frozen=True, eq=False)
class Weighting:
    """The weights of an estimator's residuals, and the fit within each domain that left them.

    A domain's fitted values are ``terms @ projection.T @ y``. ``spread @ spread.T`` is their
    covariance for independent errors of variance one.
    """

    weights: np.ndarray
    terms: np.ndarray | None = None
    projection: np.ndarray | None = None
    spread: np.ndarray | None = None
    # Each unit's share in the denominator of a ratio estimator, where that is not the fit's.
    shares: np.ndarray | None = None

    @property
    def leverage(self) -> np.ndarray:
        if self.shares is not None:
            return self.shares
        if self.terms is None:
            return np.zeros(len(self.weights))
        return (self.terms * self.projection).sum(axis=1)

    @classmethod
    def about_mean(cls, weights: np.ndarray, breakdown: Breakdown) -> "Weighting":
        share = np.nan_to_num(divide(weights, breakdown.sums(weights)[breakdown.codes]))
        spread = np.sqrt(breakdown.sums(share**2))[breakdown.codes]
        return cls(weights, np.ones((len(share), 1)), share[:, None], spread[:, None])


@dataclass(frozen=True)
class Allowance:
    """By domain: the degrees of freedom, and the factor that makes the variance unbiased."""

    df: np.ndarray
    correction: np.ndarray  # NaN where the fit leaves no residual to measure


class DomainClusters:
    """The part of each cluster that lies in each domain."""

    def __init__(self, stage: Stage, breakdown: Breakdown) -> None:
        self.domains = domains = len(breakdown.n)
        pairs, self.part = np.unique(stage.cluster * domains + breakdown.codes, return_inverse=True)
        cluster, self.domain = np.divmod(pairs, domains)
        self.unsampled = stage.unsampled[cluster]
        self.count, self.uncertain = self._by_domain(None), self._by_domain(self.unsampled > 0)
        cells, self.cell = np.unique(
            stage.stratum[cluster] * domains + self.domain, return_inverse=True
        )
        self.in_cell = np.bincount(self.cell, self.unsampled > 0)
        self.in_stratum = stage.uncertain[cells // domains]
        spare = np.clip(self.in_stratum - 1, 0, self.in_cell)
        self.spare = np.bincount(cells % domains, spare, domains)

    def _by_domain(self, values: np.ndarray | None) -> np.ndarray:
        return np.bincount(self.domain, values, self.domains)

    def _by_part(self, values: np.ndarray) -> np.ndarray:
        return domain_sums(self.part, values, len(self.domain))

    def allowance(self, weighting: Weighting) -> Allowance:
        weights = np.nan_to_num(weighting.weights)
        squares = self._by_part(weights**2)
        # Units of a cluster are alike, so its say in the variance grows with its whole weight.
        say = self.unsampled * self._by_part(np.abs(weights)) ** 2
        evenness = divide(self._by_domain(say) ** 2, self._by_domain(say**2) * self.uncertain)
        df, correction = self.spare, np.ones(self.domains)
        if weighting.terms is not None:
            terms, projection, spread = (
                self._by_part(weights[:, None] * np.asarray(part))
                for part in (weighting.terms, weighting.projection, weighting.spread)
            )
            absorbed = (2 * terms * projection - spread**2).sum(axis=1)
            lost = np.nan_to_num(divide(absorbed, squares))
            # The stratum's own n/(n − 1) restores some of what the domain's mean took.
            drawn = self.in_stratum[self.cell]
            share = self.in_cell[self.cell] / np.maximum(self.uncertain[self.domain], 1)
            net = np.where(drawn > 1, (lost * drawn - share) / np.maximum(drawn - 1, 1), lost)
            mass = self.unsampled * squares
            kept = divide(self._by_domain(mass * (1 - net)), self._by_domain(mass))
            correction = 1 / np.clip(np.nan_to_num(kept, nan=1.0), 0.05, 1)
            left = self._by_domain(squares - absorbed) > 1e-9 * self._by_domain(squares)
            correction[~left & (self.uncertain > 0)] = np.nan
            fitted = np.maximum(self._by_domain(lost * (self.unsampled > 0)) - 1, 0)
            df = np.minimum(df, self.uncertain - 1 + (self.count > self.uncertain))
            df = df - fitted
        return Allowance(np.fmax(df * evenness, 1), correction)

    def _centred(self, contributions: np.ndarray) -> np.ndarray:
        """The total of each part, less its stratum's mean."""
        totals = self._by_part(np.nan_to_num(contributions))
        sums = np.bincount(self.cell, totals * (self.unsampled > 0))
        return totals - (sums / np.maximum(self.in_stratum, 1))[self.cell]

    def ratio_bias(self, contributions: np.ndarray, weighting: Weighting) -> np.ndarray:
        """The first-order bias of a fit within domains, from residuals that go with leverage."""
        leverage = self._by_part(weighting.leverage)
        return -self._by_domain(self.unsampled * leverage * self._centred(contributions))

    def too_skewed(self, contributions: np.ndarray, weighting: Weighting) -> np.ndarray:
        """The domains with too few clusters for a symmetric interval, given the pooled skewness."""
        weights, totals = np.abs(np.nan_to_num(weighting.weights)), self._centred(contributions)
        scale = divide(self._by_domain(self._by_part(weights)), self.count)[self.domain]
        values = (np.sqrt(self.unsampled) * divide(totals, scale))[self.unsampled > 0]
        values = values[np.isfinite(values)]
        if not values.any():
            return np.zeros(self.domains, dtype=bool)
        values /= np.abs(values).max()
        skewness = np.mean(values**3) / np.mean(values**2) ** 1.5
        clear = abs(skewness) > 3 * np.sqrt(6 / len(values))
        used = (self.uncertain > 0) & (self._by_domain(self._by_part(weights)) > 0)
        return clear & used & (self.uncertain < CLUSTERS_PER_SKEWNESS * skewness**2)
