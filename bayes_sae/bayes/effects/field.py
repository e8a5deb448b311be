"""A prior that links the levels of an effect to their neighbours."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from bayes_sae.arrays.sparse_systems import SparseSystems
from bayes_sae.data.sample.neighbours import adjacency
from bayes_sae.errors import InputError

MOST_DENSE = 2000  # levels, wherever a gradient is needed
_MOST_SCALED = 500  # levels of a component whose variances set its scale


@dataclass(frozen=True)
class Conditioned:
    log_determinant: np.ndarray  # of the posterior precision over the prior's, but for a constant
    means: np.ndarray  # draws × levels × columns
    noise: np.ndarray  # a draw about the mean, if one was asked for


def _typical_variance(laplacian: sparse.csc_array) -> float:
    """The geometric mean of the variances of a connected intrinsic field that sums to zero."""
    size = laplacian.shape[0]
    if size == 1:
        return 1.0
    pinned = laplacian + sparse.diags_array(np.eye(1, size)[0])
    solve = splu(
        sparse.csc_array(pinned), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}
    ).solve
    means, logs = solve(np.full(size, 1 / size)), []
    chosen = np.unique(np.linspace(0, size - 1, _MOST_SCALED).round().astype(int))
    for rows in np.array_split(chosen, -(-len(chosen) // 50)):
        own = solve(1.0 * (np.arange(size)[:, None] == rows))[rows].diagonal()
        logs.append(np.log(own - 2 * means[rows] + means.mean()))
    return float(np.exp(np.concatenate(logs).mean()))


class Field:
    """An intrinsic autoregression, scaled to a typical variance of one in each connected part.

    The mean of a part has the variance 1 − its share of all levels. So a connected map sums to
    zero, and an island is as free as any other level.
    """

    def __init__(self, pairs: np.ndarray, size: int) -> None:
        self.size, touching = size, adjacency(pairs, size)
        self.part = csgraph.connected_components(touching, directed=False)[1]
        self.part_sizes = np.bincount(self.part)
        self.of_mean = 1 - self.part_sizes / size
        self._sum = sparse.csr_array((np.ones(size), (self.part, np.arange(size))))
        self._first = np.isin(np.arange(size), np.unique(self.part, return_index=True)[1])
        laplacian, by_part = (
            sparse.csc_array(csgraph.laplacian(touching)),
            np.split(self._sum.indices, self._sum.indptr[1:-1]),
        )
        scale = np.sqrt([_typical_variance(laplacian[rows][:, rows]) for rows in by_part])
        steps = scale[self.part[pairs[:, 0]], None] * [1, -1]
        edges = np.repeat(np.arange(len(pairs)), 2)
        self._steps = sparse.csr_array((steps.ravel(), (edges, pairs.ravel())), (len(pairs), size))
        self.precision = self._steps.T @ self._steps
        self._systems = SparseSystems([self.precision])

    def _sums(self, values: np.ndarray) -> np.ndarray:
        """Over each part, for draws × levels × columns."""
        sums = self._sum @ values.swapaxes(0, 1).reshape(self.size, -1)
        return sums.reshape(len(sums), len(values), -1).swapaxes(0, 1)

    def condition(
        self,
        precision: np.ndarray,
        size: np.ndarray,
        right: np.ndarray,
        rng: np.random.Generator | None = None,
    ) -> Conditioned:
        """On data of precision ``size`` by level, where the prior's is multiplied by ``precision``.

        Each argument has a row per draw. The parts' means are brought in afterwards, by kriging
        (Rue and Held 2005), so that the system stays sparse.
        """
        count, part, tau = len(precision), self.part, precision[:, None]
        # A part with no data is held at one level, and centred afterwards.
        unseen = (self._sums(size[..., None])[..., 0] <= 0)[:, part]
        diagonal = np.maximum(size, 0) + tau * (unseen & self._first)
        sides = [np.ones((count, self.size, 1)), right]
        if rng is not None:
            steps = rng.standard_normal((count, self._steps.shape[0])) @ self._steps
            sides.append(
                (np.sqrt(diagonal) * rng.standard_normal(size.shape) + np.sqrt(tau) * steps)[
                    ..., None
                ]
            )
        determinant, solved = self._systems.solve(tau, diagonal, np.concatenate(sides, axis=2))
        sums = self._sums(solved)
        whole = sums[..., 0] + self.part_sizes**2 * self.of_mean / tau
        if rng is not None:
            sums[..., -1] -= (
                self.part_sizes * np.sqrt(self.of_mean / tau) * rng.standard_normal(whole.shape)
            )
        gain = np.where(unseen, 1 / self.part_sizes[part], solved[..., 0] / whole[:, part])
        solved = solved[..., 1:] - gain[..., None] * sums[:, part, 1:]
        determinant += np.log(whole).sum(axis=1) - (self.size - len(self.part_sizes)) * np.log(
            precision
        )
        if rng is None:
            return Conditioned(determinant, solved, 0 * size)
        return Conditioned(determinant, solved[..., :-1], solved[..., -1])

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """From the prior."""
        step, parts = max(1, 20_000 // self.size), []
        for first in range(0, count, step):
            none = np.zeros((min(step, count - first), self.size))
            parts.append(self.condition(1 + none[:, 0], none, none[..., None][..., :0], rng).noise)
        return np.concatenate(parts)

    def given_others(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each level's departure from what the others say of it, and the variance of that."""
        # The sum of a connected map is left free, as the intercept takes it up.
        of_sum = np.divide(
            1, self.part_sizes**2 * self.of_mean, out=0.0 * self.part_sizes, where=self.of_mean > 0
        )
        shift = (
            values @ self.precision + (of_sum * self._sums(values[..., None])[..., 0])[:, self.part]
        )
        variance = 1 / (self.precision.diagonal() + of_sum[self.part])
        return shift * variance, variance

    @cached_property
    def root(self) -> np.ndarray:
        """The symmetric matrix that turns standard normals into the field."""
        if self.size > MOST_DENSE:
            raise InputError(
                f"Neighbours among more than {MOST_DENSE:,} domains need a normal response and the "
                "default sampler, with few enough effects for it. FayHerriot takes any number."
            )
        means = (self.part == self.part[:, None]) / self.part_sizes[self.part]
        values, vectors = np.linalg.eigh(self.precision.toarray() + means)
        level = np.sqrt(self.of_mean * self.part_sizes)[self.part]
        return vectors / np.sqrt(values) @ vectors.T + (level - 1) * means
