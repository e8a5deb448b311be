"""The regressions of a categorical response: a logistic one for each link of the family's chain.

They are independent given the data.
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
from bayes_sae.bayes.responses.discrete import DiscreteResponse
from bayes_sae.bayes.responses.regression import Regression, Specification
from bayes_sae.errors import InputError, few
from bayes_sae.families.bernoulli import Bernoulli
from bayes_sae.families.categorical import Categorical
from bayes_sae.predict.effects import Rows
from bayes_sae.predict.parameters import Parameters


class CategoricalResponse(Response):
    """The response holds each unit's place among the ``categories``."""

    def __init__(
        self,
        spec: Specification,
        categories: Sequence[str],
        fresh_components: Callable[[], Sequence[Component]],
    ) -> None:
        self.cells, self.y, self.choices = spec.cells, spec.y, []
        for code in range(len(categories) - 1):
            rows, among = self.y >= code, f"the units of {few(categories[code:])}"
            own = replace(spec, cells=self.cells.take(rows), y=1.0 * (self.y[rows] == code))
            if code:
                own = replace(own, components=fresh_components(), prefix=f"category{code + 1}_")
            try:
                assert spec.matrix is not None
                spec.matrix.require_terms_among(rows, among)
                self.choices.append(DiscreteResponse(own, Bernoulli()))
            except InputError as error:
                raise InputError(f"{error} Or merge rare categories.") from error
        self.notes = [
            f"The categories go in the order {few(categories, len(categories))}. Each regression "
            "gives the log-odds of one against those after it."
        ]

    @property
    def regressions(self) -> Sequence[Regression]:
        return self.choices

    @property
    def parts(self) -> Sequence[tuple[Response, Rows]]:
        return [(choice, self.y >= code) for code, choice in enumerate(self.choices)]

    @property
    def selected_on(self) -> np.ndarray:
        return 1.0 * (self.y[:, None] == np.arange(len(self.choices)))

    def parameters(self, posterior: Draws) -> Parameters:
        later = tuple(choice.predictor(posterior) for choice in self.choices[1:])
        return replace(self.choices[0].parameters(posterior), family=Categorical(), later=later)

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
            choice = self.choices[code]
            log_odds = predictor.at(choice.cells, choice.cells.domain)
            density[:, self.y >= code] += log_expit((2 * choice.y - 1) * log_odds)
        return density

    def fitted(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of being in the category that was observed."""
        chance = np.exp(self.log_likelihood(parameters))
        return np.ones(len(self.y)), chance, chance * (1 - chance)

    def unit_variance(self, parameters: Parameters) -> float:
        return self.choices[0].unit_variance(parameters)

    def scores(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        return self.choices[0].scores(parameters)

    def residuals(self, parameters: Parameters, uniform: np.ndarray) -> np.ndarray:
        return self.choices[0].residuals(parameters, uniform)
