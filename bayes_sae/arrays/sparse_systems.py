"""Solve many sparse, positive definite systems that share their pattern."""

from collections import defaultdict
from collections.abc import Sequence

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
        # Solvers that no thread is using, by their number of blocks.
        self._idle: dict[int, list[tuple[qdldl.Solver, sparse.csc_matrix]]] = defaultdict(list)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_idle": defaultdict(list)}

    def solve(
        self, weights: np.ndarray, diagonal: np.ndarray, right: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Log-determinants and solutions, by the row of each argument; NaN where there is none.

        ``right`` has the axes system, unknown and column.
        """
        values = weights @ self._values
        values[:, self._diagonal] += diagonal
        usable = np.isfinite(values).all(axis=1) & (values[:, self._diagonal] > 0).all(axis=1)
        values[~usable] = np.isin(np.arange(values.shape[1]), self._diagonal)
        # The last digits of the diagonal keep a pivot from being exactly zero.
        values[:, self._diagonal] *= 1 + 1e-14
        solver = self._dense if self.size <= _MOST_DENSE else self._sparse
        logs, solution = solver(values, right)
        solution[~usable] = np.nan
        return np.where(usable, logs, np.nan), solution

    def _dense(self, values: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrices, (rows, columns) = np.zeros((len(values), self.size, self.size)), self._places
        matrices[:, rows, columns] = matrices[:, columns, rows] = values
        sign, logs = np.linalg.slogdet(matrices)
        matrices[sign <= 0] = np.eye(self.size)
        return np.where(sign > 0, logs, np.nan), np.linalg.solve(matrices, right)

    def _sparse(self, values: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = len(values)
        try:
            solver, matrix = self._idle[count].pop()
        except IndexError:
            matrix = sparse.block_diag([self._pattern] * count, format="csc")
            matrix.data[:] = np.tile(np.isin(np.arange(values.shape[1]), self._diagonal), count)
            solver = qdldl.Solver(matrix, upper=True)
        matrix.data[:] = values.ravel()
        solver.update(matrix, upper=True)
        _, pivots, order = solver.factors()
        logs = np.empty(len(pivots))
        logs[order] = np.log(np.where(pivots > 0, pivots, np.nan))
        sides = np.ascontiguousarray(right.reshape(len(pivots), right.shape[2]).T)
        solution = np.array([solver.solve(side) for side in sides]).T.reshape(right.shape)
        self._idle[count].append((solver, matrix))
        return logs.reshape(count, -1).sum(axis=1), solution
