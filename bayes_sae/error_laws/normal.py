"""Normal errors."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from bayes_sae.arrays.normal_draws import standard_normal
from bayes_sae.error_laws.base import ErrorLaw
from bayes_sae.shape_parameters import Shapes


class NormalErrors(ErrorLaw):
    name = "normal"
    is_normal = True
    refusals: ClassVar[Mapping[str, str]] = {}

    def distribution(self, shapes: Shapes) -> Any:
        return stats.norm

    def textbook(self, mean: Any, sd: Any, shapes: Shapes) -> Any:
        import pymc as pm

        return pm.Normal.dist(mean, sd)

    def slope(self, errors: np.ndarray, shapes: Shapes) -> np.ndarray:
        return -errors

    def information(self, shapes: Shapes) -> float:
        return 1.0

    def log_density(self, errors: np.ndarray, shapes: Shapes) -> np.ndarray:
        return -(errors**2 + np.log(2 * np.pi)) / 2

    def draw(self, rng: np.random.Generator, size: tuple[int, ...], shapes: Shapes) -> np.ndarray:
        return standard_normal(rng, size)

    def normal_scores(self, errors: np.ndarray, shapes: Shapes) -> np.ndarray:
        return errors
