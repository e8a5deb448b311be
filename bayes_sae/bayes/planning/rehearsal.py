"""Populations simulated from a fit, and what a plan learns from them."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from bayes_sae.arrays.by_group import divide
from bayes_sae.bayes.cutoff.excluded_prior import ExcludedPrior
from bayes_sae.bayes.models.nested_error import NestedError
from bayes_sae.bayes.models.unit_level import UnitLevel
from bayes_sae.bayes.models.whole_population import WholePopulation
from bayes_sae.bayes.planning import allocation
from bayes_sae.bayes.planning.trials import Design, Figures, Trial
from bayes_sae.bayes.posterior.fit import Fit
from bayes_sae.data.tables import columns
from bayes_sae.errors import InputError
from bayes_sae.runtime.execution import Client, run_tasks
from bayes_sae.runtime.progress import with_progress
from bayes_sae.runtime.streams import Stream, stream

_DRAWS = 200  # for the units' sds, and for what a prior adds
_REPEATS = 20  # of the units outside a sample, against which its estimates are scored
_MOST_CV = 2  # of a typical unit, for the allocation
_VALUES_AT_ONCE = 5_000_000


class Rehearsal:
    def __init__(self, fit: Fit, indicator: Any, size: str, seed: int) -> None:
        if not isinstance(fit, Fit) or not isinstance(analysis := fit._analysis, UnitLevel):
            raise InputError(
                "plan takes the Fit of a NestedError: of a Joint, its first response's."
            )
        if analysis.survey.time is not None or analysis.survey.cluster is not None:
            raise InputError(
                "A plan draws single units from one period's register. Fit to the latest period, "
                "without cluster=."
            )
        self.whole = whole = WholePopulation(analysis.model, analysis.predictive)
        own, *others = analysis.family.indicators(indicator, analysis.matrix)
        if others or own.relative or own.column or own.kind == "rate":
            raise InputError(
                "A plan scores one figure for each domain: no categories, no 'rate', and any "
                "poverty line as a number."
            )
        columns.require_names(size=size)
        columns.require_columns(whole.frame.columns, [size], "population")
        advice = "A cut-off needs a size that every unit has, births too."
        gaps = columns.is_missing(values := whole.frame[size])
        columns.refuse_rows(gaps, values, "population", "is missing or infinite", advice)
        self.size, self.sizes = size, columns.numbers(values, "population")
        self.domains, codes = np.unique(whole.cells.domain, return_inverse=True)  # that have units
        self.figures = Figures(own, codes, whole.cells.members)
        self.seed, self._posterior = seed, fit._thinned(None)[0]

    def _simulated(self, count: int, job: int, **how: Any) -> Iterator[np.ndarray]:
        """Runs of draws × units."""
        rows = np.arange(count) * len(self._posterior["beta"]) // count
        values = count * how.get("repeats", 1) * len(self.sizes)
        runs = min(count // 2, -(-values // _VALUES_AT_ONCE))
        for number, run in enumerate(np.array_split(rows, runs)):
            root = int(stream(self.seed, Stream.PLAN, 0, job, number).integers(2**63))
            yield self.whole.draws({k: v[run] for k, v in self._posterior.items()}, root, **how)

    @cached_property
    def truth(self) -> np.ndarray:
        """The size of each domain's figure, and of the nation's."""
        return np.abs(np.vstack([*map(self.figures.of, self._simulated(20, 1))])).mean(axis=0)

    @cached_property
    def _worth(self) -> np.ndarray:
        indicator, cells = self.figures.indicator, self.whole.cells
        runs = self._simulated(_DRAWS, 2, excluded=np.zeros(len(cells), dtype=bool))
        terms = (1.0 * indicator.term(y) if indicator.additive else y for y in runs)
        level, variance = np.mean([(np.abs(h).mean(0), h.var(0, ddof=1)) for h in terms], axis=0)
        weights = cells.counts_for(indicator.of_persons)
        sd, domain = weights * np.sqrt(variance), self.figures.domain
        # A figure near zero would draw the whole sample to its domain.
        figure = np.maximum(
            np.bincount(domain, weights * level), np.bincount(domain, sd) / _MOST_CV
        )
        return allocation.worth_of(sd, self.sizes, domain, figure)

    def design(self, cutoff: float, n: int) -> Design:
        rows = np.flatnonzero(self.sizes >= cutoff)
        units = allocation.strata(self._worth[rows], self.sizes[rows], self.figures.domain[rows], n)
        return Design(cutoff, n, units.set_axis(rows))

    def assumed(self, cutoff: float, prior: ExcludedPrior | None) -> np.ndarray:
        """With the prior below the cut-off: each figure's size, and the variance that it adds."""
        if prior is None:
            return np.array([self.truth, 0 * self.truth])
        how = {"prior": prior, "excluded": self.sizes < cutoff}
        drawn, certain = (
            np.vstack([*map(self.figures.of, self._simulated(_DRAWS, 3, **how, certain=own))])
            for own in (False, True)
        )
        return np.array([np.abs(drawn).mean(axis=0), (drawn - certain).var(axis=0)])

    def squared_errors(
        self, designs: Sequence[Design], replicates: int, client: Client, progress: bool
    ) -> np.ndarray:
        """Their means, as designs × figures."""
        whole, survey = self.whole, self.whole.survey
        model = cast(NestedError, whole.model)._unselected()
        members, pairs = survey.population.members, survey.grid.neighbours
        used = [*model._columns, *(model._second()._columns if model.fallback else ())]
        table = whole.frame[[*dict.fromkeys([*used, *filter(None, [members])])]]
        # Codes, since a domain's place among the results must be that among the true figures.
        table = table.assign(_domain=self.figures.domain, _unit=table.index, _all=0)
        neighbours = None
        if pairs is not None:
            pairs = pairs[np.isin(pairs, self.domains).all(axis=1)]
            neighbours = pd.DataFrame(self.domains.searchsorted(pairs))
        trial = Trial(model, table, whole.response, members, neighbours, self.figures, self.seed)
        repeats = int(np.clip(_VALUES_AT_ONCE // len(table), 1, _REPEATS))
        runs = self._simulated(replicates, 0, repeats=repeats)
        populations = (y for run in runs for y in run.reshape(-1, repeats, len(table)))
        tasks = ((trial, k, y, design) for k, y in enumerate(populations) for design in designs)
        each = run_tasks(Trial.run, tasks, client=client, threads=1)
        errors = np.array([*with_progress(each, "Planning", replicates * len(designs), progress)])
        squares, variances = errors.reshape(replicates, len(designs), 2, -1).mean(0).swapaxes(0, 1)
        # The nation has one error in a replicate, too few to tell sample sizes apart. Its posterior
        # variance does that, and all the sizes of a cut-off together show how far that holds.
        ratios = pd.Series(divide(squares[:, -1], variances[:, -1]))
        pooled = ratios.groupby([own.cutoff for own in designs]).transform("mean")
        squares[:, -1] = variances[:, -1] * pooled.fillna(0)
        return squares.clip(0)
