"""What a transform tells the rest of the package about itself."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayes_sae.errors import InputError, counted, few, finite_number


@dataclass(frozen=True)
class Transform(ABC):
    """An increasing map from the response y to the model's scale z.

    A subclass is a frozen dataclass whose fields are numbers, so that a saved fit can hold it.
    """

    is_identity: ClassVar[bool] = False
    # Whether ``expected`` and ``expected_shortfall`` are given. If not, units are simulated.
    has_expected: ClassVar[bool] = False
    has_expected_shortfall: ClassVar[bool] = False
    # The field that may be left to estimate, and the range of the parameter that is sampled for it.
    estimable: ClassVar[str] = ""
    bounds: ClassVar[tuple[float, float]]
    # Whether, once tied to one sample, it serves others too, so that they can be refitted together.
    serves_other_samples: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not (self.estimated and name == self.estimable):
                object.__setattr__(self, name, finite_number(f"The transform's {name}", value))

    @abstractmethod
    def forward(self, y: Any, xp: Any = np) -> Any:
        """``xp`` is NumPy or PyTensor, so that arrays and graphs share one formula."""

    @abstractmethod
    def inverse(self, z: np.ndarray) -> np.ndarray:
        """Map any z back to the response. ``z`` may be overwritten."""

    @abstractmethod
    def log_jacobian(self, y: np.ndarray) -> np.ndarray:
        """The log of dz/dy."""

    @property
    def floor(self) -> Any:
        """The response at the lower edge of the range."""
        return -np.inf

    def outside(self, y: np.ndarray) -> np.ndarray:
        """Which values it cannot take."""
        return y <= self.floor

    def expected(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """E y, for z ~ N(mean, sd²)."""
        raise NotImplementedError

    def expected_shortfall(self, line: Any, order: int, mean: np.ndarray, sd: np.ndarray) -> Any:
        """E max(line − y, 0)^order likewise, for order 1 or 2."""
        raise NotImplementedError

    def threshold(self, line: Any) -> np.ndarray:
        """The z below which the response is below ``line``."""
        with np.errstate(all="ignore"):
            return np.where(line > self.floor, self.forward(np.atleast_1d(line)), -np.inf)

    def describe(self) -> str:
        return repr(self)

    def check(self, y: np.ndarray, name: str) -> None:
        bad = self.outside(y)
        if bad.any():
            raise InputError(
                f"{name!r} has {counted(int(bad.sum()), 'value')} outside the range of "
                f"{self.describe()}, such as {few(np.unique(y[bad]), 3)}. Add a shift, as in "
                f"transform=Log(shift={1 - np.floor(y.min()):g}) or Log(shift='estimate'), or "
                "model exact zeros with zeros=True."
            )

    # The rest serves a transform with a parameter to estimate.

    @property
    def estimated(self) -> str:
        """The name under which that parameter is sampled, or nothing if all are fixed."""
        return ""

    def fitted(self, y: np.ndarray) -> "Transform":
        """Tied to a sample, so that its Jacobian there is the same whatever the parameter."""
        return self

    def at(self, value: Any) -> "Transform":
        """With the parameter set: to one number, a column with one per draw, or a graph."""
        return self

    def fixed_at(self, best: float) -> "Transform":
        """The form in which a frequentist fit reports and uses it."""
        return self.at(best)

    def require_inside(self, best: float) -> None:
        """Refuse a best value that is no real maximum."""
        return None

    def variation(self, y: np.ndarray, width: float) -> float:
        """How fast z moves over a range of the parameter, which sets the length of its series."""
        return width / 2 * np.abs(self.at(0.0).forward(y)).max()

    def derived(self, posterior: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Draws of the ``estimable`` field, where that is not what is sampled."""
        return {}


def unshifted(values: np.ndarray, shift: Any) -> np.ndarray:
    """Take the shift off, in place."""
    return np.subtract(values, shift, out=values) if np.any(shift) else values
