"""Informative sampling of any response that is not normal.

The sample's own model is fitted as it is. Given the response, the weights are independent of it,
and enter through the estimates of ``ComplementRegression``, which are taken as normal::

    estimated tilts and tilt_trend ~ N(their values, their sandwich covariance)
    a domain's measured strength ~ N(its strength, 1 / precision)
    its strength ~ N(1, sigma_tilt²)

A unit's tilts are the common ones times (its domain's strength + tilt_trend × its level). The level
is its predictor, standardised. Selection often follows variables that the response only goes with,
and a value says more about those where it is unexpected.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
import pandas as pd
import pymc as pm

from bayes_sae.arrays.by_group import divide
from bayes_sae.bayes.algebra import PYTENSOR, Algebra, Draws, Tensor, Values, dot
from bayes_sae.bayes.informative.weights import TILT, Informative, other_effects
from bayes_sae.bayes.priors.base import Default
from bayes_sae.bayes.priors.scalars import Scalar
from bayes_sae.bayes.responses.base import Response
from bayes_sae.bayes.responses.discrete import DiscreteResponse
from bayes_sae.bayes.responses.regression import Regression
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.data.tables import labels
from bayes_sae.design.complement_regression import ComplementRegression
from bayes_sae.design.weight_model import WeightModel, size_controls
from bayes_sae.families.discrete import Exponential
from bayes_sae.predict.parameters import Parameters
from bayes_sae.predict.tilt import MOST_LEVEL, unsampled
from bayes_sae.results.storage import Header
from bayes_sae.runtime.execution import Workers

VARIATION = (
    Scalar("tilt_trend", Default(pm.Normal, mu=0, sigma=0.3), 0.0, -np.inf, units=0, step=0.3),
    Scalar("sigma_tilt", Default(pm.HalfNormal, sigma=0.3), 0.15, units=0),
)

_PLAINLY_BETTER = 4.0  # in deviance, over its dispersion
_MUCH_GROWTH = 5.0  # of a mean count, beyond e^b


class Tilted(Informative):
    """``guess`` gives a rough draw of the response's variables, which a saved fit never needs."""

    apart = True

    def __init__(
        self,
        matrix: ModelMatrix,
        response: Response,
        model: WeightModel,
        guess: Callable[[Regression], Draws],
        saved: Header,
    ) -> None:
        super().__init__(matrix, response, model)
        survey, self._guess, self._saved = matrix.survey, cache(guess), saved
        self.names = [regression.named("tilt") for regression in response.regressions]
        self._cluster = np.arange(len(survey.codes))
        if survey.cluster is not None:
            self._cluster = labels.encode(survey.sample[survey.cluster])[0]
        # From the sizes, since the weights' own mean would bias the tilt in small domains.
        scale = np.ones(len(survey.n))
        if survey.population is not None:
            left = (survey.N - survey.N_excluded) / survey.n[: survey.reported].clip(1) - 1
            scale = np.r_[left, np.full(len(scale) - len(left), np.median(left))].clip(1)
        self._scale = scale[survey.codes]

    def _weight_model(
        self, groups: np.ndarray | None = None, control: np.ndarray | None = None
    ) -> WeightModel:
        weights = self.matrix.survey.selection_weights
        return WeightModel(self.matrix, weights, groups, size_controls(self.matrix, control))

    def _regression(self, model: WeightModel, g: np.ndarray) -> ComplementRegression:
        return ComplementRegression.of(model, g, self._scale, self._cluster)

    @cached_property
    def _form(self) -> tuple[np.ndarray, bool]:
        """What the log weights are linear in, and whether that levels off with a count.

        Counts that selection only goes with say most in their first few steps.
        """
        g, response = self.response.selected_on, self.response
        family = response.family if isinstance(response, DiscreteResponse) else None
        if not (isinstance(family, Exponential) and family.can_level) or self.model.constant:
            return g, False
        shapes, other, tilt = self._guess(response.regressions[0]), g, 0.0
        model = self._weight_model()
        for _ in range(3):
            other = family.levelling(g, tilt, shapes)
            tilt = (found := self._regression(model, other)).tilts[0]
        gain = self._regression(model, g).deviance / max(found.deviance, 1e-300) - 1
        return (other, True) if gain * self.model.df > _PLAINLY_BETTER else (g, False)

    @cached_property
    def _first(self) -> tuple[WeightModel, np.ndarray, np.ndarray, np.ndarray]:
        """The weight model, b′g without a trend, the units' levels, and their line."""
        cells, regressions = self.response.cells, self.response.regressions
        control = other_effects(self.response, self._guess, self.stages)
        model = self._weight_model(control=control)
        score = self._form[0] @ self._regression(model, self._form[0]).tilts
        rough = (own.predictor(self._guess(own)).at(cells, cells.domain)[0] for own in regressions)
        x = np.column_stack([np.ones(len(cells)), *rough])
        line = np.linalg.lstsq(x, score - score.mean())[0]
        line /= max((x @ line).std(), 1e-3 * score.std(), 1e-300)
        return model, score, np.clip(x @ line, -MOST_LEVEL, MOST_LEVEL), line

    @cached_property
    def estimated(self) -> ComplementRegression:
        """Of the tilts, and then the trend."""
        model, score, level, _ = self._first
        trend = (score - score.mean()) * level
        return self._regression(model, np.column_stack([self._form[0], trend]))

    @cached_property
    def _by_area(self) -> tuple[np.ndarray, np.ndarray]:
        """Each area's measured strength less one, and the precision of that."""
        grid, rows = self.matrix.survey.grid, self.model.rows
        area, tilts = grid.area[self.matrix.sample.domain[rows]], self.estimated.tilts
        along = np.append(tilts[:-1], 0)
        return self.estimated.strengths(along, area, self._cluster[rows], len(grid.areas))

    @cached_property
    def scalars(self) -> Sequence[Scalar]:  # type: ignore[override]
        if self.model.constant:
            return []
        found, regressions = self.estimated, self.response.regressions
        se = np.sqrt(found.covariance.diagonal())
        tilts = [
            replace(TILT.settled(own.spec.given, own.scale), name=name, start=start, step=step)
            for own, name, start, step in zip(
                regressions, self.names, found.tilts, se, strict=False
            )
        ]
        trend, sd = (own.settled(regressions[0].spec.given, 1.0) for own in VARIATION)
        start = found.tilts[-1] / (1 + (se[-1] / trend.step) ** 2)
        return [*tilts, replace(trend, start=start, step=min(se[-1], trend.step)), sd]

    @property
    def dimensions(self) -> dict[str, Mapping[str, pd.Index]]:
        if self.model.constant:
            return {}
        single = [*self.names, *(scalar.name for scalar in VARIATION)]
        by_domain = {"domain": self.matrix.survey.grid.areas}
        return {**{name: {} for name in single}, "tilt_strength": by_domain}

    def _means(self, xp: Algebra, values: Values) -> Tensor:
        """Of the estimates less their values, in units of their errors, which are independent."""
        found, names = self.estimated, [*self.names, "tilt_trend"]
        whitening = np.linalg.inv(np.linalg.cholesky(found.covariance))
        return dot(whitening, xp.stack([values[name] for name in names], axis=-1) - found.tilts)

    def log_density(self, xp: Algebra, values: Values) -> Tensor | float:
        measured, precision = self._by_area
        widening = 1 + values["sigma_tilt"][..., None] ** 2 * precision
        by_area = precision * measured**2 / widening + xp.log(widening)
        return -((self._means(xp, values) ** 2).sum(axis=-1) + by_area.sum(axis=-1)) / 2

    def variables(self, values: Draws, rng: np.random.Generator) -> Draws:
        (measured, precision), sd = self._by_area, values["sigma_tilt"][:, None]
        kept = 1 / (1 + sd**2 * precision)
        noise = sd * np.sqrt(kept) * rng.standard_normal(kept.shape)
        return values | {"tilt_strength": 1 + (1 - kept) * measured + noise}

    def observe(self, name: str, predictors: Sequence[Tensor], values: Values) -> None:
        super().observe(name, predictors, values)
        self.observe_weights(values)

    def observe_weights(self, values: Values) -> None:
        if self.model.constant:
            return
        (measured, precision), zeros = self._by_area, np.zeros(len(self.names) + 1)
        pm.Normal("estimated_tilt", self._means(PYTENSOR, values), observed=zeros)
        own = values["sigma_tilt"] * pm.Normal("tilt_strength_standard", dims="domain")
        pm.Deterministic("tilt_strength", 1 + own, dims="domain")
        root = np.sqrt(precision)
        pm.Normal("measured_strength", root * own, observed=root * measured)

    def completed(self, posterior: Draws, rng: np.random.Generator) -> Draws:
        none = {"tilt": np.zeros(len(posterior["beta"]))} if self.model.constant else {}
        return super().completed(none | posterior, rng)

    def record(self) -> Header:
        return {"weights": self._fixed}

    @cached_property
    def _fixed(self) -> Header:
        """What prediction takes as known."""
        if "weights" in self._saved or self.model.constant:
            return self._saved.get("weights", {})
        return {"levelling": self._form[1], "within": self._within(), "line": self._first[3]}

    def _within(self) -> np.ndarray:
        """How far the tilts within clusters exceed those within domains."""
        none = np.zeros(len(self.names))
        if self.stage is None:
            return none
        within = self._weight_model(self.matrix.sample.input(self.stage))
        if within.df < 2:
            return none
        own = none if within.constant else self._regression(within, self._form[0]).tilts
        return own - self._regression(self._weight_model(), self._form[0]).tilts

    @cached_property
    def _shares(self) -> np.ndarray:
        """By domain, the share of the population that is not in the sample.

        The population mixes the two, so to first order it has that share of the others' tilt.
        """
        survey, rows = self.matrix.survey, self.model.rows
        weights = survey.selection_weights[rows]
        sums = [np.bincount(survey.codes[rows], own, len(survey.n)) for own in (None, weights)]
        return 1 - np.nan_to_num(divide(*sums), nan=len(rows) / max(weights.sum(), 1))

    def parameters(self, posterior: Draws) -> Parameters:
        parameters = super().parameters(posterior)
        if (tilt := parameters.tilt) is None:
            return parameters
        # With a term for take-all units, the regression is of the others in every domain.
        share = self._shares * (1 if "take-all" in self.matrix.sample_terms else self.selected)
        share = np.broadcast_to(share, tilt.included.shape)
        tilt = replace(tilt, included=share, excluded=share)
        if not self.model.constant:
            fixed, trend = self._fixed, posterior["tilt_trend"][:, None]
            tilt = replace(
                tilt,
                strength=posterior["tilt_strength"][:, self.matrix.survey.grid.area],
                trend=trend,
                line=np.broadcast_to(fixed["line"], (len(trend), len(self.names) + 1)),
                within=np.broadcast_to(fixed["within"], tilt.slopes.shape),
                cluster=self.stage,
                levelling=fixed["levelling"],
            )
        return replace(parameters, tilt=tilt)

    def misfit(self, mean: Draws) -> list[str]:
        parameters, response = self.with_complement(self.parameters(mean), {}), self.response
        if not isinstance(response, DiscreteResponse) or not response.family.shapes:
            return []
        cells, tilt = response.cells, mean["tilt"][0]
        growth = unsampled(parameters, cells, cells.domain).mean
        growth -= parameters.mean.at(cells, cells.domain) + tilt
        if np.mean(growth > np.log(_MUCH_GROWTH)) < 0.01:
            return []
        return [
            "The weights grow so fast with the count that the units which were not selected have "
            "no mean, or hardly. Their predictions are held down, and may be far off. Add the "
            "design's variables to the formula."
        ]

    def with_complement(self, parameters: Parameters, workers: Workers) -> Parameters:
        survey, tilt = self.matrix.survey, parameters.tilt
        if tilt is None or survey.census:
            return parameters
        included = tilt.included / np.where(survey.n > 0, self._shares, 1)
        return replace(parameters, tilt=replace(tilt, included=included))
