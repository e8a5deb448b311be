"""What an error law tells the rest of the package about itself."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtri

from bayes_sae.shape_parameters import ShapeParameter, Shapes


class ErrorLaw(ABC):
    """The distribution of a standardised error, (z − mean) / sd, on the model's scale.

    ``shapes`` holds the values of its own parameters, which broadcast against the errors.
    """

    shapes: ClassVar[tuple[ShapeParameter, ...]] = ()
    # Only normal errors give sums and shares a closed form.
    is_normal: ClassVar[bool] = False
    is_learned: ClassVar[bool] = False  # fitted as normal, with a shape and spread from the sample
    # If so, units are predicted from the sample's own residuals, less the ``outlying`` ones.
    sets_outliers_aside: ClassVar[bool] = False
    # The options that it does not combine with, by their keys in ``UnitOptions``, and why.
    refusals: ClassVar[Mapping[str, str]] = {
        "informative": "the units that were not selected would have errors of another law",
        "estimated transform": "an outlier cannot be told from skewness. Fix it, as in "
        "BoxCox(power=0.3)",
    }

    @property
    @abstractmethod
    def name(self) -> str:
        """What users give as ``errors=``."""

    @abstractmethod
    def distribution(self, shapes: Shapes) -> Any:
        """As a SciPy distribution."""

    @abstractmethod
    def textbook(self, mean: Any, sd: Any, shapes: Shapes) -> Any:
        """As a ``pm.X.dist(...)``, of z itself."""

    @abstractmethod
    def slope(self, errors: np.ndarray, shapes: Shapes) -> np.ndarray:
        """Of the log-density against the error: minus the error, if that is normal."""

    @abstractmethod
    def information(self, shapes: Shapes) -> Any:
        """Fisher's, about the mean: one for normal errors."""

    def weights(self, errors: np.ndarray, shapes: Shapes) -> Any:
        """Of the units, in the normal approximation that guides the sampler."""
        return self.information(shapes)

    def log_density(self, errors: np.ndarray, shapes: Shapes) -> np.ndarray:
        """The sampler's time goes here and to ``slope``."""
        return self.distribution(shapes).logpdf(errors)

    def draw(self, rng: np.random.Generator, size: tuple[int, ...], shapes: Shapes) -> np.ndarray:
        return self.distribution(shapes).rvs(size=size, random_state=rng)

    def normal_scores(self, errors: np.ndarray, shapes: Shapes) -> np.ndarray:
        """The standard normal values with the same tail probabilities."""
        law = self.distribution(shapes)
        below, above = (tail(errors).clip(1e-300) for tail in (law.cdf, law.sf))
        return np.where(below < above, ndtri(below), -ndtri(above))

    def outlying(self, residuals: np.ndarray) -> np.ndarray:
        """Which of the sample's standardised residuals it sets aside."""
        raise NotImplementedError
