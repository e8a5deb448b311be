"""A response of yes or no."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, log_expit

from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.data.tables import columns
from bayes_sae.families.base import Sampler, UnitsToDraw
from bayes_sae.families.discrete import Canonical, constant_response
from bayes_sae.families.links import LogitLink
from bayes_sae.shape_parameters import Shapes


class Bernoulli(Canonical):
    name = "bernoulli"
    link = LogitLink()
    is_share = True

    def check(self, values: pd.Series, matrix: ModelMatrix) -> None:
        columns.flags(values, "sample")
        if not np.ptp(matrix.y):
            raise constant_response(matrix, f"{matrix.y[0]:g}")

    def distribution(self, rate: np.ndarray, size: Any, shapes: Shapes) -> Any:
        return stats.bernoulli(rate)

    def observe(self, name: str, y: np.ndarray, predictor: Any, size: Any, shapes: Shapes) -> None:
        import pymc as pm

        pm.Bernoulli(name, logit_p=predictor, observed=y.astype(int), dims="unit")

    def log_density(self, y: np.ndarray, predictor: np.ndarray, size: Any, shapes: Shapes) -> Any:
        return log_expit((2 * y - 1) * predictor)

    def classes(self, links: int) -> Sequence[float]:
        return 1.0, 0.0

    def sampler(self, units: UnitsToDraw, rng: np.random.Generator) -> Sampler:
        return lambda predictor, sd: (units.noise < expit(predictor)).astype(float)
