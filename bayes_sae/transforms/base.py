"""Scales on which a response is modelled, and the way back from them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.special import boxcox

from bayes_sae.errors import InputError, choose, counted, few, finite_number

# A negative Box-Cox power has a pole; draws stop at this multiple of the largest sampled value.
CEILING = 100.0
# An estimated shift goes by the log of the gap that it leaves below the smallest sampled value.
LOG_GAP = "log_gap"
RANGES = {"power": (-1.0, 2.0), LOG_GAP: (-12.0, 5.0)}


@dataclass(frozen=True)
class Transform:
    """No transform. Subclasses map the response y to the model's scale z."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not (self.estimated and name == ("power" if isinstance(self, BoxCox) else "shift")):
                object.__setattr__(self, name, finite_number(f"The transform's {name}", value))

    @property
    def is_identity(self) -> bool:
        return type(self) is Transform

    @property
    def estimated(self) -> str:
        """The name of the parameter that is left to estimate, if any."""
        return ""

    @property
    def floor(self) -> Any:
        """The response at the lower edge of the range."""
        return -getattr(self, "shift", np.inf)

    def forward(self, y: np.ndarray) -> np.ndarray:
        return y

    def inverse(self, z: np.ndarray) -> np.ndarray:
        """Map back to the response. ``z`` may be overwritten."""
        return z

    def log_jacobian(self, y: np.ndarray) -> np.ndarray:
        return np.zeros_like(y)

    def outside(self, y: np.ndarray) -> np.ndarray:
        return np.zeros(np.shape(y), dtype=bool)

    def fitted(self, y: np.ndarray) -> "Transform":
        """Fix whatever depends on the sample."""
        return self

    def at(self, power: Any) -> "Transform":
        """Set the estimated parameter: one number, or a column with one per draw."""
        return self

    def threshold(self, line: Any) -> np.ndarray:
        """The z below which the response is below ``line``."""
        with np.errstate(all="ignore"):
            return np.where(line > self.floor, self.forward(np.atleast_1d(line)), -np.inf)

    def describe(self) -> str:
        return "none" if self.is_identity else repr(self)

    def check(self, y: np.ndarray, name: str) -> None:
        bad = self.outside(y)
        if bad.any():
            raise InputError(
                f"{name!r} has {counted(int(bad.sum()), 'value')} outside the range of "
                f"{self.describe()}, such as {few(np.unique(y[bad]), 3)}. Add a shift, as in "
                f"transform=Log(shift={1 - np.floor(y.min()):g}) or Log(shift='estimate'), or "
                "model exact zeros with zeros=True."
            )


@dataclass(frozen=True)
class Log(Transform):
    """Model log(y + shift).

    Parameters
    ----------
    shift : float or "estimate"
        Added to the response so that every value is positive. An estimated one makes the errors as
        nearly normal as it can, and its uncertainty is part of the result's.

    Examples
    --------
    >>> bs.NestedError("income ~ age", transform=bs.Log(shift=3600)).transform
    Log(shift=3600.0)
    """

    shift: Any = 0.0

    @property
    def estimated(self) -> str:
        return LOG_GAP if isinstance(self.shift, str) and self.shift == "estimate" else ""

    def fitted(self, y: np.ndarray) -> Transform:
        return FittedShift.of(y) if self.estimated else self

    def forward(self, y: np.ndarray) -> np.ndarray:
        return np.log(y + self.shift)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        return _unshift(np.exp(z, out=z), self.shift)

    def log_jacobian(self, y: np.ndarray) -> np.ndarray:
        return -np.log(y + self.shift)

    def outside(self, y: np.ndarray) -> np.ndarray:
        return super().outside(y) if self.estimated else y + self.shift <= 0


@dataclass(frozen=True)
class Sqrt(Transform):
    """Model the square root of y + shift. A negative draw stands for y + shift = 0.

    Parameters
    ----------
    shift : float
        Added to the response so that no value is negative.

    Examples
    --------
    >>> bs.NestedError("sqrt(sales) ~ sqrt(purchases)").transform
    Sqrt(shift=0.0)
    """

    shift: float = 0.0

    def forward(self, y: np.ndarray) -> np.ndarray:
        return np.sqrt(y + self.shift)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        return _unshift(np.square(np.maximum(z, 0, out=z), out=z), self.shift)

    def log_jacobian(self, y: np.ndarray) -> np.ndarray:
        return -0.5 * np.log(4 * (y + self.shift))

    def outside(self, y: np.ndarray) -> np.ndarray:
        return y + self.shift < 0


@dataclass(frozen=True)
class Asinh(Transform):
    """Model asinh(y / scale), which is like a log but takes zero and negative values.

    Parameters
    ----------
    scale : float
        The size of response at which the transform turns from linear to logarithmic.

    Examples
    --------
    >>> bs.NestedError("profit ~ staff", transform=bs.Asinh(scale=1000)).transform
    Asinh(scale=1000.0)
    """

    scale: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scale <= 0:
            raise InputError(f"The scale of Asinh must be positive, not {self.scale:g}.")

    def forward(self, y: np.ndarray) -> np.ndarray:
        return np.arcsinh(y / self.scale)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        return np.multiply(np.sinh(z, out=z), self.scale, out=z)

    def log_jacobian(self, y: np.ndarray) -> np.ndarray:
        return -np.log(np.hypot(y, self.scale))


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

    Examples
    --------
    >>> bs.NestedError("sales ~ purchases", transform="boxcox").transform
    BoxCox(power=None, shift=0.0)
    """

    power: float | None = None
    shift: float = 0.0

    @property
    def estimated(self) -> str:
        return "power" if self.power is None else ""

    def outside(self, y: np.ndarray) -> np.ndarray:
        takes_zero = self.power is not None and self.power > 0
        return y + self.shift < 0 if takes_zero else y + self.shift <= 0

    def fitted(self, y: np.ndarray) -> Transform:
        if self.power == 0:
            return Log(self.shift)
        positive = y + self.shift
        scale = float(np.exp(np.log(positive).mean())) if self.power is None else 1.0
        return FittedBoxCox(self.power, self.shift, scale, CEILING * float(positive.max()))


@dataclass(frozen=True, eq=False)
class FittedBoxCox(Transform):
    """A Box-Cox transform tied to a sample."""

    power: Any
    shift: float
    scale: float
    ceiling: float

    def __post_init__(self) -> None:
        """The power may be an array, so there is nothing to convert."""

    @property
    def estimated(self) -> str:
        return "power" if self.power is None else ""

    def at(self, power: Any) -> Transform:
        return self if power is None else replace(self, power=power)

    def forward(self, y: np.ndarray) -> np.ndarray:
        return boxcox((y + self.shift) / self.scale, self.power)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        power = np.where(self.power == 0, 1e-300, self.power)
        lowest = np.where(power < 0, np.expm1(power * np.log(self.ceiling / self.scale)), -1.0)
        z *= power
        with np.errstate(divide="ignore"):
            np.log1p(np.maximum(z, lowest, out=z), out=z)
        z /= power
        return _unshift(np.multiply(np.exp(z, out=z), self.scale, out=z), self.shift)

    def log_jacobian(self, y: np.ndarray) -> np.ndarray:
        return (self.power - 1) * np.log((y + self.shift) / self.scale) - np.log(self.scale)


@dataclass(frozen=True, eq=False)
class FittedShift(Transform):
    """g log((y + shift) / g) / scale, where g is the sample's geometric mean of y + shift.

    So the Jacobian is the same at every shift. ``scale`` is the gap when ``log_gap`` is zero.
    """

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

        series = Chebyshev.interpolate(log_mean, 64, RANGES[LOG_GAP])
        return cls(None, float(y.min()), scale, series)

    @property
    def estimated(self) -> str:
        return LOG_GAP if self.log_gap is None else ""

    @property
    def shift(self) -> Any:
        return np.inf if self.log_gap is None else self.scale * np.exp(self.log_gap) - self.least

    @cached_property
    def _mean(self) -> Any:
        return np.exp(self.log_mean(self.log_gap))

    def _ratio(self, y: np.ndarray) -> np.ndarray:
        return ((y - self.least) / self.scale + np.exp(self.log_gap)) / self._mean

    def at(self, power: Any) -> Transform:
        return self if power is None else replace(self, log_gap=power)

    def forward(self, y: np.ndarray) -> np.ndarray:
        return self._mean * np.log(self._ratio(y))

    def inverse(self, z: np.ndarray) -> np.ndarray:
        z /= self._mean
        return _unshift(np.multiply(np.exp(z, out=z), self._mean * self.scale, out=z), self.shift)

    def log_jacobian(self, y: np.ndarray) -> np.ndarray:
        return -np.log(self._ratio(y) * self.scale)

    def require_inside(self, best: float) -> None:
        """The likelihood grows without bound if many values share the smallest."""
        if best < RANGES[LOG_GAP][0] + 0.5:
            raise InputError(
                f"The shift cannot be estimated: it runs to the smallest value, {self.least:g}, as "
                "when many units share that. Use zeros=True for exact zeros, or fix the shift."
            )


def _unshift(values: np.ndarray, shift: Any) -> np.ndarray:
    return np.subtract(values, shift, out=values) if np.any(shift) else values


NAMED: dict[str, type[Transform]] = {
    "none": Transform,
    "log": Log,
    "sqrt": Sqrt,
    "boxcox": BoxCox,
    "asinh": Asinh,
}


def resolve_transform(given: "str | Transform | None", in_formula: Transform) -> Transform:
    """Combine the ``transform=`` option with a transform written in the formula."""
    if given is None:
        return in_formula
    if not isinstance(given, Transform):
        choose("transform", given, list(NAMED))
        given = NAMED[given]()
    if not in_formula.is_identity and given != in_formula:
        raise InputError(
            f"The formula asks for {in_formula.describe()} and transform= for {given.describe()}. "
            "Give the transform once."
        )
    return given


def transform_record(transform: Transform) -> dict[str, Any]:
    """A transform as plain values, for a saved file."""
    name = next(name for name, kind in NAMED.items() if type(transform) is kind)
    return {"name": name, **vars(transform)}


def transform_from(record: dict[str, Any]) -> Transform:
    return NAMED[record["name"]](**{key: value for key, value in record.items() if key != "name"})
