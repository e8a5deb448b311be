"""An estimated Box-Cox power, at no cost per unit. The shift of a log is treated alike.

Over the powers that the data allow, the transformed response is a Chebyshev series in the power,
exact to rounding. So the likelihood's sums are taken once, of the series' coefficients.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pymc as pm

from bayes_sae.bayes.algebra import NUMPY, Algebra, Tensor
from bayes_sae.bayes.priors.base import Given, Own
from bayes_sae.bayes.priors.scalars import Scalar
from bayes_sae.data.matrix.sufficient_statistics import Layout
from bayes_sae.mixed.reml import fit_mixed
from bayes_sae.transforms.base import Transform

# Powers this far below the best in log posterior density hold no mass worth sampling.
_NEGLIGIBLE = 25.0


@cache
def _uniform(name: str, low: float, high: float) -> Scalar:
    return Scalar(name, Own(pm.Uniform.dist(low, high)), 0.5, low, high, units=0)


def scalar_of(transform: Transform) -> Scalar:
    """The parameter that it leaves to estimate, with its default prior."""
    return _uniform(transform.estimated, *transform.bounds)


class PowerSeries:
    def __init__(self, transform: Transform, y: np.ndarray, layout: Layout, given: Given) -> None:
        self.name = transform.estimated
        self.scalar = scalar_of(transform).settled(given, 1.0)
        # A saved prior cannot be evaluated, and a saved fit has no more need of it.
        known = self.scalar if isinstance(self.scalar.prior, Own) else scalar_of(transform)
        self.low, self.best, self.high = _plausible(transform, y, layout, known)
        transform.require_inside(self.best)
        reach = transform.variation(y, self.high - self.low)
        self.order = np.arange(int(1.5 * reach) + 10)
        angles = np.pi * (self.order + 0.5) / len(self.order)
        nodes = self.low + (self.high - self.low) * (1 + np.cos(angles)) / 2
        self.columns = transform.at(nodes[:, None]).forward(y).T @ (
            np.cos(np.outer(angles, self.order)) * np.where(self.order, 2, 1) / len(angles)
        )

    @property
    def narrowed(self) -> Scalar:
        low, high, prior = self.low, self.high, self.scalar.prior
        prior = replace(prior, lower=low, upper=high) if isinstance(prior, Own) else prior
        return replace(self.scalar, prior=prior, start=self.best, lower=low, upper=high)

    def mix(self, xp: Algebra, power: Tensor) -> Tensor:
        share = (power - self.low) / (self.high - self.low)
        return xp.cos(xp.arccos(2 * share - 1)[..., None] * self.order)


def _plausible(
    transform: Transform, y: np.ndarray, layout: Layout, power: Scalar
) -> tuple[float, float, float]:
    """The lowest, the best and the highest power, found by narrowing a grid."""
    low, high = power.range()
    for _ in range(6):
        grid = np.linspace(low, high, 13)
        # With y scaled by its geometric mean the Jacobian is one at every power.
        fits = (fit_mixed(layout, layout.moments(transform.at(p).forward(y))) for p in grid)
        height = power.prior.log_density(NUMPY, grid) - [fit.deviance / 2 for fit in fits]
        height[height == np.inf] = np.nan
        kept = np.flatnonzero(height > np.nanmax(height) - _NEGLIGIBLE)
        low, high = grid[max(kept[0] - 1, 0)], grid[min(kept[-1] + 1, 12)]
        if len(kept) > 4:
            break
    return float(low), float(grid[np.nanargmax(height)]), float(high)
