"""A regression that may wander with a unit's size, within and below the sampled range."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
from scipy.linalg import block_diag, eigh

from bayes_sae.arrays.cells import Cells
from bayes_sae.bayes.algebra import Algebra, Tensor, Values, dot
from bayes_sae.bayes.effects.base import Component, Effect, EffectContext, Spread
from bayes_sae.bayes.effects.curve import interpolation
from bayes_sae.bayes.priors.base import Default
from bayes_sae.bayes.priors.scalars import Scalar, gamma
from bayes_sae.data.formula.effect_inputs import LogSize
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.errors import InputError
from bayes_sae.predict.effects import Placement
from bayes_sae.results.storage import Header

KNOTS_ABOVE, KNOTS_BELOW = 12, 17


@dataclass(frozen=True)
class SizeScale:
    """t = (log size − origin) / sd, which is zero at the smallest included unit, and its knots."""

    at: int  # the column of log size among the units' inputs
    origin: float
    sd: float
    knots: np.ndarray

    @classmethod
    def of(cls, context: EffectContext, size: LogSize) -> Self:
        matrix, saved = context.unit_level(), context.saved.get("size_scale")
        at = context.inputs.position(size)
        if saved:
            return cls(at, saved["origin"], saved["sd"], np.array(saved["knots"]))
        if size not in matrix.cache:
            matrix.cache[size] = cls._from_population(matrix, at, size.column)
        return matrix.cache[size]

    @classmethod
    def _from_population(cls, matrix: ModelMatrix, at: int, name: str) -> Self:
        matrix.survey.require_population("drift=")
        sample = matrix.sample.input(at)
        centre, sums = sample.mean(), np.zeros(3)
        lowest, cut_off, highest = sample.min(), sample.min(), sample.max()
        if not matrix.survey.census:
            sums += [((sample - centre) ** k).sum() for k in range(3)]
        for cells, _ in matrix.unobserved():
            size, included = cells.input(at), ~cells.excluded
            lowest, highest = size.min(initial=lowest), size.max(initial=highest)
            cut_off = size[included].min(initial=cut_off)
            sums += [cells.count[included] @ (size[included] - centre) ** k for k in range(3)]
        variance = sums[2] / sums[0] - (sums[1] / sums[0]) ** 2 if sums[0] else sample.var()
        if len(np.unique(sample)) < 3 or variance <= 0:
            raise InputError(f"drift={name!r} needs a size that varies among the sampled units.")
        sd = np.sqrt(variance)
        # Closer together near the cut-off, where most units are and the extrapolation starts.
        above = (highest - cut_off) / sd * np.linspace(0, 1, KNOTS_ABOVE + 1) ** 1.5
        below = min((lowest - cut_off) / sd, -0.1) * np.linspace(1, 0, KNOTS_BELOW + 1)[:-1] ** 1.5
        return cls(at, float(cut_off), float(sd), np.r_[below, above])

    def position(self, cells: Cells) -> np.ndarray:
        return (cells.input(self.at) - self.origin) / self.sd

    def column(self, cells: Cells) -> np.ndarray:
        return self.position(cells)[:, None]

    def between_knots(self, cells: Cells) -> np.ndarray:
        """The weights that interpolate a curve from its knots. At the cut-off it is zero."""
        return np.delete(interpolation(self.position(cells), self.knots), KNOTS_BELOW, axis=1)


def walk_basis(distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """B and d: a random walk from zero has covariance BB', and its integral B diag(d) B'."""
    near, far = np.minimum.outer(distance, distance), np.maximum.outer(distance, distance)
    bend, vectors = eigh(near**2 * (3 * far - near) / 6, near)
    return near @ vectors, np.maximum(bend, 0)


class _OfSize(Component):
    option, needs_normal = "drift", "drift is integrated out under a normal response"

    def __init__(self, size: str) -> None:
        self.size = LogSize(size)
        self.inputs = (self.size,)

    def prepare(self, context: EffectContext) -> None:
        super().prepare(context)
        self.scale = SizeScale.of(context, self.size)

    def record(self) -> Header:
        return {"size_scale": {k: v for k, v in vars(self.scale).items() if k != "at"}}


class SizeCurve(_OfSize, Effect):
    """A random walk and an integrated one, from the cut-off in both directions."""

    name = "drift_curve"
    # These priors stay away from zero: a line that looks straight may still bend below.
    scalars = (Scalar("drift_walk", gamma(3, 0.2), 0.15), Scalar("drift_bend", gamma(3, 0.5), 0.3))

    def prepare(self, context: EffectContext) -> None:
        super().prepare(context)
        knots = np.delete(self.scale.knots, KNOTS_BELOW)
        self.placement = Placement(None, self.scale.between_knots)
        self.coords = {"knot": pd.Index(knots)}
        bases, bends = zip(*map(walk_basis, np.split(np.abs(knots), [KNOTS_BELOW])), strict=True)
        self.basis, bend = block_diag(*bases), np.concatenate(bends)
        self.parts = np.column_stack([np.ones(len(bend)), bend, 0 * bend])
        # The walks start level, so a formula that lacks log size gets a line in it too.
        if np.abs(context.layout.residuals(self.scale.position(context.cells))[1]).max() > 1e-6:
            self.basis = np.column_stack([self.basis, knots])
            self.parts = np.vstack([self.parts, [0, 0, context.z.var()]])

    def columns(self, cells: Cells) -> np.ndarray:
        return self.scale.between_knots(cells) @ self.basis

    def variance(self, xp: Algebra, values: Values) -> Tensor:
        walk, bend, line = self.parts.T
        sds = values["drift_walk"][..., None], values["drift_bend"][..., None]
        return sds[0] ** 2 * walk + sds[1] ** 2 * bend + line

    def variables(self, xp: Algebra, coefficients: Tensor) -> dict[str, Tensor]:
        return {self.name: dot(self.basis, coefficients[..., 0, :])}


class SizeSlopes(_OfSize, Effect):
    """A domain's slope turns about the sample's mean size, and leaves its level there alone."""

    name = "domain_slope"
    scalars = (Scalar("sigma_slope", Default(pm.HalfNormal, sigma=0.1), 0.07),)

    def prepare(self, context: EffectContext) -> None:
        super().prepare(context)
        self.placement = Placement("domain", self.scale.column)
        self.centre = self.scale.position(context.cells).mean()

    def columns(self, cells: Cells) -> np.ndarray:
        return self.scale.column(cells) - self.centre

    def variables(self, xp: Algebra, coefficients: Tensor) -> dict[str, Tensor]:
        # The posterior gives the domain's level at the cut-off.
        slope = coefficients[..., 0]
        return {self.name: slope, "domain_effect": -self.centre * slope}


class Growth(_OfSize, Spread):
    scalars = (Scalar("kappa", Default(pm.Normal, mu=0, sigma=0.5), 0, lower=-np.inf, units=0),)

    def position(self, cells: Cells) -> np.ndarray:
        """It levels off 2 sds below the cut-off, lest the error sd explode."""
        t = self.scale.position(cells)
        return np.where(t < 0, 2 * np.tanh(t / 2), t)


def drift(size: str | None) -> list[Component]:
    return [] if size is None else [SizeCurve(size), SizeSlopes(size), Growth(size)]
