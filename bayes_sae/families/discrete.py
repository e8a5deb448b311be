"""What the families of whole numbers share: a value's mean is its row's size times a rate."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.data.tables import columns
from bayes_sae.errors import InputError
from bayes_sae.families.base import Family, Sampler, UnitsToDraw
from bayes_sae.families.links import Link
from bayes_sae.shape_parameters import Shapes

TwoArrays = tuple[np.ndarray, np.ndarray]


class Discrete(Family):
    """A subclass gives the three abstract parts. The rest follows from its SciPy distribution.

    ``predictor`` is the link of the rate, and holds no offset. ``size`` is each row's trials or
    exposure. ``shapes`` holds the values of the family's own parameters.
    """

    # Whether like units can be fitted as one row, with the sums of their values and sizes.
    pools_like_units: ClassVar[bool] = False
    refusals: ClassVar[Mapping[str, str]] = {
        **Family.refusals,
        "informative": "the units that were not selected would follow another family",
    }

    @property
    @abstractmethod
    def link(self) -> Link: ...

    @abstractmethod
    def distribution(self, rate: np.ndarray, size: Any, shapes: Shapes) -> Any:
        """As a SciPy distribution."""

    @abstractmethod
    def observe(self, name: str, y: np.ndarray, predictor: Any, size: Any, shapes: Shapes) -> None:
        """Add the observed variable to the current PyMC model, with ``dims="unit"``."""

    def check(self, values: pd.Series, matrix: ModelMatrix) -> None:
        columns.counts(values.astype(float) if values.dtype == bool else values, "sample")
        if not matrix.y.any():
            raise constant_response(matrix, "0")

    def offset(self, size: np.ndarray) -> Any:
        return 0.0 if self.link.bounded else self.link.predictor(size)

    def moments(self, predictor: np.ndarray, size: Any, shapes: Shapes) -> TwoArrays:
        """Each row's mean and variance."""
        return self.distribution(self.link.rate(predictor), size, shapes).stats("mv")

    def scores(self, y: np.ndarray, predictor: np.ndarray, size: Any, shapes: Shapes) -> TwoArrays:
        """The log-likelihood's slope in the predictor, and Fisher's information about that."""
        mean, variance = self.moments(predictor, size, shapes)
        slope = size * self.link.slope(self.link.rate(predictor))
        return (y - mean) * slope / variance, slope**2 / variance

    def log_density(self, y: np.ndarray, predictor: np.ndarray, size: Any, shapes: Shapes) -> Any:
        return self.distribution(self.link.rate(predictor), size, shapes).logpmf(y)

    def log_likelihood(
        self, y: np.ndarray, predictor: np.ndarray, size: Any, shapes: Shapes
    ) -> Any:
        """Summed over the last axis, and up to a constant. The sampler's time goes here."""
        return self.log_density(y, predictor, size, shapes).sum(axis=-1)

    def score(self, y: np.ndarray, predictor: np.ndarray, size: Any, shapes: Shapes) -> Any:
        """The slope alone, where the rest of the sampler's time goes."""
        return self.scores(y, predictor, size, shapes)[0]

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, units: UnitsToDraw) -> Any:
        law = self.distribution(self.link.rate(predictor), units.size, units.shapes)
        return law.rvs(size=predictor.shape, random_state=rng).astype(float)

    def sampler(self, units: UnitsToDraw, rng: np.random.Generator) -> Sampler:
        seed = rng.integers(2**63)
        return lambda predictor, sd: self.draw(np.random.default_rng(seed), predictor, units)


class Exponential(Discrete):
    """An exponential family. It holds the sum of like units, and its density times exp(b·y)."""

    refusals = Family.refusals
    can_level: ClassVar[bool] = False  # whether it also takes weights that level off

    @abstractmethod
    def tilted(self, predictor: np.ndarray, tilt: np.ndarray, shapes: Shapes) -> Any:
        """The predictor of that density, for a row of size one."""

    def levelling(self, y: np.ndarray, tilt: float, shapes: Shapes) -> np.ndarray:
        """The g(y) whose weights exp(b·g) add b to the predictor, and leave it in the family."""
        return y

    def levelled(self, tilt: np.ndarray, shapes: Shapes) -> Shapes:
        """Its shapes under those weights."""
        return shapes

    def of_sum(self, shapes: Shapes, count: np.ndarray) -> Shapes:
        """The shapes of the sum of so many like units."""
        return shapes


class Canonical(Exponential):
    """Under its canonical link, where the link gives all of the fit."""

    pools_like_units = True

    def tilted(self, predictor: np.ndarray, tilt: np.ndarray, shapes: Shapes) -> Any:
        return predictor + tilt

    def log_likelihood(
        self, y: np.ndarray, predictor: np.ndarray, size: Any, shapes: Shapes
    ) -> Any:
        return predictor @ y - self.link.integral(predictor) @ size

    def score(self, y: np.ndarray, predictor: np.ndarray, size: Any, shapes: Shapes) -> Any:
        mean = self.link.rate(predictor)
        mean *= size
        return np.subtract(y, mean, out=mean)

    def moments(self, predictor: np.ndarray, size: Any, shapes: Shapes) -> TwoArrays:
        rate = self.link.rate(predictor)
        return size * rate, size * self.link.slope(rate)

    def scores(self, y: np.ndarray, predictor: np.ndarray, size: Any, shapes: Shapes) -> TwoArrays:
        mean, variance = self.moments(predictor, size, shapes)
        return y - mean, variance


def constant_response(matrix: ModelMatrix, value: str) -> InputError:
    name = matrix.formula.response
    return InputError(f"{name!r} is {value} throughout the sample, so there is nothing to model.")
