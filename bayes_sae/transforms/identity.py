"""No transform: the response is modelled as it is."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_sae.arrays.normal_moments import partial_moment
from bayes_sae.transforms.base import Transform


@dataclass(frozen=True)
class Identity(Transform):
    is_identity = has_expected = has_expected_shortfall = True

    def forward(self, y: Any, xp: Any = np) -> Any:
        return y

    def inverse(self, z: np.ndarray) -> np.ndarray:
        return z

    def log_jacobian(self, y: np.ndarray) -> np.ndarray:
        return np.zeros_like(y)

    def expected(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return mean

    def expected_shortfall(self, line: Any, order: int, mean: np.ndarray, sd: np.ndarray) -> Any:
        return partial_moment(line - mean, sd, order)

    def describe(self) -> str:
        return "none"
