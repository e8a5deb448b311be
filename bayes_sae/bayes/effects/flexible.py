"""``flexible=True``: curves, slopes by domain, and an error sd that changes with the mean.

Each prior is highest at zero, so what the data do not show shrinks away. None reaches beyond the
sample's range, where a few units would get wild draws.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm

from bayes_sae.bayes.effects.base import Component, Effect, Setting, Spread
from bayes_sae.bayes.effects.curve import Along, Curves, knots_for
from bayes_sae.bayes.priors.laws import Default
from bayes_sae.bayes.priors.scalars import Scalar
from bayes_sae.cells import Cells
from bayes_sae.predict.effects import Placement
from bayes_sae.results.storage import Header

MOST_CURVES, MOST_SLOPES = 10, 3
_FEWEST_VALUES = 6  # that a term must take to count as numeric
_KNOTS = 13
_HELD_WITHIN = (0.02, 0.98)  # of the sample


def _coefficients(setting: Setting) -> np.ndarray:
    return np.linalg.lstsq(setting.cells.x, setting.z)[0]


def _numeric_terms(setting: Setting) -> list[int]:
    """Those that matter most first, by their line and their bend."""
    x = setting.cells.x
    numeric = [j for j, column in enumerate(x.T) if len(np.unique(column)) >= _FEWEST_VALUES]
    if not numeric:
        return []
    squares = setting.layout.residuals((x[:, numeric] - x[:, numeric].mean(axis=0)) ** 2)[1]
    bend = (
        setting.layout.residuals(setting.z)[1] @ squares / len(x) / (squares.std(axis=0) + 1e-300)
    )
    line = _coefficients(setting)[numeric] * x[:, numeric].std(axis=0)
    return [numeric[k] for k in np.argsort(-np.hypot(line, 3 * bend), kind="stable")]


@dataclass(frozen=True)
class _Scores:
    """Combinations of the terms, standardised on the sample and held within its bulk."""

    weights: np.ndarray  # terms × scores
    centre: np.ndarray
    ends: np.ndarray

    @classmethod
    def of(cls, cells: Cells, weights: np.ndarray, saved: Header | None) -> "_Scores":
        if saved is not None:
            return cls(*(np.array(saved[name]) for name in ("weights", "centre", "ends")))
        weights = weights / (cells.x @ weights).std(axis=0)
        ends = np.quantile(cells.x @ weights, _HELD_WITHIN, axis=0)
        return cls(weights, np.clip(cells.x @ weights, *ends).mean(axis=0), ends)

    def __call__(self, cells: Cells) -> np.ndarray:
        return np.clip(cells.x @ self.weights, *self.ends) - self.centre


class TermCurves(Curves):
    name, option, rank = "curve", "flexible", 6
    scalars = (Scalar("sigma_curve", Default(pm.HalfNormal, sigma=0.5), 0.2),)

    def choose(self, setting: Setting) -> list[Along]:
        return [
            Along(setting.terms[j], True, j, knots_for(setting.cells.x[:, j], _KNOTS))
            for j in sorted(_numeric_terms(setting)[:MOST_CURVES])
        ]


class DomainSlopes(Effect):
    """Per sd of each term."""

    name, option = "slopes", "flexible"
    scalars = (Scalar("sigma_slopes", Default(pm.HalfNormal, sigma=0.3), 0.15),)

    def prepare(self, setting: Setting) -> None:
        saved = setting.saved.get(self.name)
        chosen = sorted(_numeric_terms(setting)[:MOST_SLOPES]) if saved is None else saved["terms"]
        self.chosen, self.active = chosen, bool(chosen)
        if self.active:
            self.scores = _Scores.of(setting.cells, np.eye(len(setting.terms))[:, chosen], saved)
            self.placement = Placement("domain", self.scores)
            terms = pd.Index(setting.terms, dtype=object)[chosen]
            self.coords = {"domain": setting.domains, "slope_term": terms}

    def record(self) -> Header:
        return {self.name: {"terms": self.chosen, **vars(self.scores)}}


class SpreadWithMean(Spread):
    """The log of the error sd grows by ``spread`` for each sd of the fitted values."""

    option, needs_normal = "flexible", "its mean fixes its variance"
    scalars = (Scalar("spread", Default(pm.Normal, mu=0, sigma=0.5), 0, lower=-np.inf, units=0),)

    def prepare(self, setting: Setting) -> None:
        beta = _coefficients(setting)
        self.active = (setting.cells.x @ beta).std() > 1e-9 * setting.z.std()
        if self.active:
            self.scores = _Scores.of(setting.cells, beta[:, None], setting.saved.get("spread"))

    def record(self) -> Header:
        return {"spread": vars(self.scores)}

    def position(self, cells: Cells) -> np.ndarray:
        return self.scores(cells)[:, 0]


def flexible(wanted: bool, with_spread: bool) -> list[Component]:
    return [TermCurves(), DomainSlopes(), *[SpreadWithMean()] * with_spread] if wanted else []
