"""Informative sampling when many units were certain to be drawn.

A weight of one is a censored value of the weight model, and the sample is then not normal. So
the population is taken as normal, and each unit's density is multiplied by its inclusion
probability and divided by the expectation of that. Nothing can be integrated out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse
from scipy.special import erfcx, log_ndtr, ndtr, ndtri

from bayes_sae.arrays.by_group import domain_sums
from bayes_sae.bayes.algebra import NUMPY, Draws, Tensor, Values
from bayes_sae.bayes.informative.weights import Weights
from bayes_sae.bayes.priors.base import Default
from bayes_sae.bayes.priors.scalars import Scalar
from bayes_sae.bayes.responses.base import CustomLikelihood
from bayes_sae.bayes.responses.continuous import ContinuousResponse
from bayes_sae.bayes.responses.regression import Likelihood
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.design.weight_model import WeightModel
from bayes_sae.predict.complement import inclusion_probability
from bayes_sae.predict.parameters import Parameters
from bayes_sae.predict.units import log_weight_moments

# Up to this share, take-all units are simply left out of the weight model.
# Weights that are an exact function of the response would leave a step for a likelihood.
LEAST_WEIGHT_SD = 0.02
_REPLICATES = 400  # against which a unit's value is ranked, for its residual


def _log_cdf(x: Tensor) -> Tensor:
    """log Φ(x), which for x far above zero is zero to rounding."""
    t = pt.minimum(x, 8.0) / np.sqrt(2)
    return pt.log(pt.erfcx(-t) / 2) - t**2


def _log_chance(centre: Tensor, spread: Tensor) -> Tensor:
    """log E min(1, 1/w), for log w ~ N(centre, spread²)."""
    certain = _log_cdf(-centre / spread)
    uncertain = spread**2 / 2 - centre + _log_cdf(centre / spread - spread)
    return certain + pt.softplus(uncertain - certain)


def _hazard(x: np.ndarray) -> np.ndarray:
    """The slope of log Φ(x)."""
    return np.sqrt(2 / np.pi) / erfcx(-x / np.sqrt(2))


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


class _Moments(NamedTuple):
    """Draws × units. The last six are of the domains that were selected from."""

    error: np.ndarray
    sd: np.ndarray
    noise: np.ndarray  # the sd of a log weight about its regression: one column
    seen: np.ndarray  # the standardised residual of a weight above one
    censored: np.ndarray  # the standardised limit, for a weight of one
    chance: np.ndarray  # of selection in the population, given x and the effects
    uncut: np.ndarray  # the part of that in which the weight exceeds one
    tilting: np.ndarray  # by draw: the log of the population's density over the untilted one


class TakeAll(Weights, Likelihood):
    """After the units, its predictor holds the weight model's slopes and levels.

    Those are measured from the least-squares fit to the weights that exceed one.
    """

    censored, cost = True, 3

    def __init__(
        self, matrix: ModelMatrix, response: ContinuousResponse, model: WeightModel
    ) -> None:
        super().__init__(matrix, response, model)
        domain, drawn = matrix.sample.domain, np.unique(matrix.sample.domain[model.rows])
        # A domain that is wholly take-all was not selected from, and needs no correction.
        self.units = np.r_[model.rows, np.flatnonzero(np.isin(domain, drawn) & model.take_all)]
        self.open, self.certain = slice(len(model.rows)), slice(len(model.rows), None)
        codes = drawn.searchsorted(domain[self.units])
        both = np.column_stack([model.covariates, response.z])[self.units]
        both -= (domain_sums(model.codes, both[self.open], len(drawn)).T / model.count).T[codes]
        self.x = both[:, :-1]
        self.z = both[:, -1] - self.x @ self.coef[:, 0]
        level = np.bincount(model.codes, model.log_weight[model.rows]) / model.count
        self.line = level[codes] + self.x @ model.weight_coef
        levels = sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))
        self.columns = sparse.hstack([self.x, levels], format="csr")
        self.transposed = sparse.csr_array(self.columns.T)
        self.noise = max(np.sqrt(self.slope.residual / self.slope.df), LEAST_WEIGHT_SD)
        further = np.zeros(self.columns.shape[1])
        self.start = np.r_[response.z - response.layout.residuals(response.z)[1], further]
        self.reach = np.r_[np.full(len(domain), 4 * response.scale), further + 4 * self.noise]

    @property
    def sampled(self) -> list[Scalar]:
        noise = Scalar("weight_noise", Default(pm.HalfNormal, sigma=1.0), self.noise)
        return [*self.normal.sampled, *self.scalars, noise]

    def _moments(self, predictor: np.ndarray, values: Draws) -> _Moments:
        normal, tilt, count = self.normal, values["tilt"][:, None], len(self.normal.z)
        error, sd = normal.z - predictor[:, :count], normal.error_sds(values)
        if self.offset is not None:
            error = error - self.shift(NUMPY, values)[:, None] * self.offset
        noise = np.hypot(LEAST_WEIGHT_SD, values["weight_noise"])[:, None]
        expected = self.line + tilt * self.z + (self.columns @ predictor[:, count:].T).T
        variance = (sd if sd.shape[1] == 1 else sd[:, self.units]) ** 2
        shift = tilt * (tilt * variance - error.take(self.units, axis=1))
        whole, uncut = inclusion_probability(
            expected + shift, np.sqrt(tilt**2 * variance + noise**2)
        )
        seen = (self.model.log_weight[self.model.rows] - expected[:, self.open]) / noise
        tilting = (tilt**2 * variance / 2 - shift).sum(axis=1)
        return _Moments(
            error, sd, noise, seen, -expected[:, self.certain] / noise, whole, uncut, tilting
        )

    def exact(self, predictor: np.ndarray, values: Draws) -> np.ndarray:
        m = self._moments(predictor, values)
        response = ((m.error / m.sd) ** 2).sum(axis=1) / 2 + m.error.shape[1] * np.log(m.sd).mean(1)
        seen = (m.seen**2).sum(axis=1) / 2 + m.seen.shape[1] * np.log(m.noise[:, 0])
        selection = m.tilting - np.log(m.chance).sum(axis=1) + log_ndtr(m.censored).sum(axis=1)
        return selection - response - seen

    def score(self, predictor: np.ndarray, values: Draws) -> np.ndarray:
        m = self._moments(predictor, values)
        response, weight = m.error / m.sd**2, m.uncut / m.chance
        response[:, self.units] += values["tilt"][:, None] * (weight - 1)
        weight[:, self.open] += m.seen / m.noise
        weight[:, self.certain] -= _hazard(m.censored) / m.noise
        return np.hstack([response, (self.transposed @ weight.T).T])

    def information(self, predictor: np.ndarray, values: Draws) -> np.ndarray:
        m = self._moments(predictor, values)
        share, hazard = np.ones(m.chance.shape), _hazard(m.censored)
        share[:, self.certain] = hazard * (hazard + m.censored)
        further = (self.transposed.power(2) @ share.T).T / m.noise**2
        return np.hstack([np.broadcast_to(m.sd**-2, m.error.shape), further])

    def further_variables(self, further: np.ndarray, values: Draws) -> Draws:
        tilt, slopes = values["tilt"], further[:, : self.x.shape[1]]
        coef = self.model.weight_coef - tilt[:, None] * self.coef[:, 0] + slopes
        return self._published(tilt, np.hypot(LEAST_WEIGHT_SD, values["weight_noise"]), coef)

    def noise_variable(self) -> Tensor:
        return pt.sqrt(LEAST_WEIGHT_SD**2 + pm.HalfNormal("weight_noise", 1.0) ** 2)

    def observe(self, name: str, predictors: Sequence[Tensor], values: Values) -> None:
        normal, (variables, expected) = self.normal, self.state_regression(values)
        noise, selected = variables["weight_sd"], np.isin(np.arange(len(normal.y)), self.units)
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

        weights = CustomLikelihood([expected[self.units], noise], weight_logp, weight_random)
        weights.observe("log_weight", self.model.log_weight[self.units], dims=None)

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
