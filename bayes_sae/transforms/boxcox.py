"""The power transform of Box and Cox (1964), with a power that is fixed or estimated."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_sae.transforms.base import Transform, unshifted
from bayes_sae.transforms.log import Log

# A negative power has a pole; draws stop at this multiple of the largest sampled value.
CEILING = 100.0
_NEARLY_ZERO = 2.0**-70  # a power at which the formula gives the log, to rounding


@dataclass(frozen=True)
class BoxCox(Transform):
    """Model ((y + shift) ** power - 1) / power.

    A draw below the range of a positive power stands for y + shift = 0. Under a negative power,
    draws stop at 100 times the largest sampled value, short of the pole.

    Parameters
    ----------
    power : float, optional
        By default the power is estimated, between -1 and 2, and y + shift is first divided by its
        geometric mean in the sample.
    shift : float
        Added to the response so that every value is positive.

    See Also
    --------
    Log, Sqrt, Asinh : The other transforms.
    compare_fits : Choose among transforms.

    Examples
    --------
    >>> bs.NestedError("sales ~ purchases", transform="boxcox").transform
    BoxCox(power=None, shift=0.0)
    """

    estimable, bounds = "power", (-1.0, 2.0)
    serves_other_samples = True

    power: Any = None
    shift: float = 0.0
    # No fields: a sample sets what y + shift is divided by, and the most that it is drawn as.
    scale, ceiling = 1.0, np.inf

    def forward(self, y: Any, xp: Any = np) -> Any:
        power = xp.where(xp.abs(self.power) < _NEARLY_ZERO, _NEARLY_ZERO, self.power)
        with np.errstate(divide="ignore"):
            return xp.expm1(power * xp.log((y + self.shift) / self.scale)) / power

    def inverse(self, z: np.ndarray) -> np.ndarray:
        power = np.where(self.power == 0, 1e-300, self.power)
        lowest = np.where(power < 0, np.expm1(power * np.log(self.ceiling / self.scale)), -1.0)
        z *= power
        with np.errstate(divide="ignore"):
            np.log1p(np.maximum(z, lowest, out=z), out=z)
        z /= power
        return unshifted(np.multiply(np.exp(z, out=z), self.scale, out=z), self.shift)

    def log_jacobian(self, y: np.ndarray) -> np.ndarray:
        return (self.power - 1) * np.log((y + self.shift) / self.scale) - np.log(self.scale)

    @property
    def floor(self) -> Any:
        return -self.shift

    def outside(self, y: np.ndarray) -> np.ndarray:
        takes_zero = self.power is not None and self.power > 0
        return y < self.floor if takes_zero else y <= self.floor

    @property
    def estimated(self) -> str:
        return "power" if self.power is None else ""

    def fitted(self, y: np.ndarray) -> Transform:
        if self.power == 0:
            return Log(self.shift)
        positive = y + self.shift
        scale = float(np.exp(np.log(positive).mean())) if self.power is None else 1.0
        return FittedBoxCox(self.power, self.shift, scale, CEILING * float(positive.max()))


@dataclass(frozen=True, eq=False)
class FittedBoxCox(BoxCox):
    """A Box-Cox transform tied to a sample."""

    scale: float = 1.0
    ceiling: float = np.inf

    def __post_init__(self) -> None:
        """The power may be an array, so there is nothing to convert."""

    def fitted(self, y: np.ndarray) -> Transform:
        return self

    def at(self, value: Any) -> Transform:
        return self if value is None else replace(self, power=value)
