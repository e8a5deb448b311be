"""An independence Metropolis sampler (Tierney 1994), for a few scalars and some whitened effects.

Its proposals do not depend on the chain's state, so all are evaluated together, with no
gradient. The proposal q is fixed before the chains start, and has heavier tails than the posterior
p. With w = p / q, a chain at x moves to the proposal x′ with probability min(1, w(x′) / w(x)).

For the k scalars, with M_j the broken line through seven quantiles of scalar j, and R R′ their
correlation::

    s ~ 0.75 Student(12 df, k dimensions) + 0.25 mean of N(bump, width² I)
    x_j = M_j((R s)_j)          log q(x) = log q(s) − Σ log M_j′ + constant

The m whitened effects are a + x B + S t, where t holds m independent Student values.

q is fitted by importance sampling: propose, weigh by w, and take M, R, the bumps, a, B and S from
the weighted draws. That is repeated until the efficiency, (mean w)² / mean w², is high enough. The
chains are then thinned so that few kept draws repeat.

Points are proposals × (k + m), and densities and weights have one value for each proposal.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtr, poch, stdtrit

from bayes_sae.bayes.algebra import Draws
from bayes_sae.bayes.inference.unconstrained import Approximation

MOST_DIMENSIONS = 16
MOST_WHITENED = 200  # further coordinates, which are already near to standard normal
_MOST_REFITTED = 100  # of them, since the curvature costs their number squared
_WHITENED_DF = 25
_DF = 12
_SHARES = ndtr(np.array([-2.1, -1.3, -0.6, 0, 0.6, 1.3, 2.1]))
_SCORES = stdtrit(_DF, _SHARES)
_BUMPS, _BUMPED = 60, 0.25  # how many, and their share of the proposals
_WARM_UP = 50  # proposals, after which a chain has forgotten its start
_REPEATED = 0.15  # at most this share of the kept draws should repeat the one before


def _piecewise(x: np.ndarray, at: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The line through the points, continued past both ends, and its slope."""
    piece = np.clip(at.searchsorted(x) - 1, 0, len(at) - 2)
    slope = (np.diff(values) / np.diff(at))[piece]
    return values[piece] + slope * (x - at[piece]), slope


@dataclass(frozen=True)
class _Proposal:
    """A Student copula whose margins pass through given quantiles, with small normal bumps.

    The bumps lie where an earlier proposal fell short, as along the ridge that two variances of a
    known sum make.
    """

    quantiles: np.ndarray  # of M: k × 7
    root: np.ndarray  # R: k × k
    bumps: np.ndarray  # their centres on the scale of s: bumps × k

    @classmethod
    def normal(cls, root: np.ndarray) -> Self:
        sd = np.linalg.norm(root, axis=1, keepdims=True)
        return cls(sd * _SCORES, root / sd, np.zeros((1, len(root))))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Points by the row, and their log-density."""
        size = len(self.root)
        noise, width = rng.standard_normal((count, size)), min(0.4 + 0.06 * size, 0.9)
        plain = noise * np.sqrt(_DF / rng.chisquare(_DF, (count, 1)))
        bumped = rng.choice(self.bumps, count) + width * noise
        round_ = np.where(rng.random((count, 1)) < _BUMPED, bumped, plain)
        squares = (round_**2).sum(axis=1)
        student = (1 + squares / _DF) ** (-(_DF + size) / 2)
        student *= poch(_DF / 2, size / 2) * (_DF / 2) ** (-size / 2)
        apart = squares[:, None] - 2 * round_ @ self.bumps.T + (self.bumps**2).sum(axis=1)
        bumps = np.exp(-apart / (2 * width**2)).mean(axis=1) / width**size
        scores = zip(self.root @ round_.T, self.quantiles, strict=True)
        points, slopes = np.transpose([_piecewise(s, _SCORES, q) for s, q in scores], (1, 2, 0))
        return points, np.log((1 - _BUMPED) * student + _BUMPED * bumps) - np.log(slopes).sum(
            axis=1
        )

    @classmethod
    def fitted(cls, points: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> Self:
        """To importance draws, whose weights are tempered until they rest on enough of them."""
        points, weights = points[weights > 0], weights[weights > 0]
        short = rng.choice(len(points), _BUMPS, p=weights**2 / (weights**2).sum())
        while _efficiency(weights) < 0.2:
            weights = weights**0.7
        weights, quantiles, scores = weights / weights.sum(), [], []
        for values in points.T:
            order = np.argsort(values)
            below = np.cumsum(weights[order]) - weights[order] / 2
            quantiles.append(np.interp(_SHARES, below, values[order]))
            scores.append(_piecewise(values, quantiles[-1], _SCORES)[0])
        covariance = np.atleast_2d(np.cov(np.clip(scores, -5, 5), aweights=weights))
        sd = np.sqrt(covariance.diagonal())
        root = np.linalg.cholesky(covariance / np.outer(sd, sd))
        return cls(np.array(quantiles), root, np.linalg.solve(root, np.array(scores)[:, short]).T)


@dataclass(frozen=True)
class _Joint:
    """The scalars' proposal, and Student errors about a regression on them for the rest."""

    scalars: _Proposal
    line: np.ndarray  # a above B: (1 + k) × m
    root: np.ndarray  # S: m × m

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        points, density = self.scalars.draw(count, rng)
        if not len(self.root):
            return points, density
        noise = rng.standard_t(_WHITENED_DF, (count, len(self.root)))
        density -= np.log1p(noise**2 / _WHITENED_DF).sum(axis=1) * (_WHITENED_DF + 1) / 2
        rest = self.line[0] + points @ self.line[1:] + noise @ self.root.T
        return np.hstack([points, rest]), density

    def fitted(self, points: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> Self:
        few = len(self.line) - 1
        scalars = _Proposal.fitted(points[:, :few], weights, rng)
        if not len(self.root):
            return replace(self, scalars=scalars)
        while _efficiency(weights) < 0.1:
            weights = weights**0.7
        mean, covariance = np.average(points, 0, weights), np.cov(points.T, aweights=weights)
        return self.about(
            scalars, mean, covariance, 3 / np.sqrt(_efficiency(weights) * len(weights))
        )

    @classmethod
    def about(
        cls, scalars: _Proposal, mean: np.ndarray, covariance: np.ndarray, chance: float = 0.0
    ) -> Self:
        """Correlations within ``chance`` are left out, as each that is noise costs efficiency."""
        few = len(scalars.root)
        slopes = np.linalg.solve(covariance[:few, :few], covariance[:few, few:])
        left = covariance[few:, few:] - covariance[few:, :few] @ slopes
        sd = np.sqrt(left.diagonal())
        sizes, axes = np.linalg.eigh(left * (np.abs(left) > min(chance, 0.9) * np.outer(sd, sd)))
        root = axes * np.sqrt(np.maximum(sizes, 0.01 * sd.min() ** 2)) @ axes.T
        line = np.vstack([mean[few:] - mean[:few] @ slopes, slopes])
        return cls(scalars, line, root * np.sqrt(1 - 1.5 / _WHITENED_DF))

    @classmethod
    def at_mode(
        cls, log_density: Callable[[np.ndarray], np.ndarray], root: np.ndarray, few: int
    ) -> Self:
        mode = Approximation(np.zeros(len(root)), root)
        mode.approximate(lambda positions: log_density(mode.centre + positions @ mode.root.T), 8)
        covariance = mode.root @ mode.root.T
        scalars = _Proposal.normal(np.linalg.cholesky(covariance[:few, :few]))
        scalars = replace(scalars, quantiles=scalars.quantiles + mode.centre[:few, None])
        return cls.about(scalars, mode.centre, covariance)


def _efficiency(weights: np.ndarray) -> float:
    return weights.mean() ** 2 / np.mean(weights**2)


def _acceptance(weights: np.ndarray) -> float:
    """The share of proposals that a chain would accept."""
    count = len(weights)
    return np.sort(weights) @ (2 * np.arange(count)[::-1] + 1) / weights.sum() / count


def _walk(weights: np.ndarray, rng: np.random.Generator) -> list[int]:
    """Which proposal a chain holds after each, if it starts at the first."""
    values, held, path = weights.tolist(), 0, []
    for step, chance in enumerate(rng.random(len(values)).tolist()):
        held = step if chance * values[held] < values[step] else held
        path.append(held)
    return path


def sample(
    log_densities: Callable[[np.ndarray], np.ndarray],
    root: np.ndarray,
    draws: int,
    chains: int,
    rng: np.random.Generator,
    costly: bool = False,
    whitened: int = 0,
) -> tuple[np.ndarray, Draws] | None:
    """Positions by the row, and statistics by chain and draw; or None if no proposal fits.

    ``root`` maps positions to the parameters' own axes, along which their skewness lies. Where
    the density is ``costly``, fewer proposals are made, and more of the draws repeat. So many
    ``whitened`` coordinates follow those of the scalars.
    """
    size, to_position = len(root), block_diag(np.linalg.inv(root).T, np.eye(whitened))
    proposal = _Joint(_Proposal.normal(root), np.zeros((1 + size, whitened)), np.eye(whitened))

    def propose(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        points, proposed = proposal.draw(count, rng)
        density = log_densities(points @ to_position)
        return points, density, np.exp(density - proposed - (density - proposed).max())

    trial, repeated = (100 * size, 2 * _REPEATED) if costly else (max(600, 150 * size), _REPEATED)
    trial += 40 * whitened
    points, _, weights = propose(trial)
    if 0 < whitened <= _MOST_REFITTED and _efficiency(weights) < 0.1:
        # The approximation that whitened them was too rough.
        start = np.linalg.inv(to_position).T
        proposal = _Joint.at_mode(lambda own: log_densities(own @ to_position), start, size)
        points, _, weights = propose(trial)
    for attempt in range(5 if whitened else 8):
        if (weights > 0).mean() < 0.2 or (whitened and attempt > 1 and _efficiency(weights) < 0.05):
            return None
        proposal = proposal.fitted(points, weights, rng)
        points, _, weights = propose(trial)
        if _efficiency(weights) < (0.25 if attempt else 0.5):
            continue
        # A kept draw repeats with probability (1 − acceptance)^thin.
        needed = np.log(repeated) / np.log1p(-_acceptance(weights)) + 1
        thin = int(np.clip(needed, 1 if costly else 2, 8))
        points, density, weights = propose(chains * (_WARM_UP + draws * thin))
        # A few great weights would hold a chain for long. They are where the next fit must go.
        longest = weights.max() / weights.mean() / thin
        allowed = 25 + (0.1 if costly else 0.02) * chains * draws
        if _efficiency(weights) * thin > 0.6 and longest**2 < allowed:
            break
    else:
        return None
    steps = np.arange(len(weights)).reshape(chains, -1)
    paths = np.array([own[_walk(weights[own], rng)] for own in steps])
    kept = paths[:, _WARM_UP + thin - 1 :: thin]
    accepted = (paths == steps)[:, _WARM_UP:].reshape(chains, draws, thin).mean(axis=2)
    return points[kept.ravel()] @ to_position, {
        "diverging": np.zeros(kept.shape, dtype=bool),
        # As a Hamiltonian sampler would have it, with a fresh momentum.
        "energy": rng.chisquare(size + whitened, kept.shape) / 2 - density[kept],
        "tree_depth": np.zeros(kept.shape, dtype=int),
        "n_steps": np.full(kept.shape, thin),
        "step_size": np.zeros(kept.shape),
        "acceptance_rate": accepted,
        "lp": density[kept],
    }
