"""A continuous response: a mean plus an error, on the scale of a transform."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import pandas as pd

from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.families.base import Family, Sampler, UnitsToDraw


class Normal(Family):
    """It is named for its default error law."""

    name = "normal"
    has_errors = True
    refusals: ClassVar[Mapping[str, str]] = {}

    def check(self, values: pd.Series, matrix: ModelMatrix) -> None:
        """Any number will do, but for what the transform refuses."""

    def sampler(self, units: UnitsToDraw, rng: np.random.Generator) -> Sampler:
        def draw(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
            z = np.multiply(units.noise, sd, dtype=float)
            z += mean
            return units.transform.inverse(z)

        return draw
