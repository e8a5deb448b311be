"""Fit and bootstrap the area-level model whose effects are linked over space, time or both.

An area's lasting effect is (I − ρW)⁻¹ε, with W's rows scaled to sum 1 (Petrucci and Salvati 2006).
Over time it also has a stationary AR(1) effect (Rao and Yu 1994; Marhuenda, Molina and Morales
2013). No matrix of domains by domains is formed.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse, stats
from scipy.sparse.linalg import splu

from bayes_sae.arrays.sparse_systems import SparseSystems
from bayes_sae.data.sample.domain_periods import Grid
from bayes_sae.data.sample.neighbours import adjacency
from bayes_sae.runtime.progress import progress_bar
from bayes_sae.runtime.streams import Stream, stream

LARGEST_RHO = 0.999
_STEP = 1e-5  # of finite differences


@dataclass(frozen=True)
class Variances:
    """Each has an entry for every set that is tried. ``marginal`` is the AR(1) effect's own."""

    domain: np.ndarray
    rho_space: np.ndarray
    marginal: np.ndarray
    rho_time: np.ndarray


class LinkedAreas:
    """``q`` and ``sampling`` have a row per domain; the variance is missing with no estimate."""

    def __init__(self, grid: Grid, q: np.ndarray, sampling: np.ndarray, method: str) -> None:
        self.grid, self.q, self.method, self.sampling = grid, q, method, sampling
        self.weight = np.nan_to_num(grid.spread(1 / sampling[None])[0])
        self.over_time, self.over_space = grid.over_time, grid.neighbours is not None
        self.gaps, count = grid.gaps, len(grid.areas)
        if grid.neighbours is not None:
            touching = adjacency(grid.neighbours, count)
            self.w = sparse.diags_array(1 / np.maximum(touching.sum(axis=1), 1)) @ touching
            self.systems = SparseSystems([self.w + self.w.T, self.w.T @ self.w])
        self.free = np.array([True, self.over_space, self.over_time, self.over_time])

    def _on_grid(self, columns: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self.grid.spread(columns[None])[0])

    def _filtered(self, v: Variances, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By a Kalman filter over time: each area's cross-products, and the log-determinant."""
        marginal = v.marginal[:, None]
        variance = marginal + np.zeros(len(columns))
        mean, whitened, determinant = 0 * variance[..., None], [], 0.0
        for t, gap in enumerate([*self.gaps, 1]):
            weight, carry = self.weight[:, t], v.rho_time[:, None] ** gap
            growth, surprise = 1 + weight * variance, columns[:, t] - mean
            whitened.append(surprise * np.sqrt(weight / growth)[..., None])
            determinant += np.log(growth).sum(axis=1)
            mean = carry[..., None] * (mean + (1 - 1 / growth)[..., None] * surprise)
            variance = carry**2 * variance / growth + (1 - carry**2) * marginal
        return np.stack(whitened, axis=2), np.asarray(determinant)

    def _reduced(
        self, v: Variances, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """C'V⁻¹C and log |V| for the columns C, and the lasting effects that each would give."""
        whitened, determinant = self._filtered(v, np.dstack([np.ones(self.grid.shape), columns]))
        rows = np.einsum("bat,batk->bak", whitened[..., 0], whitened)
        size, rows = v.domain[:, None] * rows[..., 0], rows[..., 1:]
        if self.over_space:
            weights = np.column_stack([-v.rho_space, v.rho_space**2])
            both, prior = (self.systems.factored(weights, 1 + own) for own in (size, 0 * size))
            determinant = determinant + both.log_determinant() - prior.log_determinant()
            solved = both.solve(rows)
        else:
            determinant, solved = (
                determinant + np.log1p(size).sum(axis=1),
                rows / (1 + size)[..., None],
            )
        lasting = v.domain[:, None, None] * solved
        flat = whitened[..., 1:].reshape(len(rows), -1, rows.shape[-1])
        return flat.mT @ flat - rows.mT @ lasting, determinant, lasting

    def _deviance(self, v: Variances, columns: np.ndarray) -> np.ndarray:
        cross, determinant, _ = self._reduced(v, columns)
        terms = np.linalg.slogdet(cross[:, :-1, :-1])[1]
        squares = np.exp(np.linalg.slogdet(cross)[1] - terms)
        return determinant + squares + terms * (self.method == "reml")

    def fit(self, z: np.ndarray, start: Variances | None = None) -> Variances:
        """Variances are searched as log(1 + variance / unit), so that zero can be reached."""
        columns = self._on_grid(np.column_stack([self.q, z]))
        unit = max(np.nanmedian(self.sampling) / 4, 1e-9 * np.nanvar(z))

        def variances(positions: np.ndarray) -> Variances:
            whole = np.zeros((4, len(positions)))
            whole[self.free] = positions.T
            return Variances(
                unit * np.expm1(whole[0]), whole[1], unit * np.expm1(whole[2]), whole[3]
            )

        # A negative correlation has no fractional power.
        least = -LARGEST_RHO if (self.gaps % 1 == 0).all() else 0.0
        bounds = np.array([(0, 40), (-LARGEST_RHO, LARGEST_RHO), (0, 40), (least, LARGEST_RHO)])[
            self.free
        ]

        def with_slope(position: np.ndarray) -> tuple[float, np.ndarray]:
            steps = _STEP * np.eye(len(position))
            up, down = position + steps, np.maximum(position - steps, bounds[:, 0])
            values = self._deviance(variances(np.vstack([position, up, down])), columns)
            rise = np.subtract(*values[1:].reshape(2, -1))
            return values[0], rise / (up - down).diagonal()

        if start is None:
            sizes = np.log1p(np.nanvar(z) / unit * np.array([0.03, 0.2, 0.7]))
            axes = itertools.compress([sizes, (0.1, 0.7), sizes, (0.1, 0.7)], self.free)
            tried = np.array(list(itertools.product(*axes)))
            starts = tried[np.argsort(self._deviance(variances(tried), columns))[:3]]
        else:
            own = (
                np.log1p(start.domain / unit),
                start.rho_space,
                np.log1p(start.marginal / unit),
                start.rho_time,
            )
            starts = np.column_stack(own)[:, self.free]
        options = {"ftol": 0.0, "gtol": 1e-6} if start is None else {"ftol": 1e-9, "gtol": 0.02}
        found = (
            optimize.minimize(
                with_slope, one, jac=True, method="L-BFGS-B", bounds=bounds, options=options
            )
            for one in starts
        )
        return variances(min(found, key=lambda result: result.fun).x[None])

    def _time_covariance(self, v: Variances) -> np.ndarray:
        times = self.grid.times
        return v.marginal * v.rho_time ** np.round(np.abs(times - times[:, None]), 8)

    def predict(self, v: Variances, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients on ``q``, and each domain's best linear unbiased predictor."""
        columns = self._on_grid(np.column_stack([self.q, z]))
        cross, _, lasting = (part[0] for part in self._reduced(v, columns))
        coef = np.linalg.solve(cross[:-1, :-1], cross[:-1, -1])
        mix, covariance = np.r_[-coef, 1], self._time_covariance(v)
        left = self.weight * (columns @ mix - (lasting @ mix)[:, None])
        system = np.eye(len(covariance)) + self.weight[..., None] * covariance
        effects = (lasting @ mix)[:, None] + np.linalg.solve(system, left[..., None])[
            ..., 0
        ] @ covariance
        return coef, self.q @ coef + effects[self.grid.area, self.grid.period]

    def spreads(self, v: Variances) -> tuple[np.ndarray, float]:
        """The covariance of the coefficients, and the typical variance of a domain's effects."""
        lasting = np.random.default_rng(0).standard_normal((len(self.grid.areas), 50))
        if self.over_space:
            lasting = splu(self.precision(v.rho_space[0])).solve(lasting)
        spread = lasting.var(axis=0).mean() if self.over_space else 1.0
        information = self._reduced(v, self._on_grid(self.q))[0][0]
        return np.linalg.inv(information), float((spread * v.domain + v.marginal)[0])

    def precision(self, rho: float) -> sparse.csc_array:
        """I − ρW, whose cross-product is the precision of the lasting effects."""
        return sparse.csc_array(sparse.eye_array(self.w.shape[0]) - rho * self.w)

    def bootstrap(self, v: Variances, replicates: int, seed: int, progress: bool) -> np.ndarray:
        """Replicates × domains of errors. They do not depend on the coefficients."""
        grid, errors = self.grid, []
        values, vectors = np.linalg.eigh(self._time_covariance(v))
        root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
        spread = splu(self.precision(v.rho_space[0])).solve if self.over_space else np.asarray
        with progress_bar("Bootstrap", replicates, progress) as advance:
            for number in range(replicates):
                rng = stream(seed, Stream.BOOTSTRAP, number)
                lasting = np.sqrt(v.domain) * spread(rng.standard_normal(len(grid.areas)))
                true = (lasting[:, None] + rng.standard_normal(grid.shape) @ root)[
                    grid.area, grid.period
                ]
                z = rng.normal(true, np.sqrt(self.sampling))
                errors.append(self.predict(self.fit(z, v), z)[1] - true)
                advance(1)
        return np.array(errors)

    def common_movement(self, v: Variances, z: np.ndarray) -> float:
        """The p-value of what all domains share in a period, beyond the terms."""
        used = np.isfinite(self.sampling)
        periods = self.grid.period_dummies() * used[:, None]
        periods -= self.q @ np.linalg.lstsq(self.q[used], periods[used])[0] * used[:, None]
        basis, sizes, _ = np.linalg.svd(periods, full_matrices=False)
        extra = basis[:, sizes > 1e-6]
        cross = self._reduced(v, self._on_grid(np.column_stack([self.q, extra, z])))[0][0]
        gain = np.linalg.cholesky(cross)[-1, self.q.shape[1] : -1]
        return float(stats.chi2.sf(gain @ gain, len(gain))) if len(gain) else 1.0
