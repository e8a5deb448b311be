"""What an effect tells the rest of the package about itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, TypeAlias

import numpy as np
import pandas as pd

from bayes_sae.arrays.cells import Cells
from bayes_sae.arrays.normal_draws import keys_from
from bayes_sae.bayes.algebra import NUMPY, Algebra, Draws, Tensor, Values
from bayes_sae.bayes.effects.field import Field
from bayes_sae.bayes.priors.scalars import Scalar
from bayes_sae.data.formula.effect_inputs import Input, InputColumns
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.data.matrix.sufficient_statistics import Layout
from bayes_sae.data.sample.domain_periods import Grid
from bayes_sae.predict.effects import DrawnEffect, Placement
from bayes_sae.results.storage import Header

# By draw and domain: how far an effect lies from what the rest of it implies, and the variance.
LeftOut: TypeAlias = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class EffectContext:
    """The regression that an effect is to be part of."""

    grid: Grid
    terms: Sequence[str]
    inputs: InputColumns
    cells: Cells  # its sampled units
    z: np.ndarray  # their response, roughly, on the model's scale
    layout: Layout
    matrix: ModelMatrix | None  # None in an area-level model
    saved: Header = field(default_factory=dict)  # what ``record`` gave, if this is a saved fit

    @property
    def domains(self) -> pd.Index:
        """The levels of an effect by domain, which last through all periods."""
        return self.grid.areas

    def unit_level(self) -> ModelMatrix:
        assert self.matrix is not None
        return self.matrix


@dataclass(frozen=True)
class EffectPlot:
    """Draws × values of an effect, to be plotted along some numbers, or else in order of size."""

    title: str
    axis: str
    draws: np.ndarray
    along: np.ndarray | pd.Index


class Component:
    """What effects on the mean and on the error sd have in common."""

    scalars: Sequence[Scalar] = ()
    inputs: Sequence[Input] = ()
    option: ClassVar[str] = ""  # of the model that asks for it, for messages
    # Why it suits a normal response only, if so. It is then no part of a model of zeros.
    needs_normal: ClassVar[str] = ""
    linear: ClassVar[bool] = False  # whether a domain's total needs only its covariates' means
    active = True  # ``prepare`` may find that the data leave it nothing to do
    # What every fit, and every result, should say of it.
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    grid: Grid  # given to it before ``prepare``

    def prepare(self, context: EffectContext) -> None:
        """Fix whatever depends on the data, such as knots."""

    def record(self) -> Header:
        """What ``prepare`` needs to do the same for a saved fit, beyond the sample itself."""
        return {}


class Effect(Component):
    """Normal coefficients, a set for each level, which multiply some columns of the units.

    A subclass needs a ``name``, its ``scalars`` and a ``placement``. The defaults then make each
    coefficient independent, with the first scalar as its sd, and put them in the posterior.
    """

    name: str
    placement = Placement()
    sampling_stage: ClassVar[bool] = False  # whether its levels were drawn with their units
    coords: Mapping[str, pd.Index]  # the dimensions of its variable: levels, then columns
    field: Field | None = None  # links its levels, which are then the domains
    chained: ClassVar[bool] = False  # whether ``carry`` links the coefficients of a level
    part_of = ""  # a variable that holds its draws too, and stands for it in prediction

    def prepare(self, context: EffectContext) -> None:
        self.coords = {"domain": context.domains} if self.placement.level == "domain" else {}

    @property
    def levels(self) -> int:
        return 1 if self.placement.level is None else len(next(iter(self.coords.values())))

    def codes(self, cells: Cells) -> np.ndarray:
        codes = self.placement.codes(cells)
        return self.grid.area[codes] if self.placement.level == "domain" else codes

    def columns(self, cells: Cells) -> np.ndarray:
        """Units × coefficients of one level."""
        return self.placement.matrix(cells)

    def variance(self, xp: Algebra, values: Values) -> Tensor:
        """The prior variance of each coefficient of a level, or one for all, on the last axis."""
        return values[self.scalars[0].name][..., None] ** 2

    def carry(self, xp: Algebra, values: Values) -> Tensor:
        """How much of the next coefficient each but the last holds, beside its own ``variance``."""
        raise NotImplementedError

    def scaled(self, xp: Algebra, values: Values, standard: Tensor) -> Tensor:
        """Levels × columns of coefficients, from as many values of variance one."""
        own = xp.sqrt(self.variance(xp, values))[..., None, :] * standard
        if not self.chained:
            return own
        carry, chain = self.carry(xp, values), [own[..., -1]]
        for k in reversed(range(len([*self.coords.values()][-1]) - 1)):
            chain.append(own[..., k] + carry[..., k, None] * chain[-1])
        return xp.stack(chain[::-1], axis=-1)

    def left_out(self, posterior: Draws) -> LeftOut | None:
        """For an effect with a value of its own for each direct estimate."""
        return None

    def variables(self, xp: Algebra, coefficients: Tensor) -> dict[str, Tensor]:
        """What the coefficients, levels × columns, add to the variables of the posterior."""
        level = 0 if self.placement.level is None else slice(None)
        column = 0 if len(self.coords) == (self.placement.level is not None) else slice(None)
        return {self.name: coefficients[..., level, column]}

    def drawn(self, draws: np.ndarray, values: Draws) -> list[DrawnEffect]:
        """For prediction, from the draws of its variable and of the scalars."""
        if self.part_of:
            return []
        draws = draws.reshape(len(draws), self.levels, -1)
        if self.placement.level == "domain" and self.grid.periods is not None:
            draws = draws[:, self.grid.area]
        effect = DrawnEffect(draws, self.placement)
        if isinstance(self.placement.level, int):
            sd = np.sqrt(self.variance(NUMPY, values))
            effect = replace(effect, sd=sd, keys=keys_from(values[self.scalars[0].name]))
        return [effect]

    def bends(self, draws: np.ndarray) -> list[str]:
        """The covariates in which it shows a bend that it does not carry beyond the sample."""
        return []

    def panels(self, draws: np.ndarray) -> list[EffectPlot]:
        (axis, labels), *columns = self.coords.items()
        if not columns:
            return [
                EffectPlot(
                    self.name, axis, draws, labels.to_numpy() if self.levels == 1 else labels
                )
            ]
        return [
            EffectPlot(f"{self.name}: {column}", axis, draws[..., k], labels)
            for k, column in enumerate(columns[0][1])
        ]


class Spread(Component):
    """The log of the error sd gains each scalar times a function of one position of the unit."""

    def position(self, cells: Cells) -> np.ndarray:
        raise NotImplementedError

    def columns(self, cells: Cells) -> np.ndarray:
        """Units × scalars."""
        return self.position(cells)[:, None]

    def growth(self, xp: Algebra, values: Values) -> Tensor:
        return xp.stack([values[scalar.name] for scalar in self.scalars], axis=-1)
