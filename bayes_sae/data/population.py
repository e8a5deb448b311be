"""The register or census: in memory, or streamed from Parquet or Dask."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_sae.data.columns import require_columns
from bayes_sae.data.files import read_table
from bayes_sae.errors import InputError, choose

# Parquet with more rows than this is streamed, in batches of the second size.
STREAM_ABOVE = 2_000_000
BATCH_ROWS = 500_000


def as_frame(table: Any, what: str) -> pd.DataFrame:
    """A private copy of a table given as a DataFrame or a path."""
    if isinstance(table, str | os.PathLike):
        table = read_table(table)
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"The {what} must be a pandas DataFrame or a path, not {type(table).__name__}."
        )
    if table.empty:
        raise InputError(f"The {what} has no rows.")
    # From pandas 3, a shallow copy is copied on write.
    return table.copy(deep=int(pd.__version__.split(".")[0]) < 3)


def _large_parquet(table: Any) -> Any:
    if not isinstance(table, str | os.PathLike):
        return None
    path = Path(table).expanduser()
    if not (path.is_dir() or (path.is_file() and path.suffix.lower() in (".parquet", ".pq"))):
        return None
    import pyarrow
    import pyarrow.dataset

    try:
        dataset = pyarrow.dataset.dataset(path.resolve(), format="parquet", partitioning="hive")
        return dataset if path.is_dir() or dataset.count_rows() > STREAM_ABOVE else None
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{path} cannot be read as Parquet: {error}") from error


def streams(path: Any) -> bool:
    """Whether a population at this path is read piece by piece."""
    return _large_parquet(path) is not None


class Population:
    """The units for which estimates are wanted, with their covariates.

    Parameters
    ----------
    table : DataFrame, path or Dask DataFrame
        One row per unit. A Dask DataFrame, a folder of Parquet files or a Parquet file of over
        two million rows is streamed and never held whole.
    included : str, optional
        A column of true/false, 1/0 or yes/no: false where a unit could never be sampled.
    count : str, optional
        A column that says for how many like units a row stands. It may hold fractions.
    members : str, optional
        A column of persons per unit. It weights every indicator but the total.
    covers : {"all", "nonsampled"}
        Whether the table holds the sampled units too.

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
        self.means_only = False
        self._dask = table if hasattr(table, "npartitions") else None
        self._parquet = _large_parquet(table)
        self._frame = None
        if self._parquet is not None:
            self.columns = list(self._parquet.schema.names)
        elif self._dask is not None:
            self._dask = table.copy()
            self.columns = list(table.columns)
        else:
            self._frame = as_frame(table, "population")
            self.columns = list(self._frame.columns)
        require_columns(self.columns, self.declared, "population")

    @classmethod
    def from_means(cls, table: Any, *, size: str, included: str | None = None) -> "Population":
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
        population = cls(as_frame(table, "table of means"), included=included, count=size)
        population.means_only = True
        return population

    @property
    def declared(self) -> list[str]:
        return [name for name in (self.included, self.count, self.members) if name is not None]

    @property
    def streamed(self) -> bool:
        return self._frame is None

    def frames(self, columns: list[str]) -> Iterator[pd.DataFrame]:
        """Yield the named columns, a manageable number of rows at a time."""
        columns = list(dict.fromkeys(columns))
        require_columns(self.columns, columns, "population")
        if self._frame is not None:
            # Selecting columns is slow, and pays only where rows are copied later.
            yield self._frame[columns] if len(self._frame) > 10_000 else self._frame
            return
        if self._dask is not None:
            pieces = (part.compute() for part in self._dask[columns].to_delayed())
        else:
            import pyarrow.dataset

            batches = self._parquet.to_batches(
                columns=columns,
                batch_size=BATCH_ROWS,
                batch_readahead=0,
                fragment_readahead=0,
                use_threads=False,
                fragment_scan_options=pyarrow.dataset.ParquetFragmentScanOptions(pre_buffer=False),
            )
            pieces = (batch.to_pandas(ignore_metadata=True) for batch in batches)
        start = 0
        for piece in pieces:
            piece = piece.set_axis(pd.RangeIndex(start, start + len(piece)))
            start += len(piece)
            for first in range(0, len(piece), BATCH_ROWS):
                yield piece.iloc[first : first + BATCH_ROWS]

    def __repr__(self) -> str:
        rows = "streamed" if self._frame is None else f"{len(self._frame):,} rows"
        options = {"included": self.included, "count": self.count, "members": self.members}
        parts = [rows + (" of domain means" if self.means_only else "")]
        parts += [f"{name}={value!r}" for name, value in options.items() if value is not None]
        parts += [f"covers={self.covers!r}"] if self.covers != "all" else []
        return f"Population({', '.join(parts)})"
