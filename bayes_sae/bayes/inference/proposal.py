"""A distribution of the scalars that is near to their posterior, and has heavier tails.

It has one part for each mode. With M_j the broken line through seven quantiles of scalar j, and
R R′ the correlation of the k scalars, a part is::

    s ~ 0.70 Student(12 df) + 0.22 mean of N(bump, width² I) + 0.08 Student(3 df, scale 1.5)
    x_j = M_j((R s)_j)          log q(x) = log q(s) − log |R| − Σ log M_j′

The bumps lie where an earlier proposal fell short, as along the ridge that two variances of a known
sum make. The last term is defensive (Hesterberg 1995): it reaches tails that no earlier draw did.
Points are by the row.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import gammaln, ndtr, softmax, stdtrit

from bayes_sae.bayes.inference.modes import Density, Mode

_DF, _HEAVY_DF, _HEAVY_SCALE = 12, 3, 1.5
_PLAIN, _BUMPED, _HEAVY = 0.70, 0.22, 0.08
_SHARES = ndtr(np.array([-2.1, -1.3, -0.6, 0, 0.6, 1.3, 2.1]))
_SCORES = stdtrit(_DF, _SHARES)
_BUMPS = 40
_SCAN = np.array([-14, -9, -6, -4, -2.5, -1.2, 0, 1.2, 2.5, 4, 6, 9, 14])  # sds from a mode
_PRIOR_DRAWS = 60  # what the last shape counts for, in a fit of one scalar
_LEAST_SHARE = 0.1  # that is added to each mode's, so that all are well explored


def efficiency(weights: np.ndarray) -> float:
    """The share of importance draws that count."""
    return weights.mean() ** 2 / np.mean(weights**2)


def _piecewise(x: np.ndarray, at: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The line through the points, continued past both ends, and its slope."""
    piece = at[1:-1].searchsorted(x)
    slope = ((values[1:] - values[:-1]) / (at[1:] - at[:-1]))[piece]
    return values[piece] + slope * (x - at[piece]), slope


def _student(squares: np.ndarray, size: int, df: float) -> np.ndarray:
    """A spherical log-density, less that of a standard normal at zero."""
    constant = gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * np.log(df / 2)
    return constant - (df + size) / 2 * np.log1p(squares / df)


@dataclass(frozen=True)
class _Copula:
    quantiles: np.ndarray  # of M: k × 7
    root: np.ndarray  # R: k × k
    bumps: np.ndarray  # their centres on the scale of s: bumps × k

    @classmethod
    def about(cls, mode: Mode, log_density: Density) -> Self:
        """Each margin follows the density along the line on which the others are expected."""
        sd = np.linalg.norm(mode.root, axis=1, keepdims=True)
        lines = (mode.root @ mode.root.T / sd)[:, None] * _SCAN[:, None]
        heights = log_density(mode.centre + lines.reshape(-1, len(sd))).reshape(len(sd), -1)
        below, above = np.hsplit(heights - heights[:, _SCAN == 0], [len(_SCAN) // 2])
        # No rise on the way out, which would be another mode's. Nor a fall beyond all measure.
        falls = np.minimum.accumulate(below[:, ::-1], 1)[:, ::-1], np.minimum.accumulate(above, 1)
        excess = np.clip(np.hstack(falls), -2 * _SCAN**2, 0) + _SCAN**2 / 2
        fine, quantiles = np.linspace(_SCAN[0], _SCAN[-1], 500), []
        for own in excess:
            density = np.exp(np.minimum(np.interp(fine, _SCAN, own) - fine**2 / 2, 0))
            quantiles.append(
                np.interp(_SHARES, (density.cumsum() - density / 2) / density.sum(), fine)
            )
        return cls(mode.centre[:, None] + sd * quantiles, mode.root / sd, np.zeros((1, len(sd))))

    @property
    def width(self) -> float:
        return min(0.4 + 0.06 * len(self.root), 0.9)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        noise, kind = rng.standard_normal((count, len(self.root))), rng.random((count, 1))
        df, scale = (
            np.where(kind < _HEAVY, _HEAVY_DF, _DF),
            np.where(kind < _HEAVY, _HEAVY_SCALE, 1),
        )
        student = noise * scale * np.sqrt(df / rng.chisquare(df))
        bumped = rng.choice(self.bumps, count) + self.width * noise
        scores = self.root @ np.where(kind > 1 - _BUMPED, bumped, student).T
        lines = zip(scores, self.quantiles, strict=True)
        return np.column_stack([_piecewise(own, _SCORES, at)[0] for own, at in lines])

    def log_density(self, points: np.ndarray) -> np.ndarray:
        lines, size = zip(points.T, self.quantiles, strict=True), len(self.root)
        scores, slopes = np.swapaxes([_piecewise(own, at, _SCORES) for own, at in lines], 0, 1)
        round_ = np.linalg.inv(self.root) @ scores
        squares = (round_**2).sum(axis=0)
        heavy = _student(squares / _HEAVY_SCALE**2, size, _HEAVY_DF) - size * np.log(_HEAVY_SCALE)
        apart = self.bumps @ round_ - (self.bumps**2).sum(axis=1)[:, None] / 2 - squares / 2
        # Relative to the heavy term, which alone cannot underflow.
        bumps = np.exp(apart / self.width**2 - heavy - size * np.log(self.width)).mean(axis=0)
        whole = _HEAVY + _PLAIN * np.exp(_student(squares, size, _DF) - heavy) + _BUMPED * bumps
        return heavy + np.log(whole) + np.log(slopes).sum(axis=0) - np.linalg.slogdet(self.root)[1]

    def fitted(
        self, points: np.ndarray, weights: np.ndarray, time: float, rng: np.random.Generator
    ) -> Self:
        """Its shape moves towards theirs as far as their effective number warrants."""
        kept = weights > 1e-30 * weights.max()
        points, weights, size = points[kept], weights[kept] / weights.max(), len(self.root)
        if len(points) < 10 + 2 * size:
            return self
        short = rng.choice(len(points), _BUMPS, p=weights**2 / (weights**2).sum())
        while efficiency(weights) < 0.2:
            weights = weights**0.7
        effective = efficiency(weights) * len(weights) / time
        weights, trust = weights / weights.sum(), effective / (effective + _PRIOR_DRAWS * size**0.5)
        quantiles, scores = [], []
        for values, old in zip(points.T, self.quantiles, strict=True):
            order = np.argsort(values)
            new = np.interp(_SHARES, np.cumsum(weights[order]) - weights[order] / 2, values[order])
            quantiles.append(trust * new + (1 - trust) * (old + np.mean((new - old)[1:-1])))
            scores.append(_piecewise(values, quantiles[-1], _SCORES)[0])
        covariance = np.atleast_2d(np.cov(np.clip(scores, -5, 5), aweights=weights))
        covariance = trust * covariance + (1 - trust) * self.root @ self.root.T
        sd = np.sqrt(covariance.diagonal())
        root = np.linalg.cholesky(covariance / np.outer(sd, sd))
        bumps = np.linalg.solve(root, np.array(scores)[:, short]).T
        return type(self)(np.array(quantiles), root, bumps)


@dataclass(frozen=True)
class Proposal:
    parts: Sequence[_Copula]
    shares: np.ndarray

    @classmethod
    def about(cls, modes: Sequence[Mode], log_density: Density) -> Self:
        parts = [_Copula.about(mode, log_density) for mode in modes]
        return cls(parts, _raised(softmax([mode.log_mass for mode in modes])))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        if len(self.parts) == 1:
            return self.parts[0].draw(count, rng)
        each = np.array([part.draw(count, rng) for part in self.parts])
        return each[rng.choice(len(each), count, p=self.shares), np.arange(count)]

    def _by_part(self, points: np.ndarray) -> np.ndarray:
        return np.log(self.shares)[:, None] + [part.log_density(points) for part in self.parts]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """But for a constant."""
        return np.logaddexp.reduce(self._by_part(points))

    def fitted(
        self, points: np.ndarray, weights: np.ndarray, rng: np.random.Generator, time: float = 1.0
    ) -> Self:
        """To weighted points, whose autocorrelation time is ``time``.

        Each part takes those that are likelier to be its own than another's.
        """
        owner = np.zeros(len(points), dtype=int)
        if len(self.parts) > 1:
            owner = self._by_part(points).argmax(axis=0)
        masses = np.bincount(owner, weights, len(self.parts))
        parts = [
            part.fitted(points[owner == k], weights[owner == k], time, rng) if masses[k] else part
            for k, part in enumerate(self.parts)
        ]
        return type(self)(parts, _raised(masses / masses.sum()))

    def local_steps(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Normal steps from zero, spread like the greatest mode."""
        part = self.parts[int(self.shares.argmax())]
        sd = (part.quantiles[:, -2] - part.quantiles[:, 1]) / (_SCORES[-2] - _SCORES[1])
        return rng.standard_normal((count, len(sd))) @ part.root.T * sd


def _raised(shares: np.ndarray) -> np.ndarray:
    return (shares + _LEAST_SHARE) / (shares + _LEAST_SHARE).sum()
