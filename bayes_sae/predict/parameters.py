"""Draws of a model's parameters, in the one shape that the engine takes."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from bayes_sae.cells import Cells
from bayes_sae.transforms import Transform


def _by_draw(by_domain: bool = False) -> Any:
    return field(default=None, metadata={"by_domain": by_domain})


class _Draws:
    """Arrays with one row per draw, some with one column per domain."""

    def take(self, draws: Any, domains: np.ndarray | None = None) -> Self:
        # The engine's inner loop calls this, so it bypasses the dataclass's constructor.
        taken, fields = object.__new__(type(self)), self.__dataclass_fields__  # type: ignore[attr-defined]
        for name, value in vars(self).items():
            if value is not None and (kind := fields[name].metadata):
                value = (
                    value[draws][:, domains]
                    if domains is not None and kind["by_domain"]
                    else value[draws]
                )
            taken.__dict__[name] = value
        return taken


@dataclass(frozen=True)
class Parameters(_Draws):
    """Draws from a posterior, a bootstrap or an empirical best predictor.

    A parameter with one value per draw is a column, so that it broadcasts over units.
    """

    transform: Transform
    family: str = "normal"
    beta: np.ndarray = _by_draw()
    effect: np.ndarray = _by_draw(by_domain=True)
    sigma: np.ndarray = _by_draw()
    power: np.ndarray | None = _by_draw()
    # What is left of the effect's variance, for closed-form expectations.
    effect_variance: np.ndarray = _by_draw(by_domain=True)
    # Drift: a curve through the knots, a slope per domain, and the growth of the error sd.
    knots: np.ndarray | None = None
    size_origin: tuple[float, float] = (0.0, 1.0)
    curve: np.ndarray = _by_draw()
    slope: np.ndarray = _by_draw(by_domain=True)
    kappa: np.ndarray = _by_draw()
    # Informative sampling: log w = log_k + x'weight_beta + tilt·z + N(0, weight_sd²).
    # log_k is NaN where a domain's units follow the population density.
    tilt: np.ndarray | None = _by_draw()
    weight_beta: np.ndarray = _by_draw()
    weight_sd: np.ndarray = _by_draw()
    log_k: np.ndarray | None = _by_draw(by_domain=True)
    # Zero for a domain that was taken whole, whose sample is not tilted, and otherwise one.
    selected: np.ndarray = _by_draw(by_domain=True)
    # The fitted tilt·σ², where ``beta`` does not already hold what it takes off the sample's mean.
    selection_shift: np.ndarray | None = _by_draw()
    # With domain means alone: what the sample's selection adds to the total of the rest.
    complement_total: np.ndarray | None = _by_draw(by_domain=True)
    # The log-odds that a value is not zero.
    positive_beta: np.ndarray | None = _by_draw()
    positive_effect: np.ndarray = _by_draw(by_domain=True)

    def __len__(self) -> int:
        return len(self.beta)

    @property
    def scale(self) -> Transform:
        return self.transform.at(self.power)

    def moments(self, cells: Cells, domain: np.ndarray) -> tuple[np.ndarray, Any]:
        """Mean and sd on the model's scale, as draws × units, under the sample's model.

        ``domain`` is the units' domain index, of length one if they share it.
        """
        mean = self.beta @ cells.x.T
        mean += self.effect[:, domain]
        if cells.exposure is not None:
            mean += np.log(cells.exposure)
        if self.selection_shift is not None:
            mean -= self.selection_shift * self.selected[:, domain] * cells.or_ones("variance")
        sd = self.sigma
        if cells.variance is not None:
            sd = sd * np.sqrt(cells.variance)
        if self.knots is not None:
            t = (cells.or_ones("log_size") - self.size_origin[0]) / self.size_origin[1]
            left, share = between_knots(t, self.knots)
            mean += self.curve[:, left] * (1 - share) + self.curve[:, left + 1] * share
            mean += self.slope[:, domain] * t
            sd = sd * np.exp(self.kappa * spread_position(t))
        return mean, sd

    def population_moments(self, cells: Cells, domain: np.ndarray) -> tuple[np.ndarray, Any]:
        """The same under the population's model, which informative sampling shifts."""
        mean, sd = self.moments(cells, domain)
        if self.tilt is not None:
            mean += self.tilt * self.selected[:, domain] * sd**2
        return mean, sd

    def log_odds_positive(self, cells: Cells, domain: np.ndarray) -> np.ndarray:
        assert self.positive_beta is not None
        return self.positive_beta @ cells.x.T + self.positive_effect[:, domain]


def between_knots(t: np.ndarray, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The knot to the left of each position, and the share of the way to the next."""
    left = np.clip(np.searchsorted(knots, t, side="right") - 1, 0, len(knots) - 2)
    return left, (t - knots[left]) / (knots[left + 1] - knots[left])


def spread_position(t: np.ndarray) -> np.ndarray:
    """Where a unit's error sd is read: it levels off 2 sds below the cut-off, lest it explode."""
    return np.where(t < 0, 2 * np.tanh(t / 2), t)


@dataclass(frozen=True)
class Departure(_Draws):
    """Draws of how excluded units differ from the model. An absent array changes nothing."""

    ratio: np.ndarray | None = _by_draw()
    shift: np.ndarray | None = _by_draw()
    scale: np.ndarray | None = _by_draw()
    slope_shift: np.ndarray | None = _by_draw()
    domain_shift: np.ndarray | None = _by_draw(by_domain=True)

    def moved(self, mean: np.ndarray, x: np.ndarray, domain: np.ndarray) -> np.ndarray:
        if self.shift is not None:
            mean = mean + self.shift
        if self.slope_shift is not None:
            mean = mean + self.slope_shift @ x.T
        if self.domain_shift is not None:
            mean = mean + self.domain_shift[:, domain]
        return mean

    def scaled(self, sd: Any) -> Any:
        return sd if self.scale is None else sd * self.scale
