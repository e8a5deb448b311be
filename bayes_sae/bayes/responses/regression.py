"""A linear predictor with its effects and priors, and the names that its draws go by."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain

import numpy as np
import pandas as pd

from bayes_sae.arrays.cells import Cells
from bayes_sae.arrays.normal_draws import as_key
from bayes_sae.bayes.algebra import NUMPY, Algebra, Draws, Tensor, Values, dot
from bayes_sae.bayes.effects.base import Component, Effect, EffectContext, Spread
from bayes_sae.bayes.priors.base import Given
from bayes_sae.bayes.priors.coefficients import CoefficientPrior, Coefficients
from bayes_sae.bayes.priors.scalars import Scalar
from bayes_sae.data.formula.effect_inputs import InputColumns
from bayes_sae.data.formula.parse import is_offset
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.data.sample.domain_periods import Grid
from bayes_sae.predict.parameters import Predictor
from bayes_sae.results.storage import Header


@dataclass(frozen=True)
class Specification:
    """What a model asks of a regression, on one sample."""

    cells: Cells
    y: np.ndarray
    terms: Sequence[str]
    grid: Grid
    components: Sequence[Component]
    given: Given
    inputs: InputColumns = field(default_factory=InputColumns)
    matrix: ModelMatrix | None = None
    saved: Header = field(default_factory=dict)
    # A covariate of the domains, whose slope ``alpha`` counts as part of their effects.
    first_stage: np.ndarray | None = None
    prefix: str = ""  # of its variables, where a model has a second regression


class Regression:
    """Inside it, names carry no prefix. A subclass ends its constructor with ``settle``."""

    def __init__(self, spec: Specification) -> None:
        self.spec, self.cells, self.y = spec, spec.cells, spec.y
        extra = None if spec.first_stage is None else spec.first_stage[self.cells.domain]
        # An offset is on the scale of the first regression, and is a plain term of any other.
        terms = [spec.prefix + term if is_offset(term) else term for term in spec.terms]
        self.coefficients = Coefficients(self.cells, terms, spec.given, extra)
        self.layout = self.coefficients.layout

    def settle(
        self, z: np.ndarray, scale: float, prior: CoefficientPrior, own: Sequence[Scalar]
    ) -> None:
        """Prepare the effects, and put their priors on the ``scale`` of the residuals of ``z``."""
        spec, self.scale, self.coefficient_prior = self.spec, scale, prior
        saved = {
            key.removeprefix(spec.prefix): part
            for key, part in spec.saved.items()
            if key.startswith(spec.prefix)
        }
        context = EffectContext(
            spec.grid,
            spec.terms,
            spec.inputs,
            self.cells,
            z,
            self.layout,
            spec.matrix,
            saved,
        )
        for component in spec.components:
            component.grid = spec.grid
            component.prepare(context)
        self.components = [component for component in spec.components if component.active]
        self.effects = [part for part in self.components if isinstance(part, Effect)]
        self.spread = next((part for part in self.components if isinstance(part, Spread)), None)
        declared = [scalar for component in self.components for scalar in component.scalars]
        first, *others = (scalar.settled(spec.given, scale) for scalar in declared)
        self.scalars = [first, *own, *others]
        self.coefficient_scalars = self.coefficients.scalars(self.layout.residuals(z)[0], scale)

    @property
    def sampled(self) -> list[Scalar]:
        """The parameters that a sampler moves, over the ranges that it needs."""
        return [*self.scalars, *self.coefficient_scalars]

    def named(self, name: str) -> str:
        prefix = self.spec.prefix
        return prefix + name.removeprefix("domain_") if prefix else name

    def record(self) -> Header:
        return {self.named(k): v for part in self.components for k, v in part.record().items()}

    @property
    def dimensions(self) -> dict[str, Mapping[str, pd.Index]]:
        """Each variable of the posterior, with its dimensions and their labels."""
        return {
            self.named(name): {
                key if key in ("term", "domain", "time") else self.named(key): labels
                for key, labels in coords.items()
            }
            for name, coords in (
                ("beta", {"term": pd.Index(self.spec.terms, dtype=object)}),
                *((scalar.name, {}) for scalar in self.scalars),
                *([("alpha", {})] if self.spec.first_stage is not None else []),
                *((effect.name, effect.coords) for effect in self.effects),
            )
        }

    def derived(self, xp: Algebra, coef: Tensor, effects: Sequence[Tensor]) -> dict[str, Tensor]:
        """The variables that follow from the coefficients on the basis and those of the effects."""
        beta = dot(self.coefficients.to_terms, coef)
        variables = {"beta": beta}
        if (logs := self.spec.first_stage) is not None:
            alpha = beta[..., -1]
            variables = {"beta": beta[..., :-1], "alpha": alpha}
            variables["domain_effect"] = alpha[..., None] * logs
        for effect, coefficients in zip(self.effects, effects, strict=False):
            for name, part in effect.variables(xp, coefficients).items():
                variables[name] = variables[name] + part if name in variables else part
        return variables

    def published(self, values: Draws, coef: np.ndarray, effects: Sequence[np.ndarray]) -> Draws:
        scalars = {scalar.name: values[scalar.name] for scalar in self.scalars}
        scalars |= {k: as_key(v) for k, v in scalars.items() if k.startswith("sigma")}
        variables = scalars | self.derived(NUMPY, coef, effects)
        variables["beta"][..., self.coefficients.offsets] = 1.0  # without its rounding
        return {self.named(name): draws for name, draws in variables.items()}

    def shape_of(self, effect: Effect) -> tuple[int, int]:
        return effect.levels, effect.columns(self.cells.take(slice(1))).shape[1]

    def from_prior(self, effect: Effect, values: Values, rng: np.random.Generator) -> np.ndarray:
        count = len(values[effect.scalars[0].name])
        if effect.field is not None:
            return effect.scaled(NUMPY, values, effect.field.draw(count, rng)[..., None])
        return effect.scaled(NUMPY, values, rng.standard_normal((count, *self.shape_of(effect))))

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
            if self.spec.first_stage is not None:
                beta = np.column_stack([beta, posterior[self.named("alpha")]])
            coef = beta @ self.coefficients.from_terms.T
            densities["beta"] = self.coefficient_prior.log_density(coef)
        return {self.named(name): density for name, density in densities.items()}

    def predictor(self, posterior: Draws) -> Predictor:
        values = {scalar.name: posterior[self.named(scalar.name)] for scalar in self.scalars}
        drawn = (
            effect.drawn(posterior[self.named(effect.name)], values) for effect in self.effects
        )
        return Predictor(posterior[self.named("beta")], tuple(chain.from_iterable(drawn)))


class Likelihood(ABC):
    """One that is not normal in the predictor, so that the effects must be sampled.

    A predictor is draws × ``rows`` of the regression's units. Further columns may follow, for
    parameters of its own that have a flat prior. ``values`` holds the scalars, one for each draw.
    """

    rows: np.ndarray | slice = slice(None)
    start: np.ndarray  # a first guess at the predictor
    reach: np.ndarray | float  # how far from a predictor a normal approximation can be trusted
    has_scalars = True  # whether it depends on any
    cost = 1  # of a unit, against one of a logistic regression

    @property
    @abstractmethod
    def sampled(self) -> list[Scalar]: ...

    @abstractmethod
    def exact(self, predictor: np.ndarray, values: Draws) -> np.ndarray:
        """The log-likelihood of each draw, but for a constant."""

    @abstractmethod
    def score(self, predictor: np.ndarray, values: Draws) -> np.ndarray:
        """Its slope in the predictor."""

    @abstractmethod
    def information(self, predictor: np.ndarray, values: Draws) -> np.ndarray:
        """Roughly, its curvature: the weights of the nearest normal model."""

    def start_apart(self) -> np.ndarray | None:
        """If it can have several modes, the predictor that fits each unit exactly."""
        return None

    def by_unit(self, predictor: np.ndarray, values: Draws) -> np.ndarray:
        """If it can have several modes, the terms of ``exact`` that depend on the predictor."""
        raise NotImplementedError

    def further_variables(self, further: np.ndarray, values: Draws) -> Draws:
        """What the further columns and the scalars add to the posterior."""
        return {}


class GaussianRegression(Regression):
    """``columns @ mix`` is normal about the predictor, with variance ``error_sd² / weight``."""

    columns: np.ndarray
    weight: np.ndarray

    def mix(self, xp: Algebra, values: Values) -> Tensor:
        return np.ones(1)

    def error_sd(self, xp: Algebra, values: Values) -> Tensor:
        return np.ones(())
