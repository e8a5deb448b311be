"""The regression of a discrete family, such as a logistic or a Poisson one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from bayes_sae.bayes.algebra import Draws, Tensor, Values
from bayes_sae.bayes.priors.coefficients import CoefficientPrior
from bayes_sae.bayes.priors.scalars import Scalar
from bayes_sae.bayes.responses.base import Response
from bayes_sae.bayes.responses.regression import Likelihood, Regression, Specification
from bayes_sae.errors import InputError, counted
from bayes_sae.families.discrete import Discrete
from bayes_sae.predict.parameters import Parameters
from bayes_sae.shape_parameters import Shapes


class DiscreteResponse(Regression, Likelihood, Response):
    """``rows`` holds one of each set of like units, which have ``events`` in ``trials``."""

    def __init__(self, spec: Specification, family: Discrete) -> None:
        super().__init__(spec)
        cells, link, self.family = self.cells, family.link, family
        self.reach, self.has_scalars = 1.0, bool(family.shapes)
        self.size = cells.or_ones("exposure")
        if self.layout.domains < 2:
            raise InputError(
                f"{counted(self.layout.domains, 'sampled domain')} cannot show how domains vary."
            )
        self.rows = cell = np.arange(len(cells))
        if family.pools_like_units:
            alike = np.column_stack([cells.domain, cells.or_ones("inputs"), cells.x])
            order = np.lexsort(alike.T[::-1])
            new = np.r_[True, np.diff(alike[order], axis=0).any(axis=1)]
            self.rows, cell = order[new], (np.cumsum(new) - 1)[np.argsort(order)]
        self.events, self.trials = (np.bincount(cell, values) for values in (self.y, self.size))
        # Half an event is added, and to a share half a failure too.
        rate = np.array(
            (self.events.sum() + 0.5) / (self.trials.sum() + (1 if link.bounded else 0))
        )
        # Each set's own rate, pulled towards the common one by half an event.
        self.start = link.predictor((self.events + 0.5) / (self.trials + 0.5 / rate))
        prior = CoefficientPrior(self.coefficients, float(link.predictor(rate)), None)
        own = [Scalar.of_shape(shape).settled(spec.given, 1.0) for shape in family.shapes]
        self.settle(self.start[cell], 1.0, prior, own)

    @property
    def regressions(self) -> Sequence[Regression]:
        return [self]

    def _of_rows(self, predictor: np.ndarray, values: Draws) -> tuple[Any, ...]:
        shapes = {shape.name: values[shape.name][:, None] for shape in self.family.shapes}
        return self.events, predictor, self.trials, shapes

    def exact(self, predictor: np.ndarray, values: Draws) -> np.ndarray:
        return self.family.log_likelihood(*self._of_rows(predictor, values))

    def score(self, predictor: np.ndarray, values: Draws) -> np.ndarray:
        return self.family.score(*self._of_rows(predictor, values))

    def information(self, predictor: np.ndarray, values: Draws) -> np.ndarray:
        return self.family.scores(*self._of_rows(predictor, values))[1]

    def observe(self, name: str, predictors: Sequence[Tensor], values: Values) -> None:
        self.family.observe(name, self.y, predictors[0], self.size, values)

    def parameters(self, posterior: Draws) -> Parameters:
        mean = self.predictor(posterior)
        shapes = {shape.name: posterior[shape.name][:, None] for shape in self.family.shapes}
        return Parameters(mean, np.ones((len(mean.beta), 1)), family=self.family, shapes=shapes)

    def _given(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray, Shapes]:
        """What the family takes of the sampled units: predictors, sizes and shapes."""
        return parameters.moments(self.cells, self.cells.domain)[0], self.size, parameters.shapes

    def log_likelihood(self, parameters: Parameters) -> np.ndarray:
        return self.family.log_density(self.y, *self._given(parameters))

    def scores(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        return self.family.scores(self.y, *self._given(parameters))

    def fitted(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.y, *self.family.moments(*self._given(parameters))

    def working_residuals(self, parameters: Parameters) -> np.ndarray:
        (score, information), size = self.scores(parameters), self.size.clip(1e-300)
        return score / size / np.mean(information / size)

    def unit_variance(self, parameters: Parameters) -> float:
        return self.family.link.latent_variance(self.y)

    def residuals(self, parameters: Parameters, uniform: np.ndarray) -> np.ndarray:
        """Randomised, as in Dunn and Smyth (1996)."""
        predictor, size, shapes = self._given(parameters)
        law = self.family.distribution(self.family.link.rate(predictor), size, shapes)
        share = law.cdf(self.y - 1) + uniform * law.pmf(self.y)
        return ndtri(np.clip(share, 1e-15, 1 - 1e-15))
