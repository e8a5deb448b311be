"""Counts, whose expectation is proportional to an exposure."""

from typing import Any

import numpy as np
from scipy import stats
from scipy.special import gammaln

from bayes_sae.families.base import UnitsToDraw
from bayes_sae.families.discrete import Canonical
from bayes_sae.families.links import LogLink
from bayes_sae.shape_parameters import Shapes

_LARGEST_LOG_MEAN = 41.0  # the most that NumPy's sampler takes


class Poisson(Canonical):
    name = "poisson"
    link = LogLink()
    has_events = True
    size_option = "exposure"

    def distribution(self, rate: np.ndarray, size: Any, shapes: Shapes) -> Any:
        return stats.poisson(size * rate)

    def observe(self, name: str, y: np.ndarray, predictor: Any, size: Any, shapes: Shapes) -> None:
        import pymc as pm

        mean = pm.math.exp(pm.math.minimum(predictor + np.log(size), _LARGEST_LOG_MEAN))
        pm.Poisson(name, mean, observed=y.astype(int), dims="unit")

    def log_density(self, y: np.ndarray, predictor: np.ndarray, size: Any, shapes: Shapes) -> Any:
        log_mean = predictor + np.log(size)
        return y * log_mean - np.exp(log_mean) - gammaln(y + 1)

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, units: UnitsToDraw) -> Any:
        with np.errstate(divide="ignore"):
            log_mean = predictor + np.log(units.size)
        y = rng.poisson(np.exp(np.minimum(log_mean, _LARGEST_LOG_MEAN))).astype(float)
        y[log_mean > _LARGEST_LOG_MEAN] = np.inf
        return y
