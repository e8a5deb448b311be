"""Links between the rate of one trial, or of one unit of exposure, and the linear predictor."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit, logit


class Link(ABC):
    bounded: ClassVar[bool]  # whether a rate stays below one

    @abstractmethod
    def predictor(self, rate: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def rate(self, predictor: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def slope(self, rate: np.ndarray) -> np.ndarray:
        """Of the rate against the predictor."""

    @abstractmethod
    def integral(self, xp: Any, predictor: Any) -> Any:
        """Of the rate over the predictor: the cumulant of the family whose canonical link it is."""

    @abstractmethod
    def latent_variance(self, y: np.ndarray) -> float:
        """Roughly, the variance of a unit on the predictor's scale, for an R²."""


class LogitLink(Link):
    bounded = True

    def predictor(self, rate: np.ndarray) -> np.ndarray:
        return logit(rate)

    def rate(self, predictor: np.ndarray) -> np.ndarray:
        return expit(predictor)

    def slope(self, rate: np.ndarray) -> np.ndarray:
        return rate * (1 - rate)

    def integral(self, xp: Any, predictor: Any) -> Any:
        return xp.softplus(predictor)

    def latent_variance(self, y: np.ndarray) -> float:
        return np.pi**2 / 3


class LogLink(Link):
    bounded = False

    def predictor(self, rate: np.ndarray) -> np.ndarray:
        return np.log(rate)

    def rate(self, predictor: np.ndarray) -> np.ndarray:
        return np.exp(predictor)

    def slope(self, rate: np.ndarray) -> np.ndarray:
        return rate

    def integral(self, xp: Any, predictor: Any) -> Any:
        return xp.exp(predictor)

    def latent_variance(self, y: np.ndarray) -> float:
        return np.log1p(1 / y.mean())
