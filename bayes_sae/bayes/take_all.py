"""Informative sampling when many units were certain to be drawn.

A weight of one is a censored value of the weight model, and the sample is then not
normal. So the population is taken as normal, and each unit's density is multiplied by its
inclusion probability and divided by the expectation of that. Nothing can be integrated out.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_sae.bayes.collapsed import CollapsedGraph
from bayes_sae.bayes.graph import Draws, Graph
from bayes_sae.bayes.latent import (
    Approximation,
    add_coefficient_priors,
    unwhitened,
    whitened_priors,
)
from bayes_sae.data.design import domain_sums

# Weights that are an exact function of the response would leave a step for a likelihood.
LEAST_WEIGHT_SD = 0.02


def _log_cdf(x: Any) -> Any:
    """log Φ(x), which for x far above zero is zero to rounding."""
    t = pt.minimum(x, 8.0) / np.sqrt(2)
    return pt.log(pt.erfcx(-t) / 2) - t**2


class TakeAllGraph(Graph):
    """Built on the graph that drops take-all units' weights, which supplies start and priors."""

    tune, target_accept = 400, 0.85

    def __init__(self, plain: CollapsedGraph) -> None:
        self.plain, self.given, layout = plain, plain.given, plain.layout
        self.key = None if self.given else ("take_all", plain.flat)
        model, rough, scale = plain.sample.weights, plain.response.rough, plain.scale
        assert model is not None
        self.model, z = model, rough.moments.residual
        domain_sd = plain.start["sigma_domain"][0] / scale
        fit = Approximation(
            layout.q, layout.codes, z, layout.weight * scale**2 / rough.noise, domain_sd, (0.0, 0.0)
        )

        # A domain that is wholly take-all was not selected from, and needs no correction.
        selected = np.unique(layout.codes[model.rows])
        rows = np.flatnonzero(np.isin(layout.codes, selected))
        codes, open_rows = selected.searchsorted(layout.codes[rows]), ~model.take_all[rows]
        # Regressors of the log weight, centred on each domain's units that are not take-all.
        x = np.column_stack([plain.sample.cells.x @ model.to_terms, plain.response.z / scale])[rows]
        x = (
            x
            - (domain_sums(codes[open_rows], x[open_rows], len(selected)).T / model.count).T[codes]
        )
        log_weight = model.log_weight[rows]
        gram = x[open_rows].T @ x[open_rows]
        slopes = np.linalg.solve(gram, x[open_rows].T @ log_weight[open_rows])
        tilt = model.tilt(plain.response.z)
        weight_sd = max(np.sqrt(tilt.residual / tilt.freedom), LEAST_WEIGHT_SD)
        self.data = {
            **fit.data(),
            **{name: plain.data[name] for name in ("scale", "unit_scale", "units")},
            **{"q": layout.q, "codes": layout.codes, "z": z, "weight": layout.weight},
            "beta_centre": plain.coefficients.to_terms(layout) @ rough.moments.centre,
            "to_terms": scale * plain.coefficients.to_terms(layout),
            **{"rows": rows, "weight_codes": codes, "weight_x": x, "log_weight": log_weight},
            **{"open_rows": np.flatnonzero(open_rows), "take_all": np.flatnonzero(~open_rows)},
            **{"slopes": slopes, "whiten_slopes": np.linalg.inv(np.linalg.cholesky(gram)).T},
            "level": np.bincount(codes[open_rows], log_weight[open_rows]) / model.count,
            "level_sd": model.count**-0.5,
        }
        offset = plain.sample.selection_offset
        self.data["offset"] = np.zeros(len(z)) if offset is None else offset / scale
        self.start = fit.start("") | {
            **{name: plain.start[name] for name in ("sigma_domain", "sigma_unit")},
            "weight_noise": (weight_sd, 0.05 * weight_sd),
            "slopes_whitened": (np.zeros(len(slopes)), 1.0),
            "level_whitened": (np.zeros(len(selected)), 1.0),
        }

    def default_priors(self, d: Any) -> dict[str, Any]:
        return {
            **self.plain.default_priors(d),
            **whitened_priors(d, ""),
            "weight_noise": pm.HalfNormal.dist(1.0),
            "slopes_whitened": pm.Flat.dist(shape=(d.slopes.shape[0],)),
            "level_whitened": pm.Flat.dist(shape=(d.level.shape[0],)),
        }

    def likelihood(self, d: Any, free: dict[str, Any], for_sampler: bool) -> None:
        coef, effect = unwhitened(
            d, free["beta_whitened"], free["effect_whitened"], free["sigma_domain"] / d.scale, ""
        )
        add_coefficient_priors(
            self.plain.coefficients, pm.Deterministic("beta", d.beta_centre + d.to_terms @ coef)
        )
        pm.Deterministic("sampled_effect", d.scale * effect)
        sd = free["sigma_unit"] / d.unit_scale / d.scale
        if self.plain.flat:
            pm.Potential("flat_prior", self.plain.flat_log_prior(pt, free))

        noise = pm.Deterministic(
            "weight_sd", pt.sqrt(LEAST_WEIGHT_SD**2 + free["weight_noise"] ** 2)
        )
        slopes = pm.Deterministic(
            "weight_slopes", d.slopes + noise * (d.whiten_slopes @ free["slopes_whitened"])
        )
        level = d.level + noise * d.level_sd * free["level_whitened"]
        tilt = pm.Deterministic("tilt", slopes[-1] / d.scale)
        jacobian = (d.slopes.shape[0] + d.level.shape[0]) * pt.log(noise)
        pm.Potential(
            "tilt_prior", pm.logp(self.priors(d).get("tilt", pm.Flat.dist()), tilt) + jacobian
        )

        error = d.z - d.q @ coef - effect[d.codes] - tilt * free["sigma_unit"] ** 2 * d.offset
        pm.Potential("likelihood", -(d.weight @ error**2) / (2 * sd**2) - d.units * pt.log(sd))
        b, error, variance = slopes[-1], error[d.rows], sd**2 / d.weight[d.rows]
        expected = level[d.weight_codes] + d.weight_x @ slopes
        # The log weight's mean and sd in the population, given x and the domain.
        centre, spread = expected + b * (b * variance - error), pt.sqrt(b**2 * variance + noise**2)
        certain = _log_cdf(-centre / spread)
        uncertain = spread**2 / 2 - centre + _log_cdf(centre / spread - spread)
        population = b * error - b**2 * variance / 2 - certain - pt.softplus(uncertain - certain)
        seen = (d.log_weight - expected)[d.open_rows] / noise
        censored = _log_cdf(-expected[d.take_all] / noise).sum()
        pm.Potential(
            "weights",
            population.sum() + censored - (seen @ seen) / 2 - seen.shape[0] * pt.log(noise),
        )

    def complete(self, draws: Draws, rng: np.random.Generator) -> Draws:
        sample, sampled = self.plain.sample, self.plain.layout.sampled
        posterior = {
            name: draws[name]
            for name in ("beta", "sigma_domain", "sigma_unit", "tilt", "weight_sd")
        }
        posterior["domain_effect"] = sample.for_all_domains(
            sampled, draws["sampled_effect"], draws["sigma_domain"], rng
        )
        posterior["weight_beta"] = draws["weight_slopes"][:, :-1] @ self.model.to_terms.T
        if self.plain.offset:
            posterior["selection_shift"] = draws["tilt"] * draws["sigma_unit"] ** 2
        return sample.split_coefficients(posterior, sampled, rng)

    def prior_draws(self, count: int, rng: np.random.Generator) -> Draws:
        return self.plain.prior_draws(count, rng)

    def log_prior(self, posterior: Draws) -> Draws:
        return self.plain.log_prior(posterior)
