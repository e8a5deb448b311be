"""A stated prior for how excluded units differ from the model."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from bayes_sae.baselines.assemble import SAME_MODEL
from bayes_sae.bayes.priors.distributions import (
    Distribution,
    describe,
    draw_from,
    is_distribution,
    require_distribution,
)
from bayes_sae.errors import InputError, finite_number, nearest
from bayes_sae.execution import stream
from bayes_sae.predict.parameters import Departure

Part: TypeAlias = float | Distribution
NEUTRAL = {"ratio": 1.0, "shift": 0.0, "domain_sd": 0.0, "scale": 1.0}
_NOT_NEGATIVE = ("ratio", "domain_sd", "scale")


def _checked(name: str, value: Part) -> Part:
    if hasattr(value, "owner"):
        require_distribution(name, value)
        return value
    if finite_number(f"{name} (unless a pm.X.dist)", value) < 0 and name in _NOT_NEGATIVE:
        raise InputError(f"{name} cannot be negative; got {value!r}.")
    return float(value)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ExcludedPrior:
    """How the units below a cut-off differ from the model of those above it.

    For an excluded unit, ``z = x'(beta + slope_shift) + u + shift + d + scale * e`` on the
    model's scale, and ``y = ratio * inverse(z)``. Each part is a number or a ``pm.X.dist(...)``,
    drawn once per posterior draw for all domains together. The defaults change nothing.

    Parameters
    ----------
    ratio : float or distribution
        Multiplies the response.
    shift : float or distribution
        Added on the model's scale.
    slope_shift : dict, optional
        From terms of the formula to what is added to their coefficients.
    domain_sd : float or distribution
        The sd of ``d``, a further effect that each domain draws for its excluded units.
    scale : float or distribution
        Multiplies the error sd.

    Examples
    --------
    >>> import pymc as pm
    >>> bs.ExcludedPrior(ratio=pm.LogNormal.dist(-0.1, 0.15), domain_sd=0.2)
    ExcludedPrior(ratio=LogNormal(-0.1, 0.15), domain_sd=0.2)
    """

    ratio: Part = 1.0
    shift: Part = 0.0
    slope_shift: Mapping[str, Part] | None = None
    domain_sd: Part = 0.0
    scale: Part = 1.0

    def __post_init__(self) -> None:
        for name in NEUTRAL:
            object.__setattr__(self, name, _checked(name, getattr(self, name)))
        if self.slope_shift is not None:
            if not isinstance(self.slope_shift, Mapping):
                raise InputError("slope_shift maps terms to shifts, as in {'log(size)': -0.1}.")
            shifts = {
                term: _checked(f"slope_shift[{term!r}]", v) for term, v in self.slope_shift.items()
            }
            object.__setattr__(self, "slope_shift", shifts or None)

    def _parts(self) -> dict[str, Part]:
        """What departs from the model, by name."""
        parts = {name: getattr(self, name) for name in NEUTRAL}
        parts |= {f"slope_shift[{term}]": v for term, v in (self.slope_shift or {}).items()}
        return {
            name: v
            for name, v in parts.items()
            if is_distribution(v) or v != NEUTRAL.get(name, 0.0)
        }

    def _summary(self) -> str:
        return ", ".join(f"{name}={describe(value)}" for name, value in self._parts().items())

    def __repr__(self) -> str:
        return f"ExcludedPrior({self._summary()})"


Scenarios: TypeAlias = Mapping[str, ExcludedPrior] | Sequence[ExcludedPrior] | ExcludedPrior | None


def assumption(prior: ExcludedPrior, drift: str | None) -> str:
    """What a result says about its excluded units."""
    model = "the same model" if drift is None else f"the model with its drift in {drift!r}"
    if prior._parts():
        return f"Excluded units are assumed to depart from {model} by {prior._summary()}."
    if drift is None:
        return SAME_MODEL
    return (
        f"Below the cut-off, the regression is assumed to drift with {drift!r} as much as it does "
        "above. A break at the cut-off itself is not allowed for."
    )


def require_applicable(prior: object, family: str, terms: Sequence[str]) -> None:
    if not isinstance(prior, ExcludedPrior):
        raise InputError(
            f"Expected an ExcludedPrior, such as ExcludedPrior(ratio=0.8), not {prior!r}."
        )
    for term in prior.slope_shift or {}:
        if term not in terms:
            raise InputError(
                f"slope_shift names {term!r}, which is not a term. {nearest(term, terms)}"
            )
    if family != "normal" and "scale" in prior._parts():
        raise InputError(f"family={family!r} has no error sd for scale= to multiply.")
    if family == "bernoulli" and "ratio" in prior._parts():
        raise InputError("A yes/no value cannot be multiplied by ratio=. Use shift=, in log-odds.")


def draw_parts(prior: ExcludedPrior, count: int, seed: int) -> dict[str, np.ndarray]:
    """Draws of each part that departs from the model. Priors share each part's random numbers."""
    drawn = {}
    for name, value in prior._parts().items():
        if not is_distribution(value):
            drawn[name] = np.full(count, value)
            continue
        drawn[name] = draw_from(value, count, stream(seed, 4, zlib.crc32(name.encode())))
        if name in _NOT_NEGATIVE:
            if (share := (drawn[name] < 0).mean()) > 0.01:
                raise InputError(
                    f"{share:.0%} of the prior of {name} is negative. Use a positive "
                    "distribution, such as pm.LogNormal.dist."
                )
            drawn[name] = np.maximum(drawn[name], 0)
    return drawn


def departure(
    parts: Mapping[str, np.ndarray], terms: Sequence[str], domains: int, seed: int
) -> Departure:
    arrays = {name: parts[name][:, None] for name in ("ratio", "shift", "scale") if name in parts}
    slopes = [parts.get(f"slope_shift[{term}]") for term in terms]
    if given := [values for values in slopes if values is not None]:
        arrays["slope_shift"] = np.column_stack([0 * given[0] if v is None else v for v in slopes])
    if "domain_sd" in parts:
        sd = parts["domain_sd"][:, None]
        arrays["domain_shift"] = sd * stream(seed, 5).standard_normal((len(sd), domains))
    return Departure(**arrays)
