"""Read a population against a sample: domain sizes, and which rows are the sampled units."""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.arrays.by_group import divide
from bayes_sae.data.sample.population import Population
from bayes_sae.data.sample.share_tables import are_within_domains
from bayes_sae.data.tables import columns, labels
from bayes_sae.data.tables.distinct_rows import like_rows
from bayes_sae.data.tables.periods import Key
from bayes_sae.errors import InputError, counted, few
from bayes_sae.runtime.dask_frames import active_client, bucket_count


@dataclass(frozen=True)
class RegisterRows:
    """A run of population rows, with what every use of them needs."""

    frame: pd.DataFrame
    domain: np.ndarray
    excluded: np.ndarray
    count: np.ndarray
    members: np.ndarray | None
    sample_row: np.ndarray  # position of the unit in the sample, or -1

    def subset(self, keep: np.ndarray) -> "RegisterRows":
        kept: Any = (None if value is None else value[keep] for value in vars(self).values())
        return RegisterRows(*kept)

    def merged(self, names: Iterable[str]) -> "RegisterRows | None":
        """With the rows that are alike in these columns as one, if many are."""
        own = (self.excluded, self.members, self.sample_row)
        varying = [array for array in own if array is not None and (array != array[:1]).any()]
        found = like_rows([self.domain, *varying, *(self.frame[name] for name in names)])
        if found is None:
            return None
        some, kind = found
        kept: Any = (None if value is None else value.take(some) for value in vars(self).values())
        return replace(
            RegisterRows(*kept), count=np.bincount(kind, self.count).astype(self.count.dtype)
        )


class Register:
    """A population whose domains and unit ids have been checked, in one pass.

    ``empty`` names further domains, which have no row in it.
    """

    def __init__(
        self,
        population: Population,
        domain: Key,
        sample: pd.DataFrame,
        unit: str | None,
        empty: Iterable[Any] = (),
    ) -> None:
        self.population, self._domain, self._sample = population, domain, sample
        self._sample_ids = None if unit is None else sample[unit]
        self._basics = [*domain.needs, *population.declared, *([] if unit is None else [unit])]
        self._kept: RegisterRows | None = None

        if count := population.parts_for(client := active_client()):
            buckets = 0 if unit is None else bucket_count(client, 1e5 * count)
            split = partial(self.without_rows()._summarised_apart, buckets)
            parts, repeats = population.exchange(client, self._basics, split, buckets, _repeated)
            repeated = np.concatenate([np.zeros(0, np.uint64), *client.gather(repeats)])
        else:
            parts, hashes = [], []
            for frame in population.frames(self._basics):
                part, rows, own = self._summarised(frame)
                parts.append(part)
                hashes += [] if own is None else [own]
            repeated = _repeated_among(hashes)
        seen = {labels.key(label): label for found, _, _ in parts for label in found}
        sampled = [(found, own) for found, _, own in parts if own is not None]
        if not seen:
            raise InputError("The population has no rows.")
        self.labels = labels.distinct([*seen.values(), *empty])
        sizes = np.zeros((3, len(self.labels)))
        for found, tally, _ in parts:
            sizes[:, labels.lookup(found, self.labels)] += tally
        self.units, self.excluded, self.persons = sizes
        self.sampled = [
            replace(part, domain=labels.lookup(found, self.labels)[part.domain])
            for found, part in sampled
        ]
        if not population.streamed:
            self._kept = replace(rows, domain=labels.lookup(found, self.labels)[rows.domain])
        elif len(repeated):
            self._refuse_repeats(repeated)
        if population.means_only:
            twice = pd.Index(2 * rows.domain + rows.excluded).duplicated(keep=False)
            advice = "Give one row per domain, or one each for its included and excluded units."
            columns.refuse_rows(twice, frame[domain.name], "table of means", "repeats", advice)

    def resize(self, sizes: np.ndarray) -> None:
        """Turn a table of shares into one of so many units in each domain."""
        assert self._kept is not None
        self.within_domains, factor = are_within_domains(self.units), divide(sizes, self.units)
        count = np.nan_to_num(self._kept.count * factor[self._kept.domain])
        self._kept, self.units, self.persons = replace(self._kept, count=count), sizes, sizes

    def without_rows(self) -> "Register":
        """What a worker needs in order to read its own part."""
        other = copy.copy(self)
        other.population = self.population.without_rows()
        return other

    def _summarised(self, frame: pd.DataFrame) -> tuple[Any, RegisterRows, np.ndarray | None]:
        """A run's domains, their sizes and its sampled units; its rows; and its ids' hashes."""
        codes, found = labels.encode(self._domain.of(frame, "population"))
        rows, ids = self._read(frame, codes)
        sampled = None if ids is None else rows.subset(rows.sample_row >= 0)
        hashes = None if ids is None else self._check_unique(frame, ids)
        return (
            (found, _tally(rows, len(found), self.population.count is None), sampled),
            rows,
            hashes,
        )

    def _summarised_apart(self, buckets: int, frame: pd.DataFrame) -> tuple[Any, ...]:
        part, _, hashes = self._summarised(self.population.finished(frame, self._basics))
        if hashes is None:
            return (part,)
        edges = np.arange(1, buckets, dtype=np.uint64) * np.uint64(2**64 // buckets - 1)
        hashes.sort()
        return part, *(piece.copy() for piece in np.split(hashes, hashes.searchsorted(edges)))

    def needed(self, extra: list[str]) -> list[str]:
        return [*self._basics, *extra]

    def rows(self, extra: list[str]) -> Iterator[RegisterRows]:
        """Yield the population again, with further columns."""
        return map(self.rows_of, self.population.frames(self.needed(extra)))

    def rows_of(self, frame: pd.DataFrame) -> RegisterRows:
        if self._kept is not None:
            return replace(self._kept, frame=frame)
        domains = self._domain.of(frame, "population")
        codes = labels.locate(domains, self.labels)
        advice = "The population has changed since the Survey was declared; declare it again."
        columns.refuse_rows(codes < 0, domains, "population", "is new", advice)
        return self._read(frame, codes)[0]

    def check_sample(self, codes: np.ndarray, linked: bool) -> np.ndarray | None:
        """Check the sampled units, in their domains, against their rows; return their members."""
        size, population = len(codes), self.population
        domain, excluded = np.full(size, -1), np.zeros(size, dtype=bool)
        count, members = np.ones(size), np.ones(size)
        for rows in self.sampled:
            at = rows.sample_row
            domain[at], excluded[at], count[at] = rows.domain, rows.excluded, rows.count
            members[at] = 1 if rows.members is None else rows.members

        def refuse(bad: np.ndarray, problem: str, advice: str) -> None:
            columns.refuse_rows(bad, self._sample_ids, "sample", f"names {problem}", advice)

        if not linked:
            advice = "Remove them from it, or use covers='all'."
            refuse(domain >= 0, "a unit that the population of non-sampled units holds", advice)
            return None
        advice = "Add them to it, or use Population(covers='nonsampled') if it omits the sample."
        refuse(
            (domain < 0) & (codes < len(self.labels)), "a unit absent from the population", advice
        )
        advice = "Say which table to believe, with reclassified='sample' or 'register'."
        moved, name = (domain >= 0) & (domain != codes), self._domain.name
        refuse(moved, f"a unit with another {name!r} in the population", advice)
        refuse(excluded, "a unit that the population marks as excluded", advice)
        refuse(count != 1, "a population row whose count is not 1", "Give it a row of its own.")
        return None if population.members is None else members

    def of_sampled(self, names: list[str]) -> pd.DataFrame:
        """Columns of the population for the sampled units, in the sample's order."""
        parts = [rows.subset(rows.sample_row >= 0) for rows in self.rows(names)]
        return pd.concat([part.frame[names].set_axis(part.sample_row) for part in parts])

    def _read(self, frame: pd.DataFrame, codes: np.ndarray) -> tuple[RegisterRows, pd.Index | None]:
        population, size = self.population, len(frame)
        excluded, count = np.zeros(size, dtype=bool), np.ones(size, dtype=np.int64)
        members, ids, sample_row = None, None, np.full(size, -1)
        if population.included is not None:
            excluded = ~columns.flags(frame[population.included], "population")
        if population.count is not None:
            count = columns.sizes(frame[population.count], "population")
        if population.members is not None:
            members = columns.positive(frame[population.members], "population", "Members")
        if self._sample_ids is not None:
            sample_row, ids = self.sample_rows(frame)
        return RegisterRows(frame, codes, excluded, count, members, sample_row), ids

    def sample_rows(self, frame: pd.DataFrame) -> tuple[np.ndarray, pd.Index]:
        """Each unit's position in the sample, or -1; and its id."""
        assert self._sample_ids is not None
        own = columns.complete(frame[self._sample_ids.name], "population")
        numeric = columns.holds_numbers(own) or columns.holds_numbers(self._sample_ids)
        ids = labels.identifiers(own, numeric=numeric)
        wanted = labels.identifiers(self._sample_ids, numeric=numeric)
        unreadable = ids.hasnans or wanted.hasnans
        if (periods := self._domain.periods) is not None:
            ids = periods.identifiers(ids, frame, "population")
            wanted = periods.identifiers(wanted, self._sample, "sample")
        if unreadable or not wanted.is_unique:
            raise InputError(
                f"Column {own.name!r} holds numbers in one table and other text in the other "
                f"(sample: {few(self._sample_ids, 3)}; population: {few(own, 3)}). "
                "Make it text in both."
            )
        return wanted.get_indexer(ids), ids

    def _check_unique(self, frame: pd.DataFrame, ids: pd.Index) -> np.ndarray | None:
        """Check ids within a run of rows, and return what a check across runs needs."""
        if not ids.is_unique:
            advice = "Each unit needs its own id."
            own = frame[self._basics[-1]]
            columns.refuse_rows(ids.duplicated(keep=False), own, "population", "repeats", advice)
        return _fingerprints(ids) if self.population.streamed else None

    def _refuse_repeats(self, repeated: np.ndarray) -> None:
        """Unless the ids behind these hashes differ after all."""
        suspects = []
        for frame in self.population.frames(self._basics):
            ids: Any = self._read(frame, np.zeros(len(frame), dtype=int))[1]
            suspects.append(ids[np.isin(_fingerprints(ids), repeated[:1000])].to_series())
        ids = pd.concat(suspects)
        if ids.duplicated().any():
            raise InputError(
                f"Column {self._basics[-1]!r} of the population repeats "
                f"{counted(len(repeated), 'id')}, such as {few(ids[ids.duplicated()])}. "
                "Each unit needs its own id."
            )


def _repeated_among(hashes: list[np.ndarray]) -> np.ndarray:
    """It empties the list as it goes, so that the hashes are never held twice."""
    merged = np.empty(end := sum(map(len, hashes)), dtype=np.uint64)
    while hashes:
        part = hashes.pop()
        merged[end - len(part) : end] = part
        end -= len(part)
    merged.sort()
    return merged[1:][merged[1:] == merged[:-1]]


def _repeated(*hashes: np.ndarray) -> np.ndarray:
    return _repeated_among(list(hashes))


def _fingerprints(ids: pd.Index) -> np.ndarray:
    if isinstance(ids, pd.MultiIndex):
        return pd.util.hash_pandas_object(ids).to_numpy()
    return pd.util.hash_array(ids.to_numpy(), categorize=False)


def _tally(rows: RegisterRows, domains: int, single: bool) -> np.ndarray:
    """Units, excluded units and persons by domain. With ``single``, each row is one unit."""
    units = np.bincount(rows.domain, None if single else rows.count, domains)
    excluded = np.bincount(rows.domain[rows.excluded], rows.count[rows.excluded], domains)
    if rows.members is None:
        return np.array([units, excluded, units])
    return np.array([units, excluded, np.bincount(rows.domain, rows.count * rows.members, domains)])
