"""REML and ML for the nested-error model, from its sufficient statistics."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq, minimize_scalar

from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.data.matrix.sufficient_statistics import Layout, Moments
from bayes_sae.errors import warn
from bayes_sae.predict.effects import DrawnEffect
from bayes_sae.transforms.base import Transform
from bayes_sae.transforms.registry import transform_record

RATIO_GRID = np.r_[0.0, np.logspace(-5, 11, 33)]


def best_ratio(profile: Callable[[np.ndarray], tuple[Any, Any]], grid: np.ndarray) -> float:
    """Minimise a deviance, given with its slope, over a non-negative ratio of variances.

    The deviance may have several minima, so a grid finds the lowest before a root is polished.
    """
    deviance, slope = profile(grid)
    candidates = [0.0] if slope[0] >= 0 else []
    for k in np.flatnonzero((slope[:-1] < 0) & (slope[1:] >= 0)):
        ends = {grid[k]: slope[k], grid[k + 1]: slope[k + 1]}

        def at(ratio: float, ends: dict[float, float] = ends) -> float:
            return ends[ratio] if ratio in ends else profile(np.array([ratio]))[1][0]

        candidates.append(brentq(at, *ends, xtol=1e-300, rtol=1e-11))
    if len(candidates) > 1:
        return float(candidates[np.argmin(profile(np.array(candidates))[0])])
    return float(candidates[0] if candidates else grid[np.argmin(deviance)])


@dataclass(frozen=True)
class MixedFit:
    """A fitted model. ``coef`` is on the layout's basis, and ``noise`` on its scale of weights."""

    layout: Layout
    moments: Moments
    coef: np.ndarray
    information: np.ndarray  # of coef, times noise
    var_domain: float
    noise: float
    deviance: float

    @property
    def beta(self) -> np.ndarray:
        return self.layout.to_terms @ self.coef

    @property
    def var_unit(self) -> float:
        return self.noise * self.layout.precision

    @property
    def shrinkage(self) -> np.ndarray:
        return self.var_domain / (self.var_domain + self.noise / self.layout.size)

    @property
    def mean_residual(self) -> np.ndarray:
        moments = self.moments
        moved = self.layout.q_means @ (self.coef - moments.centre)
        return moments.scale * moments.means[:, -1] - moved

    # A model with clusters has effects beyond the domains'; this one has none.

    def fresh_clusters(self, count: int, rng: np.random.Generator) -> tuple[DrawnEffect, ...]:
        return ()

    def clusters_given(
        self, domain_effects: np.ndarray, rng: np.random.Generator
    ) -> tuple[DrawnEffect, ...]:
        """Draws of their effects, given the sample and draws of the domains' effects."""
        return ()

    @classmethod
    def expected_clusters(
        cls, fits: Sequence["MixedFit"], effects: np.ndarray
    ) -> tuple[tuple[DrawnEffect, ...], tuple[DrawnEffect, ...]]:
        """For each fit, given its ``effects``: what clusters add to a unit's mean and variance."""
        return (), ()

    def effects(self, domains: int) -> tuple[np.ndarray, np.ndarray]:
        """Each domain's predicted effect and what is left of its variance."""
        layout = self.layout
        effect, variance = np.zeros(domains), np.full(domains, self.var_domain)
        effect[layout.sampled] = self.shrinkage * self.mean_residual
        variance[layout.sampled] *= 1 - self.shrinkage
        return effect, variance

    def variance_covariance(self) -> np.ndarray:
        """The asymptotic covariance of the two variances, relative to ``noise`` squared."""
        size = self.layout.size
        slopes = np.array([size, np.ones(len(size))]) / (1 + size * self.var_domain / self.noise)
        information = slopes @ slopes.T
        information[1, 1] += self.layout.units - self.layout.domains
        return 2 * np.linalg.inv(information)


def fit_mixed(layout: Layout, moments: Moments, method: str = "reml") -> MixedFit:
    size, means, p = layout.size, moments.means, layout.terms
    restricted = method == "reml"
    df = layout.units - (p if restricted else 0)

    def solve(ratio: np.ndarray) -> tuple[np.ndarray, ...]:
        weight = size / (1 + size * ratio[:, None])
        cross = moments.within + (means.T * weight[:, None, :]) @ means
        inverse = np.linalg.inv(cross[:, :p, :p])
        coef = (inverse @ cross[:, :p, p:])[..., 0]
        squares = np.maximum(cross[:, p, p] - (coef * cross[:, :p, p]).sum(axis=1), 1e-300)
        return weight, cross[:, :p, :p], inverse, coef, squares

    def profile(ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weight, information, inverse, coef, squares = solve(ratio)
        slope = df * (means[:, p] - coef @ means[:, :p].T) ** 2 / squares[:, None]
        deviance = df * np.log(squares) + np.log(size / weight).sum(axis=1)
        if restricted:
            slope += ((means[:, :p] @ inverse) * means[:, :p]).sum(axis=2)
            deviance += np.linalg.slogdet(information)[1]
        return deviance, (weight - weight**2 * slope).sum(axis=1)

    ratio = np.array([best_ratio(profile, RATIO_GRID)])
    _, information, _, coef, squares = (part[0] for part in solve(ratio))
    noise = float(moments.scale**2 * squares / df)
    deviance = float(profile(ratio)[0][0] + 2 * df * np.log(moments.scale))
    coef = moments.centre + moments.scale * coef
    return MixedFit(layout, moments, coef, information, noise * float(ratio[0]), noise, deviance)


def best_shape(
    fit: Callable[[np.ndarray], MixedFit], transform: Transform, y: np.ndarray, strict: bool = False
) -> Transform:
    """The transform with the power or the shift of highest likelihood.

    ``strict`` refuses a value that has run off to the end of its range.
    """
    tied = transform.fitted(y)

    def deviance(value: float) -> float:
        return fit(tied.at(value).forward(y)).deviance

    best = float(minimize_scalar(deviance, bounds=tied.bounds, options={"xatol": 1e-4}).x)
    if strict:
        tied.require_inside(best)
    return tied.fixed_at(best)


_UNLINKED = (
    "This estimator borrows nothing from neighbours or other periods. It takes all effects and "
    "errors as independent, so its errors of changes and of sums over domains may be wrong. "
    "NestedError uses neighbours= and time=."
)


def describe_fit(
    matrix: ModelMatrix, fit: MixedFit, transform: Transform, method: str
) -> tuple[dict[str, Any], list[str]]:
    """What a result keeps of its model, and the warnings about it."""
    survey = matrix.survey
    shrinkage = np.zeros(len(survey.labels))
    shrinkage[fit.layout.sampled] = fit.shrinkage
    details = {
        "coefficients": pd.Series(fit.beta, pd.Index(matrix.terms, name="term")),
        "var_domain": fit.var_domain,
        "var_unit": fit.var_unit,
        "shrinkage": pd.Series(shrinkage[: survey.reported], survey.domains.rename("domain")),
        **survey.details(),
        "model": {
            "formula": matrix.formula.text,
            "variance": matrix.roles.get("variance"),
            "transform": transform_record(transform),
            "method": method,
        },
    }
    if hasattr(fit, "var_cluster"):
        details["var_cluster"] = fit.var_cluster
    warnings = [] if fit.var_domain else [warn_of_zero_variance(method, matrix.formula.response)]
    if survey.time is not None or survey.grid.neighbours is not None:
        warnings.append(warn(_UNLINKED))
    return details, warnings


def warn_of_zero_variance(method: str, response: str = "") -> str:
    of = f" of {response!r}" if response else ""
    return warn(
        f"The {method.upper()} estimate of the domain variance is zero, so the estimates{of} are "
        "purely synthetic and their errors may be too small. The Bayesian model carries the "
        "uncertainty of that variance."
    )
