"""``flexible=True``: curves, slopes by domain, and an error sd that changes with the mean.

Each prior is highest at zero, so what the data do not show shrinks away. None reaches beyond the
sample's range, where a few units would get wild draws.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm

from bayes_sae.arrays.cells import Cells
from bayes_sae.bayes.effects.base import Component, Effect, EffectContext, Spread
from bayes_sae.bayes.effects.curve import Along, Curves, knots_for
from bayes_sae.bayes.priors.base import Default
from bayes_sae.bayes.priors.scalars import Scalar
from bayes_sae.predict.effects import Placement
from bayes_sae.results.storage import Header

MOST_CURVES, MOST_SLOPES = 10, 3
_FEWEST_VALUES = 6  # that a term must take to count as numeric
_KNOTS = 13
_HELD_WITHIN = (0.02, 0.98)  # of the sample


def _coefficients(context: EffectContext) -> np.ndarray:
    return np.linalg.lstsq(context.cells.x, context.z)[0]


def _numeric_terms(context: EffectContext) -> list[int]:
    """Those that matter most first, by their line and their bend."""
    # Those of the formula. What the model has added has its shape already.
    x = context.cells.x[:, : len(context.unit_level().encoder.terms)]
    numeric = [j for j, column in enumerate(x.T) if len(np.unique(column)) >= _FEWEST_VALUES]
    if not numeric:
        return []
    squares = context.layout.residuals((x[:, numeric] - x[:, numeric].mean(axis=0)) ** 2)[1]
    bend = (
        context.layout.residuals(context.z)[1] @ squares / len(x) / (squares.std(axis=0) + 1e-300)
    )
    line = _coefficients(context)[numeric] * x[:, numeric].std(axis=0)
    return [numeric[k] for k in np.argsort(-np.hypot(line, 3 * bend), kind="stable")]


@dataclass(frozen=True)
class _Scores:
    """Combinations of the terms, standardised on the sample and held within its bulk."""

    weights: np.ndarray  # terms × scores
    centre: np.ndarray
    ends: np.ndarray

    @classmethod
    def of(
        cls, cells: Cells, weights: np.ndarray, saved: Header | None, within: tuple[float, float]
    ) -> "_Scores":
        if saved is not None:
            return cls(*(np.array(saved[name]) for name in ("weights", "centre", "ends")))
        weights = weights / (cells.x @ weights).std(axis=0)
        ends = np.quantile(cells.x @ weights, within, axis=0)
        return cls(weights, np.clip(cells.x @ weights, *ends).mean(axis=0), ends)

    def __call__(self, cells: Cells) -> np.ndarray:
        return np.clip(cells.x @ self.weights, *self.ends) - self.centre


class TermCurves(Curves):
    name, option, rank = "curve", "flexible", 6
    scalars = (Scalar("sigma_curve", Default(pm.HalfNormal, sigma=0.5), 0.2),)

    def choose(self, context: EffectContext) -> list[Along]:
        return [
            Along(context.terms[j], True, j, knots_for(context.cells.x[:, j], _KNOTS))
            for j in sorted(_numeric_terms(context)[:MOST_CURVES])
        ]


class DomainSlopes(Effect):
    """Per sd of each term."""

    name, option = "slopes", "flexible"
    scalars = (Scalar("sigma_slopes", Default(pm.HalfNormal, sigma=0.3), 0.15),)

    def prepare(self, context: EffectContext) -> None:
        saved = context.saved.get(self.name)
        chosen = sorted(_numeric_terms(context)[:MOST_SLOPES]) if saved is None else saved["terms"]
        self.chosen, self.active = chosen, bool(chosen)
        if self.active:
            weights = np.eye(len(context.terms))[:, chosen]
            self.scores = _Scores.of(context.cells, weights, saved, _HELD_WITHIN)
            self.placement = Placement("domain", self.scores)
            terms = pd.Index(context.terms, dtype=object)[chosen]
            self.coords = {"domain": context.domains, "slope_term": terms}

    def record(self) -> Header:
        return {self.name: {"terms": self.chosen, **vars(self.scores)}}


def _growth(name: str, sd: float) -> Scalar:
    return Scalar(name, Default(pm.Normal, mu=0, sigma=sd), 0, lower=-np.inf, units=0)


class SpreadWithMean(Spread):
    """The log of the error sd is a broken line in the standardised fitted value.

    It has one slope below the mean, one above, and one in the top tenth. The largest units
    dominate totals, so their spread does not simply follow the trend among the small ones.
    """

    option, needs_normal = "flexible", "its mean fixes its variance"
    scalars = (_growth("spread_low", 0.3), _growth("spread_high", 0.1), _growth("spread_top", 0.4))

    def prepare(self, context: EffectContext) -> None:
        beta, cells = _coefficients(context), context.cells
        self.active = (cells.x @ beta).std() > 1e-9 * context.z.std()
        if self.active:
            saved = context.saved.get("spread")
            self.scores = _Scores.of(cells, beta[:, None], saved, (_HELD_WITHIN[0], 1.0))
            self.top, self.centre = max(np.quantile(self.position(cells), 0.9), 0), np.zeros(3)
            self.centre = self.columns(cells).mean(axis=0)

    def record(self) -> Header:
        return {"spread": vars(self.scores)}

    def position(self, cells: Cells) -> np.ndarray:
        return self.scores(cells)[:, 0]

    def columns(self, cells: Cells) -> np.ndarray:
        ends = np.array([[-np.inf, 0, self.top], [0, self.top, np.inf]])
        return np.clip(self.scores(cells), *ends) - self.centre


def flexible(wanted: bool, with_spread: bool) -> list[Component]:
    if not wanted:
        return []
    parts: list[Component] = [TermCurves(), DomainSlopes()]
    return [*parts, SpreadWithMean()] if with_spread else parts
