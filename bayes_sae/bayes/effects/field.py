"""A prior that links the levels of an effect to their neighbours."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from bayes_sae.arrays.sparse_systems import SparseSystems
from bayes_sae.data.sample.neighbours import adjacency
from bayes_sae.errors import InputError

MOST_DENSE = 2000  # levels, in a PyMC graph
_MOST_SCALED = 500  # levels of a component whose variances set its scale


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
        self.first = np.isin(np.arange(size), np.unique(self.part, return_index=True)[1])
        laplacian, by_part = (
            sparse.csc_array(csgraph.laplacian(touching)),
            np.split(self._sum.indices, self._sum.indptr[1:-1]),
        )
        scale = np.sqrt([_typical_variance(laplacian[rows][:, rows]) for rows in by_part])
        steps = scale[self.part[pairs[:, 0]], None] * [1, -1]
        edges = np.repeat(np.arange(len(pairs)), 2)
        self.steps = sparse.csr_array((steps.ravel(), (edges, pairs.ravel())), (len(pairs), size))
        self.precision = self.steps.T @ self.steps
        self.systems = SparseSystems([self.precision])
        self.noise_size = size + len(pairs) + len(self.part_sizes)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Over each part, for draws × levels × columns."""
        sums = self._sum @ values.swapaxes(0, 1).reshape(self.size, -1)
        return sums.reshape(len(sums), len(values), -1).swapaxes(0, 1)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """From the prior."""
        step, parts = max(1, 20_000 // self.size), []
        for first in range(0, count, step):
            none = np.zeros((min(step, count - first), self.size))
            noise = rng.standard_normal((len(none), self.noise_size))
            parts.append(ConditionedField(self, 1 + none[:, :1], none).values(none, noise))
        return np.concatenate(parts)

    def given_others(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each level's departure from what the others say of it, and the variance of that."""
        # The sum of a connected map is left free, as the intercept takes it up.
        of_sum = np.divide(
            1, self.part_sizes**2 * self.of_mean, out=0.0 * self.part_sizes, where=self.of_mean > 0
        )
        shift = (
            values @ self.precision + (of_sum * self.sums(values[..., None])[..., 0])[:, self.part]
        )
        variance = 1 / (self.precision.diagonal() + of_sum[self.part])
        return shift * variance, variance

    @cached_property
    def root(self) -> np.ndarray:
        """The symmetric matrix that turns standard normals into the field."""
        if self.size > MOST_DENSE:
            raise InputError(
                f"Neighbours among more than {MOST_DENSE:,} domains are too many for a PyMC graph. "
                "The default sampler takes any number."
            )
        means = (self.part == self.part[:, None]) / self.part_sizes[self.part]
        values, vectors = np.linalg.eigh(self.precision.toarray() + means)
        level = np.sqrt(self.of_mean * self.part_sizes)[self.part]
        return vectors / np.sqrt(values) @ vectors.T + (level - 1) * means


class ConditionedField:
    """Given data of precision ``size`` by level, with the prior's precision multiplied by τ.

    Each array has a row per draw. The parts' means are brought in afterwards, by kriging (Rue and
    Held 2005), so that the system stays sparse. A draw solves it for a right side with noise added,
    of which there is one standard normal for each level, each pair of neighbours and each part.
    """

    def __init__(self, field: Field, tau: np.ndarray, size: np.ndarray) -> None:
        self.field, self.tau, part = field, tau, field.part
        # A part with no data is held at one level, and centred afterwards.
        unseen = (field.sums(size[..., None])[..., 0] <= 0)[:, part]
        diagonal = np.maximum(size, 0) + tau * (unseen & field.first)
        self.factored = field.systems.factored(tau, diagonal)
        level = self.factored.solve(np.ones((*size.shape, 1)))
        self.whole = field.sums(level)[..., 0] + field.part_sizes**2 * field.of_mean / tau
        self.gain = np.where(
            unseen, 1 / field.part_sizes[part], level[..., 0] / self.whole[:, part]
        )
        self.sds = np.sqrt(diagonal), np.sqrt(tau), field.part_sizes * np.sqrt(field.of_mean / tau)

    def log_determinant(self) -> np.ndarray:
        """Of the posterior precision over the prior's, but for a constant."""
        rank = self.field.size - len(self.field.part_sizes)
        own = self.factored.log_determinant() + np.log(self.whole).sum(axis=1)
        return own - rank * np.log(self.tau[:, 0])

    def means(self, right: np.ndarray) -> np.ndarray:
        """For draws × levels × columns of right sides."""
        solved = self.factored.solve(right)
        return solved - self.gain[..., None] * self.field.sums(solved)[:, self.field.part]

    def values(self, right: np.ndarray, noise: np.ndarray) -> np.ndarray:
        field, ends = self.field, [self.field.size, -len(self.field.part_sizes)]
        levels, pairs, parts = map(np.multiply, self.sds, np.split(noise, ends, axis=1))
        right = right + levels + (field.steps.T @ pairs.T).T
        return self.means(right[..., None])[..., 0] + self.gain * parts[:, field.part]

    def slopes(self, slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From a function's slope in the ``values``, its slopes in their two arguments."""
        field = self.field
        parts = field.sums((self.gain * slope)[..., None])[..., 0]
        right = self.factored.solve((slope - parts[:, field.part])[..., None])[..., 0]
        by_noise = map(np.multiply, self.sds, (right, (field.steps @ right.T).T, parts))
        return right, np.hstack([*by_noise])
