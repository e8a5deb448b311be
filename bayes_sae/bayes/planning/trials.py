"""Draw each candidate design from simulated populations, refit, and keep the errors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.arrays.by_group import rows_by_group
from bayes_sae.bayes.models.nested_error import NestedError
from bayes_sae.data.sample.population import Population
from bayes_sae.data.sample.survey import Survey
from bayes_sae.errors import InputError, silenced
from bayes_sae.indicators.base import UnitValues
from bayes_sae.runtime.streams import Stream, stream

_DRAWS = 100  # of a refit, whose Monte Carlo variance is taken off again


@dataclass(frozen=True)
class Design:
    cutoff: float
    n: int
    units: pd.DataFrame  # the included ones, by their row: size_class, stratum and stratum_n

    def drawn(self, numbers: np.ndarray) -> pd.DataFrame:
        """The units with the least random ``numbers`` in each stratum, so that designs overlap."""
        by_stratum = pd.Series(numbers[self.units.index], self.units.index).groupby(
            self.units["stratum"]
        )
        weights = by_stratum.transform("size") / self.units["stratum_n"]
        own = pd.DataFrame({"_stratum": self.units["stratum"], "_weight": weights})
        return own[by_stratum.rank(method="first") <= self.units["stratum_n"]]


@dataclass(frozen=True)
class Figures:
    """An indicator of whole populations."""

    indicator: Any
    domain: np.ndarray
    members: np.ndarray | None

    def of(self, y: np.ndarray) -> np.ndarray:
        """Draws × domains, with the nation last."""
        groups: list[Any] = [*rows_by_group(self.domain, self.domain.max() + 1), slice(None)]
        own = (
            UnitValues(y[:, at], None if self.members is None else self.members[at])
            for at in groups
        )
        return np.column_stack([*map(self.indicator.evaluate, own)])


@dataclass(frozen=True)
class Trial:
    model: NestedError
    table: pd.DataFrame  # with the columns _domain, _unit and _all
    response: str
    members: str | None
    neighbours: pd.DataFrame | None
    figures: Figures
    seed: int

    def run(self, number: int, y: np.ndarray, design: Design) -> np.ndarray:
        """One design's squared errors and posterior variances, with the nation's last.

        The sample is of the first row of ``y``. Its other units are as likely to be those of any
        other row, and a mean over them all has much less Monte Carlo error.
        """
        drawn = design.drawn(stream(self.seed, Stream.PLAN, 1, number).random(len(self.table)))
        seen, y = y[0, drawn.index], y.copy()
        y[:, drawn.index] = seen
        sample = self.table.loc[drawn.index].assign(**{self.response: seen}, **drawn)
        table = self.table.assign(_included=self.table.index.isin(design.units.index))
        seed = int(stream(self.seed, Stream.PLAN, 2, number).integers(2**63))
        try:
            with silenced():
                survey = Survey(
                    sample,
                    Population(table, included="_included", members=self.members),
                    domain="_domain",
                    unit="_unit",
                    weight="_weight",
                    strata="_stratum",
                    single_cluster="centre",
                    neighbours=self.neighbours,
                )
                # A small sample may hold none of the population's zeros.
                model = replace(self.model, zeros=self.model.zeros and not seen.all())
                fit = model.fit(survey, draws=_DRAWS, chains=1, seed=seed, progress=False)
                draws = np.hstack([*self._predicted(fit, seed)])
        except InputError as error:
            raise InputError(
                f"With a cut-off of {design.cutoff:g} and n={design.n}: {error}"
            ) from error
        miss, variance = draws.mean(axis=0) - self.figures.of(y), draws.var(axis=0, ddof=1)
        return np.array([(miss**2).mean(axis=0) - variance / _DRAWS, variance])

    def _predicted(self, fit: Any, seed: int) -> Iterator[np.ndarray]:
        indicator, how = self.figures.indicator, {"seed": seed, "threads": 1, "progress": False}
        domains = fit.predict(indicator, **how)
        yield domains.flat_draws(indicator.name)
        nation = (
            domains.aggregate() if indicator.additive else fit.predict(indicator, by="_all", **how)
        )
        yield nation.flat_draws(indicator.name)
