"""Every unit of a population, in memory and in order, with values drawn from a posterior."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_sae.bayes.algebra import Draws
from bayes_sae.bayes.cutoff import excluded_prior
from bayes_sae.bayes.cutoff.excluded_prior import ExcludedPrior
from bayes_sae.bayes.models.predictive import Predictive
from bayes_sae.bayes.models.unit_options import UnitOptions
from bayes_sae.data.sample.linkage import RegisterRows
from bayes_sae.errors import InputError
from bayes_sae.predict.engine import check_size
from bayes_sae.predict.parameters import Departure
from bayes_sae.predict.units import blocks, simulate_units
from bayes_sae.runtime.streams import Stream, stream


class WholePopulation:
    def __init__(self, model: UnitOptions, predictive: Predictive) -> None:
        self.model, self.predictive, matrix = model, predictive, predictive.matrix
        self.survey = survey = matrix.survey
        survey.require_population("Simulating one")
        population, self.response = survey.population, matrix.formula.response
        if population.means_only or survey.by_shares or population.covers != "all":
            raise InputError(
                "A whole population needs a table of all its units, or of their counts."
            )
        if model.trials or survey.simulated or survey.open_by:
            raise InputError("A whole population is of one response, with a row for each trial.")
        check_size(1, int(survey.N.sum()), len(matrix.terms))
        parts = [*survey.register.rows(population.columns)]
        count = np.concatenate([part.count for part in parts])
        if (count % 1).any():
            raise InputError("A whole population needs whole counts. Round them.")
        at = np.repeat(np.arange(len(count)), count.astype(int))
        frame = pd.concat([part.frame for part in parts]).iloc[at].reset_index(drop=True)
        self.frame = frame.drop(columns=[population.count, self.response], errors="ignore")

        def joined(name: str) -> np.ndarray:
            return np.concatenate([getattr(part, name) for part in parts])[at]

        members, ones = population.members and joined("members"), np.ones(len(at), dtype=int)
        self.sample_row = joined("sample_row")
        rows = RegisterRows(
            frame, joined("domain"), joined("excluded"), ones, members, self.sample_row
        )
        # ``group`` keeps each unit's place while blocks reorder them.
        self.cells = replace(matrix.completed(matrix.encoded(rows, None)), group=np.arange(len(at)))

    def draws(
        self,
        posterior: Draws,
        seed: int,
        prior: ExcludedPrior | None = None,
        *,
        excluded: np.ndarray | None = None,
        certain: bool = False,
        repeats: int = 1,
    ) -> np.ndarray:
        """Draws × units. With ``excluded`` the prior is of those units, and none is observed.

        Each draw of the parameters gives ``repeats`` rows in turn.
        """
        predictive, survey, prior = self.predictive, self.survey, prior or ExcludedPrior()
        predictive.require_applicable(prior, self.model._family)
        cells = self.cells if excluded is None else replace(self.cells, excluded=excluded)
        parameters = predictive.with_complement(predictive.parameters(posterior), {"threads": 1})
        parts = excluded_prior.draw_parts(prior, len(parameters), seed, survey.labels, certain)
        departure = excluded_prior.departure(parts, predictive.matrix.terms, survey.grid, seed)
        correction, family = Departure(), self.model._family
        if self.model.discrepancy and family.has_errors:  # any other's values must stay whole
            correction = predictive.correction(posterior, seed, {"threads": 1})
        if repeats > 1:
            rows = np.repeat(np.arange(len(parameters)), repeats)
            parameters, departure = parameters.take(rows), departure.take(rows)
            correction = correction.take(rows)
        y = np.empty((len(parameters), len(cells)))
        for number, block in enumerate(blocks(cells, parameters, expand=False)):
            rng = stream(seed, Stream.WHOLE_POPULATION, number)
            own = next(simulate_units(block, parameters, [departure], rng))
            if not family.has_errors and (own % 1).any():  # counts, after a prior's ratio
                own = np.floor(own + rng.random(own.shape))
            y[:, block.cells.group] = (
                own if block.excluded else correction.applied(own, block.domain)
            )
        if excluded is None:
            seen = np.flatnonzero(self.sample_row >= 0)
            y[:, seen] = predictive.matrix.y[self.sample_row[seen]]
        return y

    def table(self, y: np.ndarray) -> pd.DataFrame:
        matrix = self.predictive.matrix
        if self.model._family.has_categories:
            first = np.unique(matrix.y, return_index=True)[1]
            y = matrix.survey.sample[self.response].array.take(first[y.astype(int)])
        crossed = [self.survey.domain] if self.survey.parts[1:] else []
        return self.frame.drop(columns=crossed).assign(**{self.response: y})
