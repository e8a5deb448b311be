"""A response of yes or no, or a number of successes in some trials, by logistic regression."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import expit, gammaln, log_expit, logit

from bayes_sae.bayes.algebra import Algebra, Tensor, Values
from bayes_sae.bayes.responses.discrete import Discrete
from bayes_sae.predict.parameters import Parameters


class Bernoulli(Discrete):
    family, bounded = "bernoulli", True

    def link(self, rate: np.ndarray) -> np.ndarray:
        return logit(rate)

    def expected(self, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chance = expit(predictor)
        return chance, chance * (1 - chance)

    def cumulant(self, xp: Algebra, predictor: Tensor) -> Tensor:
        return xp.softplus(predictor)

    def distribution(self, mean: np.ndarray) -> stats.rv_discrete:
        return stats.bernoulli(mean)

    def observe(self, name: str, predictors: Sequence[Tensor], values: Values) -> None:
        pm.Bernoulli(name, logit_p=predictors[0], observed=self.y.astype(int), dims="unit")

    def log_likelihood(self, parameters: Parameters) -> np.ndarray:
        return log_expit((2 * self.y - 1) * self._predicted(parameters))


class Binomial(Bernoulli):
    """The units' ``exposure`` holds their trials."""

    family = "binomial"

    def distribution(self, mean: np.ndarray) -> stats.rv_discrete:
        return stats.binom(self.cells.or_ones("exposure"), mean)

    def observe(self, name: str, predictors: Sequence[Tensor], values: Values) -> None:
        trials, successes = self.cells.or_ones("exposure").astype(int), self.y.astype(int)
        pm.Binomial(name, trials, logit_p=predictors[0], observed=successes, dims="unit")

    def log_likelihood(self, parameters: Parameters) -> np.ndarray:
        log_odds, trials = self._predicted(parameters), self.cells.or_ones("exposure")
        ways = gammaln(trials + 1) - gammaln(self.y + 1) - gammaln(trials - self.y + 1)
        return ways + self.y * log_odds + trials * log_expit(-log_odds)

    def fitted(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        y, mean, variance = super().fitted(parameters)
        trials = self.cells.or_ones("exposure")
        return y, trials * mean, trials * variance
