"""The unit-level model, as a description that any survey can be fitted to."""

from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import pymc as pm

from bayes_sae.bayes.fit import Fit, sample_posterior
from bayes_sae.bayes.priors import checked_priors, describe_priors
from bayes_sae.bayes.problem import Problem
from bayes_sae.data.formula import parse_formula
from bayes_sae.data.survey import Survey
from bayes_sae.errors import InputError, choose
from bayes_sae.transforms import resolve_transform


@dataclass(frozen=True, repr=False, eq=False)
class NestedError:
    """A regression with an effect for each domain (Battese, Harter and Fuller 1988).

    Parameters
    ----------
    formula : str
        Such as ``"sales ~ log(purchases) + sector"``. ``log(y) ~`` means ``transform="log"``.
    transform : {"log", "sqrt", "boxcox", "asinh"} or transform, optional
        The scale on which the response is normal. ``"boxcox"`` estimates the power. See
        :class:`Log`, :class:`Sqrt`, :class:`BoxCox` and :class:`Asinh`.
    variance : str, optional
        A column to which the error variance is proportional.
    informative : bool
        Whether selection depends on the response. The survey's weights are then modelled too,
        and units that were not selected are predicted as such.
    drift : str, optional
        A positive column of sizes. The regression may bend with log size, and is taken to go on
        bending as much below the cut-off.
    zeros : bool
        Model whether a value is zero by logistic regression, and the other values as usual.
    family : {"normal", "bernoulli", "poisson"}
    exposure : str, optional
        For ``"poisson"``, a column to which the expected count is proportional.
    priors : dict or "flat", optional
        From names of parameters or terms to ``pm.X.dist(...)``, on the model's scale. The
        defaults are weak and scale with the data. ``"flat"`` is p(β, σe², σu²/σe²) ∝ 1/σe².

    Examples
    --------
    >>> model = bs.NestedError("sqrt(sales) ~ sqrt(purchases)")
    >>> fit = model.fit(bs.example_survey(), seed=1)
    >>> fit.predict("total", draws=200, seed=1).draws["total"].shape
    (4, 50, 48)
    """

    formula: str
    _: KW_ONLY
    transform: Any = None
    variance: str | None = None
    informative: bool = False
    drift: str | None = None
    zeros: bool = False
    family: str = "normal"
    exposure: str | None = None
    priors: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(
            self,
            "transform",
            resolve_transform(self.transform, parse_formula(self.formula).transform),
        )
        object.__setattr__(self, "priors", checked_priors(self.priors))
        choose("family", self.family, ["normal", "bernoulli", "poisson"])
        for name in ("informative", "zeros"):
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name} is True or False, not {getattr(self, name)!r}.")
            object.__setattr__(self, name, bool(getattr(self, name)))
        for name in ("variance", "drift", "exposure"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"{name} is the name of a column, not {getattr(self, name)!r}.")
        self._refuse_unsupported()

    def _refuse_unsupported(self) -> None:
        reasons = {
            "transform": (not self.transform.is_identity, "its link is its scale"),
            "variance": (self.variance, "its mean fixes its variance"),
            "informative": (
                self.informative,
                "the complement density is derived for a normal response",
            ),
            "drift": (self.drift, "drift is integrated out under a normal response"),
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
        if self.exposure is not None and self.family != "poisson":
            raise InputError("exposure= belongs to family='poisson'.")

    @property
    def is_linear(self) -> bool:
        """Whether totals follow from the covariates' totals."""
        return (
            self.transform.is_identity
            and self.family == "normal"
            and not (self.zeros or self.drift)
        )

    @property
    def parameters(self) -> list[str]:
        """The names that ``priors`` takes, besides ``"beta"`` and the formula's terms."""
        return [
            "sigma_domain",
            *["sigma_unit"] * (self.family == "normal"),
            *["power"] * self.transform.estimates_power,
            *["tilt"] * self.informative,
            *["drift_walk", "drift_bend", "sigma_slope", "kappa"] * (self.drift is not None),
            *["nonzero_sigma_domain"] * self.zeros,
        ]

    def build(self, survey: Survey) -> Any:
        """Return the ``pymc.Model``, unsampled.

        In a normal model the coefficients and domain effects are integrated out, and ``beta`` is
        a deterministic draw given the rest.
        """
        problem = Problem(self, survey)
        with pm.Model(coords={"term": problem.design.terms}, model=None) as model:
            for graph in problem.graphs:
                graph.define()
        return model

    def fit(
        self,
        survey: Survey,
        *,
        draws: int = 1000,
        tune: int | None = None,
        chains: int = 4,
        seed: int | None = None,
        progress: bool = True,
        target_accept: float | None = None,
    ) -> Fit:
        """Sample the posterior with nutpie, and warn if the chains have not converged.

        Parameters
        ----------
        survey : Survey
        draws, tune : int
            Draws kept, and warm-up draws, in each chain. The default ``tune`` suits the model.
        chains : int
        seed : int, optional
        progress : bool
        target_accept : float, optional
            Raise it towards 1 if there are divergences.
        """
        return sample_posterior(
            Problem(self, survey), draws, tune, chains, seed, progress, target_accept
        )

    def __repr__(self) -> str:
        shown = {
            f.name: getattr(self, f.name)
            for f in fields(self)[1:]
            if getattr(self, f.name) != f.default
        }
        if self.transform == parse_formula(self.formula).transform:
            del shown["transform"]
        if isinstance(self.priors, dict):
            shown["priors"] = describe_priors(self.priors)
        options = "".join(f", {name}={value!r}" for name, value in shown.items())
        return f"NestedError({self.formula!r}{options})"
