"""Find the table among the rows of a file: its header, and the notes around it."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, takewhile
from typing import NamedTuple

from bayes_sae.errors import InputError, counted, few
from bayes_sae.files import limits
from bayes_sae.files.number_patterns import NATIVE, is_number, is_word, unflagged
from bayes_sae.files.source import Source
from bayes_sae.files.table import Options

HEAD_ROWS = 200
CREDIT = re.compile(
    r"\W*(?:(?:data )?sources?|(?:foot)?notes?|notas?|quellen?|fuentes?|fonte|bron|källa|kilde|"
    r"źródło|zdroj|anmerkung(?:en)?|hinweis|champ|lecture|источник|примечание|资料来源|注)\s?[:：]",
    re.IGNORECASE,
)
_REMARK = re.compile(r"[*#†‡©¹²³`]|[(\[]?\w[)\]] |[^:]{1,30}:(?: |$)|(?:\S+ +){4}")
_UNIT = re.compile(r"-|[(\[].*[^\d\s.,()].*[)\]]")
_YEAR = re.compile(r"(?:19|20)\d\d")
_DIGITS = re.compile(r"\d+")
# What a unit may have in place of a number, and no column is described as.
_STATUS = re.compile(
    r"(?i)\W*(?:not|no(?: data| answer| response)|unknown|missing|suppressed|confidential|withheld|"
    r"refused|unreliable|unavailable|(?:less|more|fewer) than|don.t know)\b"
)
RULE_MARKS = "-_=─—*"
RULE = f"[{RULE_MARKS}]{{3,}}"
_RULE = re.compile(RULE)
_MAX_HEADINGS = 4  # rows of them, above or under the header


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def is_rule(self) -> bool:
        return all(_RULE.fullmatch(cell) for cell in self.cells if cell)

    def cell(self, j: int) -> str:
        return self.cells[j] if j < len(self.cells) else ""

    def __str__(self) -> str:
        return f"line {self.line:,} ({few((c.lstrip(NATIVE)[:50] for c in self.filled), 4)})"


def announce(source: Source, rows: Sequence[Row], where: str) -> None:
    if rows:
        others = f" and {counted(len(rows) - 1, 'more line')}" if len(rows) > 1 else ""
        source.note(f"skipped {rows[0]}{others} {where}.")


@dataclass(frozen=True)
class TableHeader:
    """The names of the columns, and what the first rows show of them."""

    row: Row
    names: list[str]
    unnamed: frozenset[str]
    numeric: list[int]  # positions of the columns of numbers
    wordy: bool  # whether the table's own first cells read like remarks
    rows: list[Row]  # all that precede the data: titles, headings and descriptions

    def holds_data(self, row: Row) -> bool:
        cells = (row.cells[j] for j in self.numeric if j < len(row.cells))
        return any(cell and not is_word(cell) for cell in cells)

    def _is_comment(self, row: Row) -> bool:
        first = row.cells[0]
        if len(self.names) == 1 or not first.startswith("#"):
            return len(self.names) > 1 and row.is_rule
        odd = len(row.cells) != len(self.names)
        if first.startswith("# "):
            return odd or (not self.wordy and not self.holds_data(row))
        return (odd or len(row.filled) == 1) and is_word(first) and not self.holds_data(row)

    @cached_property
    def _repeatable(self) -> dict[str, list[list[str]]]:
        by_first: dict[str, list[list[str]]] = {}
        for row in self.rows if len(self.names) > 1 else []:
            by_first.setdefault(row.cells[0], []).append(row.filled)
        return by_first

    def _is_repeat(self, row: Row) -> bool:
        """Whether a row heads another page, or another file that was joined to the first."""
        alike = self._repeatable.get(row.cells[0])
        return alike is not None and row.filled in alike

    def units(self, rows: Sequence[Row], comments: list[Row], repeats: list[Row]) -> list[Row]:
        """The rows of data. The others are added to the two lists."""
        kept: list[Row] = []
        for row in rows:
            if self._is_comment(row):
                comments.append(row)
            elif self._is_repeat(row):
                if kept and len(kept[-1].filled) == 1 and is_word(kept[-1].filled[0]):
                    raise InputError(
                        f"line {row.line:,} repeats the header under another title, {kept[-1]}. "
                        "Keep one table in a file or a sheet."
                    )
                repeats.append(row)
            else:
                kept.append(row)
        return kept

    def _is_unit(self, row: Row) -> bool:
        """Whether a row under a rule belongs to the table. Notes may be numbered, or hold pairs."""
        filled = row.filled
        if len(filled) == 1 or filled[0].endswith(":"):
            return False
        if not self.numeric:
            return len(filled) >= len(self.names) - len(self.unnamed)
        numbered = len(filled) == 2 < len(self.names) and is_word(filled[1])
        return self.holds_data(row) and not numbered

    def footnotes(self, rows: Sequence[Row]) -> int:
        """How many of the last rows, none of them blank, are notes under the table."""
        others = takewhile(lambda row: row.is_rule or not self._is_unit(row), reversed(rows))
        rules = [back for back, row in enumerate(others, start=1) if row.is_rule]
        count = rules[-1] if rules and len(self.names) > 1 else 0
        for back in range(count + 1, len(rows) + 1):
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
                balance[j] += 1 if is_number(unflagged(cell)) else -is_word(cell)
    return sorted(j for j, lead in balance.items() if lead > 0)


def _is_year(cell: str) -> bool:
    return _YEAR.fullmatch(unflagged(cell)) is not None


def _without_rules(rows: Sequence[Row]) -> list[Row]:
    """The rows less their rules, and less the notes after a rule, which may outnumber the data."""
    units = [i for i, r in enumerate(rows) if len(r.filled) > 2 and any(map(is_number, r.filled))]
    last = units[-1] if units else len(rows)
    end = last + 1 if 1 < last < len(rows) - 1 and rows[last + 1].is_rule else len(rows)
    return [row for row in rows[:end] if not row.is_rule]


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
        cells, last = self.rows[i].cells, self.body[-1] if self.body else Row(0, [])
        return [
            "year" if _is_year(cells[j]) and not _is_year(last.cell(j)) else cells[j]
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


def find_header(source: Source, rows: Sequence[Row], options: Options) -> TableHeader:
    """The names of the columns, from the first rows that are not blank."""
    limits.check_shape(0, max((len(row.filled) for row in rows), default=0))
    plain = _without_rules(rows)
    if len(plain) < 1 + options.headed:
        raise InputError("it needs a header and at least one row of data.")
    if not options.headed:
        first = next((row for row in plain if not row.filled[0].startswith("# ")), plain[0])
        names = [f"column_{j + 1}" for j in range(max(len(row.cells) for row in plain))]
        return TableHeader(first, names, frozenset(names), [], False, [])
    if options.header is None:
        top, numeric = _choose_header(source, plain)
    elif plain[0].line != options.header:
        raise InputError(f"header={options.header} names an empty line.")
    else:
        top, numeric = 0, _numeric_columns(plain[1:])
    row, body = plain[top], plain[top + 1 :]
    limits.check_shape(0, len(row.cells))
    above = [other for other in rows if other.line < row.line]
    announce(source, above, f"above the header, which is line {row.line}")
    under: list[Row] = []
    while len(under) < _MAX_HEADINGS and _describes(body, row, numeric):
        under.append(body.pop(0))
    headings = _headings_above(plain[: top + 1])
    if (headings or under) and _names_the_index(body, [*headings, row, *under]):
        under.append(body.pop(0))
    announce(source, under, "under the header")
    given = _names(source, row, headings, under)
    names = [name or f"column_{j + 1}" for j, name in enumerate(given)]
    if repeated := _repeated(names):
        raise InputError(f"the header, line {row.line}, names {few(repeated)} more than once.")
    firsts = [r.cells[0] for r in body if len(r.filled) > 1 and not CREDIT.match(r.filled[0])]
    wordy = 2 * sum(_REMARK.match(cell) is not None for cell in firsts) > max(len(firsts), 2)
    unnamed = frozenset(names) - set(given)
    return TableHeader(row, names, unnamed, numeric, wordy, [*plain[: top + 1], *under])


def _choose_header(source: Source, rows: Sequence[Row]) -> tuple[int, list[int]]:
    """The position of the row of names, and those of the columns of numbers."""
    head = _Head(rows)
    top = head.choose()
    row, advice = rows[top], "Add the column names, or give their line with header=."
    numbers = [cell for cell in head.over_numbers(top) if is_number(cell)]
    if all(map(is_number, row.filled)) or (
        head.is_data(top) and (re.search("[.,]", "".join(numbers)) or _repeated(row.cells))
    ):
        raise InputError(f"{row} holds numbers where the header should be. {advice}")
    if head.is_data(top):
        source.note(f"{row} is taken for the header, though it looks like data. {advice}")
    return top, head.numeric


def _describes(body: Sequence[Row], header: Row, numeric: list[int]) -> bool:
    """Whether the first row gives units of measurement, descriptions or further headings."""
    if len(body) < 3 or len(body[0].filled) < 2 or not numeric:
        return False
    row, units, numbers = body[0], body[1:], set(numeric)
    cells = {j: cell for j, cell in enumerate(row.cells) if cell}
    labelled = len(numeric) < len(units[0].filled)
    if all(
        _UNIT.fullmatch(cell[:100]) or (labelled and j in numbers and is_word(cell))
        for j, cell in cells.items()
    ):
        return True
    words = [cell for j, cell in cells.items() if j in numbers]
    if not words or any(map(_STATUS.match, words)):
        return False
    later = [unit for unit in units if unit.filled != row.filled]
    if _repeated(header.cells) and all(map(_is_year, words)):
        return not any(_is_year(unit.cell(j)) for unit in later[:2] for j in numeric)
    if not all(is_word(cell) and any(map(str.isalpha, cell)) for cell in words):
        return False
    # A unit with words for all its numbers shares them, or the form of a label, with other units.
    forms = {(j, _DIGITS.sub("0", unit.cell(j))) for unit in later[:20] for j in cells}
    if any((j, _DIGITS.sub("0", cell)) in forms for j, cell in cells.items()):
        return False
    over_codes = len(later) > 4 and any(
        not _DIGITS.search(cell) and all(_DIGITS.search(unit.cell(j)) for unit in later)
        for j, cell in cells.items()
        if j not in numbers
    )
    # One or two short words may be a clerk's note on the first unit.
    return (
        len({word for cell in words for word in cell.split()}) > 2
        or (over_codes and len(words[0]) > 2)
        or bool(_repeated(header.cells))
        or all(header.cell(j).casefold() in cell.casefold() for j, cell in cells.items())
    )


def _names_the_index(body: Sequence[Row], stack: Sequence[Row]) -> bool:
    """Under stacked headings, pandas gives the names of the first columns a row of their own."""
    filled = [j for j, cell in enumerate(body[0].cells) if cell] if len(body) > 1 else []
    return bool(filled) and not any(
        row.cell(j) or not is_word(body[0].cells[j]) for row in stack for j in filled
    )


def _repeated(names: Sequence[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if name and count > 1]


def _headings_above(rows: Sequence[Row]) -> list[Row]:
    """The rows that stand right on top of the last one, short of any title."""
    found: list[Row] = []
    margin = min(row.cells.index(row.filled[0]) for row in rows)
    for below, row in pairwise(reversed(rows[-_MAX_HEADINGS - 1 :])):
        apart = below.line > row.line + 1 + "".join(row.cells).count("\n")
        title = len(row.filled) == 1 and row.cell(margin)
        if apart or title or row.filled[0].startswith("#") or row.filled[0].endswith(":"):
            break
        found.insert(0, row)
    return found


def _spread(stack: list[list[str]]) -> list[list[str]]:
    """Rows of headings in which each one fills the columns that it spans, as a merged cell does."""
    spread = [list(cells) for cells in stack]
    for i, cells in enumerate(spread):
        for j in range(1, len(cells)):
            divided = all(any(lower[k] for lower in stack[i + 1 :]) for k in (j - 1, j))
            if divided and not any(upper[j] for upper in stack[: i + 1]):
                cells[j] = cells[j - 1]
    return spread


def _joined(stack: list[list[str]]) -> list[str]:
    return [" ".join(dict.fromkeys(filter(None, cells))) for cells in zip(*stack, strict=True)]


def _names(source: Source, row: Row, above: list[Row], under: list[Row]) -> list[str]:
    """The header's names. Where they are blank or repeat, the other headings complete them."""
    columns = range(len(row.cells))
    stack = [[other.cell(j).lstrip(NATIVE) for j in columns] for other in (*above, row, *under)]
    given, spread, wrapped = stack[len(above)], _spread(stack), _joined(stack)
    repeated = set(_repeated(spread[len(above)]))
    grouped = under or any(left == right != "" for left, right in pairwise(stack[0]))
    if repeated and not grouped and not _repeated(wrapped):
        names = wrapped  # each heading runs down its own column
    else:
        # A row of units names no column.
        full = _joined(spread if repeated else stack[: len(above) + 1])
        own = zip(spread[len(above)], full, strict=True)
        names = [whole if not name or name in repeated else name for name, whole in own]
    # All are numbered, so that a formula cannot take the first one unawares.
    if len(set(names)) > 1:
        repeated, counts = set(_repeated(names)), Counter[str]()
        for j, name in enumerate(names):
            counts[name] += 1
            names[j] = f"{name}_{counts[name]}" if name in repeated else name
    if renamed := [new for new, old in zip(names, given, strict=True) if new != old]:
        source.note(
            f"the header, line {row.line}, repeats or lacks some names, so "
            f"{counted(len(renamed), 'column')} had to be named: {few(renamed, 8)}."
        )
    return names
