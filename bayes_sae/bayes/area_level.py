"""The Fay-Herriot model's graph and predictions, and how it accounts for the direct estimates."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from bayes_sae.baselines.fay_herriot import domain_variance
from bayes_sae.bayes import priors
from bayes_sae.bayes.graph import Draws, Graph
from bayes_sae.bayes.marginal import integrated, residual_vector, weighted_cross
from bayes_sae.data.areas import Areas
from bayes_sae.errors import InputError
from bayes_sae.results.estimates import Estimates
from bayes_sae.results.figures import draws_dataset


class AreaGraph(Graph):
    """Coefficients with the default prior, and the domain effects, are integrated out."""

    def __init__(self, areas: Areas, given: Mapping[str, Any], flat: bool) -> None:
        self.areas, self.flat, used = areas, flat, areas.used
        self.coefficients = terms = priors.Coefficients(areas.x[used], areas.terms, given)
        self.given = {k: v for k, v in given.items() if k == "sigma_domain"} | terms.priors
        self.key, self.correlated = None if self.given else ("area", flat), len(terms.own) > 1
        if flat and used.sum() < len(areas.terms) + 3:
            raise InputError("priors='flat' needs at least three more direct estimates than terms.")
        self.layout = layout = terms.layout(np.arange(used.sum()), None)
        centre, residual = layout.residuals(areas.z[used])
        sampling, to_terms = areas.variance[used], terms.to_terms(layout)
        scale = np.sqrt(max(np.mean(residual**2), np.median(sampling)))
        own = np.eye(layout.terms + 1)[terms.free : -1]
        self.data = {
            "scale": scale,
            "sampling": sampling / scale**2,
            "columns": np.column_stack([layout.q, residual / scale]),
            "integrated": np.eye(layout.terms + 1, terms.free + 1)
            * (np.arange(terms.free + 1) < terms.free),
            "last": np.eye(terms.free + 1)[-1],
            "response": np.eye(layout.terms + 1)[-1] + centre[terms.free :] @ own / scale,
            "by_beta": layout.from_terms[terms.free :, terms.free :].T @ own / scale,
            "beta_centre": to_terms @ centre,
            "beta_by_residual": -scale * np.vstack([to_terms.T, np.zeros(layout.terms)]),
        }
        sd = max(np.sqrt(domain_variance(layout.q, residual, sampling, "reml")), 0.3 * scale)
        self.start = {"sigma_domain": (sd, 0.3 * sd)}
        for name, at in terms.positions.items():
            self.start[name] = (
                self.data["beta_centre"][at],
                scale * np.linalg.norm(to_terms, axis=1)[at] / np.sqrt(len(residual)),
            )

    def default_priors(self, d: Any) -> dict[str, Any]:
        return {"sigma_domain": pm.HalfFlat.dist() if self.flat else priors.domain_sd(d.scale)}

    def _precision(self, xp: Any, d: Any, free: Mapping[str, Any]) -> tuple[Any, Any, Any]:
        variance, response = (
            d.sampling + ((free["sigma_domain"] / d.scale) ** 2)[..., None],
            d.response,
        )
        if self.coefficients.priors:
            response = response - self.coefficients.stacked(free, xp) @ d.by_beta
        combination = d.integrated + response[..., None] * d.last
        return weighted_cross(d.columns @ combination, 1 / variance), variance, combination

    def _beta(self, xp: Any, d: Any, free: Mapping[str, Any], noise: Any) -> Any:
        precision, _, combination = self._precision(xp, d, free)
        residual = (combination @ residual_vector(xp, precision, noise)[..., None])[..., 0]
        return d.beta_centre + residual @ d.beta_by_residual

    def likelihood(self, d: Any, free: dict[str, Any], for_sampler: bool) -> None:
        precision, variance, _ = self._precision(pt, d, free)
        pm.Potential("likelihood", integrated(precision, for_sampler) - pt.log(variance).sum() / 2)
        if self.flat:
            pm.Potential("flat_prior", pt.log(free["sigma_domain"]))  # flat in the variance
        if not for_sampler:
            noise = (
                pm.Normal("beta_noise", shape=self.coefficients.free)
                if self.coefficients.free
                else pt.zeros(0)
            )
            pm.Deterministic("beta", self._beta(pt, d, free, noise), dims="term")

    def complete(self, draws: Draws, rng: np.random.Generator) -> Draws:
        areas, sd = self.areas, draws["sigma_domain"]
        noise = rng.standard_normal((len(sd), self.coefficients.free))
        runs = np.array_split(
            np.arange(len(sd)), min(len(sd), 1 + len(sd) * areas.x.size // 500_000)
        )
        beta = np.vstack(
            [
                self._beta(np, self.numbers, {k: v[run] for k, v in draws.items()}, noise[run])
                for run in runs
            ]
        )
        gamma = np.where(areas.used, sd[:, None] ** 2 / (sd[:, None] ** 2 + areas.variance), 0)
        effect = gamma * np.nan_to_num(areas.z - beta @ areas.x.T)
        effect += sd[:, None] * np.sqrt(1 - gamma) * rng.standard_normal(gamma.shape)
        return {"beta": beta, "sigma_domain": sd, "domain_effect": effect}

    def prior_draws(self, count: int, rng: np.random.Generator) -> Draws:
        free, z = self.draw_priors(count, rng), self.areas.z[self.areas.used]
        coef = priors.uniform_coefficients(self.layout, z, count, rng)
        effect = free["sigma_domain"][:, None] * rng.standard_normal((count, len(self.areas.z)))
        return {
            "beta": self.coefficients.combined(self.layout, coef, free),
            "sigma_domain": free["sigma_domain"],
            "domain_effect": effect,
        }

    def value_of(self, name: str, posterior: Draws) -> np.ndarray | None:
        return self.coefficients.value_of(name, posterior)

    def log_prior(self, posterior: Draws) -> Draws:
        return (
            {"sigma_domain": np.log(posterior["sigma_domain"])}
            if self.flat
            else super().log_prior(posterior)
        )


class AreaProblem:
    """A Fay-Herriot model applied to a table. Its "units" are the direct estimates."""

    survey = None

    def __init__(self, model: Any, areas: Areas) -> None:
        self.model, self.areas, self.response = model, areas, areas.response
        self.labels, self.terms = pd.Index(areas.sizes["domain"]), len(areas.terms)
        self.codes = np.flatnonzero(areas.used)
        self.y, self._z, self._sd = (
            values[self.codes] for values in (areas.y, areas.z, np.sqrt(areas.variance))
        )
        self.coords = {"term": areas.terms, "domain": self.labels}

    @cached_property
    def graphs(self) -> list[Graph]:
        given = priors.require_known(self.model.priors, ["sigma_domain"], self.areas.terms)
        return [AreaGraph(self.areas, given, self.model.priors == "flat")]

    def doubts(self) -> list[str]:
        return self.areas.warnings

    def tidied(self, posterior: Draws) -> Draws:
        return posterior

    def _means(self, posterior: Draws) -> np.ndarray:
        return posterior["beta"] @ self.areas.x.T + posterior["domain_effect"]

    def predict(self, posterior: Draws, chains: int, **fields: Any) -> Estimates:
        areas = self.areas
        means = np.where(areas.exact, areas.y, areas.to_response(self._means(posterior)))
        return Estimates(
            method="Bayesian Fay-Herriot",
            response=areas.response,
            sizes=areas.sizes,
            kinds={areas.indicator: areas.kind},
            lines=areas.lines,
            draws=draws_dataset({areas.indicator: means}, chains, self.labels),
            notes=(f"Model: {self.model!r}. Sampling variances are taken as known.",),
            **fields,
        )

    def log_likelihood(self, posterior: Draws) -> np.ndarray:
        """With each domain's own effect integrated out, as leaving the domain out requires."""
        mean = posterior["beta"] @ self.areas.x[self.codes].T
        density = stats.norm.logpdf(
            self._z, mean, np.hypot(self._sd, posterior["sigma_domain"][:, None])
        )
        if self.areas.scale == "arcsine":
            # An estimate of 0 or 1 has no finite Jacobian, and is left on the model's scale.
            slope = 4 * self.y * (1 - self.y)
            return density - np.log(np.where(slope > 0, slope, 1)) / 2
        return density - self._z * (self.areas.scale == "log")

    def replicate(self, posterior: Draws, rng: np.random.Generator) -> np.ndarray:
        return self.areas.to_response(rng.normal(self._means(posterior)[:, self.codes], self._sd))

    def residuals(
        self, posterior: Draws, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        fitted = self.areas.x[self.codes] @ posterior["beta"][-1]
        return fitted, (self._z - fitted) / np.hypot(self._sd, posterior["sigma_domain"][-1])

    def domain_residuals(self, posterior: Draws) -> tuple[Any, np.ndarray, np.ndarray]:
        fitted = self.areas.x[self.codes] @ posterior["beta"].mean(axis=0)
        return self.labels[self.codes], self._z - fitted, self._sd**2

    def direct_means(self) -> tuple[np.ndarray, np.ndarray]:
        areas, y = self.areas, self.areas.y
        slope = {None: 1.0, "log": y**2, "arcsine": 4 * y * (1 - y)}[areas.scale]
        return y, areas.variance * slope
