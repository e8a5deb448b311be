"""Informative sampling when many units were certain to be drawn.

A weight of one is a censored value of the weight model, and the sample is then not normal. So
the population is taken as normal, and each unit's density is multiplied by its inclusion
probability and divided by the expectation of that. Nothing can be integrated out.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import ndtr, ndtri

from bayes_sae.arrays.by_group import domain_sums
from bayes_sae.bayes.algebra import PYTENSOR, Algebra, Draws, Tensor, Values, dot
from bayes_sae.bayes.informative.weights import Weights
from bayes_sae.bayes.responses.base import CustomLikelihood
from bayes_sae.bayes.responses.continuous import ContinuousResponse
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.design.weight_model import WeightModel
from bayes_sae.predict.complement import inclusion_probability
from bayes_sae.predict.parameters import Parameters
from bayes_sae.predict.units import log_weight_moments

# Up to this share, take-all units are simply left out of the weight model.
FEW_TAKE_ALL = 0.03
# Weights that are an exact function of the response would leave a step for a likelihood.
LEAST_WEIGHT_SD = 0.02
_NOISE_STEP = 0.05  # roughly the posterior sd of the log of the weights' noise
_REPLICATES = 400  # against which a unit's value is ranked, for its residual


def _log_cdf(x: Tensor, xp: Algebra = PYTENSOR) -> Tensor:
    """log Φ(x), which for x far above zero is zero to rounding."""
    t = xp.minimum(x, 8.0) / np.sqrt(2)
    return xp.log(xp.erfcx(-t) / 2) - t**2


def _log_chance(centre: Tensor, spread: Tensor, xp: Algebra = PYTENSOR) -> Tensor:
    """log E min(1, 1/w), for log w ~ N(centre, spread²)."""
    certain = _log_cdf(-centre / spread, xp)
    uncertain = spread**2 / 2 - centre + _log_cdf(centre / spread - spread, xp)
    return certain + xp.softplus(uncertain - certain)


def _given_selection(rng: np.random.Generator, centre: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """A selected unit's standardised log weight: one normal below zero, and another above."""
    edge, u = np.clip(-centre / sd, -30, 30), rng.uniform(1e-12, 1, centre.shape)
    whole, uncut = inclusion_probability(-edge * sd, sd)
    above = rng.random(centre.shape) * whole < uncut
    return np.where(above, -sd - ndtri(u * ndtr(-edge - sd)), ndtri(u * ndtr(edge)))


def _selected_errors(
    rng: np.random.Generator, centre: np.ndarray, spread: np.ndarray, slope: np.ndarray
) -> np.ndarray:
    """Standardised errors of selected units, whose log weight rises by ``slope`` with them."""
    correlation, noise = slope / spread, rng.standard_normal(centre.shape)
    return correlation * _given_selection(rng, centre, spread) + np.sqrt(1 - correlation**2) * noise


class TakeAll(Weights):
    """The sampler moves the weight model's noise, slopes and levels in units of their errors."""

    censored = True

    def __init__(
        self, matrix: ModelMatrix, response: ContinuousResponse, model: WeightModel
    ) -> None:
        super().__init__(matrix, response, model)
        domain, drawn = matrix.sample.domain, np.unique(matrix.sample.domain[model.rows])
        # A domain that is wholly take-all was not selected from, and needs no correction.
        self.rows = np.flatnonzero(np.isin(domain, drawn))
        self.codes, self.open = drawn.searchsorted(domain[self.rows]), ~model.take_all[self.rows]
        both = np.column_stack([model.covariates, response.z])[self.rows]
        both -= (domain_sums(model.codes, both[self.open], len(drawn)).T / model.count).T[
            self.codes
        ]
        self.x = both[:, :-1]
        self.z = both[:, -1] - self.x @ self.coef[:, 0]
        level = np.bincount(model.codes, model.log_weight[model.rows]) / model.count
        self.line = level[self.codes] + self.x @ model.weight_coef
        self.noise = max(np.sqrt(self.slope.residual / self.slope.df), LEAST_WEIGHT_SD)
        self.sizes = [1, self.x.shape[1], len(drawn)]

    def log_density(self, xp: Algebra, values: Values) -> Tensor:
        """Only a guide for the sampler: ``exact`` has the likelihood."""
        return -((values["tilt"] - self.slope.value) ** 2) * self.slope.squares / self.noise**2 / 2

    def _noise(self, xp: Algebra, position: Tensor) -> tuple[Tensor, Tensor]:
        free = xp.data(self.noise) * xp.exp(_NOISE_STEP * position[..., 0])
        return free, xp.sqrt(LEAST_WEIGHT_SD**2 + free**2)

    def exact(
        self, xp: Algebra, predictor: Tensor, values: Values, own: Sequence[Tensor]
    ) -> Tensor:
        normal, tilt, rows = self.normal, values["tilt"][..., None], xp.data(self.rows)
        error, sd = xp.data(normal.z) - predictor, normal.error_sds(xp, values)
        if self.offset is not None:
            error = error - self.shift(xp, values)[..., None] * xp.data(self.offset)
        response = -((error / sd) ** 2).sum(axis=-1) / 2
        response = response - error.shape[-1] * xp.log(sd).mean(axis=-1)

        free, noise = self._noise(xp, own[0])
        # Each weight that is seen divides by the noise, and each sampled coefficient multiplies.
        powers = xp.data(float(sum(self.sizes[1:]) - len(self.model.rows)))
        prior, noise = xp.log(free) - free**2 / 2 + powers * xp.log(noise), noise[..., None]
        level = (own[2] * xp.data(self.model.count**-0.5))[..., xp.data(self.codes)]
        expected = xp.data(self.line) + tilt * xp.data(self.z)
        expected += noise * (level + dot(xp.data(self.x), own[1]))
        alike = normal.cells.variance is None and normal.spread is None
        error, variance = error[..., rows], (sd if alike else sd[..., rows]) ** 2
        # The log weight's mean and sd in the population, given x and the effects.
        centre = expected + tilt * (tilt * variance - error)
        chance = _log_chance(centre, xp.sqrt(tilt**2 * variance + noise**2), xp)
        population = (tilt * error - tilt**2 * variance / 2 - chance).sum(axis=-1)
        seen = xp.data(self.model.log_weight[self.model.rows])
        seen = (seen - expected[..., xp.data(np.flatnonzero(self.open))]) / noise
        censored = _log_cdf(-expected[..., xp.data(np.flatnonzero(~self.open))] / noise, xp)
        return response + prior + population + censored.sum(axis=-1) - (seen**2).sum(axis=-1) / 2

    def own_variables(self, xp: Algebra, values: Draws, own: Sequence[np.ndarray]) -> Draws:
        tilt, noise = values["tilt"], self._noise(xp, own[0])[1]
        coef = self.model.weight_coef - tilt[:, None] * self.coef[:, 0] + noise[:, None] * own[1]
        return self._published(tilt, noise, coef)

    def noise_variable(self) -> Tensor:
        return pt.sqrt(LEAST_WEIGHT_SD**2 + pm.HalfNormal("weight_noise", 1.0) ** 2)

    def observe(self, name: str, predictors: Sequence[Tensor], values: Values) -> None:
        normal, (variables, expected) = self.normal, self.state_regression(values)
        noise, selected = variables["weight_sd"], np.isin(np.arange(len(normal.y)), self.rows)
        likelihood = normal.likelihood(
            self.sample_mean(predictors[0], values), values, normal.cells
        )
        mean, sd, power = likelihood.parameters
        tilt = values["tilt"] * selected

        def logp(y: Tensor, rest: Tensor, tilt: Tensor, noise: Tensor, *own: Tensor) -> Tensor:
            chance = _log_chance(rest + tilt * normal.on_model_scale(y, power), noise)
            spread = pt.sqrt((tilt * own[1]) ** 2 + noise**2)
            return likelihood.logp(y, *own) + chance - _log_chance(rest + tilt * own[0], spread)

        def random(rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
            rest, tilt, noise, mean, sd, *_ = parameters
            errors = _selected_errors(
                rng, rest + tilt * mean, np.hypot(tilt * sd, noise), tilt * sd
            )
            with np.errstate(over="ignore"):
                return normal.transform.inverse(mean + sd * errors)

        parameters = [expected - tilt * normal.z, tilt, noise, mean + tilt * sd**2, sd, power]
        CustomLikelihood(parameters, logp, random).observe(name, normal.y)

        def weight_logp(log_weight: Tensor, centre: Tensor, sd: Tensor) -> Tensor:
            uncertain = pm.logp(pm.Normal.dist(centre, sd), log_weight) - log_weight
            density = pt.switch(log_weight > 0, uncertain, _log_cdf(-centre / sd))
            return density - _log_chance(centre, sd)

        def weight_random(
            rng: np.random.Generator, centre: np.ndarray, sd: np.ndarray
        ) -> np.ndarray:
            return np.maximum(centre + sd * _given_selection(rng, centre, sd), 0)

        weights = CustomLikelihood([expected[self.rows], noise], weight_logp, weight_random)
        weights.observe("log_weight", self.model.log_weight[self.rows], dims=None)

    def _selection(self, posterior: Draws) -> tuple[Parameters, list[np.ndarray]]:
        """With the population's mean and sd, and those of the log weight, where k is known."""
        parameters, cells = self.parameters(posterior), self.normal.cells
        if self.matrix.survey.population is not None:
            parameters = self.with_complement(parameters, {})
        if parameters.selection is None or parameters.log_k is None:
            return parameters, []
        mean, sd = parameters.population_moments(cells, cells.domain)
        centre, spread = log_weight_moments(cells, parameters.selection, mean, sd)
        # Where there is no k, every included unit was sampled.
        centre += np.nan_to_num(parameters.log_k[:, cells.domain], nan=-1e300)
        return parameters, [mean, sd, centre, spread]

    def log_likelihood(self, posterior: Draws) -> np.ndarray:
        parameters, moments = self._selection(posterior)
        if not moments:
            return super().log_likelihood(posterior)
        (mean, sd, centre, spread), tilt = moments, posterior["tilt"][:, None]
        with np.errstate(over="ignore"):
            at_value = centre + tilt * (self.normal.z - mean)
            own = inclusion_probability(at_value, posterior["weight_sd"][:, None])[0]
            selection = np.log(own / inclusion_probability(centre, spread)[0])
        return self.normal.density(parameters, mean, sd) + selection

    def replicate(self, posterior: Draws, rng: np.random.Generator) -> np.ndarray:
        parameters, moments = self._selection(posterior)
        if not moments:
            return super().replicate(posterior, rng)
        mean, sd, centre, spread = moments
        errors = _selected_errors(rng, centre, spread, posterior["tilt"][:, None] * sd)
        with np.errstate(over="ignore"):
            return parameters.scale.inverse(mean + sd * errors)

    def residuals(self, draw: Draws, uniform: np.ndarray) -> np.ndarray:
        y, rng = self.normal.y, np.random.default_rng(0)
        again = self.replicate({k: np.repeat(v, _REPLICATES, axis=0) for k, v in draw.items()}, rng)
        return ndtri(((again < y).sum(axis=0) + uniform) / (_REPLICATES + 1))
