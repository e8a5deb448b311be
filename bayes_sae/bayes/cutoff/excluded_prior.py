"""A stated prior for how excluded units differ from the model."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm

from bayes_sae.bayes.cutoff.measured_departure import DomainDepartures, MeasuredDeparture
from bayes_sae.bayes.priors.distributions import (
    Distribution,
    describe,
    draw_from,
    is_distribution,
    require_distribution,
)
from bayes_sae.data.sample.domain_periods import Grid
from bayes_sae.data.sample.population import Table, as_frame
from bayes_sae.data.tables import columns, labels
from bayes_sae.data.tables.crossed_domains import parts_of
from bayes_sae.errors import InputError, few, finite_number, nearest, probability
from bayes_sae.families.base import Family
from bayes_sae.plots.effects import effect
from bayes_sae.plots.style import Axes, OptionalAxes
from bayes_sae.predict.parameters import Departure
from bayes_sae.results.from_arrays import SAME_MODEL
from bayes_sae.runtime.streams import Stream, entropy, stream

Part: TypeAlias = float | Distribution
NEUTRAL = {"ratio": 1.0, "shift": 0.0, "domain_sd": 0.0, "scale": 1.0}
_NOT_NEGATIVE = ("ratio", "domain_sd", "scale")

NONE_EXCLUDED = (
    "No unit is excluded, so the ExcludedPrior changes nothing. See Population(included=)."
)
_PILOT = "a pilot sample"


def _checked(name: str, value: Part) -> Part:
    if hasattr(value, "owner"):
        require_distribution(name, value)
        return value
    if finite_number(f"{name} (unless a pm.X.dist)", value) < 0 and name in _NOT_NEGATIVE:
        raise InputError(f"{name} cannot be negative; got {value!r}.")
    return float(value)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ExcludedPrior:
    """How the units below a cut-off, or non-respondents, differ from the model of the others.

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
    domains, source
        Set by :meth:`from_census` and :meth:`from_pilot`: each domain's own departure, and where
        the prior comes from.

    See Also
    --------
    Fit.predict : Takes the prior as ``excluded`` or as ``nonrespondents``.
    Fit.sensitivity : Compares several assumptions.
    backtest : Suggests a prior from the smallest sampled units.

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
    domains: DomainDepartures | None = None
    source: str | None = None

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

    @classmethod
    def from_census(
        cls,
        model: "_Model",
        census: Table,
        *,
        domain: str | list[str],
        included: str,
        seed: int | None = None,
    ) -> "ExcludedPrior":
        """How excluded units departed from a model in an earlier period, when all were observed.

        The model is fitted to that period's included units, and predicts the others. What the
        domains' true totals differ by, shrunk towards each other, is carried forward.

        Parameters
        ----------
        model : NestedError
            The one that the prior will be used with.
        census : DataFrame or path
            One row per unit, with the response and the covariates.
        domain, included : str
            Its column or columns of domains, and that of whether a unit lies above the cut-off.
        seed : int, optional

        Examples
        --------
        >>> earlier = bs.generate_outlets(seed=2)
        >>> model = bs.NestedError("sqrt(sales) ~ sqrt(purchases)")
        >>> columns = {"domain": "province", "included": "above_cutoff"}
        >>> bs.ExcludedPrior.from_census(model, earlier, **columns, seed=1)
        ExcludedPrior(ratio=LogNormal(...), scale=LogNormal(...), domains=log ratios of 48 ...)
        """
        if not hasattr(model, "_census_fit"):
            raise InputError("from_census takes the unfitted NestedError model, then the census.")
        table, root = as_frame(census, "census"), entropy(seed)
        columns.require_columns(table.columns, [*parts_of(domain), included], "census")
        inside = columns.flags(table[included], "census")
        if inside.all() or not inside.any():
            raise InputError(f"The census needs units on both sides of {included!r}.")
        fit = model._census_fit(table, domain, included, root)
        measured = fit._measured(table[~inside], None, "census", root)
        return cls._of(measured, f"an earlier census of {(~inside).sum():,} excluded units")

    @classmethod
    def from_pilot(
        cls, fit: "_Fit", pilot: Table, *, weight: str | None = None, seed: int | None = None
    ) -> "ExcludedPrior":
        """The same as :meth:`from_census`, from a small random sample of today's excluded units.

        Parameters
        ----------
        fit : Fit
            The one that the prior will be used with.
        pilot : DataFrame or path
            One row per unit, with the survey's domain column, the response and the covariates.
        weight : str, optional
            Its column of design weights, if they differ.
        seed : int, optional

        Examples
        --------
        >>> outlets = bs.generate_outlets(seed=1)
        >>> fit = bs.NestedError("sqrt(sales) ~ sqrt(purchases)").fit(bs.example_survey(), seed=1)
        >>> pilot = outlets[~outlets.above_cutoff].sample(100, random_state=1)
        >>> bs.ExcludedPrior.from_pilot(fit, pilot, seed=1).source
        'a pilot sample of 100 excluded units'
        """
        if not hasattr(fit, "_measured"):
            raise InputError("from_pilot takes a Fit, then the pilot sample.")
        table = as_frame(pilot, "pilot")
        measured = fit._measured(table, weight, "pilot", entropy(seed))
        return cls._of(measured, f"{_PILOT} of {len(table):,} excluded units")

    @classmethod
    def _of(cls, measured: MeasuredDeparture, source: str) -> "ExcludedPrior":
        multiply, scale = measured.domains.multiply, measured.log_scale
        return cls(
            ratio=pm.LogNormal.dist(*measured.common) if multiply else 1.0,
            shift=0.0 if multiply else pm.Normal.dist(*measured.common),
            scale=1.0 if scale is None else pm.LogNormal.dist(*scale),
            domains=measured.domains,
            source=source,
        )

    def plot(self, *, level: float = 0.9, ax: OptionalAxes = None) -> Axes:
        """Each domain's departure, common part included, for a prior from a census or a pilot."""
        if (domains := self.domains) is None:
            raise InputError("Only a prior from a census or a pilot has departures by domain.")
        parts = draw_parts(self, 2000, 0, domains.labels)
        if domains.multiply:
            draws = parts.get("ratio", np.ones(1))[:, None] * parts["domain_ratio"]
        else:
            draws = parts.get("shift", np.zeros(1))[:, None] + parts["domain_shift"]
        return effect(
            f"Departures in {self.source}",
            "domain",
            draws,
            domains.labels,
            probability("level", level),
            ax,
            quantity="true over predicted total" if domains.multiply else "shift",
            reference=1.0 * domains.multiply,
        )

    def _parts(self) -> dict[str, Part]:
        """What departs from the model, by name."""
        parts = {name: getattr(self, name) for name in NEUTRAL}
        parts |= {f"slope_shift[{term}]": v for term, v in (self.slope_shift or {}).items()}
        return {
            name: v
            for name, v in parts.items()
            if is_distribution(v) or v != NEUTRAL.get(name, 0.0)
        }

    @property
    def _from_pilot(self) -> bool:
        return self.domains is not None and (self.source or "").startswith(_PILOT)

    def _uncertain(self, drawn: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Those of its drawn parts that are distributions."""
        return {k: drawn[k] for k, v in self._parts().items() if is_distribution(v) and k in drawn}

    def _summary(self) -> str:
        parts = [f"{name}={describe(value)}" for name, value in self._parts().items()]
        return ", ".join(parts + ([f"domains={self.domains}"] if self.domains is not None else []))

    def __repr__(self) -> str:
        source = f", source={self.source!r}" if self.source is not None else ""
        return f"ExcludedPrior({self._summary()}{source})"


class _Fit(Protocol):
    def _measured(
        self, units: pd.DataFrame, weight: str | None, where: str, seed: int
    ) -> MeasuredDeparture: ...


class _Model(Protocol):
    def _census_fit(
        self, census: pd.DataFrame, domain: str | list[str], included: str, seed: int
    ) -> _Fit: ...


Scenarios: TypeAlias = Mapping[str, ExcludedPrior] | Sequence[ExcludedPrior] | ExcludedPrior | None


def assumption(prior: ExcludedPrior, drift: str | None) -> str:
    """What a result says about its excluded units."""
    model = "the same model" if drift is None else f"the model with its drift in {drift!r}"
    if summary := prior._summary():
        source = f", as in {prior.source}" if prior.source is not None else ""
        return f"Excluded units are assumed to depart from {model} by {summary}{source}."
    if drift is None:
        return SAME_MODEL
    return (
        f"Below the cut-off, the regression is assumed to drift with {drift!r} as much as it does "
        "above. A break at the cut-off itself is not allowed for."
    )


def require_applicable(prior: object, family: Family, terms: Sequence[str]) -> None:
    if not isinstance(prior, ExcludedPrior):
        raise InputError(
            f"Expected an ExcludedPrior, such as ExcludedPrior(ratio=0.8), not {prior!r}."
        )
    if prior._summary():
        family.require_departure(prior._parts())
    for term in prior.slope_shift or {}:
        if term not in terms:
            raise InputError(
                f"slope_shift names {term!r}, which is not a term. {nearest(term, terms)}"
            )


def draw_parts(
    prior: ExcludedPrior, count: int, seed: int, domains: pd.Index, certain: bool = False
) -> dict[str, np.ndarray]:
    """Draws of each part that departs from the model. Priors share each part's random numbers.

    With ``certain``, each is at its mean, and domains have no effects of their own.
    """
    drawn = {}
    for name, value in prior._parts().items():
        if not is_distribution(value):
            drawn[name] = np.full(count, value)
            continue
        drawn[name] = draw_from(
            value, count, stream(seed, Stream.EXCLUDED_PRIOR, zlib.crc32(name.encode()))
        )
        if name in _NOT_NEGATIVE:
            if (share := (drawn[name] < 0).mean()) > 0.01:
                raise InputError(
                    f"{share:.0%} of the prior of {name} is negative. Use a positive "
                    "distribution, such as pm.LogNormal.dist."
                )
            drawn[name] = np.maximum(drawn[name], 0)
    if (own := prior.domains) is not None:
        # What was measured without periods lasts through them all.
        grid, rows = Grid.of(domains), np.arange(len(domains))
        if not labels.are_dated(own.labels):
            domains, rows = grid.areas, grid.area
        at = labels.lookup(domains, own.labels)
        if (at < 0).all():
            raise InputError(
                f"The prior's domains ({few(own.labels)}) are none of the survey's "
                f"({few(domains)}). Use the same codes in both."
            )
        mean, sd = np.append(own.mean, 0)[at], np.append(own.sd, own.spread)[at]
        rng = stream(seed, Stream.EXCLUDED_MEASURED_DOMAINS)
        values = (mean + sd * rng.standard_normal((count, len(domains))))[:, rows]
        drawn |= {"domain_ratio": np.exp(values)} if own.multiply else {"domain_shift": values}
    if certain:
        drawn.pop("domain_sd", None)
        return {name: np.broadcast_to(v.mean(axis=0), v.shape) for name, v in drawn.items()}
    return drawn


def departure(
    parts: Mapping[str, np.ndarray], terms: Sequence[str], grid: Grid, seed: int
) -> Departure:
    arrays: dict[str, Any] = {
        name: parts[name][:, None] for name in ("ratio", "shift", "scale") if name in parts
    }
    arrays |= {name: parts[name] for name in ("domain_ratio", "domain_shift") if name in parts}
    slopes = [parts.get(f"slope_shift[{term}]") for term in terms]
    if given := [values for values in slopes if values is not None]:
        arrays["slope_shift"] = np.column_stack([0 * given[0] if v is None else v for v in slopes])
    if "domain_sd" in parts:
        sd = parts["domain_sd"][:, None]
        rng = stream(seed, Stream.EXCLUDED_DOMAIN_SHIFTS)
        own = sd * rng.standard_normal((len(sd), len(grid.areas)))[:, grid.area]
        arrays["domain_shift"] = own + arrays.get("domain_shift", 0)
    return Departure(**arrays)
