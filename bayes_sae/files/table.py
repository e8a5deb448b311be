"""What every format offers: names first, then only the columns that are asked for."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import pandas as pd

from bayes_sae.errors import InputError, few, nearest
from bayes_sae.files import totals
from bayes_sae.files.source import Source

VALUE_LABELS = "value_labels"
# A "code" is a number only if that loses nothing of how it was written; "text" never is.
Role = Literal["code", "text"]
Roles = Mapping[str, Role]


@dataclass(frozen=True)
class Options:
    """What the user has said of a file. The rest is detected."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    header: int | None = None
    headed: bool = True  # if not, the first row of a text or a sheet is data too


class ValueLabels(dict[str, dict[float, str]]):
    """Labels by column and code, as kept in ``DataFrame.attrs``."""

    def __deepcopy__(self, memo: object) -> "ValueLabels":
        # pandas deep-copies attrs in every operation, and there may be thousands of labels.
        return ValueLabels(self)


class TableFile:
    """A table in a file. A format sets ``columns``, and gives ``_count`` and ``_read``."""

    can_stream = False
    columns: list[str]

    def __init__(self, source: Source) -> None:
        self.source = source
        self.value_labels = ValueLabels()

    def count_rows(self) -> int:
        with self.source.blamed():
            return self._require_rows(self._count())

    def read(self, names: Sequence[str] | None = None, roles: Roles | None = None) -> pd.DataFrame:
        """The named columns, or all."""
        with self.source.blamed():
            table = self._read(None if names is None else list(names), roles or {})
            self._require_rows(len(table))
        if names is None and (warning := totals.describe_sum_row(table)):
            self.source.note(warning)
        if self.value_labels:
            table.attrs[VALUE_LABELS] = self.value_labels
        return table

    def batches(self, names: Sequence[str], roles: Roles, rows: int) -> Iterator[pd.DataFrame]:
        """The named columns in pieces of about so many rows, typed alike in all."""
        with self.source.blamed():
            yield from self._batches(list(names), roles, rows)

    def readers(self, names: Sequence[str]) -> list[Callable[[], pd.DataFrame]]:
        """Of its parts, if other processes can read those on their own."""
        return []

    def would_merge(self, name: str) -> bool:
        """Whether a column holds codes, such as 1.1 and 1.10, that are the same as numbers."""
        return False

    def _count(self) -> int:
        return len(self._read(self.columns[:1], {}))

    def _read(self, names: list[str] | None, roles: Roles) -> pd.DataFrame:
        raise NotImplementedError

    def _batches(self, names: list[str], roles: Roles, rows: int) -> Iterator[pd.DataFrame]:
        yield self._read(names, roles)

    @staticmethod
    def _require_rows(count: int) -> int:
        if not count:
            raise InputError("it has no rows of data.")
        return count


def choose_part(wanted: str | None, filled: Sequence[str], kind: str) -> str:
    """The one sheet of a workbook, or data frame of an R workspace, that is to be read."""
    if not filled:
        raise InputError(f"it holds no {kind} with data.")
    if wanted is None and len(filled) > 1:
        raise InputError(
            f"it has data in {len(filled)} {kind}s ({few(filled)}). Name one with sheet=."
        )
    if wanted is not None and wanted not in filled:
        raise InputError(f"there is no {kind} {wanted!r}. {nearest(wanted, filled)}")
    return filled[0] if wanted is None else wanted
