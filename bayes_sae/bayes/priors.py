"""Default priors, which are weak and scale with the data, and the rules for users' own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from bayes_sae.bayes.distributions import describe, evaluate, is_distribution, require_distribution
from bayes_sae.data.moments import Layout
from bayes_sae.errors import InputError, nearest

# Coefficients of orthonormal covariates are uniform within this many sds of the response, a
# range that no posterior reaches, so the likelihood integrates them out as if flat.
COEFFICIENT_RANGE = 10.0
# On a logit or log scale they are normal with this sd.
LINK_COEFFICIENT_SD = 2.5


def domain_sd(scale: Any) -> Any:
    """``scale`` is the least-squares residual sd, which bounds both sds from above."""
    return pm.HalfStudentT.dist(nu=4, sigma=scale)


def informative_domain_sd(scale: Any) -> Any:
    """Zero at zero (Chung et al. 2013): an sd that the data leave vague must not collapse.

    The weights explain much of what differs between domains, which leaves it vague.
    """
    return pm.Gamma.dist(alpha=2, beta=1 / scale)


def unit_sd(scale: Any) -> Any:
    return pm.HalfStudentT.dist(nu=4, sigma=2.5 * scale)


def tilt(scale: Any) -> Any:
    return pm.Normal.dist(0, 2.5 / scale)


def drift(scale: Any) -> dict[str, Any]:
    """The walks' priors stay away from zero: a line that looks straight may still bend below."""
    return {
        "drift_walk": pm.Gamma.dist(alpha=3, beta=3 / (0.2 * scale)),
        "drift_bend": pm.Gamma.dist(alpha=3, beta=3 / (0.5 * scale)),
        "sigma_slope": pm.HalfNormal.dist(0.1 * scale),
        "kappa": pm.Normal.dist(0, 0.5),
    }


def uniform_coefficients(
    layout: Layout, z: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draws from the default prior of the coefficients on a layout's basis."""
    level = layout.residuals(np.full(len(z), z.mean()))[0]
    spread = z.std() + np.sqrt(np.mean((z.mean() - layout.q @ level) ** 2))
    return level + COEFFICIENT_RANGE * spread * rng.uniform(-1, 1, (count, layout.terms))


@dataclass(frozen=True)
class SavedPrior:
    """A user's prior as a saved file knows it: by its description."""

    description: str

    def __repr__(self) -> str:
        return self.description


def checked_priors(priors: Any) -> Any:
    if priors is None or (isinstance(priors, str) and priors == "flat"):
        return priors
    if not isinstance(priors, Mapping):
        raise InputError(f"priors must be 'flat' or a dict of pm.X.dist(...), not {priors!r}.")
    for name, prior in priors.items():
        if not isinstance(prior, SavedPrior):
            require_distribution(f"The prior of {name!r}", prior, ndim=int(name == "beta"))
            if not prior.dtype.startswith("float"):
                raise InputError(f"The prior of {name!r} must be continuous.")
    return dict(priors) or None


def describe_priors(priors: Any) -> Any:
    return (
        {name: describe(p) for name, p in priors.items()} if isinstance(priors, Mapping) else priors
    )


def restored_priors(record: Any) -> Any:
    return (
        {name: SavedPrior(text) for name, text in record.items()}
        if isinstance(record, dict)
        else record
    )


def require_known(priors: Any, parameters: Sequence[str], terms: Sequence[str]) -> dict[str, Any]:
    given = dict(priors) if isinstance(priors, Mapping) else {}
    known = [*parameters, "beta", *terms]
    for name in given:
        if name not in known:
            raise InputError(
                f"This model has no parameter or term {name!r}. {nearest(name, known)}"
            )
        if name in parameters and name in terms:
            raise InputError(f"{name!r} is both a parameter and a term. Rename the column.")
    return given


class Coefficients:
    """A design matrix ordered so that the terms with priors of the user's own come last.

    ``extra`` is a further column with the default prior. ``priors`` holds the user's, each under
    the name of its variable, and ``positions`` the terms that each is about.
    """

    def __init__(
        self,
        x: np.ndarray,
        terms: Sequence[str],
        given: Mapping[str, Any],
        extra: np.ndarray | None = None,
    ) -> None:
        self.priors: dict[str, Any] = {}
        self.positions: dict[str, Any] = {}
        whole: Any = given.get("beta")
        if is_distribution(whole) and whole.ndim:
            if evaluate(whole.shape)[0] != len(terms) or given.keys() & set(terms):
                raise InputError(
                    f"A vector prior of 'beta' needs one entry for each of {list(terms)}, and "
                    "leaves no room for priors of single terms."
                )
            self.priors["beta_given"], self.positions["beta_given"] = whole, np.arange(len(terms))
        else:
            for position, term in enumerate(terms):
                if (prior := given.get(term, whole)) is not None:
                    self.priors[f"beta_{position}"], self.positions[f"beta_{position}"] = (
                        prior,
                        position,
                    )
        self.x = x if extra is None else np.column_stack([x, extra])
        self.own = np.array(
            [j for at in self.positions.values() for j in np.atleast_1d(at)], dtype=int
        )
        self.order = np.r_[np.delete(np.arange(self.x.shape[1]), self.own), self.own]
        self.free = len(self.order) - len(self.own)

    def layout(self, codes: np.ndarray, variance: np.ndarray | None) -> Layout:
        return Layout(self.x[:, self.order], codes, variance)

    def to_terms(self, layout: Layout) -> np.ndarray:
        """From coefficients on the layout's basis to those of the columns in their own order."""
        return layout.to_terms[np.argsort(self.order)]

    def stacked(self, values: Mapping[str, Any], xp: Any) -> Any:
        """The coefficients that have the user's priors, along the last axis."""
        if "beta_given" in self.priors:
            return values["beta_given"]
        return xp.stack([values[name] for name in self.priors], axis=-1)

    def combined(self, layout: Layout, coef: np.ndarray, values: Mapping[str, Any]) -> np.ndarray:
        """Draws of the coefficients, from default ones on the basis and the user's own."""
        if self.priors:
            own = slice(self.free, None)
            coef = np.hstack(
                [coef[:, : self.free], self.stacked(values, np) @ layout.from_terms[own, own].T]
            )
        return coef @ self.to_terms(layout).T

    def value_of(self, name: str, posterior: Mapping[str, np.ndarray]) -> np.ndarray | None:
        at = self.positions.get(name)
        return posterior.get(name) if at is None else posterior["beta"][:, at]
