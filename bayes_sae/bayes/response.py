"""The response on the model's scale, as columns that a Box-Cox power combines."""

from typing import Any

import numpy as np

from bayes_sae.baselines.reml import MixedFit, fit_mixed
from bayes_sae.bayes.distributions import log_density
from bayes_sae.data.moments import Layout
from bayes_sae.errors import InputError
from bayes_sae.transforms import POWER_RANGE, Transform

# Powers this far below the best in log posterior density hold no mass worth sampling.
_NEGLIGIBLE = 25.0


class Response:
    """z = columns @ mix(power).

    With a fixed transform there is one column. With an estimated power, z is a Chebyshev series
    in the power, exact to rounding over the powers that the data allow. So the likelihood's
    sums are taken once, and a gradient still costs nothing per unit.
    """

    def __init__(
        self, transform: Transform, y: np.ndarray, layout: Layout, prior: Any, between: int
    ) -> None:
        self.estimated = transform.estimates_power
        self.data: dict[str, Any] = {}
        if not self.estimated:
            self.z = transform.forward(y)
            self.columns = self.z[:, None]
        else:
            layout.identified(transform.at(0.0).forward(y), between)
            low, self.power, high = _plausible_powers(transform, y, layout, prior)
            self.z = transform.at(self.power).forward(y)
            reach = (high - low) / 2 * np.abs(transform.at(0.0).forward(y)).max()
            order = np.arange(int(1.5 * reach) + 10)
            angles = np.pi * (order + 0.5) / len(order)
            at_nodes = transform.at(
                (low + (high - low) * (1 + np.cos(angles)) / 2)[:, None]
            ).forward(y)
            self.columns = (
                at_nodes.T @ np.cos(np.outer(angles, order)) * np.where(order, 2, 1) / len(order)
            )
            self.data = {"power_low": low, "power_width": high - low, "order": order.astype(float)}
            self.start = (np.clip((self.power - low) / (high - low), 0.05, 0.95), 0.04)
        self.rough: MixedFit = fit_mixed(layout, layout.identified(self.z, between))

    def mix(self, xp: Any, d: Any, free: dict[str, Any]) -> Any:
        if not self.estimated:
            return xp.ones_like(free["sigma_unit"])[..., None]
        return xp.cos(xp.arccos(2 * free["power_position"] - 1)[..., None] * d.order)

    def power_at(self, d: Any, free: dict[str, Any]) -> Any:
        return d.power_low + d.power_width * free["power_position"]


def _plausible_powers(
    transform: Transform, y: np.ndarray, layout: Layout, prior: Any
) -> tuple[float, ...]:
    """The lowest, the best and the highest power, found by narrowing a grid."""
    low, high = POWER_RANGE
    if prior is not None:
        grid = np.linspace(low, high, 3001)
        allowed = grid[np.isfinite(log_density(prior, grid))]
        if len(allowed) < 2:
            raise InputError("The prior of 'power' must allow values between -1 and 2.")
        low, high = allowed[0], allowed[-1]
    for _ in range(6):
        grid = np.linspace(low, high, 13)
        # With y scaled by its geometric mean the Jacobian is one at every power.
        height = np.array(
            [
                -fit_mixed(layout, layout.moments(transform.at(p).forward(y))).deviance / 2
                for p in grid
            ]
        )
        height += 0 if prior is None else log_density(prior, grid)
        kept = np.flatnonzero(height > np.nanmax(height) - _NEGLIGIBLE)
        low, high = grid[max(kept[0] - 1, 0)], grid[min(kept[-1] + 1, 12)]
        if len(kept) > 4:
            break
    return float(low), float(grid[np.nanargmax(height)]), float(high)
