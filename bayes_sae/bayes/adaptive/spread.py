"""The spread of learned errors: a factor of each unit's variance, fixed before the graph.

The log of the sd is a ridge regression of the residuals' size on the fitted value and the terms,
plus a shrunken part for each domain. Nothing goes beyond the bulk of the sample.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_sae.arrays.cells import Cells
from bayes_sae.bayes.adaptive.rough_fit import RoughFit, Working, combined

_HELD_WITHIN = (0.02, 0.98)  # of the sample
_PRIOR_SDS = np.array([0.003, 0.01, 0.02, 0.04, 0.08, 0.16])  # of the change per sd of an input
_FITTED = 3.0  # times that, for the fitted value
_MOST_RATIO = 6.0  # of a residual's size to the expected one, so that no outlier sets the spread


@dataclass(frozen=True)
class LearnedSpread:
    beta: np.ndarray  # gives the fitted value
    knots: np.ndarray
    ends: np.ndarray  # 2 × inputs
    coef: np.ndarray  # of the inputs, after a constant
    limits: np.ndarray  # of the regression's log sd
    by_domain: np.ndarray

    @classmethod
    def of(
        cls,
        working: Working,
        fit: RoughFit,
        sample: Cells,
        area: np.ndarray,
        log_size: np.ndarray | None,
    ) -> Self:
        """A trend in ``log_size`` is left to the drift, which carries it below the cut-off."""
        cells = sample.take(working.rows)
        size = np.abs(fit.residual) * np.sqrt(working.weight / (1 - fit.leverage).clip(0.05))
        knots = np.quantile(cells.x @ fit.beta, [1 / 3, 2 / 3])
        size, inputs = size / size.mean(), _inputs(cells, fit.beta, knots)
        ends = np.quantile(inputs, _HELD_WITHIN, axis=0)
        inputs = inputs.clip(*ends)
        centre, sd = inputs.mean(axis=0), inputs.std(axis=0)
        varies = sd > 1e-9 * np.abs(inputs).max(axis=0)
        per_input = (
            varies * np.r_[np.full(3, _FITTED), np.ones(len(sd) - 3)] / np.where(varies, sd, 1)
        )
        free = np.ones((len(size), 1))
        if log_size is not None:
            free = np.column_stack([free, log_size[working.rows]])
        basis = np.linalg.qr(free)[0]
        scaled = (inputs - centre) * per_input
        left, singular, right = np.linalg.svd(scaled - basis @ (basis.T @ scaled), False)
        log_sd = np.zeros(len(size))
        # Fisher scoring of a gamma regression, with the ridge that the data make likeliest.
        for _ in range(6):
            ratio = np.minimum(size * np.exp(-log_sd), _MOST_RATIO)
            target, noise = log_sd + ratio - 1, ratio.var()
            along, variance = left.T @ target, np.outer(_PRIOR_SDS, singular) ** 2 + noise
            best = np.argmin((np.log(variance) + along**2 / variance).sum(axis=1))
            coef = right.T @ (along * singular * _PRIOR_SDS[best] ** 2 / variance[best])
            log_sd = scaled @ coef + basis @ (basis.T @ (target - scaled @ coef))
        count, sums = (
            np.bincount(area[cells.domain], own, area.max() + 1) for own in (None, ratio - 1)
        )
        seen = count > 0
        between = max((sums[seen] ** 2 / count[seen] - noise).sum() / count.sum(), 0)
        by_area = np.log1p(sums * between / (count * between + noise))
        coef, limits = coef * per_input, np.quantile(scaled @ coef, _HELD_WITHIN)
        return cls(fit.beta, knots, ends, np.r_[-centre @ coef, coef], limits, by_area[area])

    def applied(self, cells: Cells) -> Cells:
        inputs = _inputs(cells, self.beta, self.knots).clip(*self.ends)
        log_sd = self.coef[0] + combined(inputs, self.coef[1:])
        log_sd = log_sd.clip(*self.limits) + self.by_domain[cells.domain]
        return replace(cells, variance=cells.or_ones("variance") * np.exp(2 * log_sd))


def _inputs(cells: Cells, beta: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The fitted value, how far it lies below one knot and above another, and the terms."""
    fitted = combined(cells.x, beta)
    bends = np.minimum(fitted - knots[0], 0), np.maximum(fitted - knots[1], 0)
    return np.column_stack([fitted, *bends, cells.x])
