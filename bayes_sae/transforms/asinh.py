"""The inverse hyperbolic sine."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_sae.errors import InputError
from bayes_sae.transforms.base import Transform


@dataclass(frozen=True)
class Asinh(Transform):
    """Model asinh(y / scale), which is like a log but takes zero and negative values.

    Parameters
    ----------
    scale : float
        The size of response at which the transform turns from linear to logarithmic.

    See Also
    --------
    Log, Sqrt, BoxCox : The other transforms.
    compare_fits : Choose among transforms.

    Examples
    --------
    >>> bs.NestedError("profit ~ staff", transform=bs.Asinh(scale=1000)).transform
    Asinh(scale=1000.0)
    """

    has_expected = True

    scale: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scale <= 0:
            raise InputError(f"The scale of Asinh must be positive, not {self.scale:g}.")

    def forward(self, y: Any, xp: Any = np) -> Any:
        return xp.arcsinh(y / self.scale)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        return np.multiply(np.sinh(z, out=z), self.scale, out=z)

    def log_jacobian(self, y: np.ndarray) -> np.ndarray:
        return -np.log(np.hypot(y, self.scale))

    def expected(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return self.scale * np.sinh(mean) * np.exp(sd**2 / 2)
