"""The options of a unit-level model, and which of them go together."""

from dataclasses import KW_ONLY, dataclass, fields, replace

from bayes_sae.bayes.effects import registry
from bayes_sae.bayes.effects.base import Component
from bayes_sae.bayes.informative.weights import TILT
from bayes_sae.bayes.priors.scalars import Priors, Scalar, checked_priors, describe_priors
from bayes_sae.bayes.responses.normal import SIGMA_UNIT
from bayes_sae.bayes.responses.power import SHAPES
from bayes_sae.bayes.responses.student import NU
from bayes_sae.bayes.responses.zeros import PREFIX
from bayes_sae.data.formula.parse import parse_formula
from bayes_sae.data.sample.survey import Survey
from bayes_sae.errors import InputError, choose
from bayes_sae.results.storage import Header
from bayes_sae.transforms.base import Transform, resolve_transform, transform_record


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
    flexible: bool = False
    errors: str = "normal"
    clusters: bool = True
    trials: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(
            self,
            "transform",
            resolve_transform(self.transform, parse_formula(self.formula).transform),
        )
        object.__setattr__(self, "priors", checked_priors(self.priors))
        choose("family", self.family, ["normal", "bernoulli", "binomial", "categorical", "poisson"])
        choose("errors", self.errors, ["normal", "student"])
        for name in ("informative", "zeros", "flexible", "clusters"):
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name} is True or False, not {getattr(self, name)!r}.")
            object.__setattr__(self, name, bool(getattr(self, name)))
        for name in ("variance", "drift", "exposure", "trials"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"{name} is the name of a column, not {getattr(self, name)!r}.")
        self._refuse_unsupported()

    def _components(self, survey: Survey | None = None) -> list[Component]:
        options = {name: getattr(self, name) for name in ("drift", "flexible", "clusters")}
        domain, normal = None if survey is None else survey.domain, self.family == "normal"
        options["grid"] = None if survey is None else survey.grid
        options["counts"] = self.family == "poisson"
        if survey is not None and self.trials in survey.sample:
            options["counts"] = bool((survey.sample[self.trials] != 1).any())
        wanted = registry.EffectOptions(
            parse_formula(self.formula), domain, survey, normal, **options
        )
        return registry.components(wanted)

    def _refuse_unsupported(self) -> None:
        components = self._components()
        reasons = {
            "transform": (not self.transform.is_identity, "its link is its scale"),
            "variance": (self.variance, "its mean fixes its variance"),
            "informative": (
                self.informative,
                "the complement density is derived for a normal response",
            ),
            **{part.option: (True, part.needs_normal) for part in components if part.needs_normal},
            "errors='student'": (self.errors == "student", "it has no errors of its own"),
            "zeros": (self.zeros, "it gives zeros a probability already"),
            "priors='flat'": (self.priors == "flat", "the posterior may be improper"),
        }
        for option, (used, reason) in reasons.items():
            if used and self.family != "normal":
                raise InputError(
                    f"family={self.family!r} does not combine with {option}: {reason}."
                )
        if self.zeros and self.informative:
            raise InputError(
                "zeros=True does not combine with informative=True: the weight model needs a "
                "normal response. A shifted log does combine with it."
            )
        if self.errors == "student" and self.informative:
            raise InputError(
                "errors='student' does not combine with informative=True: the density of the units "
                "that were not selected is derived for normal errors."
            )
        if self.errors == "student" and self.transform.estimated:
            raise InputError(
                "errors='student' does not combine with an estimated power or shift: an outlier "
                "cannot be told from skewness. Fix it, as in BoxCox(power=0.3)."
            )
        if self.exposure is not None and self.family != "poisson":
            raise InputError("exposure= belongs to family='poisson'.")
        if (self.trials is None) == (self.family == "binomial"):
            raise InputError(
                "family='binomial' and trials=, the column of their number, go together."
            )

    @property
    def is_linear(self) -> bool:
        """Whether totals follow from the covariates' totals."""
        return self._is_linear(None)

    def _is_linear(self, survey: Survey | None) -> bool:
        plain = self.transform.is_identity and self.family == self.errors == "normal"
        return plain and not self.zeros and all(part.linear for part in self._components(survey))

    def _scalars(self, survey: Survey | None = None) -> list[Scalar]:
        components = self._components(survey)
        first, *others = (scalar for part in components for scalar in part.scalars)
        twice = (s for part in components if not part.needs_normal for s in part.scalars)
        return [
            first,
            *[SIGMA_UNIT] * (self.family == "normal"),
            *[NU] * (self.errors == "student"),
            *(scalar for name, scalar in SHAPES.items() if name == self.transform.estimated),
            *[TILT] * self.informative,
            *others,
            *[replace(scalar, name=PREFIX + scalar.name) for scalar in twice] * self.zeros,
        ]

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
            if getattr(self, f.name) != f.default
        }
        if self.transform == parse_formula(self.formula).transform:
            del shown["transform"]
        if isinstance(self.priors, dict):
            shown["priors"] = describe_priors(self.priors, self._scalars())
        options = "".join(f", {name}={value!r}" for name, value in shown.items())
        return f"NestedError({self.formula!r}{options})"
