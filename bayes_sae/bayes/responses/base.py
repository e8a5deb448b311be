"""What every response of a unit-level model offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm

from bayes_sae.arrays.cells import Cells
from bayes_sae.bayes.algebra import Draws, Tensor, Values
from bayes_sae.bayes.responses.regression import Regression
from bayes_sae.predict.effects import Rows
from bayes_sae.predict.parameters import Parameters
from bayes_sae.predict.units import Block, simulate_units


@dataclass(frozen=True)
class CustomLikelihood:
    """A distribution of observed values that PyMC lacks, by its density and its draws."""

    parameters: Sequence[Tensor]
    logp: Callable[..., Tensor]  # of the value and the parameters
    random: Callable[..., np.ndarray]  # of a generator and the parameters, each of the draws' shape

    def observe(self, name: str, values: np.ndarray, dims: str | None = "unit") -> None:
        def random(*parameters: np.ndarray, rng: np.random.Generator, size: tuple) -> np.ndarray:
            shape = np.broadcast_shapes(size or (), *map(np.shape, parameters))
            return self.random(rng, *(np.broadcast_to(p, shape) for p in parameters))

        pm.CustomDist(
            name, *self.parameters, logp=self.logp, random=random, observed=values, dims=dims
        )


class Response(ABC):
    """Methods that take ``Parameters`` are conditional on their effects, and give draws × units."""

    cells: Cells
    y: np.ndarray
    notes: Sequence[str] = ()

    @property
    @abstractmethod
    def regressions(self) -> Sequence[Regression]:
        """They are independent given the data. The checks examine the first."""

    @abstractmethod
    def parameters(self, posterior: Draws) -> Parameters: ...

    @abstractmethod
    def observe(self, name: str, predictors: Sequence[Tensor], values: Values) -> None:
        """Add the observed variable to the current PyMC model, given each regression's mean."""

    @abstractmethod
    def log_likelihood(self, parameters: Parameters) -> np.ndarray:
        """On the scale of the response, so that transforms can be compared."""

    @abstractmethod
    def residuals(self, parameters: Parameters, uniform: np.ndarray) -> np.ndarray:
        """Of the first regression's units. At one draw, a sound model's are standard normal.

        A discrete value is placed within its step by the unit's ``uniform`` number.
        """

    @abstractmethod
    def scores(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """For the same units, the log-likelihood's slope in the mean, and its curvature."""

    @abstractmethod
    def fitted(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every unit's value, mean and variance: on the model's scale, or else the response's."""

    @abstractmethod
    def unit_variance(self, parameters: Parameters) -> float:
        """Typically, about the first regression's linear predictor."""

    @property
    def parts(self) -> Sequence[tuple["Response", Rows]]:
        """Each regression as a response of its own, with the sampled units that it is of."""
        return [(self, slice(None))]

    @property
    def selected_on(self) -> np.ndarray:
        """Units × regressions: what of the response the log weight is linear in."""
        return self.y[:, None]

    def origin(self, parameters: Parameters) -> np.ndarray | float:
        """From which that measures a continuous part, where the level matters."""
        return 0.0

    def working_residuals(self, parameters: Parameters) -> np.ndarray:
        """Of a response with one regression, on the scale of its linear predictor."""
        y, mean, _ = self.fitted(parameters)
        return y - mean

    @property
    def atoms(self) -> int:
        """How many sampled values get a probability rather than a density."""
        return len(self.y)

    def outliers(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray] | None:
        """Which units of the first regression it sets aside, and every unit's residual."""
        return None

    def predictive(self, parameters: Parameters) -> Parameters:
        """With what predicting new units needs beyond the posterior."""
        return parameters

    def replicate(self, parameters: Parameters, rng: np.random.Generator) -> np.ndarray:
        """The response, as the sampled units might have reported it."""
        with np.errstate(over="ignore"):
            return next(simulate_units(Block.of(self.cells), parameters.of_sample(), [], rng))
