"""Design variances from replicate weights, centred on the replicates' mean as in R's survey."""

from functools import cached_property

import numpy as np

from bayes_sae.arrays.by_group import divide, rows_by_group
from bayes_sae.data.sample.survey import Survey
from bayes_sae.design.reporting_domains import Breakdown
from bayes_sae.design.small_samples import Weighting
from bayes_sae.results.from_arrays import MSE


class Replication:
    def __init__(self, survey: Survey, breakdown: Breakdown) -> None:
        assert survey.replicates is not None
        self.breakdown, self.scales = breakdown, survey.replicates.scales
        self.weights = survey.replicates.weights(survey.sample)
        self.moves = self.weights / survey.weights - 1

    @cached_property
    def df(self) -> float:
        return float(max(np.linalg.matrix_rank((self.moves + 1).T, rtol=1e-5) - 1, 1))

    def linear(
        self, own: np.ndarray, shared: list[np.ndarray], loading: list[np.ndarray]
    ) -> np.ndarray:
        """Replicates × groups of departures, to first order."""
        moved = self.breakdown.sums((self.moves * np.nan_to_num(own)).T).T
        for part, factor in zip(shared, loading, strict=True):
            moved += self.moves @ part @ np.nan_to_num(factor)
        return moved

    def errors(self, estimates: np.ndarray, weighting: Weighting) -> MSE:
        """A replicate that leaves a group with no estimate is left out of its variance."""
        estimates = estimates[:, : self.breakdown.reported]
        known = np.isfinite(estimates) & (self.scales > 0)[:, None]
        centre = divide(np.where(known, estimates, 0).sum(axis=0), known.sum(axis=0))
        apart = np.where(known, estimates - centre, 0) * np.sqrt(self.scales)[:, None]
        errors = MSE.of((apart**2).sum(axis=0), apart.T, apart.T)
        df = self._df_by_group(weighting)
        variance = np.where(np.isnan(df), np.nan, errors.variance)
        return MSE(variance, errors.covariance, np.fmin(df, self.df), np.ones(len(variance)))

    def _df_by_group(self, weighting: Weighting) -> np.ndarray:
        """Satterthwaite's, for errors of equal spread; NaN where all of a group moves as one."""
        breakdown, weights = self.breakdown, np.nan_to_num(weighting.weights)
        df = np.full(breakdown.reported, np.inf)
        by_group = rows_by_group(breakdown.codes, len(breakdown.n))[: breakdown.reported]
        for group, rows in enumerate(by_group):
            moves = self.moves[:, rows] * np.sqrt(self.scales)[:, None]
            if not (whole := np.sum((moves * weights[rows]) ** 2)):
                continue
            moves = moves * weights[rows]
            if weighting.terms is not None and weighting.projection is not None:
                moves = moves - moves @ weighting.terms[rows] @ weighting.projection[rows].T
            cross = moves @ moves.T
            left = np.trace(cross)
            df[group] = left**2 / np.sum(cross**2) if left > 1e-4 * whole else np.nan
        return df
