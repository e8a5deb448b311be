"""Sort the units to be predicted into the groups that are reported, on disk if need be."""

import tempfile
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.cells import Cells
from bayes_sae.data import columns, labels
from bayes_sae.data.grid import Grid
from bayes_sae.data.model_matrix import ModelMatrix
from bayes_sae.data.survey import Survey
from bayes_sae.errors import InputError, counted, few, warn

# Without a link, a sampling fraction of f makes an error about 1 + f times too large.
_LARGE_FRACTION = 0.1
_SPLIT = (
    "{0!r} splits domains and is not in the formula, so its groups are assumed to differ only by "
    "their covariates and domains. If it matters itself, the intervals are too narrow: add it to "
    "the formula, or make it the domain."
)


def rows_by_group(codes: np.ndarray, groups: int) -> list[np.ndarray]:
    """The rows of each group, in their own order."""
    # NumPy sorts 16-bit integers by radix, several times faster.
    order = np.argsort(codes.astype(np.uint16) if groups < 2**16 else codes, kind="stable")
    return np.split(order, np.cumsum(np.bincount(codes, minlength=groups))[:-1])


def labels_by(survey: Survey, by: str) -> tuple[pd.Index, np.ndarray]:
    """The groups of a column, and the group of each sampled unit (-1 where it is not known)."""
    found: list[Any] = []
    codes, key = np.full(len(survey.sample), -1), survey.key_of(by)
    for rows in survey.register.rows([by]):
        found += list(key.of(rows.frame, "population").unique())
    groups = labels.distinct(found)
    if survey.linked:
        own = key.of(survey.register.of_sampled(key.needs), "population")
        codes[own.index] = labels.locate(own, groups)
    elif survey.population.means_only:
        included = rows.subset(~rows.excluded)
        of_domain = np.full(len(survey.labels), -1)
        of_domain[included.domain] = labels.locate(key.of(included.frame, "population"), groups)
        codes = of_domain[survey.codes]
    elif by in survey.sample.columns or not survey.census:
        columns.require_columns(survey.sample.columns, [by], "sample")
        own = key.of(survey.sample, "sample")
        new = labels.distinct(list(own[(labels.locate(own, groups) < 0) & survey.observed]))
        if pairs := labels.lookalikes(new, groups):
            raise InputError(f"Column {by!r} holds {labels.describe_lookalikes(pairs)}.")
        groups = groups if survey.census else labels.distinct([*groups, *new])
        codes = labels.locate(own, groups)
    return groups, codes


class Groups:
    """The reported groups: the domains, or the values of another column of the population.

    Iterating gives each group's units to be predicted. A streamed population is first written
    to a temporary file per group, so that one group at a time is in memory.
    """

    def __init__(self, matrix: ModelMatrix, by: str | None) -> None:
        survey = matrix.survey
        self.matrix, self.by = matrix, by
        self._folder: Any = None
        self._held: list[Cells] = []
        self._layout: Any = None
        if by is None:
            self.labels, codes, observed = survey.domains, survey.codes, survey.observed
        else:
            self.labels, codes = labels_by(survey, by)
            observed = survey.observed & (not survey.census)
        count = len(self.labels)
        known = (codes >= 0) & (survey.codes < survey.reported)
        rows = np.flatnonzero(observed & known)
        rows = rows[np.argsort(matrix.y[rows], kind="stable")]
        self.observed = [rows[part] for part in rows_by_group(codes[rows], count)]

        tallies, pairs = np.zeros((4, count)), set()
        self._tally(tallies, matrix.sample.take(rows), codes[rows])
        persons_observed = tallies[2].copy()
        self.observed_codes = np.where(observed & known, codes, count)
        for cells, values in matrix.unobserved(by):
            group = cells.domain if values is None else labels.locate(values, self.labels)
            self._tally(tallies, cells, group)
            if by is not None:
                pairs.update(pd.unique(cells.domain * count + group).tolist())
            self._store(cells, rows_by_group(group, count))
        splits = len({pair // count for pair in pairs}) < len(pairs)
        self.warnings = [warn(_SPLIT.format(by))] if splits and by not in matrix.needs else []
        units = self._units(matrix.sample)[known]
        n = np.bincount(codes[known], units, count) if known.any() else np.full(count, np.nan)
        names = ("N", "N_excluded", "persons", "exposure")
        self.sizes = pd.DataFrame(
            {"domain": self.labels, "n": n, **dict(zip(names, tallies, strict=True))}
        ).assign(persons_observed=persons_observed)

    @cached_property
    def periods(self) -> np.ndarray:
        return Grid.of(self.labels).period

    def unlinked_doubts(self) -> list[str]:
        """Warn if simulating the sampled units afresh adds much to the error."""
        survey = self.matrix.survey
        if not survey.census:
            return []
        fraction = survey.n[: survey.reported] / np.maximum(survey.N, 1)
        if "trials" in self.matrix.roles:
            sizes = self.sizes if self.by is None else Groups.of(self.matrix).sizes
            fraction = (sizes["n"] / sizes["N"].clip(1)).to_numpy()
        large = (fraction > _LARGE_FRACTION) & (fraction < 1 if self.by is None else True)
        message = (
            f"The sample holds over {_LARGE_FRACTION:.0%} of the units in "
            f"{counted(int(large.sum()), 'domain')} ({few(survey.domains[large])}). It is not "
            "linked to the population, so they are predicted like the rest, and the errors are too "
            "large. Link the tables with Survey(unit=), or use Population(covers='nonsampled')."
        )
        return [warn(message)] if large.any() else []

    @classmethod
    def of(cls, matrix: ModelMatrix, by: str | None = None) -> "Groups":
        by = None if by == matrix.survey.domain else by
        matrix.survey.require_population("Prediction")
        if by is not None:
            columns.require_columns(matrix.survey.population.columns, [by], "population")
            return cls(matrix, by)
        if "groups" not in matrix.cache:
            matrix.cache["groups"] = cls(matrix, None)
        return matrix.cache["groups"]

    def _units(self, cells: Cells) -> np.ndarray:
        """What each row counts for in the sizes. In a binomial model that is its trials."""
        return cells.count * (cells.or_ones("exposure") if "trials" in self.matrix.roles else 1)

    def _tally(self, tallies: np.ndarray, cells: Cells, group: np.ndarray) -> None:
        units = self._units(cells)
        amounts = units, units * cells.excluded, units * cells.or_ones("members")
        for tally, own in zip(
            tallies, (*amounts, cells.count * cells.or_ones("exposure")), strict=True
        ):
            tally += np.bincount(group, own, len(tally))

    def _store(self, cells: Cells, parts: list[np.ndarray]) -> None:
        if not self.matrix.survey.population.streamed:
            self._held = [cells.take(rows).collapsed() for rows in parts]
            return
        arrays = cells.arrays()
        if self._folder is None:
            self._folder = tempfile.TemporaryDirectory(prefix="bayes_sae_")
            self._layout = np.dtype([(name, a.dtype, a.shape[1:]) for name, a in arrays.items()])
        records = np.empty(len(cells), self._layout)
        for name, array in arrays.items():
            records[name] = array
        for group, rows in enumerate(parts):
            if len(rows):
                with self._file(group).open("ab") as file:
                    records.take(rows).tofile(file)

    def _file(self, group: int) -> Path:
        return Path(self._folder.name) / str(group)

    def __len__(self) -> int:
        return len(self.labels)

    def __iter__(self) -> Iterator[Cells]:
        if self._folder is None:
            yield from self._held
            return
        for group in range(len(self)):
            path = self._file(group)
            records = (
                np.fromfile(path, self._layout) if path.exists() else np.empty(0, self._layout)
            )
            cells = Cells(**{name: records[name] for name in self._layout.names}).collapsed()
            del records
            yield cells

    def targets(self, y: np.ndarray) -> Iterator[tuple[Cells, Cells, np.ndarray]]:
        """Each group's units to be predicted, its sampled units, and their values among ``y``."""
        for cells, rows in zip(self, self.observed, strict=True):
            yield cells, self.matrix.sample.take(rows), y[..., rows]
