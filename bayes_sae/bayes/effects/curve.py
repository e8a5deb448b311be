"""Penalised curves: how a regression departs from the straight line in a covariate."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
from scipy.linalg import block_diag

from bayes_sae.arrays.cells import Cells
from bayes_sae.bayes.algebra import Algebra, Tensor, dot
from bayes_sae.bayes.effects.base import Effect, EffectContext, EffectPlot
from bayes_sae.bayes.priors.base import Default
from bayes_sae.bayes.priors.scalars import Scalar
from bayes_sae.data.formula.effect_inputs import Expression
from bayes_sae.errors import InputError
from bayes_sae.predict.effects import Placement
from bayes_sae.results.storage import Header

_PLAIN_BEND = 2  # posterior sds from the line


def interpolation(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The weights of the knots' values at each x. Beyond the ends, a curve stays level."""
    left = np.clip(knots.searchsorted(x, side="right") - 1, 0, len(knots) - 2)
    share = np.clip((x - knots[left]) / (knots[left + 1] - knots[left]), 0, 1)
    weights, units = np.zeros((len(knots), len(x))), np.arange(len(x))
    weights[left, units], weights[left + 1, units] = 1 - share, share
    return weights.T


def knots_for(x: np.ndarray, count: int) -> np.ndarray:
    """Between even steps and quantiles, so that both the bulk and the tails get some."""
    if len(distinct := np.unique(x)) <= count:
        return distinct
    shares = np.linspace(0, 1, 20 * count)
    along = np.quantile(distinct, shares)
    position = (shares + (along - along[0]) / np.ptp(along)) / 2
    return np.interp(np.linspace(0, 1, count), position, along)


def _basis(x: np.ndarray, knots: np.ndarray, rank: int) -> np.ndarray:
    """The main shapes of an integrated random walk at the knots, less their lines through the
    sample. Together they have a mean square of one there.
    """
    t, weights = (knots - knots[0]) / np.ptp(knots), interpolation(x, knots)
    hinges = np.maximum(t[:, None] - t[1:-1], 0) * np.sqrt(t[2:] - t[:-2])
    gram, line = weights.T @ weights / len(x), np.column_stack([np.ones(len(t)), t])
    hinges -= line @ np.linalg.solve(line.T @ gram @ line, line.T @ gram @ hinges)
    squares, shapes = np.linalg.eigh(hinges.T @ gram @ hinges)
    return hinges @ shapes[:, -rank:] / np.sqrt(squares[-rank:].sum())


@dataclass(frozen=True)
class Along:
    """A curve's covariate: a term of the regression, or else one of the units' inputs."""

    label: str
    is_term: bool
    position: int
    knots: np.ndarray

    def values(self, cells: Cells) -> np.ndarray:
        return cells.x[:, self.position] if self.is_term else cells.input(self.position)


@dataclass(frozen=True)
class _AtKnots:
    curves: Sequence[Along]

    def __call__(self, cells: Cells) -> np.ndarray:
        return np.hstack([interpolation(own.values(cells), own.knots) for own in self.curves])


class Curves(Effect):
    """One sd for all: the root mean square of each curve's departure from its line."""

    rank: int

    def choose(self, context: EffectContext) -> list[Along]:
        raise NotImplementedError

    def prepare(self, context: EffectContext) -> None:
        saved = context.saved.get(self.name)
        self.curves = self.choose(context) if saved is None else []
        self.curves += [Along(**own | {"knots": np.array(own["knots"])}) for own in saved or ()]
        self.active = bool(self.curves)
        self.placement = Placement(None, _AtKnots(self.curves))
        knots = [f"{own.label}={knot:.12g}" for own in self.curves for knot in own.knots]
        self.coords = {f"{self.name}_knot": pd.Index(knots)}
        bases = (_basis(own.values(context.cells), own.knots, self.rank) for own in self.curves)
        self.basis = block_diag(*bases)

    def record(self) -> Header:
        return {self.name: [vars(own) for own in self.curves]}

    def columns(self, cells: Cells) -> np.ndarray:
        return self.placement.matrix(cells) @ self.basis

    def variables(self, xp: Algebra, coefficients: Tensor) -> dict[str, Tensor]:
        return {self.name: dot(self.basis, coefficients[..., 0, :])}

    def bends(self, draws: np.ndarray) -> list[str]:
        return [
            panel.axis
            for panel in self.panels(draws)
            if (np.abs(panel.draws.mean(axis=0)) > _PLAIN_BEND * panel.draws.std(axis=0)).any()
        ]

    def panels(self, draws: np.ndarray) -> list[EffectPlot]:
        parts = np.split(draws, np.cumsum([len(own.knots) for own in self.curves])[:-1], axis=1)
        return [
            EffectPlot(f"Departure from the line in {own.label}", own.label, part, own.knots)
            for own, part in zip(self.curves, parts, strict=True)
        ]


class Smooth(Curves):
    """``s(x)`` in a formula."""

    option, rank = "s(x)", 15
    _KNOTS = 25

    def __init__(self, expression: str) -> None:
        self.x, self.name = Expression(expression), f"s({expression})".replace("/", "÷")
        self.inputs = (self.x,)
        self.scalars = (Scalar(f"sigma_{self.name}", Default(pm.HalfStudentT, nu=4, sigma=1), 0.4),)

    def choose(self, context: EffectContext) -> list[Along]:
        at = context.inputs.position(self.x)
        knots = knots_for(context.cells.input(at), self._KNOTS)
        if len(knots) < 3:
            raise InputError(f"{self.name} needs three different values or more in the sample.")
        return [Along(self.x.text, False, at, knots)]
