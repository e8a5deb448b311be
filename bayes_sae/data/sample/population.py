"""The register or census: in memory, or streamed from a file or Dask."""

import copy
import os
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import pandas as pd

from bayes_sae.data.sample.corrections import Corrections
from bayes_sae.data.tables import value_labels
from bayes_sae.data.tables.columns import require_columns
from bayes_sae.data.tables.crossed_domains import name_of, with_crossed
from bayes_sae.errors import InputError, choose
from bayes_sae.files.reading import open_table
from bayes_sae.files.table import VALUE_LABELS, Role, Roles, TableFile, ValueLabels
from bayes_sae.runtime.dask_frames import delayed_calls, exchange, on_all_workers, partitions
from bayes_sae.runtime.progress import progress_bar
from bayes_sae.runtime.terminal import printable

# A file with more rows than this is streamed, in batches of the second size.
STREAM_ABOVE = 2_000_000
BATCH_ROWS = 500_000
_READING = "Reading the population"
Table: TypeAlias = pd.DataFrame | str | os.PathLike[str]  # or a frame of Polars or Arrow


def as_file(table: object) -> TableFile | None:
    if isinstance(table, str | os.PathLike):
        return open_table(table)
    return table if isinstance(table, TableFile) else None


def as_frame(table: Any, what: str) -> pd.DataFrame:
    """A private copy of a table given as a path, or as a frame of pandas, Polars or Arrow."""
    if (file := as_file(table)) is not None:
        return file.read()
    if not isinstance(table, pd.DataFrame):
        from bayes_sae.files.columnar import from_arrow

        table = from_arrow(table, what)
    if table.empty:
        raise InputError(f"The {what} has no rows.")
    # From pandas 3, a shallow copy is copied on write.
    return table.copy(deep=int(pd.__version__.split(".")[0]) < 3)


class Population:
    """The units for which estimates are wanted, with their covariates.

    Parameters
    ----------
    table : DataFrame, path or Dask DataFrame
        One row per unit; a Polars frame or an Arrow table will do too. Of a file, only the
        columns in use are loaded. A Dask DataFrame, a folder of Parquet files, or a Parquet or
        text file of over two million rows is streamed and never held whole.
    included : str, optional
        A column of true/false, 1/0 or yes/no: false where a unit could never be sampled.
    count : str, optional
        A column that says for how many like units a row stands. It may hold fractions.
    members : str, optional
        A column of persons per unit. It weights every indicator but the total.
    covers : {"all", "nonsampled"}
        Whether the table holds the sampled units too.

    See Also
    --------
    Survey : Joins a population to its sample.
    Population.from_means : Where only sizes and covariate means are known.
    Population.from_shares : Where only the cells' shares are known.

    Examples
    --------
    >>> outlets = bs.generate_outlets(seed=1)
    >>> bs.Population(outlets, included="above_cutoff")
    Population(12,791 rows, included='above_cutoff')
    """

    def __init__(
        self,
        table: Any,
        *,
        included: str | None = None,
        count: str | None = None,
        members: str | None = None,
        covers: str = "all",
    ) -> None:
        choose("covers", covers, ["all", "nonsampled"])
        self.included, self.count, self.members, self.covers = included, count, members, covers
        self.means_only = self.shares_only = False
        self.file = as_file(table)
        self._dask: Any = table.copy() if hasattr(table, "npartitions") else None
        self._frame: pd.DataFrame | None = None
        self._loaded: dict[tuple[str, Role | None], pd.Series] = {}
        self._roles: Roles = {}
        self._spelt_out: dict[str, value_labels.Codes] = {}
        self._crossed: dict[str, Sequence[str]] = {}
        self._corrections: Corrections | None = None
        self.value_labels: dict[str, value_labels.Codes] = {}
        if self.file is not None:
            self.columns, self._rows = list(self.file.columns), self.file.count_rows()
            self.value_labels = {n: codes for n, codes in self.file.value_labels.items() if codes}
            large = self._rows > STREAM_ABOVE or self.file.source.path.is_dir()
            self.streamed = large and self.file.can_stream
        elif self._dask is not None:
            self.columns, self.streamed = list(table.columns), True
        else:
            self._frame = as_frame(table, "population")
            self.columns, self._rows = list(self._frame.columns), len(self._frame)
            self.value_labels, self.streamed = value_labels.of(self._frame), False
        require_columns(self.columns, self.declared, "population")

    @classmethod
    def from_means(cls, table: Table, *, size: str, included: str | None = None) -> "Population":
        """Declare a population known only by its domains' sizes and covariate means.

        It serves totals and means of models that are linear in the response and the covariates.

        Parameters
        ----------
        table : DataFrame or path
            One row per domain, with means over all its units, sampled ones too, in columns named
            as in the sample.
        size : str
            The column of unit counts.
        included : str, optional
            With this true/false column, a domain has one row for its included units and one for
            its excluded units.

        Examples
        --------
        >>> counties = pd.DataFrame({"county": [1, 2], "farms": [545, 566], "area": [29.5, 30.0]})
        >>> bs.Population.from_means(counties, size="farms")
        Population(2 rows of domain means, count='farms')
        """
        table = as_file(table) or as_frame(table, "table of means")
        population = cls(table, included=included, count=size)
        population.means_only, population.streamed = True, False
        return population

    @classmethod
    def from_shares(cls, table: Table, *, share: str) -> "Population":
        """Declare a poststratification table: cells with their shares, of a size that is unknown.

        It serves every indicator but a total. The population is taken as very large.

        Parameters
        ----------
        table : DataFrame or path
            One row for each domain and combination of covariates.
        share : str
            The column of each cell's share, on any scale. If every domain's add up to the same,
            they are within domains, which then cannot be joined into larger areas.

        Examples
        --------
        >>> cells = pd.DataFrame({"state": [1, 1, 2], "degree": [0, 1, 0], "p": [0.5, 0.2, 0.3]})
        >>> bs.Population.from_shares(cells, share="p")
        Population(3 rows of shares, count='p')
        """
        population = cls(as_file(table) or as_frame(table, "table of shares"), count=share)
        population.shares_only, population.streamed = True, False
        return population

    @property
    def declared(self) -> list[str]:
        return [name for name in (self.included, self.count, self.members) if name is not None]

    @property
    def notes(self) -> list[str]:
        """What was guessed or skipped in reading the file, so far."""
        return [] if self.file is None else self.file.source.notes

    def read_as(self, *, roles: Roles | None = None, spelt_out: Sequence[str] = ()) -> "Population":
        """This population with some columns read as codes, or replaced by their value labels."""
        if not (spelt_out or (roles and self.file is not None)):
            return self
        other = copy.copy(self)
        other._roles = roles or self._roles
        other._spelt_out = self._spelt_out | {name: self.value_labels[name] for name in spelt_out}
        other.value_labels = {n: c for n, c in self.value_labels.items() if n not in spelt_out}
        return other

    def crossing(self, parts: Sequence[str]) -> "Population":
        """This population with one more column, which crosses these."""
        require_columns(self.columns, parts, "population")
        other, name = copy.copy(self), name_of(parts)
        other.columns, other._crossed = list(dict.fromkeys([*self.columns, name])), {name: parts}
        return other

    def corrected(self, corrections: Corrections | None) -> "Population":
        """With these in place of any earlier ones."""
        other = copy.copy(self)
        other._corrections = corrections
        return other

    def _stored(self, columns: list[str]) -> list[str]:
        require_columns(self.columns, columns, "population")
        names = [part for name in columns for part in self._crossed.get(name, [name])]
        names += self._corrections.needs(names) if self._corrections else []
        return list(dict.fromkeys(names))

    def finished(self, frame: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
        """Stored rows, with value labels spelt out and domains crossed where these need it."""
        for name in set(self._stored(columns)) & set(self._spelt_out):
            spelt = value_labels.spelt_out(frame[name], self._spelt_out[name])
            frame = frame.assign(**{name: spelt})
        if self._corrections is not None:
            frame = self._corrections.applied(frame, self._stored(columns))
        for name in set(columns) & set(self._crossed):
            frame = with_crossed(frame, self._crossed[name], "population")
        return frame

    def frames(self, columns: list[str]) -> Iterator[pd.DataFrame]:
        """Yield the named columns, a manageable number of rows at a time."""
        stored = self._stored(columns)
        for frame in self._pieces(stored) if self.streamed else [self._whole(stored)]:
            yield self.finished(frame, columns)

    def parts_for(self, client: Any) -> int:
        """In how many parts the client's workers can read it themselves. Zero if they cannot."""
        if client is None or not self.streamed:
            return 0
        if self.file is None:
            return self._dask.npartitions
        readers, sees_it = self.file.readers([]), self.file.source.without_copy().is_unchanged
        return len(readers) if readers and on_all_workers(client, sees_it) else 0

    def exchange(self, client: Any, columns: list[str], *how: Any) -> tuple[list[Any], list[Any]]:
        """A pass that the workers make themselves, as in ``dask_frames.exchange``."""
        stored = self._stored(columns)
        if self.file is None:
            parts = self._dask[stored].to_delayed()
        else:
            parts = delayed_calls(self.file.readers(stored))
        with progress_bar(_READING, len(parts)) as advance:
            return exchange(client, parts, advance, *how)

    def without_rows(self) -> "Population":
        """What a worker needs to know of it."""
        other = copy.copy(self)
        other._dask = other.file = None
        return other

    def _whole(self, columns: list[str]) -> pd.DataFrame:
        if self._frame is not None:
            # Selecting columns is slow, and pays only where rows are copied later.
            return self._frame[columns] if len(self._frame) > 10_000 else self._frame
        assert self.file is not None
        keys = {name: (name, self._roles.get(name)) for name in columns}
        if new := [name for name in columns if keys[name] not in self._loaded]:
            table = self.file.read(new, self._roles)
            self._loaded |= {keys[name]: table[name] for name in new}
        frame = pd.DataFrame({name: self._loaded[keys[name]] for name in columns}, copy=False)
        if self.value_labels:
            frame.attrs[VALUE_LABELS] = ValueLabels(self.file.value_labels)
        return frame

    def _pieces(self, columns: list[str]) -> Iterator[pd.DataFrame]:
        if self.file is not None:
            pieces, total = self.file.batches(columns, self._roles, BATCH_ROWS), self._rows
        else:
            pieces, total = partitions(self._dask[columns]), self._dask.npartitions
        start = 0
        with progress_bar(_READING, total) as advance:
            for piece in pieces:
                piece = piece.set_axis(pd.RangeIndex(start, start + len(piece)))
                start += len(piece)
                for first in range(0, len(piece), BATCH_ROWS):
                    yield piece.iloc[first : first + BATCH_ROWS]
                advance(1 if self.file is None else len(piece))

    def __repr__(self) -> str:
        rows = "streamed" if self.streamed else f"{self._rows:,} rows"
        options = {"included": self.included, "count": self.count, "members": self.members}
        rows += " of domain means" if self.means_only else ""
        parts = [rows + (" of shares" if self.shares_only else "")]
        parts += [f"{name}={value!r}" for name, value in options.items() if value is not None]
        if self.covers != "all":
            parts.append(f"covers={self.covers!r}")
        return printable(f"Population({', '.join(parts)})")
