"""Solve many sparse, positive definite systems that share their pattern."""

import weakref
from collections import defaultdict
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import qdldl
from scipy import sparse

_MOST_DENSE = 50  # unknowns, up to which dense algebra is quicker


class SparseSystems:
    """Each matrix is a weighted sum of some fixed symmetric ones, plus a diagonal.

    The pattern is analysed once. Several matrices are factored as the blocks of one, so that small
    maps do not pay Python's overhead for each.
    """

    def __init__(self, parts: Sequence[sparse.sparray]) -> None:
        self.size = parts[0].shape[0]
        self._pattern = sparse.csc_matrix(
            sparse.triu(sum(map(abs, parts), sparse.eye_array(self.size)))
        )
        self._pattern.sort_indices()
        rows, self._diagonal = self._pattern.indices, self._pattern.indptr[1:] - 1
        columns = np.repeat(np.arange(self.size), np.diff(self._pattern.indptr))
        self._places = rows, columns
        self._values = np.array([np.ravel(sparse.csr_matrix(p)[rows, columns]) for p in parts])
        self._identity = np.isin(np.arange(len(rows)), self._diagonal)
        # Solvers that no thread is using, by their number of blocks.
        self._idle: dict[int, list[tuple[qdldl.Solver, sparse.csc_matrix]]] = defaultdict(list)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_idle": defaultdict(list)}

    def factored(self, weights: np.ndarray, diagonal: np.ndarray) -> "Factored":
        """One matrix for each row of the arguments."""
        values = weights @ self._values
        values[:, self._diagonal] += diagonal
        usable = np.isfinite(values).all(axis=1) & (values[:, self._diagonal] > 0).all(axis=1)
        if not usable.all():
            values[~usable] = self._identity
        # The last digits of the diagonal keep a pivot from being exactly zero.
        values[:, self._diagonal] *= 1 + 1e-14
        if self.size <= _MOST_DENSE:
            matrices, (rows, columns) = np.zeros((len(values), self.size, self.size)), self._places
            matrices[:, rows, columns] = matrices[:, columns, rows] = values
            return _Dense(matrices, usable)
        idle = self._idle[len(values)]
        try:
            solver, matrix = idle.pop()
        except IndexError:
            matrix = sparse.block_diag([self._pattern] * len(values), format="csc")
            matrix.data[:] = np.tile(self._identity, len(values))
            solver = qdldl.Solver(matrix, upper=True)
        matrix.data[:] = values.ravel()
        solver.update(matrix, upper=True)
        weakref.finalize(factored := _Sparse(solver, usable), idle.append, (solver, matrix))
        return factored


class Factored(Protocol):
    """Its results are NaN for a matrix that is not positive definite."""

    def log_determinant(self) -> np.ndarray: ...

    def solve(self, right: np.ndarray) -> np.ndarray:
        """``right`` has the axes system, unknown and column."""


class _Dense:
    def __init__(self, matrices: np.ndarray, usable: np.ndarray) -> None:
        sign, logs = np.linalg.slogdet(matrices)
        usable = usable & (sign > 0)
        matrices[~usable] = np.eye(matrices.shape[1])
        self._logs, self._inverse = np.where(usable, logs, np.nan), np.linalg.inv(matrices)
        self._inverse[~usable] = np.nan

    def log_determinant(self) -> np.ndarray:
        return self._logs

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._inverse @ right


class _Sparse:
    def __init__(self, solver: qdldl.Solver, usable: np.ndarray) -> None:
        self._solver, self._usable = solver, usable

    def log_determinant(self) -> np.ndarray:
        _, pivots, order = self._solver.factors()
        logs = np.empty(len(pivots))
        logs[order] = np.log(np.where(pivots > 0, pivots, np.nan))
        return np.where(self._usable, logs.reshape(len(self._usable), -1).sum(axis=1), np.nan)

    def solve(self, right: np.ndarray) -> np.ndarray:
        sides = np.ascontiguousarray(right.reshape(-1, right.shape[2]).T)
        solution = np.array([self._solver.solve(side) for side in sides]).T.reshape(right.shape)
        solution[~self._usable] = np.nan
        return solution
