"""Counts, whose expectation is proportional to an exposure."""

from typing import Any

import numpy as np
from scipy import stats
from scipy.special import gammaln

from bayes_sae.families.base import UnitsToDraw
from bayes_sae.families.discrete import Canonical
from bayes_sae.families.links import LogLink
from bayes_sae.shape_parameters import Shapes

LARGEST_LOG_MEAN = 41.0  # the most that NumPy's sampler takes


def poisson_draws(rng: np.random.Generator, predictor: np.ndarray, size: Any) -> np.ndarray:
    with np.errstate(divide="ignore"):
        log_mean = predictor + np.log(size)
    y = rng.poisson(np.exp(np.minimum(log_mean, LARGEST_LOG_MEAN))).astype(float)
    y[log_mean > LARGEST_LOG_MEAN] = np.inf
    return y


class Poisson(Canonical):
    name = "poisson"
    link = LogLink()
    has_events = True
    size_option = "exposure"
    if_overdispersed = "Use family='negative_binomial'."

    def distribution(self, rate: np.ndarray, size: Any, shapes: Shapes) -> Any:
        return stats.poisson(size * rate)

    def observe(self, name: str, y: np.ndarray, predictor: Any, size: Any, shapes: Shapes) -> None:
        import pymc as pm

        mean = pm.math.exp(pm.math.minimum(predictor + np.log(size), LARGEST_LOG_MEAN))
        pm.Poisson(name, mean, observed=y.astype(int), dims="unit")

    def log_density(self, y: np.ndarray, predictor: np.ndarray, size: Any, shapes: Shapes) -> Any:
        log_mean = predictor + np.log(size)
        return y * log_mean - np.exp(log_mean) - gammaln(y + 1)

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, units: UnitsToDraw) -> Any:
        return poisson_draws(rng, predictor, units.size)
