"""The parameters that have priors of their own: sds, a power, a tilt, some coefficients."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self, TypeAlias

import numpy as np
import pymc as pm

from bayes_sae.bayes.priors import distributions
from bayes_sae.bayes.priors.base import Default, End, Given, Prior, SavedPrior, as_prior
from bayes_sae.data.formula.parse import is_offset
from bayes_sae.errors import InputError, nearest
from bayes_sae.shape_parameters import ShapeParameter

Priors: TypeAlias = Given | Literal["flat"] | None
# The ranges of the parameters that a model has only with some data.
FROM_DATA = {
    **dict.fromkeys(
        ("sigma_cluster", "sigma_time", "sigma_period", "sigma_lasting"), (0.0, np.inf)
    ),
    **dict.fromkeys(("spatial_share", "rho_time"), (0.0, 1.0)),
}


@dataclass(frozen=True)
class Scalar:
    """A parameter, declared for data whose residual sd is one. By default it is itself an sd.

    The search for the posterior begins at ``start``, in steps of about ``step`` where the range
    has no end. A vector ``start`` makes the parameter a vector.
    """

    name: str
    prior: Prior
    start: End
    lower: float = 0.0
    upper: float = np.inf
    units: int = 1  # the power of the residual sd that it grows with
    step: End = 1.0

    @classmethod
    def of_shape(cls, shape: ShapeParameter) -> Self:
        prior = Default(getattr(pm, shape.prior), **shape.arguments)
        return cls(shape.name, prior, shape.start, shape.lower, shape.upper, units=0)

    def settled(self, given: Mapping[str, Prior] | Given, scale: float) -> Self:
        """On the scale of the data, and with any other prior that was given for it."""
        factor = scale**self.units
        prior = as_prior(given.get(self.name, self.prior), self.lower, self.upper)
        scaled = prior.scaled(factor)
        return replace(self, prior=scaled, start=self.start * factor, step=self.step * factor)

    def range(self) -> tuple[End, End]:
        lower, upper = self.prior.range()
        lower, upper = np.maximum(lower, self.lower), np.minimum(upper, self.upper)
        if np.any(lower >= upper):
            raise InputError(
                f"The prior of {self.name!r} must allow values between {self.lower:g} and "
                f"{self.upper:g}."
            )
        return lower, upper


def gamma(shape: float, mean: float) -> Default:
    return Default(pm.Gamma, mu=mean, sigma=mean / np.sqrt(shape))


def checked_priors(priors: object) -> Priors:
    if priors is None:
        return None
    if isinstance(priors, str) and priors == "flat":
        return "flat"
    if not isinstance(priors, Mapping):
        raise InputError(f"priors must be 'flat' or a dict of pm.X.dist(...), not {priors!r}.")
    for name, prior in priors.items():
        if isinstance(prior, SavedPrior):
            continue
        distributions.require_distribution(f"The prior of {name!r}", prior, int(name == "beta"))
        if not prior.dtype.startswith("float"):
            raise InputError(f"The prior of {name!r} must be continuous.")
        if distributions.has_random_parameter(prior):
            raise InputError(
                f"The prior of {name!r} has a random parameter. Give it numbers, or write the "
                "hierarchy in PyMC and use from_draws."
            )
    return dict(priors) or None


def describe_priors(priors: Priors, scalars: Iterable[Scalar]) -> dict[str, str] | str | None:
    if not isinstance(priors, Mapping):
        return priors
    ranges = {n: ends for n in priors for own, ends in FROM_DATA.items() if n.endswith(own)}
    ranges |= {scalar.name: (scalar.lower, scalar.upper) for scalar in scalars}
    return {name: str(as_prior(prior, *ranges.get(name, ()))) for name, prior in priors.items()}


def restored_priors(record: dict[str, str] | Literal["flat"] | None) -> Priors:
    if isinstance(record, dict):
        return {name: SavedPrior(text) for name, text in record.items()}
    return record


def require_known(priors: Priors, parameters: Sequence[str], terms: Sequence[str]) -> Given:
    given = priors if isinstance(priors, Mapping) else {}
    known = [*parameters, "beta", *(term for term in terms if not is_offset(term))]
    for name in given:
        if name not in known:
            raise InputError(
                f"This model has no parameter or term {name!r}. {nearest(name, known)}"
            )
        if name in parameters and name in terms:
            raise InputError(f"{name!r} is both a parameter and a term. Rename the column.")
    return given
