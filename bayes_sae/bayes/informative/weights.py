"""Informative sampling, by a regression of the log weight on the response.

With flat priors on its other coefficients, and 1/τ on its sd, the regression's likelihood is a
power of its residual sum of squares. Only the tilt is left to sample.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_sae.arrays.by_group import domain_sums
from bayes_sae.bayes.algebra import NUMPY, PYTENSOR, Algebra, Draws, Tensor, Values, dot
from bayes_sae.bayes.effects.base import Effect
from bayes_sae.bayes.informative.ignorable import SelectionModel
from bayes_sae.bayes.priors.base import Default
from bayes_sae.bayes.priors.scalars import Scalar, gamma
from bayes_sae.bayes.responses.base import Response
from bayes_sae.bayes.responses.continuous import ContinuousResponse
from bayes_sae.bayes.responses.regression import Regression
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.data.matrix.sufficient_statistics import Layout
from bayes_sae.design.weight_model import EQUAL_WEIGHTS, WeightModel, complement_shares
from bayes_sae.errors import counted
from bayes_sae.predict.parameters import Parameters

TILT = Scalar("tilt", Default(pm.Normal, mu=0, sigma=2.5), 0.0, lower=-np.inf, units=-1)
# The weights explain much of what differs between domains, which leaves their sd vague. A prior
# that is zero at zero (Chung et al. 2013) keeps it from collapsing.
PRIORS = {"sigma_domain": gamma(2, 2.0)}
# In the textbook graph, a normal this wide stands for a flat prior on the scale of log weights.
_WIDE = 10.0


def other_effects(
    response: Response, guess: Callable[[Regression], Draws], stages: Sequence[int] = ()
) -> np.ndarray | None:
    """Roughly, what curves, slopes and groups add to each unit's predictors, in residual sds.

    Selection may follow the error alone. A weight model without them would then dilute the tilt.
    """
    cells, columns = response.cells, []
    for own in response.regressions:
        if others := [e for e in own.effects if not (e.linear or e.placement.level in stages)]:
            drawn = guess(own)
            values = {scalar.name: drawn[own.named(scalar.name)] for scalar in own.scalars}
            parts = (part for e in others for part in e.drawn(drawn[own.named(e.name)], values))
            columns.append(np.sum([p.at(cells, cells.domain)[0] for p in parts], 0) / own.scale)
    return np.column_stack(columns) if columns else None


class Informative(SelectionModel):
    """What every correction shares: its warnings, and the selection of domains."""

    def __init__(self, matrix: ModelMatrix, response: Response, model: WeightModel) -> None:
        super().__init__(matrix, response)
        survey, first, self.model = matrix.survey, response.regressions[0], model
        self.warnings += survey.selection_warnings
        if model.constant:
            self.warnings.append(
                EQUAL_WEIGHTS + (" Take-all units are not counted." if model.censored_share else "")
            )
        if model.tilt_differs(response.selected_on[:, 0], survey.period_codes):
            self.warnings.append(
                "Selection depends on the response more in some periods than in others, as in a "
                "panel that was drawn once. One tilt serves them all, so each period's level, and "
                "the change, is biased. Fit each period by itself."
            )
        if sum(effect.sampling_stage for effect in first.effects) > 1 and not model.constant:
            self.warnings.append(
                "With clusters, the correction for selection leaves out what lasts in units that "
                "recur, and so is too small. Fit each period by itself."
            )
        if (others := int((survey.n == 0).sum())) and survey.domain_weight is None:
            self.warnings.append(
                f"With no domain_weight, what has no sample ({counted(others, 'domain')}) is "
                "taken to be like the sampled domains."
            )

    def completed(self, posterior: Draws, rng: np.random.Generator) -> Draws:
        """A non-sampled domain borrows the weight of a sampled one, by a Bayesian bootstrap."""
        regressions, survey = self.response.regressions, self.matrix.survey
        if (logs := regressions[0].spec.first_stage) is None or survey.n.all():
            return posterior
        sampled, shares = np.flatnonzero(survey.n), complement_shares(survey)
        borrowed = np.zeros((len(posterior["beta"]), len(logs)))
        for row in borrowed:
            chance = np.cumsum(shares[sampled] * rng.standard_exponential(len(sampled)))
            points = chance[-1] * rng.random(len(logs) - len(sampled))
            row[survey.n == 0] = logs[sampled[chance.searchsorted(points)]]
        names = ((own.named("domain_effect"), own.named("alpha")) for own in regressions)
        return posterior | {
            effect: posterior[effect] + posterior[alpha][:, None] * borrowed
            for effect, alpha in names
        }


class Weights(Informative):
    def __init__(
        self, matrix: ModelMatrix, response: ContinuousResponse, model: WeightModel
    ) -> None:
        super().__init__(matrix, response, model)
        self.normal, self.slope = response, model.tilt(response.z)
        self.coef, residual = model.split(response.columns)
        self.cross, self.squares = model.weight_residual @ residual, residual.T @ residual
        self.total = model.weight_residual @ model.weight_residual
        if response.power is not None:
            self.total *= 1 + 1e-6
        # With no residual the likelihood is unbounded, and least squares is the answer.
        if self.censored or not (model.constant or (self.slope.exact and not response.power)):
            tilt = TILT.settled(response.spec.given, response.scale)
            step = self.slope.se + 1e-4 / response.scale
            self.scalars = [replace(tilt, start=self.slope.value, step=step)]
        self.terms = np.array([], dtype=int)  # those that vary within domains
        if not model.constant:
            x = matrix.x[model.rows]
            varies = np.abs(model.centred(x)).max(axis=0) > 1e-12 * np.abs(x).max(axis=0)
            self.terms = np.flatnonzero(varies)
            self._find_offset()

    def _find_offset(self) -> None:
        """What selection adds to the sample's mean, per unit of b σ², beyond what the terms can.

        It lowers a unit's mean by b σ² v, except in a domain that was taken whole.
        """
        cells, layout = self.matrix.sample, Layout.of(self.matrix)
        variance = cells.or_ones("variance")
        self._variance_line = layout.to_terms @ layout.residuals(variance)[0]
        offset = cells.x @ self._variance_line - variance * self.selected[cells.domain]
        self.offset = offset if np.abs(offset).max() > 1e-8 * variance.max() else None

    @property
    def dimensions(self) -> dict[str, Mapping[str, pd.Index]]:
        if self.model.constant:
            return {"tilt": {}}
        terms = pd.Index(self.matrix.terms, dtype=object)[self.terms]
        slopes = {"weight_beta": {"weight_term": terms}} if len(terms) else {}
        return {"tilt": {}, "weight_sd": {}, **slopes}

    def _tilt(self, xp: Algebra, values: Values) -> Tensor:
        return values["tilt"] if self.scalars else self.slope.value + 0 * values["sigma_unit"]

    def shift(self, xp: Algebra, values: Values) -> Tensor:
        return self._tilt(xp, values) * values["sigma_unit"] ** 2

    def _residual_squares(self, xp: Algebra, values: Values) -> Tensor:
        mix, tilt = self.normal.mix(xp, values), self._tilt(xp, values)
        spread = (dot(self.squares, mix) * mix).sum(axis=-1)
        return self.total - 2 * tilt * (mix @ self.cross) + tilt**2 * spread

    def log_density(self, xp: Algebra, values: Values) -> Tensor | float:
        if not self.scalars:
            return 0.0
        return -(self.model.df + 1) / 2 * xp.log(self._residual_squares(xp, values))

    def _published(self, tilt: Tensor, sd: Tensor, coef: Tensor) -> dict[str, Tensor]:
        """From the coefficients on the weight model's basis."""
        slopes = dot(self.model.to_terms[self.terms], coef)
        variables = {"tilt": tilt, "weight_sd": sd, "weight_beta": slopes}
        return {name: variables[name] for name in self.dimensions}

    def variables(self, values: Draws, rng: np.random.Generator) -> Draws:
        tilt = self._tilt(NUMPY, values)
        if self.model.constant:
            return {"tilt": tilt}
        squares = np.maximum(self._residual_squares(NUMPY, values), 0)
        if not self.scalars:
            squares = np.zeros_like(squares)
        sd = np.sqrt(squares / rng.chisquare(self.model.df + 1, len(tilt)))
        coef = self.model.weight_coef - tilt[:, None] * dot(
            self.coef, self.normal.mix(NUMPY, values)
        )
        return self._published(tilt, sd, coef + sd[:, None] * rng.standard_normal(coef.shape))

    def completed(self, posterior: Draws, rng: np.random.Generator) -> Draws:
        if self.offset is not None and "tilt" in posterior:
            posterior = posterior | {"selection_shift": self.shift(NUMPY, posterior)}
        return super().completed(posterior, rng)

    def centred(self, values: Tensor) -> Tensor:
        """Every unit's values, less the mean of those in its domain that were not take-all."""
        domain, rows = self.matrix.sample.domain, self.model.rows
        count = np.bincount(domain[rows], minlength=domain.max() + 1).clip(1)
        return values - (domain_sums(domain[rows], values[rows], len(count)).T / count).T[domain]

    def noise_variable(self) -> Tensor:
        return pt.exp(pm.Normal("log_weight_sd", 0, _WIDE))

    def state_regression(self, values: Values) -> tuple[dict[str, Tensor], Tensor]:
        """Add the weight model's variables to the current PyMC model; give each unit's mean."""
        model, normal, domain = self.model, self.normal, self.matrix.sample.domain
        tilt, count = self._tilt(PYTENSOR, values), len(model.rows)
        coef = model.weight_coef - self.slope.value * model.split(normal.z)[0]
        sd, expected = pt.constant(0.0, dtype=float), pt.zeros(len(domain))
        if self.scalars:
            sd, drawn = self.noise_variable(), np.unique(domain[model.rows])
            level = pm.Normal("weight_level", model.log_weight.mean(), _WIDE, shape=len(drawn))
            z = normal.on_model_scale(pt.as_tensor(normal.y), normal.power_of(values))
            expected = level[drawn.searchsorted(domain).clip(0, len(drawn) - 1)]
            expected += tilt * (z - z.mean())
            if len(coef):
                coef = np.sqrt(count) * pm.Normal("weight_standard", 0, _WIDE, shape=len(coef))
                expected += dot(model.covariates - model.covariates.mean(axis=0), coef)
        variables = self._published(tilt, sd, pt.as_tensor(coef))
        for name, dimensions in self.dimensions.items():
            if name not in values:
                pm.Deterministic(name, variables[name], dims=tuple(dimensions))
        return variables, expected

    def sample_mean(self, predictor: Tensor, values: Values) -> Tensor:
        if self.offset is None:
            return predictor
        return predictor + self.shift(PYTENSOR, values) * self.offset

    def observe(self, name: str, predictors: Sequence[Tensor], values: Values) -> None:
        super().observe(name, [self.sample_mean(predictors[0], values)], values)
        variables, expected = self.state_regression(values)
        if self.scalars:
            rows = self.model.rows
            seen = self.model.log_weight[rows]
            pm.Normal("log_weight", expected[rows], variables["weight_sd"], observed=seen)

    def _weight_beta(self, posterior: Draws) -> np.ndarray:
        weight_beta = super()._weight_beta(posterior)
        weight_beta[:, self.terms] = posterior.get("weight_beta", 0)
        return weight_beta

    def parameters(self, posterior: Draws) -> Parameters:
        parameters = super().parameters(posterior)
        if (selection := parameters.selection) is None:
            return parameters
        stage = next((effect for effect in self.normal.effects if effect.sampling_stage), None)
        if stage is not None and isinstance(level := stage.placement.level, int):
            # A sampled cluster's other units differ from its sample by the tilt within clusters.
            selection = replace(
                selection,
                cluster=level,
                within_shift=self._within(stage) * parameters.sigma**2,
                between_shift=selection.tilt * stage.variance(NUMPY, posterior),
            )
        mean = parameters.mean
        if "selection_shift" in posterior:
            shift = posterior["selection_shift"][:, None]
            mean = replace(mean, beta=mean.beta + shift * self._variance_line)
            selection = replace(selection, shift=shift)
        return replace(parameters, mean=mean, selection=selection)

    def _within(self, stage: Effect) -> float:
        """How much the least-squares tilt within the stage's levels exceeds that within domains."""
        if self.censored or self.model.constant:
            return 0.0
        codes = stage.placement.codes(self.normal.cells)
        weights = self.matrix.survey.selection_weights
        within = WeightModel(self.matrix, weights, codes, self.model.control)
        return within.tilt(self.normal.z).value - self.slope.value
