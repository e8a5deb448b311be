"""A design that the model ignores, and what every other selection builds on."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_sae.arrays.by_group import domain_sums
from bayes_sae.bayes.algebra import Algebra, Draws, Tensor, Values
from bayes_sae.bayes.priors.scalars import Scalar
from bayes_sae.bayes.responses.base import Response
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.data.matrix.reporting_groups import ReportingGroups
from bayes_sae.design.weight_model import taken_whole
from bayes_sae.predict.effects import Placement
from bayes_sae.predict.parameters import DrawnSelection, Parameters
from bayes_sae.predict.weight_constant import log_k_by_domain
from bayes_sae.runtime.execution import Workers


class SelectionModel:
    """The sample follows the population's model, unless a sensitivity analysis sets a tilt."""

    scalars: Sequence[Scalar] = ()
    offset: np.ndarray | None = None  # times ``shift``, a further part of each unit's mean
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

    def _weight_beta(self, posterior: Draws) -> np.ndarray:
        return np.zeros(posterior["beta"].shape)

    def parameters(self, posterior: Draws) -> Parameters:
        parameters = self.response.parameters(posterior)
        if "tilt" not in posterior:
            return parameters
        tilt = posterior["tilt"][:, None]
        selection = DrawnSelection(
            tilt,
            self._weight_beta(posterior),
            posterior["weight_sd"][:, None] if "weight_sd" in posterior else 0 * tilt,
            np.broadcast_to(self.selected, (len(tilt), len(self.selected))),
        )
        return replace(parameters, selection=selection)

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
