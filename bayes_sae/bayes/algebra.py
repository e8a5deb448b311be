"""One notation for NumPy and PyTensor, so that each density is written once.

Functions take an ``Algebra`` as ``xp``. With NumPy they run on many draws at once, along a
leading axis; with PyTensor they build the graph of one draw.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import TypeAlias

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

Tensor: TypeAlias = np.ndarray | pt.TensorVariable
Values: TypeAlias = Mapping[str, Tensor]
Draws: TypeAlias = dict[str, np.ndarray]  # each with one row per draw


@dataclass(frozen=True)
class Algebra:
    """The functions that the two libraries share by name, and those in which they differ."""

    library: ModuleType

    def __getattr__(self, name: str) -> Callable[..., Tensor]:
        return getattr(self.library, name)

    @property
    def symbolic(self) -> bool:
        return self.library is pt

    def cholesky(self, matrix: Tensor) -> Tensor:
        """The lower factor, or NaN where rounding has left none."""
        if self.symbolic:
            return pt.linalg.cholesky(matrix)
        try:
            return np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            if matrix.ndim == 2:
                return np.full(matrix.shape, np.nan)
            return np.array([self.cholesky(one) for one in matrix])

    def half_solve(self, matrix: Tensor, right: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
        """The lower factor L of a matrix, and L⁻¹ right, whose ``squares`` are at most those."""
        if self.symbolic:
            factor = self.cholesky(matrix)
            return factor, pt.linalg.solve_triangular(factor, right, lower=True, b_ndim=1)
        # NumPy has no triangular solver for many matrices, but a border gives the same.
        size = right.shape[-1]
        bordered = np.empty((*matrix.shape[:-2], size + 1, size + 1))
        bordered[..., :size, :size], bordered[..., size, size] = matrix, 2 * squares + 1
        bordered[..., size, :size] = bordered[..., :size, size] = right
        factor = self.cholesky(bordered)
        return factor[..., :size, :size], factor[..., size, :size]

    def add_rows(self, weights: Tensor, rows: Tensor, into: np.ndarray) -> Tensor:
        """Weighted sums of a matrix's rows by their codes ``into``, which leave no gap."""
        groups, (length, width) = into.max() + 1, (len(into), rows.shape[-1])
        if self.symbolic:
            return pt.zeros((groups, width))[into].inc(weights[:, None] * rows)
        order, ends, draws = np.argsort(into, kind="stable"), np.bincount(into), len(weights)
        own = np.arange(draws)[:, None] * (length if rows.ndim > 2 else 0) + order
        starts = np.concatenate([[0], np.tile(ends, draws).cumsum()])
        rows = rows.reshape(-1, width)
        adding = sparse.csr_array(
            (weights.take(order, axis=1).ravel(), own.ravel(), starts), (draws * groups, len(rows))
        )
        return (adding @ rows).reshape(draws, groups, width)

    def added(self, total: Tensor, part: Tensor) -> Tensor:
        """Their sum, in place of a ``total`` that has an axis of draws already."""
        if self.symbolic or total.ndim < part.ndim:
            return total + part
        return np.add(total, part, out=total)

    def joined(self, *vectors: Tensor) -> Tensor:
        """Vectors end to end, of which only some may vary by draw."""
        if not self.symbolic:
            lead = np.broadcast_shapes(*(vector.shape[:-1] for vector in vectors))
            vectors = tuple(np.broadcast_to(v, (*lead, v.shape[-1])) for v in vectors)
        return self.concatenate(vectors, axis=-1)


NUMPY, PYTENSOR = Algebra(np), Algebra(pt)


def mean_draw(posterior: Draws) -> Draws:
    """The posterior mean, as one draw."""
    return {name: values.mean(axis=0, keepdims=True) for name, values in posterior.items()}


def weighted_cross(rows: Tensor, weights: Tensor) -> Tensor:
    """Σ weight × row′ row, for weights of zero or more."""
    scaled = rows * weights[..., None] ** 0.5
    return scaled.swapaxes(-1, -2) @ scaled  # of one array, which halves the work


def dot(rows: Tensor, vector: Tensor) -> Tensor:
    """Each row of a matrix times a vector, either of which may vary by draw."""
    if rows.ndim > 2:
        return (rows @ vector[..., None])[..., 0]
    return rows @ vector if vector.ndim == 1 else vector @ rows.T
