"""Sort the units to be predicted into the groups that are reported, on disk if need be."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.arrays.by_group import divide, rows_by_group
from bayes_sae.arrays.cells import Cells
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.data.matrix.population_warnings import far_limits
from bayes_sae.data.sample.domain_periods import Grid
from bayes_sae.data.sample.survey import Survey
from bayes_sae.data.tables import columns, labels
from bayes_sae.data.tables.crossed_domains import By, columns_of
from bayes_sae.errors import InputError, counted, few, warn
from bayes_sae.runtime.dask_frames import Held, bucket_count
from bayes_sae.runtime.execution import Client, require_client, serial_blas

# Without a link, a sampling fraction of f makes an error about 1 + f times too large.
_LARGE_FRACTION = 0.1
MOST_RANKED = 50_000_000  # units of one group, for a quantile or the like
_ABSURD = 10  # a group's mean, over the largest sampled value
_SPLIT = (
    "{0!r} splits domains and is not in the formula, so its groups are assumed to differ only by "
    "their covariates and domains. If it matters itself, the intervals are too narrow. Add it to "
    "the formula."
)
_Summary = tuple[np.ndarray, set[int]]  # sizes by group, and the pairs of a domain and a group


def labels_by(survey: Survey, by: By) -> tuple[pd.Index, np.ndarray]:
    """The groups of a column, and the group of each sampled unit (-1 where it is not known)."""
    found: list[Any] = []
    codes, key = np.full(len(survey.sample), -1), survey.key_of(by)
    for rows in survey.register.rows(key.needs):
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
    elif set(key.needs) <= set(survey.sample.columns) or not survey.census:
        columns.require_columns(survey.sample.columns, key.needs, "sample")
        own = key.of(survey.sample, "sample")
        new = labels.distinct(list(own[(labels.locate(own, groups) < 0) & survey.observed]))
        if pairs := labels.lookalikes(new, groups):
            raise InputError(f"Column {by!r} holds {labels.describe_lookalikes(pairs)}.")
        groups = groups if survey.census else labels.distinct([*groups, *new])
        codes = labels.locate(own, groups)
    return groups, codes


def _units(matrix: ModelMatrix, cells: Cells) -> np.ndarray:
    """What each row counts for in the sizes. In a binomial model that is its trials."""
    return cells.count * cells.or_ones("exposure") if "trials" in matrix.roles else cells.count


def _tally(matrix: ModelMatrix, cells: Cells, groups: int) -> np.ndarray:
    units, exposure = _units(matrix, cells), cells.count * cells.or_ones("exposure")
    persons, out = units * cells.or_ones("members"), cells.excluded
    amounts = units, units * out, persons, exposure, persons * out, exposure * out
    return np.array([np.bincount(cells.or_ones("group"), own, groups) for own in amounts], float)


def _placed(
    matrix: ModelMatrix, names: pd.Index, cells: Cells, values: pd.Series | None
) -> tuple[Cells, _Summary]:
    group = cells.domain if values is None else labels.locate(values, names)
    cells = replace(cells, group=group)
    pairs = pd.unique(cells.domain * len(names) + cells.or_ones("group"))
    return cells, (_tally(matrix, cells, len(names)), set(pairs.tolist()))


def _split(
    matrix: ModelMatrix,
    needed: list[str],
    by: By | None,
    names: pd.Index,
    buckets: int,
    frame: pd.DataFrame,
) -> tuple[Any, ...]:
    """On a worker: a partition's summary and warnings, and its units for each bucket of groups."""
    survey, notes = matrix.survey, matrix.new_notes()
    with serial_blas:
        rows = survey.register.rows_of(survey.population.finished(frame, needed))
        cells, summary = _placed(matrix, names, *matrix.unobserved_among(rows, by, notes))
    parts = rows_by_group(cells.or_ones("group") % buckets, buckets)
    kept = (range(bucket, len(names), buckets) for bucket in range(buckets))
    return (summary, notes), *(
        _SomeGroups(own, cells.take(at)) for own, at in zip(kept, parts, strict=True)
    )


@dataclass(frozen=True)
class _SomeGroups:
    groups: range
    cells: Cells

    def __sizeof__(self) -> int:
        return self.cells.__sizeof__()


def _joined(*pieces: _SomeGroups) -> dict[int, Cells]:
    groups, cells = pieces[0].groups, Cells.stacked([piece.cells for piece in pieces])
    parts, cells = (
        rows_by_group(cells.or_ones("group") // groups.step, len(groups)),
        replace(cells, group=None),
    )
    return {group: cells.take(rows).collapsed() for group, rows in zip(groups, parts, strict=True)}


class ReportingGroups:
    """The reported groups: the domains, or the values of another column of the population.

    Iterating gives each group's units to be predicted. A streamed population is first written
    to a temporary file per group, so that one group at a time is in memory.
    """

    def __init__(self, matrix: ModelMatrix, by: By | None, client: Client = None) -> None:
        survey = matrix.survey
        self.matrix, self.by = matrix, by
        self._folder: Any = None
        self._held: list[Cells] = []
        self._apart: list[Held] = []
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

        tallies = _tally(matrix, replace(matrix.sample.take(rows), group=codes[rows]), count)
        self._of_observed, pairs = tallies.copy(), set()
        self.codes = np.where(known, codes, count)
        self.observed_codes = np.where(observed & known, codes, count)
        summaries, buckets = ([], []) if client is None else self._sort_on_workers(client)
        for own, more in summaries if buckets else self._sort_here():
            tallies += own
            pairs |= more
        if buckets:
            domains: list[list[int]] = [[] for _ in range(count)]
            for pair in sorted(pairs):
                domains[pair % count].append(pair // count)
            self._apart = [
                Held(buckets[k % len(buckets)], k, np.array(own, dtype=int), int(tallies[0, k]))
                for k, own in enumerate(domains)
            ]
        splits = len({pair // count for pair in pairs}) < len(pairs)
        absent = [name for name in columns_of(by) if name not in (*matrix.needs, *survey.parts)]
        self.warnings = [warn(_SPLIT.format(":".join(absent)))] if splits and absent else []
        units = _units(matrix, matrix.sample)[known]
        n = np.bincount(codes[known], units, count) if known.any() else np.full(count, np.nan)
        names = ("N", "N_excluded", "persons", "exposure")
        self.sizes = pd.DataFrame(
            {"domain": self.labels, "n": n, **dict(zip(names, tallies[:4], strict=True))}
        ).assign(persons_observed=self._of_observed[2])
        self._tallies, self._pairs = tallies, None if splits else np.array([*pairs], dtype=int)

    def of_sampled(self, who: str) -> np.ndarray:
        """Each sampled unit's group. If the sample lacks the column, it is that of its domain."""
        survey, count = self.matrix.survey, len(self)
        if self.by is None or (self.codes < count).any():
            return self.codes
        if self._pairs is None:
            raise InputError(
                f"{who} needs each sampled unit's {self.by!r}. Add it to the sample, or link the "
                "tables with Survey(unit=)."
            )
        of_domain = np.full(len(survey.labels), count)
        of_domain[self._pairs // count] = self._pairs % count
        return of_domain[survey.codes]

    @cached_property
    def periods(self) -> np.ndarray:
        return Grid.of(self.labels).period

    def over_included(self, indicators: Sequence[Any], parts: np.ndarray) -> dict[str, np.ndarray]:
        """From what the included units add to each indicator, its value among them alone.

        A total is given per unit.
        """
        units, out, persons, exposure, persons_out, exposure_out = self._tallies
        with np.errstate(all="ignore"):
            factors = {"total": 1 / (units - out), "rate": exposure / (exposure - exposure_out)}
            return {
                i.name: part * factors.get(i.kind, persons / (persons - persons_out))
                for i, part in zip(indicators, parts, strict=True)
            }

    def nonsampled_share(self, indicator: Any) -> np.ndarray:
        """What the included units to be predicted would add to it, if their terms were all 1."""
        whole, out = {"total": (0, 1), "rate": (3, 5)}.get(indicator.kind, (2, 4))
        rest = self._tallies[whole] - self._tallies[out] - self._of_observed[whole]
        return (
            rest if indicator.kind == "total" else np.nan_to_num(divide(rest, self._tallies[whole]))
        )

    def require_rankable(self, indicators: Sequence[Any]) -> None:
        """Refuse an indicator that ranks too many units at once, or units of unknown weight."""
        if any(indicator.relative for indicator in indicators):
            self.matrix.survey.require_domain_sizes("A line that follows the national median")
        ranked = [indicator.name for indicator in indicators if not indicator.additive]
        if ranked and (large := self._tallies[0] > MOST_RANKED).any():
            raise InputError(
                f"The {ranked[0]} needs all of a domain's units in memory, and the limit is "
                f"{MOST_RANKED:,}: {few(self.labels[large])} have up to "
                f"{self._tallies[0].max():,.0f}. Divide the counts by a common factor, which "
                "leaves the estimate as it is and its error a little too large."
            )

    def overflow_warnings(
        self, indicators: Sequence[Any], draws: Mapping[str, np.ndarray]
    ) -> list[str]:
        """Name the groups whose draws are undefined or absurd, and any covariate behind that."""
        matrix, units = self.matrix, self._tallies[0]
        undefined, absurd = {}, np.zeros(len(self), dtype=bool)
        for indicator in indicators:
            with np.errstate(all="ignore"):
                size = np.abs(draws[indicator.name]).mean(axis=0)
            if (own := ~np.isfinite(size) & (units > 0)).any():
                undefined[indicator.name] = own
            if indicator.linear:
                most = _ABSURD * np.abs(matrix.y).max()
                absurd |= size > (most * units if indicator.kind == "total" else most)
        suspect = np.any([absurd, *undefined.values()], axis=0)
        far = np.zeros((len(self), len(matrix.terms)), dtype=bool)
        low, high = far_limits(matrix.x)
        for group, cells in enumerate(self if suspect.any() else ()):
            far[group] = suspect[group] & ((cells.x < low) | (cells.x > high)).any(axis=0)
        explained = far.any(axis=1)
        warnings = [
            f"The {name} is undefined or overflows in some draws of "
            f"{self._named(own & ~explained)}, so it is missing there."
            for name, own in undefined.items()
            if (own & ~explained).any()
        ]
        if explained.any():
            warnings.append(
                f"In {self._named(explained)}, the population's "
                f"{few(np.array(matrix.terms)[far.any(axis=0)])} lies so far outside the sample's "
                "range that the prediction overflows, or dwarfs every sampled value. Check those "
                "values in the population."
            )
        return warnings

    def _named(self, chosen: np.ndarray) -> str:
        return f"{counted(int(chosen.sum()), 'domain')} ({few(self.labels[chosen])})"

    def unlinked_warnings(self) -> list[str]:
        """Warn if simulating the sampled units afresh adds much to the error."""
        survey = self.matrix.survey
        if not survey.census:
            return []
        fraction = survey.n[: survey.reported] / np.maximum(survey.N, 1)
        if "trials" in self.matrix.roles:
            sizes = self.sizes if self.by is None else ReportingGroups.of(self.matrix).sizes
            fraction = (sizes["n"] / sizes["N"].clip(1)).to_numpy()
        large = (fraction > _LARGE_FRACTION) & (fraction < 1 if self.by is None else True)
        message = (
            f"The sample holds over {_LARGE_FRACTION:.0%} of the units in "
            f"{counted(int(large.sum()), 'domain')} ({few(survey.domains[large])}). It is not "
            "linked to the population, so they are predicted like the rest, and the errors are too "
            "large. Link the tables with Survey(unit=)."
        )
        return [warn(message)] if large.any() else []

    @classmethod
    def of(
        cls, matrix: ModelMatrix, by: By | None = None, client: Client = None
    ) -> "ReportingGroups":
        """With a client, the workers sort a streamed population among themselves, and keep it."""
        by = matrix.survey.breakdown(by)
        matrix.survey.require_population("Prediction")
        if client is not None:
            require_client(client)
        client = client if matrix.survey.population.parts_for(client) else None
        if by is not None and matrix.survey.by_shares and matrix.survey.register.within_domains:
            raise InputError("by= needs the cells' shares of the whole population, not of domains.")
        if by is not None:
            columns.require_columns(matrix.survey.population.columns, columns_of(by), "population")
            return cls(matrix, by, client)
        if (key := ("groups", client and client.id)) not in matrix.cache:
            matrix.cache[key] = cls(matrix, None, client)
        return matrix.cache[key]

    def _sort_here(self) -> Iterator[_Summary]:
        for cells, values in self.matrix.unobserved(self.by):
            cells, summary = _placed(self.matrix, self.labels, cells, values)
            self._store(
                replace(cells, group=None), rows_by_group(cells.or_ones("group"), len(self))
            )
            yield summary

    def _sort_on_workers(self, client: Any) -> tuple[list[_Summary], list[Any]]:
        matrix, survey = self.matrix, self.matrix.survey
        names = survey.register.needed(matrix.needs + columns_of(self.by))
        buckets = min(len(self), bucket_count(client, survey.N.sum()))
        split = partial(_split, matrix.without_rows(), names, self.by, self.labels, buckets)
        parts, futures = survey.population.exchange(client, names, split, buckets, _joined)
        notes = matrix.new_notes()
        for _, own in parts:
            notes.add(own)
        matrix.tell(notes)
        return [summary for summary, _ in parts], futures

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
        if self._apart:
            yield from (held.fetched() for held in self._apart)
            return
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

    def units_by_group(
        self, y: np.ndarray, apart: bool = False
    ) -> Iterator[tuple[Any, Cells, np.ndarray]]:
        """Each group's units to be predicted, its sampled units, and their values among ``y``.

        With ``apart``, units that lie on workers are left there.
        """
        for cells, rows in zip(
            self._apart if apart and self._apart else self, self.observed, strict=True
        ):
            yield cells, self.matrix.sample.take(rows), y[..., rows]
