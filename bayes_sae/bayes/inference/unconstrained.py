"""Scalars as one unconstrained vector, and the normal approximation to their posterior."""

from collections.abc import Callable, Sequence

import numpy as np

from bayes_sae.bayes.algebra import NUMPY, Algebra, Tensor, Values, dot
from bayes_sae.bayes.priors.scalars import Scalar
from bayes_sae.errors import InputError

_STEP = 1e-2  # of finite differences, in units of the latest approximation
_LINE = 2.0 ** np.arange(1, -11, -1)  # multiples of Newton's step that are tried together


class Approximation:
    """Unconstrained values are ``centre + root @ position``."""

    def __init__(self, centre: np.ndarray, root: np.ndarray) -> None:
        self.centre, self.root = centre, root

    def __len__(self) -> int:
        return len(self.centre)

    def approximate(self, log_density: Callable[[np.ndarray], np.ndarray], steps: int = 40) -> None:
        """Move to the mode by Newton's method, and scale by the curvature there.

        ``log_density`` takes positions by the row, so all differences are taken in one call.
        """
        size = len(self)
        first, second = np.triu_indices(size, 1)
        axes = _STEP * np.eye(size)
        stencil = np.vstack([np.zeros(size), axes, -axes, axes[first] + axes[second]])
        for attempt in range(steps):
            here, up, down, both = np.split(log_density(stencil), np.cumsum([1, size, size]))
            if not attempt and not np.isfinite(here):
                raise InputError(
                    "The posterior density is zero where the data point. Check your priors."
                )
            if not np.isfinite(np.r_[up, down, both]).all():
                return
            curvature = np.diag(2 * here - up - down)
            curvature[first, second] = curvature[second, first] = (
                up[first] + up[second] - both - here
            )
            strengths, directions = np.linalg.eigh(curvature / _STEP**2)
            # Where the density is flat or convex, widen by degrees.
            whiten = directions / np.sqrt(np.maximum(np.abs(strengths), 0.1))
            slope = (up - down) / (2 * _STEP) @ whiten
            self.root = self.root @ whiten
            if slope @ slope < 0.01 and strengths.min() > 0.1:
                return
            gains = log_density(_LINE[:, None] * slope) - here
            if gains.max() > 0:
                self.centre = self.centre + self.root @ slope * _LINE[gains.argmax()]
            elif attempt > 3:
                return


class Unconstrained(Approximation):
    def __init__(self, scalars: Sequence[Scalar]) -> None:
        self.scalars, self._ranges = scalars, [_bounded(scalar) for scalar in scalars]
        starts = [_unconstrained(s, *ends) for s, ends in zip(scalars, self._ranges, strict=True)]
        centre, steps = (np.hstack(part) for part in zip(*starts, strict=True))
        super().__init__(centre, np.diag(steps))
        ends = np.cumsum([np.size(scalar.start) for scalar in scalars]).tolist()
        self._at = [
            slice(end - np.size(s.start), end) if np.ndim(s.start) else end - 1
            for s, end in zip(scalars, ends, strict=True)
        ]

    def values(self, xp: Algebra, position: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """Each scalar's value, and the log of the Jacobian."""
        free, values = xp.data(self.centre) + dot(xp.data(self.root), position), {}
        jacobian = xp.data(0.0)
        for scalar, (lower, upper), at in zip(self.scalars, self._ranges, self._at, strict=True):
            value = slope = free[..., at]
            if lower is not None and upper is not None:
                slope = slope - 2 * xp.log1p(xp.exp(value))
                value = xp.data(lower) + xp.data(upper - lower) / (1 + xp.exp(-value))
            elif lower is not None:
                value = xp.data(lower) + xp.exp(value)
            elif upper is not None:
                value = xp.data(upper) - xp.exp(value)
            if value is not slope:
                jacobian = jacobian + (slope.sum(axis=-1) if isinstance(at, slice) else slope)
            values[scalar.name] = value
        return values, jacobian

    def log_prior(self, xp: Algebra, position: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        values, density = self.values(xp, position)
        for scalar in self.scalars:
            density = density + scalar.prior.log_density(xp, values[scalar.name])
        return values, density

    def at_centre(self) -> Values:
        return {k: v[0] for k, v in self.values(NUMPY, np.zeros((1, len(self))))[0].items()}


def _bounded(scalar: Scalar) -> tuple[np.ndarray | None, np.ndarray | None]:
    lower, upper = (np.asarray(end) if np.isfinite(end).all() else None for end in scalar.range())
    return lower, upper


def _unconstrained(
    scalar: Scalar, lower: np.ndarray | None, upper: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The start and its step. A start outside a user's prior moves to just inside it."""
    start, step = np.broadcast_arrays(scalar.start, scalar.step)
    if lower is not None and upper is not None:
        least = np.minimum(step / 2, (upper - lower) / 20)
        above, below = (np.where(gap > 0, gap, least) for gap in (start - lower, upper - start))
        return np.log(above / below), np.full(start.shape, 0.5)
    if lower is None and upper is None:
        return start, step
    gap = start - lower if upper is None else upper - start
    return np.log(np.where(gap > 0, gap, step)), np.full(start.shape, 0.5)
