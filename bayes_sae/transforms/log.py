"""The log, with a shift that is fixed or estimated."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import comb
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import Chebyshev
from scipy.special import ndtr

from bayes_sae.errors import InputError
from bayes_sae.transforms.base import Transform, unshifted

# An estimated shift goes by the log of the gap that it leaves below the smallest sampled value.
LOG_GAP = "log_gap"


@dataclass(frozen=True)
class Log(Transform):
    """Model log(y + shift).

    Parameters
    ----------
    shift : float or "estimate"
        Added to the response so that every value is positive. An estimated one makes the errors as
        nearly normal as it can, and its uncertainty is part of the result's.

    See Also
    --------
    Sqrt, BoxCox, Asinh : The other transforms.
    compare_fits : Choose among transforms.

    Examples
    --------
    >>> bs.NestedError("income ~ age", transform=bs.Log(shift=3600)).transform
    Log(shift=3600.0)
    """

    has_expected = has_expected_shortfall = True
    estimable, bounds = "shift", (-12.0, 5.0)

    shift: Any = 0.0

    def forward(self, y: Any, xp: Any = np) -> Any:
        return xp.log(y + self.shift)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        return unshifted(np.exp(z, out=z), self.shift)

    def log_jacobian(self, y: np.ndarray) -> np.ndarray:
        return -np.log(y + self.shift)

    @property
    def floor(self) -> Any:
        return -np.inf if self.estimated else -self.shift

    def expected(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return np.exp(mean + sd**2 / 2) - self.shift

    def expected_shortfall(self, line: Any, order: int, mean: np.ndarray, sd: np.ndarray) -> Any:
        # Expand (line + shift − exp z)^order; each power of a log-normal has a known partial mean.
        below = (self.threshold(line) - mean) / sd
        return sum(
            comb(order, k)
            * (-1) ** k
            * (line + self.shift) ** (order - k)
            * np.exp(k * mean + (k * sd) ** 2 / 2)
            * ndtr(below - k * sd)
            for k in range(order + 1)
        )

    @property
    def estimated(self) -> str:
        return LOG_GAP if isinstance(self.shift, str) and self.shift == "estimate" else ""

    def fitted(self, y: np.ndarray) -> Transform:
        return FittedShift.of(y) if self.estimated else self


@dataclass(frozen=True, eq=False)
class FittedShift(Transform):
    """g log((y + shift) / g) / scale, where g is the sample's geometric mean of y + shift.

    So the Jacobian is the same at every shift. ``scale`` is the gap when ``log_gap`` is zero.
    """

    estimable, bounds = Log.estimable, Log.bounds

    log_gap: Any
    least: float
    scale: float
    log_mean: Chebyshev  # of g / scale, against log_gap

    def __post_init__(self) -> None:
        """The gap may be an array, so there is nothing to convert."""

    @classmethod
    def of(cls, y: np.ndarray) -> "FittedShift":
        above = y - y.min()
        scale = float(np.median(above[above > 0])) if above.any() else 1.0

        def log_mean(log_gaps: np.ndarray) -> np.ndarray:
            return np.array([np.log(above / scale + gap).mean() for gap in np.exp(log_gaps)])

        series = Chebyshev.interpolate(log_mean, 64, cls.bounds)
        return cls(None, float(y.min()), scale, series)

    @property
    def shift(self) -> Any:
        return np.inf if self.log_gap is None else self.scale * np.exp(self.log_gap) - self.least

    def _mean(self, xp: Any = np) -> Any:
        """g / scale, from its series, whose kth polynomial is cos(k arccos)."""
        offset, factor = self.log_mean.mapparms()
        angle = xp.arccos(xp.clip(offset + factor * self.log_gap, -1, 1))
        terms = xp.cos(angle[..., None] * np.arange(len(self.log_mean))) * self.log_mean.coef
        return xp.exp(terms.sum(axis=-1))

    def _shifted(self, y: Any, xp: Any = np) -> Any:
        return (y - self.least) / self.scale + xp.exp(self.log_gap)

    def forward(self, y: Any, xp: Any = np) -> Any:
        mean = self._mean(xp)
        return mean * xp.log(self._shifted(y, xp) / mean)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        mean = self._mean()
        z /= mean
        return unshifted(np.multiply(np.exp(z, out=z), mean * self.scale, out=z), self.shift)

    def log_jacobian(self, y: np.ndarray) -> np.ndarray:
        return -np.log(self._shifted(y) / self._mean() * self.scale)

    @property
    def floor(self) -> Any:
        return -self.shift

    @property
    def estimated(self) -> str:
        return LOG_GAP if self.log_gap is None else ""

    def at(self, value: Any) -> Transform:
        return self if value is None else replace(self, log_gap=value)

    def fixed_at(self, best: float) -> Transform:
        return Log(replace(self, log_gap=best).shift)

    def require_inside(self, best: float) -> None:
        """The likelihood grows without bound if many values share the smallest."""
        if best < self.bounds[0] + 0.5:
            raise InputError(
                f"The shift cannot be estimated: it runs to the smallest value, {self.least:g}, as "
                "when many units share that. Use zeros=True for exact zeros, or fix the shift."
            )

    def variation(self, y: np.ndarray, width: float) -> float:
        return 2 * width

    def derived(self, posterior: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {"shift": replace(self, log_gap=posterior[LOG_GAP]).shift}
