"""A linear predictor with its effects and priors, and the names that its draws go by."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayes_sae.bayes.algebra import NUMPY, Algebra, Draws, Tensor, Values, dot
from bayes_sae.bayes.effects.base import Component, Effect, Setting, Spread
from bayes_sae.bayes.priors.coefficients import CoefficientPrior, Coefficients
from bayes_sae.bayes.priors.laws import Given
from bayes_sae.bayes.priors.scalars import Scalar
from bayes_sae.cells import Cells
from bayes_sae.data.model_matrix import ModelMatrix
from bayes_sae.predict.parameters import Predictor
from bayes_sae.results.storage import Header


@dataclass(frozen=True)
class Specification:
    """What a model asks of a regression, on one sample."""

    cells: Cells
    y: np.ndarray
    terms: Sequence[str]
    domains: pd.Index
    components: Sequence[Component]
    given: Given
    matrix: ModelMatrix | None = None
    saved: Header = field(default_factory=dict)
    # A covariate of the domains, whose slope ``alpha`` counts as part of their effects.
    first_stage: np.ndarray | None = None
    prefix: str = ""  # of its variables, where a model has a second regression


class Regression:
    """Inside it, names carry no prefix. A subclass ends its constructor with ``settle``."""

    def __init__(self, asked: Specification) -> None:
        self.asked, self.cells, self.y = asked, asked.cells, asked.y
        extra = None if asked.first_stage is None else asked.first_stage[self.cells.domain]
        self.coefficients = Coefficients(self.cells, asked.terms, asked.given, extra)
        self.layout = self.coefficients.layout
        self.effects = [part for part in asked.components if isinstance(part, Effect)]
        self.spread = next((part for part in asked.components if isinstance(part, Spread)), None)

    def settle(
        self, z: np.ndarray, scale: float, prior: CoefficientPrior, own: Sequence[Scalar]
    ) -> None:
        """Prepare the effects, and put their priors on the ``scale`` of the residuals of ``z``."""
        asked, self.scale, self.coefficient_prior = self.asked, scale, prior
        setting = Setting(asked.domains, self.cells, z, self.layout, asked.matrix, asked.saved)
        for component in asked.components:
            component.prepare(setting)
        declared = [scalar for component in asked.components for scalar in component.scalars]
        first, *others = (scalar.settled(asked.given, scale) for scalar in declared)
        self.scalars = [first, *own, *others]
        self.coefficient_scalars = self.coefficients.scalars(self.layout.residuals(z)[0], scale)

    @property
    def sampled(self) -> list[Scalar]:
        """The parameters that a sampler moves, over the ranges that it needs."""
        return [*self.scalars, *self.coefficient_scalars]

    def named(self, name: str) -> str:
        prefix = self.asked.prefix
        return prefix + name.removeprefix("domain_") if prefix else name

    @property
    def dimensions(self) -> dict[str, Mapping[str, pd.Index]]:
        """Each variable of the posterior, with its dimensions and their labels."""
        return {
            self.named(name): coords
            for name, coords in (
                ("beta", {"term": pd.Index(self.asked.terms, dtype=object)}),
                *((scalar.name, {}) for scalar in self.scalars),
                *[("alpha", {})] * (self.asked.first_stage is not None),
                *((effect.name, effect.coords) for effect in self.effects),
            )
        }

    def derived(self, xp: Algebra, coef: Tensor, effects: Sequence[Tensor]) -> dict[str, Tensor]:
        """The variables that follow from the coefficients on the basis and those of the effects."""
        beta = dot(self.coefficients.to_terms, coef)
        variables = {"beta": beta}
        if (logs := self.asked.first_stage) is not None:
            alpha = beta[..., -1]
            variables = {"beta": beta[..., :-1], "alpha": alpha}
            variables["domain_effect"] = alpha[..., None] * logs
        for effect, coefficients in zip(self.effects, effects, strict=False):
            for name, part in effect.variables(xp, coefficients).items():
                variables[name] = variables[name] + part if name in variables else part
        return variables

    def published(self, values: Draws, coef: np.ndarray, effects: Sequence[np.ndarray]) -> Draws:
        scalars = {scalar.name: values[scalar.name] for scalar in self.scalars}
        variables = scalars | self.derived(NUMPY, coef, effects)
        return {self.named(name): draws for name, draws in variables.items()}

    def shape_of(self, effect: Effect) -> tuple[int, int]:
        return effect.levels, effect.columns(self.cells.take(slice(1))).shape[1]

    def from_prior(self, effect: Effect, values: Values, rng: np.random.Generator) -> np.ndarray:
        sd = np.sqrt(effect.variance(NUMPY, values))[:, None]
        return sd * rng.standard_normal((len(sd), *self.shape_of(effect)))

    def prior_draws(self, count: int, rng: np.random.Generator) -> Draws:
        scalars = (*self.scalars, *self.coefficient_scalars)
        values = {scalar.name: scalar.prior.draw(count, rng) for scalar in scalars}
        free, own = self.coefficient_prior.draw(count, rng), self.coefficients.own(NUMPY, values)
        effects = [self.from_prior(effect, values, rng) for effect in self.effects]
        return self.published(values, NUMPY.joined(free, own), effects)

    def log_prior(self, posterior: Draws) -> Draws:
        beta = posterior[self.named("beta")]
        values = {scalar.name: posterior[self.named(scalar.name)] for scalar in self.scalars}
        values |= self.coefficients.own_draws(beta)
        densities = {
            scalar.name: scalar.prior.log_density(NUMPY, values[scalar.name])
            for scalar in (*self.scalars, *self.coefficient_scalars)
        }
        if not self.coefficient_prior.is_flat:
            coef = beta @ self.coefficients.from_terms.T
            densities["beta"] = self.coefficient_prior.log_density(coef)
        return {self.named(name): density for name, density in densities.items()}

    def predictor(self, posterior: Draws) -> Predictor:
        effects = (effect.drawn(posterior[self.named(effect.name)]) for effect in self.effects)
        return Predictor(posterior[self.named("beta")], tuple(effects))


class GaussianRegression(Regression):
    """``columns @ mix`` is normal about the predictor, with variance ``error_sd² / weight``."""

    columns: np.ndarray
    weight: np.ndarray

    def mix(self, xp: Algebra, values: Values) -> Tensor:
        return xp.data(np.ones(1))

    def error_sd(self, xp: Algebra, values: Values) -> Tensor:
        return xp.data(1.0)
