"""One of several categories, as a chain of yes/no regressions (continuation ratios).

The first is of the commonest category against all others, the second of the next against those
that remain, and so on. They are independent given the data, and each unit ends in one category.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import log_expit

from bayes_sae.bayes.algebra import Draws, Tensor, Values
from bayes_sae.bayes.effects.base import Component
from bayes_sae.bayes.responses.base import Response
from bayes_sae.bayes.responses.binomial import Bernoulli
from bayes_sae.bayes.responses.regression import Regression, Specification
from bayes_sae.errors import InputError, few
from bayes_sae.predict.effects import Rows
from bayes_sae.predict.parameters import Parameters


class Categorical(Response):
    """The response holds each unit's place among the ``categories``."""

    family = "categorical"

    def __init__(
        self,
        spec: Specification,
        categories: Sequence[str],
        fresh_components: Callable[[], Sequence[Component]],
    ) -> None:
        self.cells, self.y, self.stages = spec.cells, spec.y, []
        for code in range(len(categories) - 1):
            rows, among = self.y >= code, f"the units of {few(categories[code:])}"
            own = replace(spec, cells=self.cells.take(rows), y=1.0 * (self.y[rows] == code))
            if code:
                own = replace(own, components=fresh_components(), prefix=f"category{code + 1}_")
            try:
                assert spec.matrix is not None
                spec.matrix.require_terms_among(rows, among)
                self.stages.append(Bernoulli(own))
            except InputError as error:
                raise InputError(f"{error} Or merge rare categories.") from error
        self.notes = [
            f"The categories go in the order {few(categories, len(categories))}. Each regression "
            "gives the log-odds of one against those after it."
        ]

    @property
    def regressions(self) -> Sequence[Regression]:
        return self.stages

    @property
    def parts(self) -> Sequence[tuple[Response, Rows]]:
        return [(stage, self.y >= code) for code, stage in enumerate(self.stages)]

    def parameters(self, posterior: Draws) -> Parameters:
        later = tuple(stage.predictor(posterior) for stage in self.stages[1:])
        return replace(self.stages[0].parameters(posterior), family=self.family, later=later)

    def observe(self, name: str, predictors: Sequence[Tensor], values: Values) -> None:
        logs, passed = [], 0.0
        for log_odds in predictors:
            logs.append(passed - pt.softplus(-log_odds))
            passed = passed - pt.softplus(log_odds)
        chances = pt.stack([*logs, passed], axis=-1)
        pm.Categorical(name, logit_p=chances, observed=self.y.astype(int), dims="unit")

    def log_likelihood(self, parameters: Parameters) -> np.ndarray:
        density = np.zeros((len(parameters), len(self.y)))
        for code, predictor in enumerate((parameters.mean, *parameters.later)):
            stage = self.stages[code]
            log_odds = predictor.at(stage.cells, stage.cells.domain)
            density[:, self.y >= code] += log_expit((2 * stage.y - 1) * log_odds)
        return density

    def fitted(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of being in the category that was observed."""
        chance = np.exp(self.log_likelihood(parameters))
        return np.ones(len(self.y)), chance, chance * (1 - chance)

    def unit_variance(self, parameters: Parameters) -> float:
        return self.stages[0].unit_variance(parameters)

    def scores(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        return self.stages[0].scores(parameters)

    def residuals(self, parameters: Parameters, uniform: np.ndarray) -> np.ndarray:
        return self.stages[0].residuals(parameters, uniform)
