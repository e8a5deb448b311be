"""Counts, whose expectation is proportional to an exposure."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import gammaln

from bayes_sae.bayes.algebra import Algebra, Tensor, Values
from bayes_sae.bayes.responses.discrete import Discrete
from bayes_sae.predict.parameters import Parameters
from bayes_sae.predict.units import LARGEST_LOG_RATE


class Poisson(Discrete):
    family, bounded = "poisson", False

    def link(self, rate: np.ndarray) -> np.ndarray:
        return np.log(rate)

    def expected(self, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rate = np.exp(predictor)
        return rate, rate

    def cumulant(self, xp: Algebra, predictor: Tensor) -> Tensor:
        return xp.exp(predictor)

    def distribution(self, mean: np.ndarray) -> stats.rv_discrete:
        return stats.poisson(mean)

    def observe(self, name: str, predictors: Sequence[Tensor], values: Values) -> None:
        log_rate = predictors[0] + np.log(self.cells.or_ones("exposure"))
        rate = pt.exp(pt.minimum(log_rate, LARGEST_LOG_RATE))
        pm.Poisson(name, rate, observed=self.y.astype(int), dims="unit")

    def log_likelihood(self, parameters: Parameters) -> np.ndarray:
        log_rate = self._predicted(parameters)
        return self.y * log_rate - np.exp(log_rate) - gammaln(self.y + 1)
