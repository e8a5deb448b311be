"""The variance that one stage of sampling adds to a weighted sum.

The without-replacement approximation is Deville's (1999). It needs first-order probabilities
only, and is the exact formula under stratified simple random sampling.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class StageVariance:
    """The variances of some weighted sums, and factors of their covariance matrix."""

    variance: np.ndarray
    plus: sparse.csc_array
    minus: sparse.csc_array

    def __add__(self, other: "StageVariance") -> "StageVariance":
        pairs = ((self.plus, other.plus), (self.minus, other.minus))
        return StageVariance(
            self.variance + other.variance, *(sparse.vstack(p, "csc") for p in pairs)
        )

    def covariance(self, rows: slice, columns: slice) -> np.ndarray:
        plus, minus = (part[:, rows].T @ part[:, columns] for part in (self.plus, self.minus))
        return (plus - minus).toarray()


@dataclass(frozen=True)
class Stage:
    """Clusters drawn within strata. A cluster may hold no unit that gave a value."""

    cluster: np.ndarray  # of each unit
    stratum: np.ndarray  # of each cluster
    unsampled: np.ndarray  # one less each cluster's probability
    lonely_counts: bool  # whether a stratum's only cluster is measured from zero, or left out

    @cached_property
    def uncertain(self) -> np.ndarray:
        """The number of clusters in each stratum that were not sure to be drawn."""
        return np.bincount(self.stratum, self.unsampled > 0)

    @cached_property
    def lonely(self) -> np.ndarray:
        return (self.uncertain[self.stratum] == 1) & (self.unsampled > 0)

    @property
    def df(self) -> float:
        """Clusters less strata."""
        return max(float(np.maximum(self.uncertain - 1, 0).sum()), 1.0)

    def moments(self, contributions: sparse.sparray) -> StageVariance:
        """Of the sum of each column of units' contributions."""
        units = np.arange(len(self.cluster))
        join = sparse.csr_array(
            (np.ones(len(units)), (self.cluster, units)), (len(self.stratum), len(units))
        )
        totals = (join @ contributions).tocoo()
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
        alone = self.unsampled * (self.lonely & self.lonely_counts)
        variance = np.bincount(j, factor[h] * squares, width)
        variance = variance + np.bincount(column, alone[row] * value**2, width)

        plus = sparse.diags_array(np.sqrt(c * factor[self.stratum] + alone)) @ totals
        minus = sparse.csc_array((np.sqrt(factor * mass)[h] * mean, (h, j)), (len(mass), width))
        return StageVariance(variance, plus.tocsc(), minus)
