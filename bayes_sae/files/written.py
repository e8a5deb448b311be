"""A table whose cells are text to be typed: what delimited files and sheets share."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_sae.errors import InputError
from bayes_sae.files import limits
from bayes_sae.files.cells import TEXT, Column, tidy
from bayes_sae.files.layout import Header, Row, announce
from bayes_sae.files.source import Source
from bayes_sae.files.spelling import is_number
from bayes_sae.files.table import Options, Role, Roles, TableFile
from bayes_sae.files.totals import says_total

# Published totals are sums of unrounded values.
_ROUNDING = 2e-3
Block = tuple[int, list[pa.Array]]  # the number of rows, and the cells of the wanted columns


def as_block(rows: Sequence[Row], positions: Sequence[int], missing: str | None = None) -> Block:
    columns = ([row.cells[j] for row in rows] for j in positions)
    if missing is not None:
        columns = ([cell if cell != missing else "" for cell in cells] for cells in columns)
    return len(rows), [pa.array(cells, TEXT) for cells in columns]


def _as_series(pieces: list[pa.Array], kind: pa.DataType) -> pd.Series:
    values = pa.chunked_array(pieces, kind)
    nullable = {pa.int64(): pd.Int64Dtype()} if values.null_count else {}
    if kind in (pa.int64(), pa.float64()) and not nullable.get(kind):
        # Arrow may lend its own buffer, which cannot be written to.
        numbers = values.to_numpy()
        return pd.Series(numbers, copy=not numbers.flags.writeable)
    return values.to_pandas(types_mapper=nullable.get).copy(deep=kind != TEXT)


class WrittenTable(TableFile):
    """A format sets ``header`` and gives ``_blocks``, which passes its last rows to ``_ending``."""

    header: Header
    quotes_text = False
    points_are_decimal = False

    def __init__(self, source: Source, options: Options) -> None:
        super().__init__(source)
        self.options = options
        self._seen: dict[tuple[str, Role | None], Column] = {}
        self._rows: int | None = None
        self._total: Row | None = None  # a last row that calls itself a total
        self._total_is_unit = False

    def _blocks(self, positions: list[int]) -> Iterator[Block]:
        raise NotImplementedError

    def _ending(self, rows: list[Row]) -> list[Row]:
        """The last rows of the file, less the notes and the total under the table."""
        end = len(rows) - self.header.footnotes(rows)
        announce(self.source, rows[end:], "under the table")
        if end and not self._total_is_unit and any(map(says_total, rows[end - 1].cells)):
            self._total, end = rows[end - 1], end - 1
        return rows[:end]

    @cached_property
    def _position(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self.columns)}

    def _cells(self, columns: Sequence[Column]) -> Iterator[Block]:
        return self._blocks([self._position[column.name] for column in columns])

    def _observe(self, names: Sequence[str], roles: Roles, keep: bool) -> list[list[pa.Array]]:
        """Pass over the file to learn the columns' types, perhaps keeping what was read."""
        columns = [Column(name, roles.get(name), self.quotes_text) for name in names]
        kept: list[list[pa.Array]] = [[] for _ in names]
        rows, first_pass = 0, self._rows is None
        for count, block in self._cells(columns):
            rows += count
            limits.check_shape(rows * keep, len(names))
            for column, cells, pieces in zip(columns, block, kept, strict=True):
                piece = column.observe(cells)
                pieces += [piece] if keep else []
        self._rows = rows
        self._seen |= {(column.name, column.role): column for column in columns}
        if first_pass and self._total is not None and not self._adds_up(self._total):
            self._total_is_unit, self._seen = True, {}
            return self._observe(names, roles, keep)
        return kept

    def _observed(self, names: Sequence[str], roles: Roles) -> list[Column]:
        if new := [name for name in names if (name, roles.get(name)) not in self._seen]:
            self._observe(new, roles, keep=False)
        return [self._seen[name, roles.get(name)] for name in names]

    def _settle(self, column: Column) -> list[str]:
        return column.settle(self.options.decimal, self._usual_mark, self.points_are_decimal)

    def _settled(self, names: Sequence[str], roles: Roles) -> list[Column]:
        columns = self._observed(names, roles)
        for column in columns:
            for doubt in self._settle(column):
                self.source.note(doubt)
        return columns

    def _usual_mark(self) -> str | None:
        marks = self._marks
        return next(iter(marks)) if len(marks) == 1 else None

    @cached_property
    def _marks(self) -> set[str | None]:
        return {column.evidence for column in self._observed(self.columns, {})} - {None}

    def _adds_up(self, total: Row) -> bool:
        """Whether the row is the sum of the others in some column. Either way, the user is told."""
        cells = dict(zip(self.columns, total.cells, strict=False))
        stated: dict[Column, float] = {}
        for column in self._observed([name for name in cells if is_number(cells[name])], {}):
            try:
                self._settle(column)
                if column.type in (pa.int64(), pa.float64()):
                    value = column.parse(pa.array([cells[column.name]], TEXT), pa.float64())
                    stated[column] = value[0].as_py()
            except (InputError, pa.ArrowInvalid):
                continue
        sums = dict.fromkeys(stated, 0.0)
        for _, block in self._cells(list(stated)):
            for column, texts in zip(stated, block, strict=True):
                numbers = column.convert(tidy(texts)).cast(pa.float64(), safe=False)
                sums[column] += pc.sum(numbers, min_count=0).as_py()
        adding = [c.name for c in stated if abs(sums[c] - stated[c]) < _ROUNDING * abs(sums[c])]
        if adding and (self._rows or 0) > 1:
            self.source.note(f"skipped {total}, a row of totals: it is the sum of {adding[0]!r}.")
            return True
        self.source.note(
            f"{total} reads like a row of totals, but is not the sum of the others, so it is kept "
            "as a unit. If it is none, remove it."
        )
        return False

    def would_merge(self, name: str) -> bool:
        with self.source.blamed():
            return bool(self._observed([name], {name: "code"})[0].merged())

    def _count(self) -> int:
        if self._rows is None:
            self._observe([], {}, keep=False)
        return self._rows or 0

    def _read(self, names: list[str] | None, roles: Roles) -> pd.DataFrame:
        wanted = self.columns if names is None else names
        kept = self._observe(wanted, roles, keep=True)
        columns = self._settled(wanted, roles)
        pieces = dict(zip(columns, kept, strict=True))
        # Where late cells made a column text, its early ones are needed as they were written.
        again = [c for c in columns if c.type == TEXT and any(p.type != TEXT for p in pieces[c])]
        pieces |= {column: [] for column in again}
        for _, block in self._cells(again) if again else ():
            for column, cells in zip(again, block, strict=True):
                pieces[column].append(tidy(cells))
        del kept
        table = {}
        for column in columns:
            parts = [column.convert(piece) for piece in pieces.pop(column)]
            empty = all(part.null_count == len(part) for part in parts)
            if not (names is None and empty and column.name in self.header.unnamed):
                table[column.name] = _as_series(parts, column.type)
        return pd.DataFrame(table, copy=False)

    def _batches(self, names: list[str], roles: Roles, rows: int) -> Iterator[pd.DataFrame]:
        columns, held = self._settled(names, roles), []

        def joined() -> pd.DataFrame:
            table = {
                column.name: _as_series([column.convert(tidy(b[j])) for _, b in held], column.type)
                for j, column in enumerate(columns)
            }
            held.clear()
            return pd.DataFrame(table, copy=False)

        for block in self._cells(columns):
            if held and block[0] + sum(count for count, _ in held) > rows:
                yield joined()
            held.append(block)
        yield joined()
