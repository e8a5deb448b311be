"""Counts that vary more than Poisson's: the variance is mean + mean² / dispersion."""

from typing import Any

import numpy as np
from scipy import stats
from scipy.special import gammaln

from bayes_sae.families.base import UnitsToDraw
from bayes_sae.families.discrete import Exponential, TwoArrays
from bayes_sae.families.links import LogLink
from bayes_sae.families.poisson import LARGEST_LOG_MEAN, poisson_draws
from bayes_sae.shape_parameters import ShapeParameter, Shapes

# A tilt that would leave the counts without a mean multiplies the mean by at most this, beside e^b.
MOST_GROWTH = 10.0


class NegativeBinomial(Exponential):
    name = "negative_binomial"
    # From counts that are nearly all zero to those that are nearly Poisson's.
    shapes = (ShapeParameter("dispersion", "LogNormal", {"mu": 1.5, "sigma": 2.0}, start=2.0),)
    link = LogLink()
    has_events = can_level = True
    size_option = "exposure"

    def distribution(self, rate: np.ndarray, size: Any, shapes: Shapes) -> Any:
        k = shapes["dispersion"]
        return stats.nbinom(k, k / (k + size * rate))

    def observe(self, name: str, y: np.ndarray, predictor: Any, size: Any, shapes: Shapes) -> None:
        import pymc as pm

        mean = pm.math.exp(pm.math.minimum(predictor + np.log(size), LARGEST_LOG_MEAN))
        k = shapes["dispersion"]
        pm.NegativeBinomial(name, mu=mean, alpha=k, observed=y.astype(int), dims="unit")

    def moments(self, predictor: np.ndarray, size: Any, shapes: Shapes) -> TwoArrays:
        mean = size * np.exp(predictor)
        return mean, mean + mean**2 / shapes["dispersion"]

    def log_likelihood(
        self, y: np.ndarray, predictor: np.ndarray, size: Any, shapes: Shapes
    ) -> Any:
        k, (values, counts) = shapes["dispersion"], np.unique(y, return_counts=True)
        of_shape = (gammaln(values + k) - gammaln(k) - values * np.log(k)) @ counts
        spread = np.log1p(np.exp(predictor) * (size / k))
        return of_shape + (predictor - spread) @ y - (k * spread.sum(-1, keepdims=True))[..., 0]

    def score(self, y: np.ndarray, predictor: np.ndarray, size: Any, shapes: Shapes) -> Any:
        mean = size * np.exp(predictor)
        return (y - mean) / (1 + mean / shapes["dispersion"])

    def tilted(self, predictor: np.ndarray, tilt: np.ndarray, shapes: Shapes) -> Any:
        """Its probability, mean / (mean + dispersion), is multiplied by e^b."""
        left = 1 - np.expm1(tilt) * np.exp(predictor) / shapes["dispersion"]
        return predictor + tilt - np.log(np.maximum(left, 1 / MOST_GROWTH))

    def levelling(self, y: np.ndarray, tilt: float, shapes: Shapes) -> np.ndarray:
        """Weights of Γ(k e^b + y) / Γ(k + y), which grow as a power of large counts."""
        k, tilt = shapes["dispersion"], tilt or 1e-4
        return (gammaln(k * np.exp(tilt) + y) - gammaln(k + y)) / tilt

    def levelled(self, tilt: np.ndarray, shapes: Shapes) -> Shapes:
        return {"dispersion": shapes["dispersion"] * np.exp(tilt)}

    def of_sum(self, shapes: Shapes, count: np.ndarray) -> Shapes:
        return {"dispersion": shapes["dispersion"] * np.maximum(count, 1)}

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, units: UnitsToDraw) -> Any:
        k = units.shapes["dispersion"]
        return poisson_draws(rng, predictor, units.size * rng.gamma(k, 1 / k, predictor.shape))
