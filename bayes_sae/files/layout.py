"""Find the table among the rows of a file: its header, and the notes around it."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from bayes_sae.errors import InputError, counted, few
from bayes_sae.files import limits
from bayes_sae.files.source import Source
from bayes_sae.files.spelling import NATIVE, is_number, is_word

HEAD_ROWS = 200
CREDIT = re.compile(
    r"\W*(?:(?:data )?sources?|(?:foot)?notes?|notas?|quellen?|fuentes?|fonte|bron|källa|kilde|"
    r"źródło|zdroj|anmerkung(?:en)?|hinweis|champ|lecture|источник|примечание|资料来源|注)\s?[:：]",
    re.IGNORECASE,
)
_REMARK = re.compile(r"[*#†‡©¹²³`]|[(\[]?\w[)\]] |[^:]{1,30}:(?: |$)|(?:\S+ +){4}")
_UNIT = re.compile(r"-|[(\[].*[^\d\s.,()].*[)\]]")
_YEAR = re.compile(r"(?:19|20)\d\d")


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    def __str__(self) -> str:
        return f"line {self.line:,} ({few((c.lstrip(NATIVE)[:50] for c in self.filled), 4)})"


def announce(source: Source, rows: Sequence[Row], where: str) -> None:
    if rows:
        others = f" and {counted(len(rows) - 1, 'more line')}" if len(rows) > 1 else ""
        source.note(f"skipped {rows[0]}{others} {where}.")


@dataclass(frozen=True)
class Header:
    """The names of the columns, and what the first rows show of them."""

    row: Row
    names: list[str]
    unnamed: frozenset[str]
    numeric: list[int]  # positions of the columns of numbers
    wordy: bool  # whether the table's own first cells read like remarks

    def holds_data(self, row: Row) -> bool:
        cells = (row.cells[j] for j in self.numeric if j < len(row.cells))
        return any(cell and not is_word(cell) for cell in cells)

    def is_comment(self, row: Row) -> bool:
        first = row.cells[0]
        if not first.startswith("#") or len(self.names) == 1:
            return False
        odd = len(row.cells) != len(self.names)
        if first.startswith("# "):
            return odd or (not self.wordy and not self.holds_data(row))
        return (odd or len(row.filled) == 1) and is_word(first) and not self.holds_data(row)

    def refuse_repeat(self, row: Row) -> None:
        if (
            row.cells[0] == self.row.cells[0]
            and row.filled == self.row.filled
            and len(self.names) > 1
        ):
            raise InputError(f"line {row.line:,} repeats the header.")

    def footnotes(self, rows: Sequence[Row]) -> int:
        """How many of the last rows, none of them blank, are notes under the table."""
        count = 0
        for back in range(1, len(rows) + 1):
            row = rows[-back]
            filled = row.filled
            credit = CREDIT.match(filled[0]) is not None and not self.wordy
            lone = len(filled) == 1 and len(self.names) > 1 and is_word(filled[0])
            if not (credit or lone or (self.numeric and not self.holds_data(row))):
                break
            apart = back < len(rows) and row.line > rows[-back - 1].line + 1
            misplaced = 0 in self.numeric and bool(row.cells[0])
            sentence = lone and " " in filled[0] and (apart or misplaced)
            # A last unit that lacks its values is no note.
            remark = _REMARK.match(filled[0]) and len(self.names) > 1 and (lone or row.cells[0])
            if credit or ((sentence or remark) and not self.wordy):
                count = back
        return count


def _numeric_columns(rows: Sequence[Row]) -> list[int]:
    balance: Counter[int] = Counter()
    for row in rows:
        for j, cell in enumerate(row.cells):
            if cell:
                balance[j] += 1 if is_number(cell) else -is_word(cell)
    return sorted(j for j, lead in balance.items() if lead > 0)


class _Head:
    """The first rows that are not blank, among which the header is sought."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self.rows = rows
        self.counts = [len(row.filled) for row in rows]
        real = [i for i, row in enumerate(rows) if not row.filled[0].startswith("# ")]
        real = real if len(real) > 1 else list(range(len(rows)))
        wide = [i for i in real if self.counts[i] > 1]
        wide = wide if len(wide) > 1 else real
        # A title fills a cell or two; the header fills as many as most rows, bar an index.
        self.typical = sorted(self.counts[i] for i in wide)[round(0.75 * (len(wide) - 1))]
        self.first = next(i for i in real if self.is_full(i))
        body = [rows[i] for i in wide if not CREDIT.match(rows[i].filled[0])]
        self.body = body[len(body) // 2 :]
        self.numeric = _numeric_columns(self.body)

    def is_full(self, i: int) -> bool:
        indexed = not self.rows[i].cells[0] and self.counts[i] > 1
        return self.counts[i] + indexed >= self.typical

    def over_numbers(self, i: int) -> list[str]:
        """The cells of a row that stand in columns of numbers, less years that head them."""
        cells, last = self.rows[i].cells, self.body[-1].cells if self.body else []
        return [
            "year"
            if _YEAR.fullmatch(cells[j]) and not (j < len(last) and _YEAR.fullmatch(last[j]))
            else cells[j]
            for j in self.numeric
            if j < len(cells) and cells[j]
        ]

    def names_numbers(self, i: int) -> bool:
        cells = self.over_numbers(i)
        return bool(cells) and all(map(is_word, cells))

    def is_data(self, i: int) -> bool:
        cells = self.over_numbers(i)
        return (
            bool(cells)
            and not any(is_word(cell) and cell != "year" for cell in cells)
            and (set(cells) != {"year"})
        )

    def follows_gap(self, i: int) -> bool:
        return self.rows[i].line > self.rows[i - 1].line + 1

    def choose(self) -> int:
        top = self.first
        if self.is_data(top):
            # The header leaves some columns unnamed, or is written as a comment.
            above = top
            while above and self.is_data(above):
                above -= 1
            if self.names_numbers(above) and self.counts[above] > 1:
                return above
        units = 0
        for below in range(top + 1, min(top + 30, len(self.rows) - 1)):
            units += self.is_data(below)
            if units > 2:
                break
            if self._supersedes(below, top, units):
                top, units = below, 0
        return top

    def _supersedes(self, below: int, top: int, units: int) -> bool:
        """Whether a later row is the header, and what looked like one is a title or a group."""
        names, upper = self.rows[below].filled, self.rows[top].filled
        if not (self.is_full(below) and self.names_numbers(below)) or names == upper:
            return False
        if len(set(names)) < len(names) or not self.is_data(below + 1):
            return False
        if self.follows_gap(below) and not self.follows_gap(below + 1):
            # Details of an export come as pairs; anything wider is a table of its own.
            return not units or self.typical == 2
        weak = len(set(upper)) < len(names) - (not self.rows[top].cells[0])
        return not units and (weak or any(map(is_number, self.over_numbers(top))))


def find_header(source: Source, rows: Sequence[Row], line: int | None) -> tuple[Row, list[int]]:
    """The row of names among the first rows, and the positions of the columns of numbers."""
    limits.check_shape(0, max((len(row.filled) for row in rows), default=0))
    if len(rows) < 2 or (line is not None and rows[-1].line <= line):
        raise InputError("it needs a header and at least one row of data.")
    if line is not None:
        if rows[0].line != line:
            raise InputError(f"header={line} names an empty line.")
        return rows[0], _numeric_columns(rows[1:])
    head = _Head(rows)
    top = head.choose()
    row, advice = rows[top], "Add the column names, or give their line with header=."
    numbers = [cell for cell in head.over_numbers(top) if is_number(cell)]
    if all(map(is_number, row.filled)) or (
        head.is_data(top) and re.search("[.,]", "".join(numbers))
    ):
        raise InputError(f"{row} holds numbers where the header should be. {advice}")
    if head.is_data(top):
        source.note(f"{row} is taken for the header, though it looks like data. {advice}")
    announce(source, rows[:top], f"above the header, which is line {row.line}")
    return row, head.numeric


def holds_units(source: Source, body: Sequence[Row], numeric: list[int]) -> bool:
    """Whether the first row under the header gives units of measurement, and names no unit."""
    if len(body) < 3 or len(body[0].filled) < 2 or not numeric:
        return False
    labelled = len(numeric) < len(body[1].filled)
    found = all(
        _UNIT.fullmatch(cell[:100]) or (labelled and j in numeric and is_word(cell))
        for j, cell in enumerate(body[0].cells)
        if cell
    )
    announce(source, body[:found], "under the header")
    return found


def name_columns(row: Row, numeric: list[int], width: int, body: Iterable[Row]) -> Header:
    limits.check_shape(0, width)
    given = [cell.lstrip(NATIVE) for cell in row.cells[:width]] + [""] * (width - len(row.cells))
    names = [name or f"column_{j + 1}" for j, name in enumerate(given)]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"the header, line {row.line}, names {few(repeated)} more than once.")
    firsts = [r.cells[0] for r in body if len(r.filled) > 1 and not CREDIT.match(r.filled[0])]
    wordy = 2 * sum(_REMARK.match(cell) is not None for cell in firsts) > max(len(firsts), 2)
    return Header(row, names, frozenset(names) - set(given), numeric, wordy)
