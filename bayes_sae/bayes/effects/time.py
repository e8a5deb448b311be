"""What changes from period to period, in each domain and in all alike, and what lasts in a unit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm

from bayes_sae.arrays.cells import Cells
from bayes_sae.bayes.algebra import NUMPY, Algebra, Draws, Tensor, Values, dot
from bayes_sae.bayes.effects.base import Effect, EffectContext, EffectPlot, LeftOut
from bayes_sae.bayes.priors.base import Default
from bayes_sae.bayes.priors.scalars import Scalar
from bayes_sae.data.formula.effect_inputs import Levels
from bayes_sae.data.sample.domain_periods import Grid
from bayes_sae.data.sample.survey import Survey
from bayes_sae.data.tables import labels
from bayes_sae.predict.effects import DrawnEffect, Placement

_PRIOR = Default(pm.HalfStudentT, nu=4, sigma=1)
_FEWEST_PERIODS = 6  # with data, to measure the common walk
_FEWEST_RECURRING = 10  # units, to tell what lasts in them from their errors


class _ByPeriod(Effect):
    linear = True

    def in_period(self, cells: Cells) -> np.ndarray:
        return self.grid.period_dummies(cells.domain)


class Autoregression(_ByPeriod):
    """A stationary AR(1) in each domain. ``rho_time`` is its correlation over the shortest gap."""

    name, chained = "time_effect", True
    scalars = (
        Scalar("sigma_time", _PRIOR, 0.3),
        Scalar("rho_time", Default(pm.Beta, alpha=1, beta=1), 0.5, upper=1, units=0),
    )
    notes = ("Each domain has a lasting effect, and one that fades from period to period.",)

    def prepare(self, context: EffectContext) -> None:
        super().prepare(context)
        self.placement, self.gaps = Placement("domain", self.in_period), self.grid.gaps
        self.coords = {"domain": context.domains, "time": self.grid.periods}
        self.warnings = self.grid.warnings
        if len(np.unique(self.grid.period[context.cells.domain])) < 2:
            self.warnings += [
                "One period alone has data, so the priors say how much the others differ."
            ]

    def carry(self, xp: Algebra, values: Values) -> Tensor:
        return xp.exp(xp.log(values["rho_time"])[..., None] * self.gaps)

    def variance(self, xp: Algebra, values: Values) -> Tensor:
        fresh = xp.joined(1 - self.carry(xp, values) ** 2, np.ones(1))
        return values["sigma_time"][..., None] ** 2 * fresh

    def drawn(self, draws: np.ndarray, values: Draws) -> list[DrawnEffect]:
        return [DrawnEffect(draws[:, self.grid.area, self.grid.period, None])]

    def left_out(self, posterior: Draws) -> LeftOut:
        own = posterior[self.name] - (
            posterior[Common.name][:, None] if Common.name in posterior else 0
        )
        carry, precision = (
            self.carry(NUMPY, posterior)[:, None],
            1 / self.variance(NUMPY, posterior)[:, None],
        )
        own[..., :-1] -= carry * own[..., 1:]
        shift, whole = precision * own, precision + 0 * own
        shift[..., 1:] -= carry * shift[..., :-1]
        whole[..., 1:] += carry**2 * precision[..., :-1]
        at = slice(None), self.grid.area, self.grid.period
        return (shift / whole)[at], 1 / whole[at]

    def panels(self, draws: np.ndarray) -> list[EffectPlot]:
        last = labels.period_text(self.coords["time"][-1])
        return [
            EffectPlot(f"{self.name} in {last}", "domain", draws[..., -1], self.coords["domain"])
        ]


class Common(_ByPeriod):
    """A random walk that all domains share.

    Without it, a movement of the whole country would be shrunk away in every domain.
    """

    name, part_of = "period_effect", "time_effect"
    scalars = (Scalar("sigma_period", _PRIOR.scaled(0.5), 0.2),)

    def prepare(self, context: EffectContext) -> None:
        self.placement = Placement(None, self.in_period)
        self.coords, periods = {"time": self.grid.periods}, self.in_period(context.cells)
        steps = np.tri(periods.shape[1], periods.shape[1] - 1, -1) * np.sqrt(self.grid.gaps)
        self.basis = steps - steps[periods.any(axis=0)].mean(axis=0)
        in_formula = np.abs(context.layout.residuals(periods)[1]).max() < 1e-6
        seen = periods.any(axis=0)
        self.active = not (in_formula and seen.all())
        if not seen.all() and 1 < seen.sum() < _FEWEST_PERIODS:
            self.warnings = [
                f"{seen.sum()} periods say little of how far all domains may move together in one "
                "with no data. The prior of sigma_period decides that, on the wide side."
            ]

    def columns(self, cells: Cells) -> np.ndarray:
        return self.in_period(cells) @ self.basis

    def variables(self, xp: Algebra, coefficients: Tensor) -> dict[str, Tensor]:
        path = dot(self.basis, coefficients[..., 0, :])
        return {self.name: path, self.part_of: path[..., None, :]}

    def panels(self, draws: np.ndarray) -> list[EffectPlot]:
        periods = self.coords["time"]
        along = self.grid.places if pd.api.types.is_numeric_dtype(periods) else self.grid.times
        return [EffectPlot(self.name, f"time, from {labels.period_text(periods[0])}", draws, along)]


class Lasting(Effect):
    """The part of a unit's error that it keeps from period to period."""

    name = "unit_effect"
    scalars = (Scalar("sigma_lasting", _PRIOR, 0.5),)
    linear = sampling_stage = True
    notes = ("Units that recur keep a part of their error.",)

    def __init__(self, survey: Survey) -> None:
        assert survey.unit is not None
        named = survey.population is not None and survey.unit in survey.population.columns
        self.by = Levels((survey.domain, survey.unit), sample_only=not named)
        self.inputs = (self.by,)
        if survey.population is not None and not named:
            self.warnings = [
                f"The population does not name its units ({survey.unit!r}), so what lasts in the "
                "non-sampled ones is drawn afresh in each period. Errors of change are on the wide "
                "side."
            ]

    def prepare(self, context: EffectContext) -> None:
        self.placement = replace(self.placement, level=context.inputs.position(self.by))
        self.coords = {"recurring_unit": context.inputs.levels(self.by)}


def over_time(grid: Grid | None) -> list[Effect]:
    return [Autoregression(), Common()] if grid is not None and grid.over_time else []


def recurring(survey: Survey | None, taken: list[tuple[str | None, ...]]) -> list[Effect]:
    """``taken`` holds the columns whose levels have an intercept already."""
    if survey is None or survey.time is None or survey.unit is None or (survey.unit,) in taken:
        return []
    times = np.bincount(labels.encode(survey.sample[survey.unit])[0])
    return [Lasting(survey)] if (times > 1).sum() >= _FEWEST_RECURRING else []
