"""Simulated populations, with the one sort that every rank indicator shares."""

from functools import cached_property

import numpy as np


class Values:
    """Simulated populations of one domain, one per row."""

    def __init__(self, y: np.ndarray, weights: np.ndarray | None) -> None:
        self.y, self.weights = y, weights

    @cached_property
    def ranked(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Sorted values, their weights, and their cumulative weights."""
        if self.weights is None:
            count = self.y.shape[1]
            return np.sort(self.y, axis=1), np.ones((1, count)), np.arange(1.0, count + 1)[None]
        order = np.argsort(self.y, axis=1)
        # Weights are read as repeats of a unit, so none may be below one.
        weights = (self.weights / min(1.0, self.weights.min()))[order]
        return np.take_along_axis(self.y, order, axis=1), weights, weights.cumsum(axis=1)

    def ranked_sum(self, factors: np.ndarray) -> np.ndarray:
        y = self.ranked[0]
        return y @ factors[0] if len(factors) == 1 else np.einsum("ij,ij->i", y, factors)
