"""Exact zeros by logistic regression, and the other values as normal on some scale."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from scipy.special import expit, log_expit

from bayes_sae.bayes.algebra import Draws, Tensor, Values
from bayes_sae.bayes.effects.base import Component
from bayes_sae.bayes.responses.base import CustomLikelihood, Response
from bayes_sae.bayes.responses.continuous import ContinuousResponse
from bayes_sae.bayes.responses.discrete import DiscreteResponse
from bayes_sae.bayes.responses.regression import Regression, Specification
from bayes_sae.families.bernoulli import Bernoulli
from bayes_sae.predict.effects import Rows
from bayes_sae.predict.parameters import Parameters

PREFIX = "nonzero_"


class TwoPartResponse(Response):
    """``components`` are fresh ones, for the regression of whether a value is above zero."""

    def __init__(
        self,
        spec: Specification,
        above_zero: Callable[[Specification], ContinuousResponse],
        components: Sequence[Component],
    ) -> None:
        self.cells, self.y, self.positive = spec.cells, spec.y, spec.y > 0
        above = replace(spec, cells=self.cells.take(self.positive), y=self.y[self.positive])
        self.continuous, self._typical = above_zero(above), np.median(above.y, keepdims=True)
        self.nonzero = DiscreteResponse(
            replace(
                spec,
                cells=replace(self.cells, variance=None),
                y=1.0 * self.positive,
                components=components,
                given={k.removeprefix(PREFIX): v for k, v in spec.given.items() if PREFIX in k},
                prefix=PREFIX,
            ),
            Bernoulli(),
        )

    @property
    def regressions(self) -> Sequence[Regression]:
        return [self.continuous, self.nonzero]

    @property
    def parts(self) -> Sequence[tuple[Response, Rows]]:
        return [(self.continuous, self.positive), (self.nonzero, slice(None))]

    @property
    def selected_on(self) -> np.ndarray:
        above, g = self.continuous, np.outer(self.positive, np.ones(2))
        g[self.positive, 0] = above.selected_on[:, 0] - above.rough_scale.forward(self._typical)
        return g

    def origin(self, parameters: Parameters) -> np.ndarray | float:
        return parameters.scale.forward(self._typical) * np.ones((len(parameters), 1))

    def parameters(self, posterior: Draws) -> Parameters:
        return replace(
            self.continuous.parameters(posterior), nonzero=self.nonzero.predictor(posterior)
        )

    def observe(self, name: str, predictors: Sequence[Tensor], values: Values) -> None:
        above, inside = self.continuous.likelihood(predictors[0], values, self.cells), self.y.max()

        def logp(y: Tensor, log_odds: Tensor, *rest: Tensor) -> Tensor:
            density = above.logp(pt.switch(y > 0, y, inside), *rest) - pt.softplus(-log_odds)
            return pt.switch(y > 0, density, -pt.softplus(log_odds))

        def random(rng: np.random.Generator, log_odds: np.ndarray, *rest: np.ndarray) -> np.ndarray:
            chosen = rng.random(log_odds.shape) < expit(log_odds)
            return np.where(chosen, above.random(rng, *rest), 0)

        CustomLikelihood([predictors[1], *above.parameters], logp, random).observe(name, self.y)

    @property
    def atoms(self) -> int:
        return int((~self.positive).sum())

    def log_likelihood(self, parameters: Parameters) -> np.ndarray:
        assert parameters.nonzero is not None
        log_odds = parameters.nonzero.at(self.cells, self.cells.domain)
        density = log_expit(np.where(self.positive, log_odds, -log_odds))
        density[:, self.positive] += self.continuous.log_likelihood(parameters)
        return density

    def outliers(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray] | None:
        return self.continuous.outliers(parameters)

    def predictive(self, parameters: Parameters) -> Parameters:
        return self.continuous.predictive(parameters)

    def scores(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        return self.continuous.scores(parameters)

    def fitted(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        whole = np.full((3, len(parameters), len(self.y)), np.nan)
        whole[..., self.positive] = np.broadcast_arrays(*self.continuous.fitted(parameters))
        return whole[0], whole[1], whole[2]

    def unit_variance(self, parameters: Parameters) -> float:
        return self.continuous.unit_variance(parameters)

    def residuals(self, parameters: Parameters, uniform: np.ndarray) -> np.ndarray:
        return self.continuous.residuals(parameters, uniform)
