"""Scalars as one vector that may take any value: a point."""

from collections.abc import Sequence

import numpy as np

from bayes_sae.bayes.algebra import Algebra, Tensor
from bayes_sae.bayes.priors.scalars import Scalar

_REACH = 30.0  # on a log or logit scale. Further from the start, rounding could pass for a mode.


class Unconstrained:
    """A scalar with one end goes by the log of its distance from that; with two, by a logit."""

    def __init__(self, scalars: Sequence[Scalar]) -> None:
        self.scalars, self._ranges = scalars, {s.name: _bounded(s) for s in scalars}
        ends = np.cumsum([np.size(scalar.start) for scalar in scalars]).tolist()
        self.axes = {
            s.name: slice(end - np.size(s.start), end) if np.ndim(s.start) else end - 1
            for s, end in zip(scalars, ends, strict=True)
        }
        self.start = np.hstack([self.free(scalar, scalar.start) for scalar in scalars])
        self.steps, self._reach = np.full((2, len(self.start)), [[0.5], [_REACH]])
        for scalar in (s for s in scalars if all(end is None for end in self._ranges[s.name])):
            self.steps[self.axes[scalar.name]] = scalar.step
            self._reach[self.axes[scalar.name]] = np.inf

    def __len__(self) -> int:
        return len(self.start)

    def free(self, scalar: Scalar, value: np.ndarray | float) -> np.ndarray:
        """A value outside a user's prior moves to just inside it."""
        (lower, upper), step = self._ranges[scalar.name], scalar.step
        if lower is not None and upper is not None:
            least = np.minimum(step / 2, (upper - lower) / 20)
            above, below = (np.where(gap > 0, gap, least) for gap in (value - lower, upper - value))
            return np.log(above / below)
        if (end := upper if lower is None else lower) is None:
            return np.asarray(value, dtype=float)
        gap = end - value if lower is None else value - end
        return np.log(np.where(gap > 0, gap, step))

    def log_prior(self, xp: Algebra, points: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """Each scalar's value, and the points' prior density."""
        values, density = {}, np.zeros(())
        if not xp.symbolic:
            density = np.where((abs(points - self.start) > self._reach).any(axis=-1), -np.inf, 0)
        for scalar in self.scalars:
            (lower, upper), at = self._ranges[scalar.name], self.axes[scalar.name]
            value = slope = points[..., at]
            if lower is not None and upper is not None:
                slope = slope - 2 * xp.log1p(xp.exp(value))
                value = lower + (upper - lower) / (1 + xp.exp(-value))
            elif lower is not None:
                value = lower + xp.exp(value)
            elif upper is not None:
                value = upper - xp.exp(value)
            if value is not slope:
                density = density + (slope.sum(axis=-1) if isinstance(at, slice) else slope)
            values[scalar.name] = value.copy()
            density = density + scalar.prior.log_density(xp, value)
        return values, density


def _bounded(scalar: Scalar) -> tuple[np.ndarray | None, np.ndarray | None]:
    lower, upper = (np.asarray(end) if np.isfinite(end).all() else None for end in scalar.range())
    return lower, upper
