"""A design that the model ignores, and what every other selection builds on."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from bayes_sae.arrays.by_group import domain_sums
from bayes_sae.arrays.cells import Cells
from bayes_sae.bayes.algebra import Algebra, Draws, Tensor, Values
from bayes_sae.bayes.priors.scalars import Scalar
from bayes_sae.bayes.responses.base import Response
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.data.matrix.reporting_groups import ReportingGroups
from bayes_sae.design.weight_model import taken_whole
from bayes_sae.families.discrete import Exponential
from bayes_sae.predict.effects import Placement
from bayes_sae.predict.parameters import DrawnSelection, DrawnTilt, Parameters
from bayes_sae.predict.tilt import with_tilted_errors
from bayes_sae.predict.weight_constant import log_k_by_domain
from bayes_sae.results.storage import Header
from bayes_sae.runtime.execution import Workers

_TYPICAL_UNITS = 500


class SelectionModel:
    """The sample follows the population's model, unless a sensitivity analysis sets a tilt."""

    scalars: Sequence[Scalar] = ()
    offset: np.ndarray | None = None  # times ``shift``, a further part of each unit's mean
    apart = False  # whether its scalars are independent of the response's, and sampled alone
    censored = False  # whether take-all units keep the sample from being normal

    def __init__(self, matrix: ModelMatrix, response: Response) -> None:
        self.matrix, self.response = matrix, response
        self.warnings: list[str] = []

    @cached_property
    def selected(self) -> np.ndarray:
        """One for a domain whose units are left to selection, and zero for one taken whole."""
        return 1.0 - taken_whole(self.matrix.survey)

    @property
    def dimensions(self) -> dict[str, Mapping[str, pd.Index]]:
        """The variables that a sampler must give, with their dimensions."""
        return {}

    def log_density(self, xp: Algebra, values: Values) -> Tensor | float:
        """Of the weights, with all but the scalars integrated out."""
        return 0.0

    def shift(self, xp: Algebra, values: Values) -> Tensor:
        raise NotImplementedError

    def variables(self, values: Draws, rng: np.random.Generator) -> Draws:
        """Draws of what ``log_density`` integrates out."""
        return {}

    def completed(self, posterior: Draws, rng: np.random.Generator) -> Draws:
        """Add what no sampler sees, since the data do not bear on it."""
        return posterior

    def observe(self, name: str, predictors: Sequence[Tensor], values: Values) -> None:
        """Add the observed variables to the current PyMC model."""
        self.response.observe(name, predictors, values)

    def record(self) -> Header:
        """For a saved fit."""
        return {}

    def misfit(self, mean: Draws) -> list[str]:
        """Warnings about the weight model, at the posterior mean."""
        return []

    def observe_weights(self, values: Values) -> None:
        """Those of a weight model that is ``apart``."""

    @cached_property
    def stages(self) -> list[int]:
        """Where the inputs hold levels that were drawn with their units, or are single units."""
        cells, effects = self.matrix.sample, self.response.regressions[0].effects
        return [
            level
            for effect in effects
            if isinstance(level := effect.placement.level, int)
            and (effect.sampling_stage or 2 * len(np.unique(cells.input(level))) > len(cells))
        ]

    @property
    def stage(self) -> int | None:
        return next(iter(self.stages), None)

    def _weight_beta(self, posterior: Draws) -> np.ndarray:
        return np.zeros(posterior["beta"].shape)

    def parameters(self, posterior: Draws) -> Parameters:
        parameters = self.response.parameters(posterior)
        if "tilt" not in posterior:
            return parameters
        tilt = posterior["tilt"][:, None]
        selected = np.broadcast_to(self.selected, (len(tilt), len(self.selected)))
        if self.apart or not parameters.is_normal or parameters.nonzero is not None:
            names = (regression.named("tilt") for regression in self.response.regressions)
            slopes = np.column_stack([posterior.get(name, 0 * tilt) for name in names])
            errors = np.tile([0.0, 0.0, 0.0, 1.0], (len(tilt), 1))
            drawn = DrawnTilt(slopes, selected, selected, errors)
            origin, stages = self.response.origin(parameters), frozenset(self.stages)
            drawn = replace(drawn, origin=origin, stages=stages)
            return replace(parameters, tilt=self._anchored(drawn, parameters))
        selection = DrawnSelection(
            tilt,
            self._weight_beta(posterior),
            posterior["weight_sd"][:, None] if "weight_sd" in posterior else 0 * tilt,
            selected,
        )
        return replace(parameters, selection=selection)

    @cached_property
    def _typical(self) -> Cells:
        cells = self.response.regressions[0].cells
        order = np.lexsort([*cells.x.T, cells.domain])
        return cells.take(order[:: -(-len(cells) // _TYPICAL_UNITS)])

    def _anchored(self, tilt: DrawnTilt, parameters: Parameters) -> DrawnTilt:
        """One sd either side of the sample's mean predictor, and the offset's mean and sd there.

        The units are weighed as the fit weighs them.
        """
        family, cells = parameters.family, self._typical
        if not (isinstance(family, Exponential) and family.shapes):
            return tilt
        held = np.zeros(parameters.mean.beta.shape)
        held[:, self.response.regressions[0].coefficients.offsets] = 1.0
        predictor, size = parameters.mean.at(cells, cells.domain), cells.or_ones("exposure")
        weight = family.scores(0 * size, predictor, size, parameters.shapes)[1]
        mean = partial(np.average, axis=1, weights=weight, keepdims=True)
        stated = cells.times(held)
        predictor, offset = predictor - stated, family.offset(size) + stated
        apart = predictor - mean(predictor)
        sd = np.sqrt(mean(apart**2) + 1e-6)
        along, sides = mean(apart * offset) / sd, np.array([-1, 1])
        left = np.sqrt(np.maximum(mean((offset - mean(offset)) ** 2) - along**2, 0))
        anchors = np.hstack([mean(predictor) + sides * sd, mean(offset) + sides * along, left])
        return replace(tilt, anchors=anchors, offset_terms=held)

    def predictive(self, posterior: Draws) -> Parameters:
        """For units outside the sample."""
        parameters = self.response.predictive(self.parameters(posterior))
        if parameters.tilt is None or parameters.error_table is None:
            return parameters
        sd = parameters.moments(self._typical, self._typical.domain)[1]
        return with_tilted_errors(parameters, np.exp(np.log(sd).mean(axis=1)))

    def with_complement(self, parameters: Parameters, workers: Workers) -> Parameters:
        """Add what the non-sampled units of sampled domains need under informative sampling."""
        matrix, survey, selection = self.matrix, self.matrix.survey, parameters.selection
        if selection is None or not selection.tilt.any() or survey.census:
            return parameters
        if not survey.population.means_only:
            units_by_group = ReportingGroups.of(matrix, None, workers.get("client")).units_by_group(
                matrix.y, apart=True
            )
            log_k = log_k_by_domain(parameters, self.selected, units_by_group, workers)
            return replace(parameters, selection=replace(selection, log_k=log_k))
        # What the sample falls short of the population's mean, the rest must make up.
        cells, domains = matrix.sample, len(survey.labels)
        variance = np.bincount(cells.domain, cells.or_ones("variance"), domains) * self.selected
        total = selection.tilt * parameters.sigma**2 * variance
        if self.censored:
            total += parameters.mean.beta @ domain_sums(cells.domain, matrix.x, domains).T
            for effect in parameters.mean.effects:
                if effect.placement == Placement("domain"):
                    total += effect.values[..., 0] * survey.n
            total -= np.bincount(cells.domain, matrix.y, domains)
            total -= 0 if selection.shift is None else selection.shift * variance
        return replace(parameters, selection=replace(selection, complement_total=total))

    def log_likelihood(self, posterior: Draws) -> np.ndarray:
        return self.response.log_likelihood(self.parameters(posterior))

    def replicate(self, posterior: Draws, rng: np.random.Generator) -> np.ndarray:
        return self.response.replicate(self.parameters(posterior), rng)

    def residuals(self, draw: Draws, uniform: np.ndarray) -> np.ndarray:
        return self.response.residuals(self.parameters(draw), uniform)[0]
