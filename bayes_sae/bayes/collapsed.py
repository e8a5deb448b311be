"""The nested-error model with its coefficients and domain effects integrated out.

The sampler sees only the few parameters that are not Gaussian given the rest. The columns are,
in order: orthonormal covariates with the default prior, the drift's, covariates with the user's
priors, and the response's. The first two kinds are integrated out.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_sae.bayes import priors
from bayes_sae.bayes.drift import Drift
from bayes_sae.bayes.graph import Draws, Graph
from bayes_sae.bayes.marginal import (
    RandomIntercepts,
    integrated,
    residual_vector,
    spectral_likelihood,
    spectrum,
)
from bayes_sae.bayes.response import Response
from bayes_sae.bayes.sample import Sample
from bayes_sae.bayes.weights import WeightLikelihood
from bayes_sae.transforms import POWER_RANGE

_VALUES_AT_ONCE = 300_000
_MOST_TO_DIAGONALISE = 500  # domains


class CollapsedGraph(Graph):
    def __init__(self, sample: Sample, given: Mapping[str, Any], flat: bool = False) -> None:
        self.sample, self.flat, cells = sample, flat, sample.cells
        self.coefficients = terms = priors.Coefficients(
            cells.x, sample.terms, given, sample.weight_column
        )
        self.given = {
            k: v for k, v in given.items() if k not in ("beta", *sample.terms)
        } | terms.priors
        self.layout = layout = terms.layout(cells.domain, cells.variance)
        power_prior = (
            given.get("power") if not isinstance(given.get("power"), priors.SavedPrior) else None
        )
        self.response = response = Response(
            sample.transform, sample.y, layout, power_prior, 3 if flat else 1
        )
        self.scale = response.rough.moments.scale
        self.drift = None
        if sample.size_scale is not None:
            t = sample.size_scale.position(cells.or_ones("log_size"))
            self.drift = Drift(sample.size_scale, t, layout, response.z.std() / self.scale)
        self.weights = (
            None if sample.weights is None else WeightLikelihood(sample.weights, response)
        )
        varying = sample.weights is not None and not sample.weights.constant
        self.informative = varying or sample.log_domain_weight is not None
        self.offset = sample.selection_offset is not None
        self._gather()
        self._choose_start()
        tilted = self.weights is not None and self.weights.sampled
        plain = self.drift is None and not (response.estimated or terms.priors or self.offset)
        self.spectral = plain and layout.domains <= _MOST_TO_DIAGONALISE
        self.data |= spectrum(layout, response.rough.moments) if self.spectral else {}
        options = (
            flat,
            response.estimated,
            self.drift is not None,
            tilted,
            self.spectral,
            self.offset,
        )
        self.key = None if self.given else ("collapsed", self.informative, *options)
        self.correlated = len(terms.own) > 1 or (response.estimated and bool(len(terms.own)))
        self.tune = 150 if self.spectral else 200
        if self.drift is not None:
            self.tune, self.target_accept = 250, 0.85

    def _gather(self) -> None:
        layout, free, drift = self.layout, self.coefficients.free, self.drift
        responses = self.response.columns
        if self.sample.selection_offset is not None:
            # Scaled like the response, so that neither is lost to rounding beside the other.
            responses = np.column_stack([responses, self.scale * self.sample.selection_offset])
        centre, residual = layout.residuals(responses)
        curve = np.empty((layout.units, 0)) if drift is None else drift.columns
        columns = np.hstack([layout.q[:, :free], curve, layout.q[:, free:], residual / self.scale])
        if drift is not None:
            drift.summarise(columns)
        self.blocks: Any = drift or RandomIntercepts(layout, columns)
        self.unknown = unknown = free + curve.shape[1]
        identity = np.eye(columns.shape[1])
        self.covariates = np.r_[:free, unknown : unknown + layout.terms - free]
        own = identity[self.covariates[free:]]
        variances = np.zeros((3, unknown + 1))
        variances[0] = 1
        if drift is not None:
            variances[:, free:unknown] = drift.variances
        to_terms = self.coefficients.to_terms(layout)
        self.data = {
            **self.blocks.data,
            **self.response.data,
            **({} if self.weights is None else self.weights.data),
            "scale": self.scale,
            "unit_scale": np.sqrt(layout.precision),
            "units": float(layout.units),
            # How the columns combine into those of the integral, and those columns' priors.
            "integrated": identity[:, : unknown + 1] * (np.arange(unknown + 1) < unknown),
            "last": np.eye(unknown + 1)[-1],
            "by_mix": identity[-residual.shape[1] :] + centre[free:].T @ own / self.scale,
            "by_beta": layout.from_terms[free:, free:].T @ own / self.scale,
            "prior_precision": np.diag(
                (np.arange(unknown + 1) >= free) & (np.arange(unknown + 1) < unknown)
            )
            * 1.0,
            **dict(zip(("fixed", "walk", "bend"), variances, strict=True)),
            "beta_by_mix": (to_terms @ centre).T,
            "beta_by_residual": -self.scale * (to_terms @ identity[self.covariates]).T,
        }
        if self.offset and self.weights is not None:
            mixing = np.eye(responses.shape[1])
            self.data |= {"by_response": mixing[:-1], "by_offset": -mixing[-1] / self.scale}
            self.data["exact_tilt"] = self.weights.slope.value

    def _choose_start(self) -> None:
        rough, layout = self.response.rough, self.layout
        unit, noise = np.sqrt(rough.var_unit), np.sqrt(rough.noise)
        domain = max(np.sqrt(rough.var_domain), 0.5 * noise / np.sqrt(layout.size.mean()))
        self.start = {
            "sigma_domain": (domain, domain * min(0.5, 1.5 / np.sqrt(layout.domains))),
            "sigma_unit": (unit, unit / np.sqrt(layout.units)),
        }
        if self.response.estimated:
            self.start["power_position"] = self.response.start
        if self.drift is not None:
            self.start |= dict.fromkeys(
                ("drift_walk", "drift_bend", "sigma_slope"), (0.15 * noise, 0.1 * noise)
            )
            self.start["kappa"] = (0.0, 1 / np.sqrt(layout.units))
        if self.weights is not None and self.weights.sampled:
            self.start["tilt"] = (
                self.weights.slope.value,
                self.weights.slope.se + 1e-4 / self.scale,
            )
        to_terms = self.coefficients.to_terms(layout)
        sd = noise * np.sqrt(np.diag(to_terms @ np.linalg.solve(rough.information, to_terms.T)))
        for name, at in self.coefficients.positions.items():
            self.start[name] = ((to_terms @ rough.coef)[at], sd[at])

    def default_priors(self, d: Any) -> dict[str, Any]:
        chosen = {
            "sigma_domain": priors.domain_sd(d.scale),
            "sigma_unit": priors.unit_sd(d.scale * d.unit_scale),
        }
        if self.informative:
            chosen["sigma_domain"] = priors.informative_domain_sd(d.scale)
        if self.flat:
            chosen = {name: pm.HalfFlat.dist() for name in chosen}
        if self.response.estimated:
            chosen |= {
                "power_position": pm.Uniform.dist(0, 1),
                "power": pm.Uniform.dist(*POWER_RANGE),
            }
        if self.drift is not None:
            chosen |= priors.drift(d.scale)
        return chosen | ({"tilt": priors.tilt(d.scale)} if "tilt" in self.start else {})

    @staticmethod
    def selection_shift(d: Any, free: Mapping[str, Any]) -> Any:
        return free.get("tilt", d.exact_tilt) * free["sigma_unit"] ** 2

    def _mix(self, xp: Any, d: Any, free: dict[str, Any]) -> Any:
        """The combination of the last columns that gives the response less its offset."""
        mix = self.response.mix(xp, d, free)
        if not self.offset:
            return mix
        return mix @ d.by_response + self.selection_shift(d, free)[..., None] * d.by_offset

    def _precision(self, xp: Any, d: Any, free: dict[str, Any]) -> tuple[Any, Any, Any]:
        """The matrix M of the integral, the log-determinant, and the columns' combination."""
        sd = free["sigma_unit"] / d.unit_scale
        cross, log_determinant = self.blocks.cross(xp, d, free, sd)
        combination = None
        if self.response.estimated or self.coefficients.priors or self.offset:
            residual = self._mix(xp, d, free) @ d.by_mix
            if self.coefficients.priors:
                residual = residual - self.coefficients.stacked(free, xp) @ d.by_beta
            combination = d.integrated + residual[..., None] * d.last
            cross = combination.swapaxes(-1, -2) @ cross @ combination
        precision = cross * ((d.scale / sd) ** 2)[..., None, None]
        if self.drift is not None:
            prior_sd = self._prior_sd(xp, d, free)
            precision = precision * prior_sd[..., None] * prior_sd[..., None, :] + d.prior_precision
        return precision, log_determinant + 2 * d.units * xp.log(sd / d.scale), combination

    @staticmethod
    def _prior_sd(xp: Any, d: Any, free: dict[str, Any]) -> Any:
        walk, bend = (
            ((free[name] / d.scale) ** 2)[..., None] for name in ("drift_walk", "drift_bend")
        )
        return xp.sqrt(d.fixed + walk * d.walk + bend * d.bend)

    def _residual(self, xp: Any, d: Any, free: dict[str, Any], noise: Any) -> tuple[Any, Any]:
        """Draw the coefficients: the columns' combination that gives residuals, and ``beta``."""
        precision, _, combination = self._precision(xp, d, free)
        residual = residual_vector(xp, precision, noise)
        if self.drift is not None:
            residual = residual * self._prior_sd(xp, d, free)
        if combination is not None:
            residual = (combination @ residual[..., None])[..., 0]
        return residual, self._mix(xp, d, free) @ d.beta_by_mix + residual @ d.beta_by_residual

    def likelihood(self, d: Any, free: dict[str, Any], for_sampler: bool) -> None:
        if self.spectral and for_sampler:
            sd = free["sigma_unit"] / d.unit_scale
            pm.Potential("likelihood", spectral_likelihood(d, free["sigma_domain"], sd))
        else:
            precision, log_determinant, _ = self._precision(pt, d, free)
            pm.Potential("likelihood", integrated(precision, for_sampler) - log_determinant / 2)
        if self.flat:
            pm.Potential("flat_prior", self.flat_log_prior(pt, free))
        if self.response.estimated:
            power = pm.Deterministic("power", self.response.power_at(d, free))
            if "power" in self.given:
                pm.Potential("power_prior", pm.logp(self.given["power"], power))
        if self.weights is not None and self.weights.sampled:
            mix = self.response.mix(pt, d, free)
            pm.Potential("weights", self.weights.log_likelihood(d, free["tilt"], mix))
        if not for_sampler:
            noise = pm.Normal("beta_noise", shape=self.unknown) if self.unknown else pt.zeros(0)
            beta = self._residual(pt, d, free, noise)[1]
            pm.Deterministic("beta", beta[: len(self.sample.terms)], dims="term")

    @staticmethod
    def flat_log_prior(xp: Any, free: Mapping[str, Any]) -> Any:
        """1/σe² on (σe², σu²/σe²), as a density of the two sds."""
        return xp.log(free["sigma_domain"]) - 3 * xp.log(free["sigma_unit"])

    def complete(self, draws: Draws, rng: np.random.Generator) -> Draws:
        d = self.numbers
        step = max(1, _VALUES_AT_ONCE // (self.blocks.values_per_draw + len(d.integrated) ** 2))
        parts = []
        for first in range(0, len(draws["sigma_unit"]), step):
            free = {name: values[first : first + step] for name, values in draws.items()}
            sd = free["sigma_unit"] / d.unit_scale
            residual, beta = self._residual(
                np, d, free, rng.standard_normal((len(sd), self.unknown))
            )
            residual = residual * self.scale
            curve = -residual[:, self.coefficients.free : self.unknown]
            parts.append(
                {"beta": beta, "curve": curve, **self.blocks.effects(d, free, sd, residual, rng)}
            )
        drawn = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        posterior = self._assemble(draws, drawn, rng)
        if self.weights is not None:
            posterior |= self.weights.complete(d, draws, self.response.mix(np, d, draws), rng)
        if self.offset:
            posterior["selection_shift"] = self.selection_shift(d, draws)
        return posterior

    def _assemble(self, free: Draws, drawn: Draws, rng: np.random.Generator) -> Draws:
        sample, sampled = self.sample, self.layout.sampled
        effect = sample.for_all_domains(sampled, drawn["domain_effect"], free["sigma_domain"], rng)
        scalars = {
            k: v
            for k, v in free.items()
            if k != "power_position" and k not in self.coefficients.priors
        }
        posterior = {"beta": drawn["beta"], **scalars, "domain_effect": effect}
        if self.drift is not None:
            slope = sample.for_all_domains(sampled, drawn["domain_slope"], free["sigma_slope"], rng)
            posterior["domain_effect"] = effect - self.drift.centre * slope
            posterior |= {
                "domain_slope": slope,
                "drift_curve": self.drift.curve(free, drawn["curve"], rng),
            }
        return sample.split_coefficients(posterior, sampled, rng)

    def prior_draws(self, count: int, rng: np.random.Generator) -> Draws:
        free, terms, layout = self.draw_priors(count, rng), self.coefficients, self.layout
        coef = priors.uniform_coefficients(layout, self.response.z, count, rng)
        drawn = {"beta": terms.combined(layout, coef, free)}
        for name, sd in (("domain_effect", "sigma_domain"), ("domain_slope", "sigma_slope")):
            if sd in free:
                drawn[name] = free[sd][:, None] * rng.standard_normal((count, layout.domains))
        if self.drift is not None:
            sd = self._prior_sd(np, self.numbers, free)[:, terms.free : self.unknown]
            drawn["curve"] = self.scale * sd * rng.standard_normal(sd.shape)
        return self._assemble(free, drawn, rng)

    def value_of(self, name: str, posterior: Draws) -> np.ndarray | None:
        return self.coefficients.value_of(name, posterior)

    def log_prior(self, posterior: Draws) -> Draws:
        densities = super().log_prior(posterior)
        return densities | ({"sigma_unit": self.flat_log_prior(np, posterior)} if self.flat else {})
