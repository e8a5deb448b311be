"""How a unit-level posterior accounts for the sample itself: what LOO and the checks examine."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import expit, gammaln, log_expit, log_ndtr, ndtr, ndtri

from bayes_sae.baselines.breakdown import Breakdown
from bayes_sae.baselines.design_variance import SamplingPlan
from bayes_sae.baselines.direct import hajek
from bayes_sae.bayes.graph import Draws
from bayes_sae.bayes.problem import Problem
from bayes_sae.predict.noise import inclusion_probability
from bayes_sae.predict.parameters import Parameters
from bayes_sae.predict.units import log_weight_moments


class UnitEvidence:
    """Every method takes draws, and is conditional on their domain effects."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.family = problem, problem.model.family
        self.cells, self.y = problem.design.sample, problem.design.y
        self.codes, self.labels = self.cells.domain, problem.survey.labels
        self.response, self.terms = problem.design.formula.response, len(problem.design.terms)
        self.normal = np.zeros(len(self.y), dtype=bool)
        self.normal[problem.modelled] = True

    def _parameters(self, posterior: Draws) -> Parameters:
        problem, parameters = self.problem, self.problem.parameters(posterior)
        if problem.censored and problem.survey.population is not None:
            return problem.with_complement(parameters)
        return parameters

    def _z(self, parameters: Parameters) -> np.ndarray:
        return parameters.scale.forward(np.where(self.normal, self.y, self.y.max()))

    def _selection(self, parameters: Parameters) -> tuple[np.ndarray, ...]:
        """With take-all units: the population's mean and sd, and those of the log weight."""
        assert parameters.log_k is not None
        mean, sd = parameters.population_moments(self.cells, self.codes)
        centre, spread = log_weight_moments(self.cells, parameters, mean, sd)
        # Where there is no k, every included unit was sampled.
        return mean, sd, centre + np.nan_to_num(parameters.log_k[:, self.codes], nan=-1e300), spread

    def log_likelihood(self, posterior: Draws) -> np.ndarray:
        """Draws × units, on the scale of the response, so that transforms can be compared."""
        parameters, y = self._parameters(posterior), self.y
        mean, sd = parameters.moments(self.cells, self.codes)
        if self.family == "bernoulli":
            return log_expit((2 * y - 1) * mean)
        if self.family == "poisson":
            return y * mean - np.exp(mean) - gammaln(y + 1)
        z, selection = self._z(parameters), 0.0
        if parameters.log_k is not None:
            mean, sd, centre, spread = self._selection(parameters)
            with np.errstate(over="ignore"):
                own = inclusion_probability(
                    centre + parameters.tilt * (z - mean), parameters.weight_sd
                )[0]
                selection = np.log(own / inclusion_probability(centre, spread)[0])
        standard = (z - mean) / sd
        with np.errstate(divide="ignore", invalid="ignore"):
            jacobian = parameters.scale.log_jacobian(np.where(self.normal, y, y.max()))
        density = jacobian + selection - standard**2 / 2 - np.log(np.sqrt(2 * np.pi) * sd)
        # At the edge of a transform's range, the value stands for everything below it.
        edge = y == -getattr(parameters.transform, "shift", np.nan)
        density[:, edge] = log_ndtr(standard[:, edge])
        if parameters.positive_beta is None:
            return density
        odds = parameters.log_odds_positive(self.cells, self.codes)
        return np.where(self.normal, density + log_expit(odds), log_expit(-odds))

    def replicate(self, posterior: Draws, rng: np.random.Generator) -> np.ndarray:
        """Draws × units of the response, as the sampled units might have reported it."""
        parameters = self._parameters(posterior)
        mean, sd = parameters.moments(self.cells, self.codes)
        if self.family == "bernoulli":
            return 1.0 * (rng.random(mean.shape) < expit(mean))
        if self.family == "poisson":
            return 1.0 * rng.poisson(np.exp(np.minimum(mean, 41.0)))
        noise = rng.standard_normal(mean.shape)
        if parameters.log_k is not None:
            mean, sd, centre, spread = self._selection(parameters)
            # Given selection, the log weight is one normal below zero and another above.
            edge, u = np.clip(-centre / spread, -30, 30), rng.uniform(1e-12, 1, mean.shape)
            whole, uncut = inclusion_probability(-edge * spread, spread)
            above = rng.random(mean.shape) * whole < uncut
            t = np.where(above, -spread - ndtri(u * ndtr(-edge - spread)), ndtri(u * ndtr(edge)))
            correlation = parameters.tilt * sd / spread
            noise = correlation * t + np.sqrt(1 - correlation**2) * noise
        with np.errstate(over="ignore"):
            y = parameters.scale.inverse(mean + sd * noise)
        if parameters.positive_beta is not None:
            y *= rng.random(mean.shape) < expit(
                parameters.log_odds_positive(self.cells, self.codes)
            )
        return y

    def residuals(
        self, posterior: Draws, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The regression's fitted values, and residuals at the last draw.

        At a single draw, a sound model's residuals are standard normal (Johnson 2007). Those of
        a discrete response are randomised (Dunn and Smyth 1996).
        """
        parameters = self.problem.parameters({name: v[-1:] for name, v in posterior.items()})
        mean, sd = parameters.moments(self.cells, self.codes)
        fitted = replace(parameters, effect=0 * parameters.effect).moments(self.cells, self.codes)[
            0
        ][0]
        if self.problem.censored:
            again = self.replicate(
                {name: np.repeat(v[-1:], 400, axis=0) for name, v in posterior.items()}, rng
            )
            return fitted, ndtri(((again < self.y).sum(axis=0) + rng.random(len(fitted))) / 401)
        if self.family == "normal":
            return fitted[self.normal], ((self._z(parameters) - mean) / sd)[0, self.normal]
        law: Any = (
            stats.bernoulli(expit(mean[0]))
            if self.family == "bernoulli"
            else stats.poisson(np.exp(mean[0]))
        )
        share = law.cdf(self.y - 1) + rng.random(len(fitted)) * law.pmf(self.y)
        return fitted, ndtri(np.clip(share, 1e-15, 1 - 1e-15))

    def domain_residuals(self, posterior: Draws) -> tuple[Any, np.ndarray, np.ndarray]:
        """Each sampled domain's unshrunken effect and its sampling variance."""
        average = {name: values.mean(axis=0, keepdims=True) for name, values in posterior.items()}
        parameters = self.problem.parameters(average)
        mean, sd = parameters.moments(self.cells, self.codes)
        if self.family == "normal":
            weight = self.normal / sd**2
            score = weight * (self._z(parameters) - mean)
        else:
            expected = expit(mean) if self.family == "bernoulli" else np.exp(mean)
            weight, score = (
                expected * (1 - expected * (self.family == "bernoulli")),
                self.y - expected,
            )
        precision, score = (
            np.bincount(self.codes, part[0], len(self.labels)) for part in (weight, score)
        )
        effect, seen = parameters.effect[0], precision > 0
        if (logs := self.problem.sample.log_domain_weight) is not None:
            effect = effect - average["alpha"] * logs
        return self.labels[seen], effect[seen] + score[seen] / precision[seen], 1 / precision[seen]

    def direct_totals(self) -> tuple[np.ndarray, np.ndarray]:
        """Hájek totals of each reported domain's included units, and their variances."""
        survey = self.problem.survey
        breakdown, included = Breakdown.of(survey), survey.N - survey.N_excluded
        mean = hajek(survey, breakdown).mean(self.y, None)
        variance = SamplingPlan(survey, breakdown).variance(mean).variance
        return included * mean.value[: survey.reported], included**2 * variance
