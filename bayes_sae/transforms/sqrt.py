"""The square root."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_sae.arrays.normal_moments import partial_moment
from bayes_sae.transforms.base import Transform, unshifted


@dataclass(frozen=True)
class Sqrt(Transform):
    """Model the square root of y + shift. A negative draw stands for y + shift = 0.

    Parameters
    ----------
    shift : float
        Added to the response so that no value is negative.

    See Also
    --------
    Log, BoxCox, Asinh : The other transforms.
    compare_fits : Choose among transforms.

    Examples
    --------
    >>> bs.NestedError("sqrt(sales) ~ sqrt(purchases)").transform
    Sqrt(shift=0.0)
    """

    has_expected = True

    shift: float = 0.0

    def forward(self, y: Any, xp: Any = np) -> Any:
        return xp.sqrt(y + self.shift)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        return unshifted(np.square(np.maximum(z, 0, out=z), out=z), self.shift)

    def log_jacobian(self, y: np.ndarray) -> np.ndarray:
        return -0.5 * np.log(4 * (y + self.shift))

    @property
    def floor(self) -> Any:
        return -self.shift

    def outside(self, y: np.ndarray) -> np.ndarray:
        return y < self.floor

    def expected(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return partial_moment(mean, sd, 2) - self.shift
