"""One notation for NumPy and PyTensor, so that each density is written once.

Functions take an ``Algebra`` as ``xp``. With NumPy they run on many draws at once, along a
leading axis; with PyTensor they build the graph of one draw.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from types import ModuleType
from typing import TypeAlias

import numpy as np
import pytensor
import pytensor.tensor as pt
from scipy import sparse, special

Tensor: TypeAlias = np.ndarray | pt.TensorVariable
Values: TypeAlias = Mapping[str, Tensor]
Draws: TypeAlias = dict[str, np.ndarray]  # each with one row per draw


@dataclass(frozen=True)
class Algebra:
    """The functions that the two libraries share by name, and those in which they differ."""

    library: ModuleType
    # Marks an array as data, so that a translated graph can be reused with another.
    data: Callable[[np.ndarray | float], Tensor]

    def __getattr__(self, name: str) -> Callable[..., Tensor]:
        return getattr(self.library, name, None) or getattr(special, name)

    def softplus(self, x: Tensor) -> Tensor:
        if self.symbolic:
            return pt.softplus(x)
        return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))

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

    def solve(self, triangle: Tensor, right: Tensor, lower: bool) -> Tensor:
        if self.symbolic:
            return pt.linalg.solve_triangular(triangle, right, lower=lower, b_ndim=right.ndim)
        solution = np.zeros(np.broadcast_shapes(right.shape, triangle.shape[:-1]))
        for row in range(right.shape[-1])[:: 1 if lower else -1]:
            known = np.vecdot(triangle[..., row, :], solution)
            solution[..., row] = (right[..., row] - known) / triangle[..., row, row]
        return solution

    def add_rows(self, rows: Tensor, into: np.ndarray) -> Tensor:
        """Add up the rows of each matrix by their codes ``into``, which leave no gap."""
        if self.symbolic:
            codes = self.data(into)
            return pt.zeros((codes.max() + 1, rows.shape[1]))[codes].inc(rows)
        moved = np.moveaxis(rows, -2, 0)
        sums = _adding(into.astype(np.int64).tobytes()) @ moved.reshape(len(into), -1)
        return np.moveaxis(sums.reshape(-1, *moved.shape[1:]), 0, -2)

    def joined(self, *vectors: Tensor) -> Tensor:
        """Vectors end to end, of which only some may vary by draw."""
        if not self.symbolic:
            lead = np.broadcast_shapes(*(vector.shape[:-1] for vector in vectors))
            vectors = tuple(np.broadcast_to(v, (*lead, v.shape[-1])) for v in vectors)
        return self.concatenate(vectors, axis=-1)


@lru_cache(maxsize=32)
def _adding(codes: bytes) -> sparse.csr_array:
    into = np.frombuffer(codes, np.int64)
    return sparse.csr_array((np.ones(len(into)), (into, np.arange(len(into)))))


NUMPY = Algebra(np, np.asarray)
PYTENSOR = Algebra(pt, pt.as_tensor_variable)
REUSABLE = Algebra(pt, lambda array: pytensor.shared(np.asarray(array), borrow=True))


def mean_draw(posterior: Draws) -> Draws:
    """The posterior mean, as one draw."""
    return {name: values.mean(axis=0, keepdims=True) for name, values in posterior.items()}


def weighted_cross(rows: Tensor, weights: Tensor) -> Tensor:
    return (rows.swapaxes(-1, -2) * weights[..., None, :]) @ rows


def dot(rows: Tensor, vector: Tensor) -> Tensor:
    """Each row of a matrix times a vector, either of which may vary by draw."""
    if rows.ndim > 2:
        return (rows @ vector[..., None])[..., 0]
    return rows @ vector if vector.ndim == 1 else vector @ rows.T
