"""Models whose domain effects cannot be integrated out, and are whitened instead.

A Gaussian approximation of the likelihood gives each effect's conditional mean and sd. The
sampler moves in units of those, which suits well and thinly sampled domains alike. The
approximation affects speed only: the density is exact.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit, logit

from bayes_sae.bayes import priors
from bayes_sae.bayes.graph import Draws, Graph
from bayes_sae.bayes.sample import Sample
from bayes_sae.data.design import domain_sums
from bayes_sae.data.moments import Layout
from bayes_sae.errors import InputError, counted


class Approximation:
    """The posterior if ``z`` had normal errors of precision ``weight``."""

    def __init__(
        self,
        q: np.ndarray,
        codes: np.ndarray,
        z: np.ndarray,
        weight: np.ndarray,
        sd: float,
        prior: tuple[Any, float],
    ) -> None:
        self.size = np.bincount(codes, weight)
        self.means = domain_sums(codes, q * weight[:, None], len(self.size)) / self.size[:, None]
        level, apart = np.bincount(codes, weight * z) / self.size, q - self.means[codes]
        between = self.means.T * (self.size / (1 + self.size * sd**2))
        information = (
            (apart.T * weight) @ apart + between @ self.means + prior[1] * np.eye(q.shape[1])
        )
        self.coef = np.linalg.solve(
            information, (apart.T * weight) @ z + between @ level + prior[0] * prior[1]
        )
        self.whiten = np.linalg.inv(np.linalg.cholesky(information)).T
        self.residual = level - self.means @ self.coef
        self.variance = sd**2 / (1 + self.size * sd**2)
        self.effect = self.variance * self.size * self.residual

    def data(self) -> dict[str, np.ndarray]:
        moved = self.means @ self.whiten
        return {
            "coef": self.coef,
            "whiten": self.whiten,
            "size": self.size,
            "residual": self.residual,
            "moved": moved,
        }

    def start(self, prefix: str) -> dict[str, tuple[Any, Any]]:
        sizes = {"beta_whitened": len(self.coef), "effect_whitened": len(self.size)}
        return {prefix + name: (np.zeros(size), 1.0) for name, size in sizes.items()}


def whitened_priors(d: Any, prefix: str) -> dict[str, Any]:
    shapes = {"beta_whitened": d.coef.shape[0], "effect_whitened": d.size.shape[0]}
    return {prefix + name: pm.Flat.dist(shape=(size,)) for name, size in shapes.items()}


def unwhitened(d: Any, step: Any, noise: Any, sd: Any, prefix: str) -> tuple[Any, Any]:
    """Coefficients and effects, with the effects' prior and Jacobian added to the model."""
    inflation = 1 + d.size * sd**2
    standard = sd * d.size * (d.residual - d.moved @ step) / inflation + noise / pt.sqrt(inflation)
    pm.Potential(f"{prefix}effect_prior", -(standard**2 + pt.log(inflation)).sum() / 2)
    return d.coef + d.whiten @ step, sd * standard


def add_coefficient_priors(terms: priors.Coefficients, beta: Any) -> None:
    for name, prior in terms.priors.items():
        pm.Potential(f"{name}_prior", pm.logp(prior, beta[terms.positions[name]]).sum())


class GeneralisedGraph(Graph):
    """Logistic or Poisson regression with domain effects. Like units share one term."""

    tune, target_accept = 400, 0.85

    def __init__(
        self, sample: Sample, family: str, given: Mapping[str, Any], prefix: str = ""
    ) -> None:
        self.sample, self.family, self.prefix, cells = sample, family, prefix, sample.cells
        self.names = (
            f"{prefix}beta",
            f"{prefix}sigma_domain",
            "nonzero_effect" if prefix else "domain_effect",
        )
        self.coefficients = terms = priors.Coefficients(
            cells.x, sample.terms, {} if prefix else given
        )
        self.given = {k: v for k, v in given.items() if k == self.names[1]} | terms.priors
        self.key = None if self.given else (family, prefix)
        self.layout = layout = terms.layout(cells.domain, None)
        if layout.domains < 2:
            raise InputError(
                f"{counted(layout.domains, 'sampled domain')} cannot show how domains vary."
            )
        _, first, cell = np.unique(
            np.column_stack([layout.codes, cells.x]), axis=0, return_index=True, return_inverse=True
        )
        q, codes = layout.q[first], layout.codes[first]
        events, trials = np.bincount(cell, sample.y), np.bincount(cell, cells.or_ones("exposure"))
        rate = (events.sum() + 0.5) / (trials.sum() + (family == "bernoulli"))
        link = logit if family == "bernoulli" else np.log
        self.centre = layout.residuals(np.full(layout.units, link(rate)))[0]
        fit, sd = self._approximate(q, codes, events, trials, rate)
        self.data = {
            **fit.data(),
            **{"q": q, "codes": codes, "events": events, "trials": trials, "centre": self.centre},
            "to_terms": terms.to_terms(layout),
            "has_default": 1.0 * (np.arange(layout.terms) < terms.free),
        }
        self.start = fit.start(prefix) | {self.names[1]: (sd, 0.3 * sd)}

    def _approximate(
        self, q: np.ndarray, codes: np.ndarray, events: np.ndarray, trials: np.ndarray, rate: float
    ) -> tuple[Approximation, float]:
        """Penalised quasi-likelihood (Breslow and Clayton 1993), with damped steps."""
        binary, sd = self.family == "bernoulli", 0.5
        predictor = (logit if binary else np.log)((events + 0.5) / (trials + 0.5 / rate))
        for _ in range(30):
            mean = expit(predictor) if binary else np.exp(predictor)
            weight = trials * mean * (1 - mean * binary) + 1e-10
            working = predictor + (events - trials * mean) / weight
            fit = Approximation(
                q, codes, working, weight, sd, (self.centre, priors.LINK_COEFFICIENT_SD**-2)
            )
            predictor = predictor + np.clip(q @ fit.coef + fit.effect[codes] - predictor, -1.5, 1.5)
            sd = float(np.sqrt(np.mean(fit.effect**2 + fit.variance)))
        return fit, sd

    def default_priors(self, d: Any) -> dict[str, Any]:
        return whitened_priors(d, self.prefix) | {self.names[1]: priors.domain_sd(1.0)}

    @staticmethod
    def _coefficient_prior(d: Any, coef: Any) -> Any:
        return -(((coef - d.centre) / priors.LINK_COEFFICIENT_SD) ** 2 @ d.has_default) / 2

    def likelihood(self, d: Any, free: dict[str, Any], for_sampler: bool) -> None:
        prefix = self.prefix
        step, noise = free[f"{prefix}beta_whitened"], free[f"{prefix}effect_whitened"]
        coef, effect = unwhitened(d, step, noise, free[self.names[1]], prefix)
        beta = pm.Deterministic(self.names[0], d.to_terms @ coef)
        pm.Deterministic(f"{prefix}sampled_effect", effect)
        pm.Potential(f"{prefix}beta_prior", self._coefficient_prior(d, coef))
        add_coefficient_priors(self.coefficients, beta)
        predictor = d.q @ coef + effect[d.codes]
        cumulant = pt.softplus(predictor) if self.family == "bernoulli" else pt.exp(predictor)
        pm.Potential(f"{prefix}likelihood", d.events @ predictor - d.trials @ cumulant)

    def complete(self, draws: Draws, rng: np.random.Generator) -> Draws:
        beta, sd, effect = self.names
        everywhere = self.sample.for_all_domains(
            self.layout.sampled, draws[f"{self.prefix}sampled_effect"], draws[sd], rng
        )
        return {beta: draws[beta], sd: draws[sd], effect: everywhere}

    def prior_draws(self, count: int, rng: np.random.Generator) -> Draws:
        free, terms, layout = self.draw_priors(count, rng), self.coefficients, self.layout
        coef = self.centre + priors.LINK_COEFFICIENT_SD * rng.standard_normal((count, layout.terms))
        effect = free[self.names[1]][:, None] * rng.standard_normal((count, layout.domains))
        drawn = {
            self.names[0]: terms.combined(layout, coef, free),
            f"{self.prefix}sampled_effect": effect,
        }
        return self.complete(free | drawn, rng)

    def value_of(self, name: str, posterior: Draws) -> np.ndarray | None:
        return self.coefficients.value_of(name, posterior)

    def log_prior(self, posterior: Draws) -> Draws:
        layout: Layout = self.layout
        coef = posterior[self.names[0]][:, self.coefficients.order] @ layout.from_terms.T
        return super().log_prior(posterior) | {
            self.names[0]: self._coefficient_prior(self.numbers, coef)
        }
