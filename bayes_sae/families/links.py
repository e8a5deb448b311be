"""Links between the rate of one trial, or of one unit of exposure, and the linear predictor."""

from abc import ABC, abstractmethod
from typing import ClassVar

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
    def integral(self, predictor: np.ndarray) -> np.ndarray:
        """Of the rate over the predictor: the cumulant of the family whose canonical link it is."""

    @abstractmethod
    def latent_variance(self, y: np.ndarray) -> float:
        """Roughly, the variance of a unit on the predictor's scale, for an R²."""


class LogitLink(Link):
    bounded = True

    def predictor(self, rate: np.ndarray) -> np.ndarray:
        return logit(rate)

    def rate(self, predictor: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return 1 / (1 + np.exp(-predictor))  # several times as fast as SciPy's expit

    def slope(self, rate: np.ndarray) -> np.ndarray:
        return rate * (1 - rate)

    def integral(self, predictor: np.ndarray) -> np.ndarray:
        # Several times as fast as np.logaddexp. Beyond the limit the integral is the predictor.
        within = np.minimum(predictor, 40)
        np.log1p(np.exp(within, out=within), out=within)
        return np.maximum(within, predictor, out=within)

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

    def integral(self, predictor: np.ndarray) -> np.ndarray:
        return np.exp(predictor)

    def latent_variance(self, y: np.ndarray) -> float:
        return np.log1p(1 / y.mean())


def mean_chance(log_odds: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    """The chance of a trial whose log-odds vary normally, by Gauss-Hermite quadrature."""
    if not np.any(variance):
        return expit(log_odds)
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    sd, weights = np.sqrt(variance), weights / weights.sum()
    chances = (w * expit(log_odds + sd * node) for node, w in zip(nodes, weights, strict=True))
    return np.minimum(sum(chances), 1)
