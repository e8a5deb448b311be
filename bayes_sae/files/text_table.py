"""A table whose cells are text to be typed: what delimited files and sheets share."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_sae.errors import InputError, counted, few
from bayes_sae.files import limits
from bayes_sae.files.column_types import TEXT, Column, tidy
from bayes_sae.files.find_header import Row, TableHeader, announce
from bayes_sae.files.number_patterns import FLAGGED, NO_VALUE, is_number
from bayes_sae.files.source import Source
from bayes_sae.files.table import Options, Role, Roles, TableFile
from bayes_sae.files.totals import says_total

# Published totals are sums of unrounded values.
_ROUNDING = 2e-3
_STR = pd.api.types.pandas_dtype("str")
TextBlock = tuple[int, list[pa.Array]]  # the number of rows, and the cells of the wanted columns


def as_block(
    rows: Sequence[Row], positions: Sequence[int], missing: str | None = None
) -> TextBlock:
    columns = ([row.cells[j] for row in rows] for j in positions)
    if missing is not None:
        columns = ([cell if cell != missing else "" for cell in cells] for cells in columns)
    return len(rows), [pa.array(cells, TEXT) for cells in columns]


class _Blocks:
    """The blocks of one column.

    Numbers go straight to their final place, since fresh memory costs more than parsing does.
    """

    def __init__(self, room: int = 0) -> None:
        self.pieces: list[pa.Array] = []
        self._room, self._rows = np.empty(room, np.int64), 0

    def add(self, piece: pa.Array) -> None:
        place = self._room[self._rows : self._rows + len(piece)]
        self._rows += len(piece)
        if piece.type != TEXT and len(place) == len(piece) and not piece.offset:
            valid, values = piece.buffers()
            place[:] = np.frombuffer(values, np.int64, len(piece))
            piece = pa.Array.from_buffers(piece.type, len(piece), [valid, pa.py_buffer(place)])
        self.pieces.append(piece)

    def as_series(self, column: Column) -> pd.Series:
        values = pa.chunked_array([column.convert(piece) for piece in self.pieces], column.type)
        if column.type == TEXT:
            # From pandas 3, text stays in Arrow's buffers.
            return pd.Series(
                values.to_pandas() if _STR.kind == "U" else _STR.__from_arrow__(values)
            )
        if column.type == pa.int64() and values.null_count:
            return pd.Series(pd.Int64Dtype().__from_arrow__(values))
        kind = np.dtype(column.type.to_pandas_dtype())
        has_room = self._rows <= len(self._room) and kind.kind != "b"
        result = self._room[: self._rows].view(kind) if has_room else np.empty(self._rows, kind)
        start = 0
        for piece in values.chunks:
            result[start : start + len(piece)] = piece.to_numpy(zero_copy_only=False)
            start += len(piece)
        return pd.Series(result, copy=False)


class WrittenTable(TableFile):
    """A format sets ``header`` and gives ``_blocks``, which passes its last rows to ``_ending``."""

    header: TableHeader
    quotes_text = False
    points_are_decimal = False
    expected_rows = 0

    def __init__(self, source: Source, options: Options) -> None:
        super().__init__(source)
        self.options = options
        self._seen: dict[tuple[str, Role | None], Column] = {}
        self._rows: int | None = None
        self._total: Row | None = None  # a last row that calls itself a total
        self._total_is_unit = False

    def _blocks(self, columns: dict[int, Column]) -> Iterator[TextBlock]:
        """The cells of the columns at these positions: text, or numbers if they expect them."""
        raise NotImplementedError

    def _ending(self, rows: list[Row]) -> list[Row]:
        """The last rows of the file, less the notes and the total under the table."""
        end = len(rows) - self.header.footnotes(rows)
        announce(self.source, rows[end:], "under the table")
        last = next((r for r in reversed(rows[:end]) if self.header.units([r], [], [])), None)
        if last is not None and not self._total_is_unit and any(map(says_total, last.cells)):
            self._total = last
            return [row for row in rows[:end] if row is not last]
        return rows[:end]

    @cached_property
    def _position(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self.columns)}

    def _cells(self, columns: Sequence[Column]) -> Iterator[TextBlock]:
        return self._blocks({self._position[column.name]: column for column in columns})

    def _observe(self, names: Sequence[str], roles: Roles, keep: bool) -> list[_Blocks]:
        """Pass over the file to learn the columns' types, perhaps keeping what was read."""
        columns = [Column(name, roles.get(name), self.quotes_text) for name in names]
        room = min(self._rows or self.expected_rows, limits.MAX_VALUES // (len(names) or 1))
        kept = [_Blocks(room * keep) for _ in names]
        rows, first_pass = 0, self._rows is None
        for count, block in self._cells(columns):
            rows += count
            limits.check_shape(rows * keep, len(names))
            for column, cells, blocks in zip(columns, block, kept, strict=True):
                piece = column.observe(cells)
                if keep:
                    blocks.add(piece)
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
            for warning in self._settle(column):
                self.source.note(warning)
        self._announce_flags(columns)
        return columns

    def _announce_flags(self, columns: Sequence[Column]) -> None:
        """One warning for all columns, since a publisher's table may have a hundred."""
        readings = {NO_VALUE: "as missing", FLAGGED: "as numbers, without their flags"}
        for pattern, reading in readings.items():
            found = {c.name: c.flags(pattern) for c in columns if c.flags(pattern)[0]}
            if found:
                cells = counted(sum(count for count, _ in found.values()), "cell")
                examples = dict.fromkeys(cell for _, some in found.values() for cell in some)
                self.source.note(
                    f"read {cells} of {few(found)} ({few(examples, 3)}) {reading}. To keep a "
                    "column as it is written, name it in read_table(..., text=)."
                )

    def _usual_mark(self) -> str | None:
        marks = self._marks
        return next(iter(marks)) if len(marks) == 1 else None

    @cached_property
    def _marks(self) -> set[str | None]:
        """The point in a code such as 1.10 says nothing of how numbers are written."""
        codes = {name for name, role in self._seen if role is not None}
        others = self._observed([name for name in self.columns if name not in codes], {})
        return {column.evidence for column in others if not column.holds_dotted_codes()} - {None}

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
        kept = dict(zip(wanted, self._observe(wanted, roles, keep=True), strict=True))
        self._require_rows(self._count())
        columns = self._settled(wanted, roles)
        # Where late cells made a column text, its early ones are needed as they were written.
        texts = [column for column in columns if column.type == TEXT]
        again = [c for c in texts if any(piece.type != TEXT for piece in kept[c.name].pieces)]
        kept |= {column.name: _Blocks() for column in again}
        for _, block in self._cells(again) if again else ():
            for column, cells in zip(again, block, strict=True):
                kept[column.name].add(tidy(cells))
        table = {column.name: kept.pop(column.name).as_series(column) for column in columns}
        spare = {name for name in self.header.unnamed if names is None and table[name].isna().all()}
        return pd.DataFrame({name: table[name] for name in table if name not in spare}, copy=False)

    def _batches(self, names: list[str], roles: Roles, rows: int) -> Iterator[pd.DataFrame]:
        columns = self._settled(names, roles)
        held: list[TextBlock] = []

        def joined() -> pd.DataFrame:
            table = {}
            for j, column in enumerate(columns):
                blocks = _Blocks()
                for _, block in held:
                    blocks.add(tidy(block[j]))
                table[column.name] = blocks.as_series(column)
            held.clear()
            return pd.DataFrame(table, copy=False)

        for block in self._cells(columns):
            if held and block[0] + sum(count for count, _ in held) > rows:
                yield joined()
            held.append(block)
        yield joined()
