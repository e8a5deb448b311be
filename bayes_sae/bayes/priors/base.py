"""What a prior can do, whether it is a default, the user's own, or known only by description."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, NoReturn, Self, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from scipy.special import betaln, xlog1py, xlogy

from bayes_sae.bayes.algebra import NUMPY, PYTENSOR, Algebra, Tensor
from bayes_sae.bayes.priors import distributions
from bayes_sae.bayes.priors.distributions import Distribution
from bayes_sae.errors import InputError

DistributionClass: TypeAlias = pm.distributions.distribution.DistributionMeta
End: TypeAlias = np.ndarray | float
_FEWEST_KEPT = 1e-4  # the share of a prior that must lie within its parameter's range


class Prior(ABC):
    @abstractmethod
    def log_density(self, xp: Algebra, value: Tensor) -> Tensor:
        """Up to a constant, within its range."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray: ...

    @abstractmethod
    def variable(self, name: str) -> Tensor:
        """A random variable of the current PyMC model."""

    def range(self) -> tuple[End, End]:
        return -np.inf, np.inf

    def scaled(self, factor: float) -> Self:
        """Only a default follows the scale of the data."""
        return self


class Default(Prior):
    """A PyMC family. Its parameters, but for ``nu``, are in the units of the value."""

    def __init__(self, distribution: DistributionClass, **parameters: float) -> None:
        self.distribution, self.parameters = distribution, parameters

    def scaled(self, factor: float) -> Self:
        scaled = {k: v * (1 if k == "nu" else factor) for k, v in self.parameters.items()}
        return type(self)(self.distribution, **scaled)

    def log_density(self, xp: Algebra, value: Tensor) -> Tensor:
        if xp.symbolic:
            return pm.logp(self.distribution.dist(**self.parameters), value)
        if known := _CLOSED_FORMS.get((self.distribution.__name__, *self.parameters)):
            return known(value, *self.parameters.values())
        return _density(self.distribution, *self.parameters)(value, *self.parameters.values())

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return distributions.draw_from(self.distribution.dist(**self.parameters), count, rng)

    def variable(self, name: str) -> Tensor:
        return self.distribution(name, **self.parameters)


def _normal(x: np.ndarray, mu: float, sigma: float) -> np.ndarray:
    return -(((x - mu) / sigma) ** 2) / 2 - math.log(sigma * math.sqrt(2 * math.pi))


def _half_student(x: np.ndarray, nu: float, sigma: float) -> np.ndarray:
    constant = math.log(2 / sigma / math.sqrt(nu)) - betaln(nu / 2, 0.5)
    return constant - (nu + 1) / 2 * np.log1p((x / sigma) ** 2 / nu)


def _gamma(x: np.ndarray, mu: float, sigma: float) -> np.ndarray:
    shape, rate = (mu / sigma) ** 2, mu / sigma**2
    return shape * math.log(rate) - math.lgamma(shape) + (shape - 1) * np.log(x) - rate * x


# The samplers evaluate these at every step, and PyTensor's interpreter is slow.
_CLOSED_FORMS: dict[tuple[str, ...], Callable[..., np.ndarray]] = {
    ("Normal", "mu", "sigma"): _normal,
    ("LogNormal", "mu", "sigma"): lambda x, mu, sigma: _normal(np.log(x), mu, sigma) - np.log(x),
    ("HalfNormal", "sigma"): lambda x, sigma: _normal(x, 0, sigma) + math.log(2),
    ("HalfStudentT", "nu", "sigma"): _half_student,
    ("Gamma", "mu", "sigma"): _gamma,
    ("Beta", "alpha", "beta"): lambda x, a, b: xlogy(a - 1, x) + xlog1py(b - 1, -x) - betaln(a, b),
}


@cache
def _density(distribution: DistributionClass, *names: str) -> Callable[..., np.ndarray]:
    at, parameters = pt.dvector("at"), {name: pt.dscalar(name) for name in names}
    density = pm.logp(distribution.dist(**parameters), at)
    return distributions.interpreted([at, *parameters.values()], density)


@dataclass(frozen=True)
class Improper(Prior):
    """Proportional to a power of a positive value."""

    power: float

    def log_density(self, xp: Algebra, value: Tensor) -> Tensor:
        return self.power * xp.log(value)

    def draw(self, count: int, rng: np.random.Generator) -> NoReturn:
        raise InputError("A flat prior is improper, so nothing can be drawn from it.")

    def variable(self, name: str) -> Tensor:
        value = pm.HalfFlat(name)
        pm.Potential(f"{name}_prior", self.log_density(PYTENSOR, value))
        return value


@dataclass(frozen=True, eq=False)
class Own(Prior):
    """The user's distribution, cut to the range that its parameter can take."""

    distribution: Distribution
    lower: float = -np.inf
    upper: float = np.inf

    def range(self) -> tuple[End, End]:
        lower, upper = distributions.support(self.distribution)
        return np.maximum(lower, self.lower), np.minimum(upper, self.upper)

    @property
    def is_cut(self) -> bool:
        lower, upper = distributions.support(self.distribution)
        return bool((lower < self.lower).any() or (upper > self.upper).any())

    def __str__(self) -> str:
        ends = " and ".join(f"{end:g}" for end in (self.lower, self.upper) if np.isfinite(end))
        described = distributions.describe(self.distribution)
        return f"{described} cut at {ends}" if self.is_cut else described

    def log_density(self, xp: Algebra, value: Tensor) -> Tensor:
        if xp is NUMPY:
            return distributions.log_density(self.distribution, value)
        return pm.logp(self.distribution, value, warn_rvs=False).sum()

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        if not self.is_cut:
            return distributions.draw_from(self.distribution, count, rng)
        kept, tried = np.empty(0), 0
        while len(kept) < count:
            if tried * _FEWEST_KEPT > len(kept) + 10:
                raise InputError(f"Too little is left of the prior {self} to draw from it.")
            more = distributions.draw_from(self.distribution, min(tried + 2 * count, 10**6), rng)
            kept = np.r_[kept, more[(more > self.lower) & (more < self.upper)]]
            tried += len(more)
        return kept[:count]

    def variable(self, name: str) -> Tensor:
        if not self.is_cut:
            # A copy, since a model names and keeps the variable that it is given.
            copy = change_dist_size(self.distribution, (), expand=True)
            return pm.modelcontext(None).register_rv(copy, name)
        ends = [float(end) if np.isfinite(end) else None for end in self.range()]
        transform = pm.distributions.transforms.Interval(*ends)

        def random(rng: np.random.Generator, size: tuple[int, ...] | None) -> np.ndarray:
            return self.draw(int(np.prod(size or ())), rng).reshape(size or ())

        # A transform alone would cut the density, but not the draws.
        return pm.CustomDist(
            name,
            logp=lambda value: pm.logp(self.distribution, value, warn_rvs=False),
            random=random,
            support_point=lambda variable, size: transform.backward(pt.zeros_like(variable)),
            default_transform=transform,
        )


@dataclass(frozen=True)
class SavedPrior(Prior):
    """A user's prior as a saved file knows it: by its description."""

    description: str

    def __repr__(self) -> str:
        return self.description

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            "A saved file describes your own priors but cannot restore them. Declare the model "
            "again with priors= to refit it or to draw from its prior."
        )

    log_density = draw = variable = _refuse


# What a model's ``priors=`` holds.
Given: TypeAlias = Mapping[str, Distribution | SavedPrior]


def as_prior(given: Distribution | Prior, lower: float = -np.inf, upper: float = np.inf) -> Prior:
    return given if isinstance(given, Prior) else Own(given, lower, upper)
