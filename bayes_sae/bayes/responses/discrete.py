"""What logistic and Poisson regression share: a canonical link, and like units taken together."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri
from scipy.stats import rv_discrete

from bayes_sae.bayes.algebra import Algebra, Draws, Tensor, Values
from bayes_sae.bayes.priors.coefficients import CoefficientPrior
from bayes_sae.bayes.responses.base import Response
from bayes_sae.bayes.responses.regression import IterativeRegression, Regression, Specification
from bayes_sae.errors import InputError, counted
from bayes_sae.predict.parameters import Parameters


class Discrete(IterativeRegression, Response):
    """``rows`` holds one of each set of like units, which have ``events`` in ``trials``."""

    bounded: bool  # whether a rate stays below one

    def __init__(self, spec: Specification) -> None:
        super().__init__(spec)
        cells = self.cells
        if self.layout.domains < 2:
            raise InputError(
                f"{counted(self.layout.domains, 'sampled domain')} cannot show how domains vary."
            )
        alike = np.column_stack([cells.domain, cells.x, cells.or_ones("inputs")])
        _, self.rows, cell = np.unique(alike, axis=0, return_index=True, return_inverse=True)
        self.events, self.trials = (
            np.bincount(cell.ravel(), values) for values in (self.y, cells.or_ones("exposure"))
        )
        rate = np.array((self.events.sum() + 0.5) / (self.trials.sum() + self.bounded))
        # Each set's own rate, pulled towards the common one by half an event.
        self.start = self.link((self.events + 0.5) / (self.trials + 0.5 / rate))
        prior = CoefficientPrior(self.coefficients, float(self.link(rate)), None)
        self.settle(self.start[cell.ravel()], 1.0, prior, [])

    @abstractmethod
    def link(self, rate: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def expected(self, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of one trial."""

    @abstractmethod
    def cumulant(self, xp: Algebra, predictor: Tensor) -> Tensor: ...

    @abstractmethod
    def distribution(self, mean: np.ndarray) -> rv_discrete: ...

    @property
    def regressions(self) -> Sequence[Regression]:
        return [self]

    def working(self, predictor: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self.expected(predictor)
        weight = self.trials * variance + 1e-10
        return predictor + (self.events - self.trials * mean) / weight, weight

    def exact(self, xp: Algebra, predictor: Tensor, values: Values) -> Tensor:
        events, trials = xp.data(self.events), xp.data(self.trials)
        return predictor @ events - self.cumulant(xp, predictor) @ trials

    def parameters(self, posterior: Draws) -> Parameters:
        mean = self.predictor(posterior)
        return Parameters(mean, np.ones((len(mean.beta), 1)), family=self.family)

    def _predicted(self, parameters: Parameters) -> np.ndarray:
        return parameters.moments(self.cells, self.cells.domain)[0]

    def scores(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        y, mean, variance = self.fitted(parameters)
        return y - mean, variance

    def fitted(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.y, *self.expected(self._predicted(parameters))

    def working_residuals(self, parameters: Parameters) -> np.ndarray:
        y, mean, variance = self.fitted(parameters)
        exposure = self.cells.or_ones("exposure").clip(1e-300)
        return (y - mean) / exposure / np.mean(variance / exposure)

    def unit_variance(self, parameters: Parameters) -> float:
        """Of the logistic distribution, or roughly of the log of a count."""
        return np.pi**2 / 3 if self.bounded else np.log1p(1 / self.y.mean())

    def residuals(self, parameters: Parameters, uniform: np.ndarray) -> np.ndarray:
        """Randomised, as in Dunn and Smyth (1996)."""
        law = self.distribution(self.expected(self._predicted(parameters))[0])
        share = law.cdf(self.y - 1) + uniform * law.pmf(self.y)
        return ndtri(np.clip(share, 1e-15, 1 - 1e-15))
