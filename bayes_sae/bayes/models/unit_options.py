"""The options of a unit-level model, and which of them go together."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, Self

from bayes_sae.bayes.effects import registry
from bayes_sae.bayes.effects.base import Component
from bayes_sae.bayes.informative.tilted import VARIATION
from bayes_sae.bayes.informative.weights import TILT
from bayes_sae.bayes.priors.scalars import Priors, Scalar, checked_priors, describe_priors
from bayes_sae.bayes.responses.continuous import SIGMA_UNIT
from bayes_sae.bayes.responses.power import scalar_of
from bayes_sae.bayes.responses.zeros import PREFIX
from bayes_sae.data.formula.parse import parse_formula
from bayes_sae.data.sample.survey import Survey
from bayes_sae.error_laws.base import ErrorLaw
from bayes_sae.error_laws.registry import ERROR_LAWS
from bayes_sae.errors import InputError, choose
from bayes_sae.families.base import Family
from bayes_sae.families.registry import FAMILIES
from bayes_sae.results.storage import Header
from bayes_sae.transforms.base import Transform
from bayes_sae.transforms.registry import resolve_transform, transform_record

_SWITCHES = "flexible", "context", "trees", "discrepancy"
_PLAIN: dict[str, Any] = {"errors": "normal", **dict.fromkeys(_SWITCHES, False)}
_ADAPTIVE: dict[str, Any] = {"errors": "learned", **dict.fromkeys(_SWITCHES, True)}


def _clash(option: str, other: object, reason: str) -> InputError:
    return InputError(f"{option} does not combine with {other}: {reason}.")


@dataclass(frozen=True, repr=False, eq=False)
class UnitOptions:
    formula: str
    _: KW_ONLY
    transform: Transform = None  # type: ignore[assignment]  # a name, or None, until resolved
    variance: str | None = None
    informative: bool = False
    drift: str | None = None
    zeros: bool = False
    family: str = "normal"
    exposure: str | None = None
    priors: Priors = None
    # The parts of the adaptive model are None where they are left to ``adaptive``, until resolved.
    flexible: bool = None  # type: ignore[assignment]
    errors: str = None  # type: ignore[assignment]
    clusters: bool = True
    trials: str | None = None
    adaptive: bool = False
    context: bool = None  # type: ignore[assignment]
    trees: bool = None  # type: ignore[assignment]
    discrepancy: bool = None  # type: ignore[assignment]
    fallback: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(
            self,
            "transform",
            resolve_transform(self.transform, parse_formula(self.formula).transform),
        )
        object.__setattr__(self, "priors", checked_priors(self.priors))
        choose("family", self.family, list(FAMILIES))
        self._resolve_parts()
        choose("errors", self.errors, list(ERROR_LAWS))
        for name in ("informative", "zeros", "clusters", "adaptive", *_SWITCHES):
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name} is True or False, not {getattr(self, name)!r}.")
            object.__setattr__(self, name, bool(getattr(self, name)))
        for name in ("variance", "drift", "exposure", "trials"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"{name} is the name of a column, not {getattr(self, name)!r}.")
        self._refuse_unsupported()
        if self.fallback is not None:
            self._second()

    def _second(self) -> Self:
        """The model of the units that fall back: on the same scale, with nothing else to learn."""
        assert self.fallback is not None
        parsed = parse_formula(self.fallback)
        if parsed.response != parse_formula(self.formula).response:
            raise InputError("fallback is a formula for the same response, with fewer covariates.")
        if self._family.counts_trials or self._family.has_categories:
            reason = "its rows of trials, or its order of categories, would differ between the two"
            raise _clash("fallback", f"family={self.family!r}", reason)
        changed: dict[str, Any] = dict.fromkeys(
            ("adaptive", "context", "trees", "discrepancy"), False
        )
        changed |= {
            k: None for k in ("variance", "drift") if getattr(self, k) not in parsed.variables
        }
        priors: Priors = "flat" if self.priors == "flat" else None
        return replace(self, formula=self.fallback, fallback=None, priors=priors, **changed)

    @property
    def _columns(self) -> list[str]:
        """Those that it reads of a unit, beside the response and the design."""
        read = (name for source in registry.inputs_of(self._components()) for name in source.needs)
        sizes = filter(None, [self.variance, self.exposure])
        return list(dict.fromkeys([*parse_formula(self.formula).variables, *read, *sizes]))

    def _resolve_parts(self) -> None:
        parts = _PLAIN | (_ADAPTIVE if self.adaptive else {})
        if "errors" in self._family.refusals:
            parts["errors"] = _PLAIN["errors"]
        implied = {name: part for name, part in parts.items() if getattr(self, name) is None}
        vars(self).update(implied, _implied=frozenset(implied))
        if self.adaptive and all(getattr(self, name) == off for name, off in _PLAIN.items()):
            raise InputError(
                "adaptive=True has every part turned off. Leave some of them unstated."
            )

    def _suited_to(self, survey: Survey) -> Self:
        """Without the parts that only ``adaptive`` asked for, and the population cannot serve."""
        if self.zeros and survey.open_by:
            # Its zeros may all have been the dead units, which a Joint's first model predicts.
            left = survey.sample[parse_formula(self.formula).response]
            if not (left == 0).any():
                implied: dict[str, Any] = dict.fromkeys(vars(self)["_implied"])
                return replace(self, zeros=False, **implied)._suited_to(survey)
        lacking: Iterable[str] = ()
        if survey.population is None:
            lacking = ["context"]
        elif survey.population.means_only:
            lacking = ["flexible", "trees", "errors"]
        elif survey.simulated:
            lacking = ["context", "trees"]  # trees would have to be walked again in every draw
        off = {name: _PLAIN[name] for name in lacking if name in vars(self)["_implied"]}
        return replace(self, **off) if self.adaptive and off else self

    @property
    def _family(self) -> Family:
        return FAMILIES[self.family]

    @property
    def _error_law(self) -> ErrorLaw:
        return ERROR_LAWS[self.errors]

    @property
    def _is_normal(self) -> bool:
        """Whether every value is normal on the model's scale."""
        return self._family.has_errors and self._error_law.is_normal and not self.zeros

    def _components(self, survey: Survey | None = None) -> list[Component]:
        several_events = self._family.has_events
        if self._family.counts_trials:
            trials = None if survey is None else survey.sample.get(self.trials)
            several_events = trials is not None and (trials != 1).any()
        options = registry.EffectOptions(
            parse_formula(self.formula),
            domain=None if survey is None else survey.domain,
            survey=survey,
            normal=self._family.has_errors,
            drift=self.drift,
            flexible=self.flexible,
            learned_spread=self._error_law.is_learned,
            clusters=self.clusters,
            grid=None if survey is None else survey.grid,
            counts=bool(several_events),
        )
        return registry.components(options)

    def _refuse_unsupported(self) -> None:
        family, law = self._family, self._error_law
        # The options in use: by the key that refusals give them, as a message shows them.
        used = {
            "transform": not self.transform.is_identity and "transform",
            "variance": self.variance and "variance",
            "informative": self.informative and "informative",
            "errors": not law.is_normal and f"errors={law.name!r}",
            "zeros": self.zeros and "zeros",
            "flat priors": self.priors == "flat" and "priors='flat'",
            "estimated transform": self.transform.estimated and "an estimated power or shift",
        }
        for key, reason in family.refusals.items():
            if used[key]:
                raise _clash(f"family={family.name!r}", used[key], reason)
        if (
            family.has_categories
            and (parsed := parse_formula(self.formula)).free_right != parsed.right
        ):
            raise _clash(f"family={family.name!r}", "offset()", "no one category is its scale")
        for part in self._components():
            if part.needs_normal and not family.has_errors:
                raise _clash(f"family={family.name!r}", part.option, part.needs_normal)
        for key, reason in law.refusals.items():
            if used[key]:
                raise _clash(f"errors={law.name!r}", used[key], reason)
        self._require_size_option()

    def _require_size_option(self) -> None:
        def takers(option: str) -> str:
            own = (name for name, family in FAMILIES.items() if family.size_option == option)
            return " or ".join(f"family={name!r}" for name in own)

        if self.exposure is not None and self._family.size_option != "exposure":
            raise InputError(f"exposure= belongs to {takers('exposure')}.")
        if (self.trials is not None) != self._family.counts_trials:
            raise InputError(
                f"{takers('trials')} and trials=, the column of their number, go together."
            )

    @property
    def is_linear(self) -> bool:
        """Whether totals follow from the covariates' totals."""
        return self._is_linear(None)

    def _is_linear(self, survey: Survey | None) -> bool:
        plain = self.transform.is_identity and self._is_normal and not self.trees
        return plain and all(part.linear for part in self._components(survey))

    def _scalars(self, survey: Survey | None = None) -> list[Scalar]:
        components = self._components(survey)
        first, *others = (scalar for part in components for scalar in part.scalars)
        scalars = [first, SIGMA_UNIT] if self._family.has_errors else [first]
        scalars += map(Scalar.of_shape, (*self._family.shapes, *self._error_law.shapes))
        if self.transform.estimated:
            scalars.append(scalar_of(self.transform))
        if self.informative:
            scalars += (
                [TILT]
                if self._is_normal and not (survey and survey.in_joint)
                else [TILT, *VARIATION]
            )
        scalars += others
        if self.zeros:
            twice = (s for part in components if not part.needs_normal for s in part.scalars)
            scalars += [replace(scalar, name=PREFIX + scalar.name) for scalar in twice]
            scalars += [replace(TILT, name=PREFIX + TILT.name)] if self.informative else []
        return scalars

    @property
    def parameters(self) -> list[str]:
        """The names that ``priors`` takes, besides ``"beta"`` and the formula's terms.

        A survey with clusters adds ``"sigma_cluster"``, one with neighbours ``"spatial_share"``,
        and one over time ``"sigma_time"``, ``"rho_time"``, ``"sigma_period"`` and, if units
        recur, ``"sigma_lasting"``.
        """
        return [scalar.name for scalar in self._scalars()]

    def _record(self) -> Header:
        return {field.name: getattr(self, field.name) for field in fields(self)} | {
            "transform": transform_record(self.transform),
            "priors": describe_priors(self.priors, self._scalars()),
        }

    def __repr__(self) -> str:
        shown = {
            f.name: getattr(self, f.name)
            for f in fields(self)[1:]
            if getattr(self, f.name) != _PLAIN.get(f.name, f.default)
            or (self.adaptive and f.name in _PLAIN)
        }
        if self.transform == parse_formula(self.formula).transform:
            del shown["transform"]
        if isinstance(self.priors, dict):
            shown["priors"] = describe_priors(self.priors, self._scalars())
        options = "".join(f", {name}={value!r}" for name, value in shown.items())
        return f"NestedError({self.formula!r}{options})"
