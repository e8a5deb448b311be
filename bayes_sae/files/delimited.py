"""Delimited text. Blocks that Arrow cannot take as they are go through Python's csv module."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, islice, starmap
from typing import TYPE_CHECKING

from bayes_sae.errors import InputError, counted
from bayes_sae.files import limits
from bayes_sae.files.column_types import Column
from bayes_sae.files.delimited_arrow import RegularText
from bayes_sae.files.encodings import Lines, count_lines
from bayes_sae.files.find_header import HEAD_ROWS, RULE, Row, announce, find_header
from bayes_sae.files.separators import detect_separator
from bayes_sae.files.source import Source
from bayes_sae.files.table import Options
from bayes_sae.files.text_table import TextBlock, WrittenTable, as_block
from bayes_sae.runtime.execution import run_tasks, thread_count

if TYPE_CHECKING:
    from _csv import Reader

BLOCK_BYTES = 1 << 21
# Notes and totals are sought in this much of the file's end.
TAIL_BYTES = 1 << 14
_BARE_NA = "\x00NA"
_RULE_LINE = re.compile(f'\n"?{RULE}'.encode())


@dataclass
class _Irregular:
    """What one pass has met, to be announced at its end."""

    comments: list[Row] = field(default_factory=list)
    repeats: list[Row] = field(default_factory=list)
    first_short: Row | None = None
    short: int = 0
    filled: int = 0
    padded: int = 0


class DelimitedFile(WrittenTable):
    can_stream = True

    def __init__(self, source: Source, head: bytes, options: Options) -> None:
        super().__init__(source, options)
        self._lines = Lines(source, head, options.encoding)
        lines, separator = self._first_lines(), options.separator
        if lines and (hint := re.fullmatch(r'"?sep=(.)"?[,;]*\s*', lines[0])):
            separator, lines[0] = separator or hint[1], "\n"
        skipped = (options.header or 1) - 1
        lines[:skipped] = ["\n"] * len(lines[:skipped])
        filled = list(islice((line for line in lines if line.strip()), HEAD_ROWS))
        self.separator = separator or detect_separator(filled)
        if self.separator in '"\r\n\0' or not self.separator.isascii():
            raise InputError(f"{self.separator!r} cannot separate columns.")
        # A comma cannot be both the separator and an unquoted decimal mark.
        self.points_are_decimal = self.separator == ","
        self._find_table(lines)

    def _first_lines(self) -> list[str]:
        start, needed = b"", (self.options.header or 0) + 20
        for line, block in self._lines.blocks(BLOCK_BYTES):
            start += block
            if line + count_lines(block) > needed or len(start) > limits.MAX_LINE_BYTES:
                break
        self.expected_rows = int(1.1 * count_lines(start) * self.source.size / (len(start) or 1))
        if re.search(b"[\x01-\x08]", start[:100_000]):
            raise InputError(
                "it is not text, nor in a known format. If it is text, give its encoding=."
            )
        return list(islice(_lines_of(start), needed + 50 * HEAD_ROWS))

    def _reader(self, lines: list[str], strict: bool) -> "Reader":
        return csv.reader(lines, delimiter=self.separator, skipinitialspace=True, strict=strict)

    def _find_table(self, lines: list[str]) -> None:
        reader, rows, ends, cells = self._reader(lines, strict=False), [], {}, 0
        start = 1
        try:
            for record in reader:
                if (row := _row(start, record)).filled:
                    rows.append(row)
                    ends[start], cells = reader.line_num, cells + len(record)
                start = reader.line_num + 1
                if len(rows) == HEAD_ROWS or (cells > 50_000 and len(rows) > 20):
                    break
        except csv.Error as error:
            raise _bad_quote(start, error) from None
        if len(rows) == 1 and ends[rows[0].line] > rows[0].line:
            raise _bad_quote(rows[0].line, csv.Error("it runs to the end"))
        quoted = rf'\s*"(?:[^"]|"")*"(?:{re.escape(self.separator)}"(?:[^"]|"")*")*\s*'
        if _has_row_names(rows, lines, quoted):
            rows[0] = Row(rows[0].line, ["", *rows[0].cells])
        header = self.header = find_header(self.source, rows, self.options)
        self.columns, self._width, top = header.names, len(header.names), header.row
        self._skip = ends[header.rows[-1].line] if header.rows else 0
        body = [row for row in rows if row.line > self._skip]
        # R quotes all text but a missing value.
        self.quotes_text = re.fullmatch(quoted, lines[top.line - 1]) is not None and any(
            '"' in lines[row.line - 1] for row in body
        )
        # Rows may end in separators that the header lacks.
        usual = Counter(len(row.cells) for row in body).most_common(1)
        self._fields = usual[0][0] if usual and usual[0][0] == self._width + 1 else self._width

    def _pieces(self) -> Iterator[tuple[int, bytes, bool]]:
        """The lines under the header in blocks: lines before, content, and whether it is last."""
        size = min(max(BLOCK_BYTES, self._width << 15), 16 * BLOCK_BYTES)
        before, held = self._skip, b""
        for line, block in self._lines.blocks(size):
            if line < self._skip:
                lines = _lines_of(block)
                block = block[len("".join(islice(lines, self._skip - line)).encode()) :]
            cut = block.rfind(b"\n", 0, max(size // 32, self._width << 10)) + 1
            if before == self._skip and not held and 0 < cut < len(block) - 16 * TAIL_BYTES:
                # A short first piece, since cells whose type is unknown are slow to read.
                yield before, block[:cut], False
                before, block = before + count_lines(block[:cut]), block[cut:]
            if held and len(block) >= TAIL_BYTES:
                yield before, held, False
                before, held = line, b""
            held += block
        # Notes that open with a rule may be longer.
        rule = _RULE_LINE.search(held, max(len(held) - 8 * TAIL_BYTES, 0))
        end = max((rule.start() if rule else len(held)) - TAIL_BYTES, 0)
        cut = held.rfind(b"\n", 0, end) + 1
        if cut:
            yield before, held[:cut], False
        yield before + count_lines(held[:cut]), held[cut:], True

    def _blocks(self, columns: dict[int, Column]) -> Iterator[TextBlock]:
        met, unfinished = _Irregular(), b""
        regular = RegularText(self.separator, self.header, self._fields, self.quotes_text)

        def attempt(
            before: int, piece: bytes, last: bool
        ) -> tuple[int, bytes, bool, TextBlock | None]:
            return before, piece, last, None if last else regular.parse(piece, columns)

        threads = min(thread_count(), 4) if self.expected_rows > 10**5 else 1
        # The first pieces go one by one, since they show which columns Arrow may read as numbers.
        pieces = self._pieces()
        first = starmap(attempt, islice(pieces, 2))
        others = run_tasks(attempt, pieces, threads=threads, algebra=False)
        for before, piece, last, block in chain(first, others):
            if block is None or unfinished:
                before -= count_lines(unfinished)
                rows, unfinished = self._parse_rows(unfinished + piece, before, last)
                rows = self._fitted(self._ending(rows) if last else rows, met)
                block = as_block(rows, list(columns), _BARE_NA if self.quotes_text else None)
            if block[0]:
                yield block
        announce(self.source, met.comments, "as comment")
        announce(self.source, met.repeats, "as a repeat of the header")
        if met.short:
            self.source.note(
                f"{counted(met.short, 'line')} had fewer fields than the header, first "
                f"{met.first_short}. The last columns are taken as empty there."
            )

    def _parse_rows(self, piece: bytes, before: int, last: bool) -> tuple[list[Row], bytes]:
        """The rows that are not blank, and the lines of a quoted cell that is still open."""
        text = piece.decode()
        if self.quotes_text and "NA" in text:
            edge = rf"[^{re.escape(self.separator)}\r\n]"
            bare = rf'(?<!{edge})(?:( *"(?:[^"]|"")*+(?:"|\Z))|NA(?!{edge}))'
            text = re.sub(bare, lambda match: match[1] or _BARE_NA, text)
        lines = list(io.StringIO(text, newline=""))
        reader, rows, done = self._reader(lines, strict=True), [], 0
        try:
            for record in reader:
                cells = [cell.strip() for cell in record]
                if any(cells):
                    rows.append(Row(before + done + 1, cells))
                if reader.line_num > done + 1:
                    self._warn_of_line_breaks(cells, before + done + 1)
                done = reader.line_num
        except csv.Error as error:
            if last or "unexpected end" not in str(error):
                raise _bad_quote(before + done + 1, error) from None
        return rows, "".join(lines[done:]).replace(_BARE_NA, "NA").encode()

    def _warn_of_line_breaks(self, cells: list[str], line: int) -> None:
        """Two stray quotes, such as ditto marks, make one cell of all the rows between them."""
        broken = (cell for cell in cells if "\n" in cell or "\r" in cell)
        swallowed = any(cell.count(self.separator) >= max(self._width - 1, 1) for cell in broken)
        if swallowed and not any("stray quote" in note for note in self.source.notes):
            self.source.note(
                f"a quoted cell in line {line:,} runs over several lines that look like rows. "
                "If it has a stray quote, remove that: those rows are not read."
            )

    def _fitted(self, rows: list[Row], met: _Irregular) -> list[Row]:
        """Rows of the header's width, less comments and repeated headings."""
        header, width, kept = self.header, self._width, []
        named = max(j for j, cell in enumerate(header.row.cells) if cell) + 1 if header.rows else 0
        for row in header.units(rows, met.comments, met.repeats):
            cells = row.cells
            if len(cells) != width:
                if any(cells[width:]) or len(cells) == 1 < named:
                    raise InputError(
                        f"{row} has {counted(len(cells), 'field')}, but the header has {width}. "
                        "Put quotes around text that holds the separator, or give separator= or "
                        "header=."
                    )
                met.short += len(cells) < named
                met.first_short = met.first_short or (row if len(cells) < named else None)
                met.filled += len(cells)
                reach = f"line {row.line:,} is one of many that are far shorter than the header"
                if width > limits.MAX_SPARSENESS * len(cells):
                    met.padded += width
                    limits.check_cells(met.padded, met.filled, reach)
                row = Row(row.line, cells + [""] * (width - len(cells)))
            kept.append(row)
        return kept


def _lines_of(block: bytes) -> Iterator[str]:
    """Decoded only as far as they are taken."""
    return io.TextIOWrapper(io.BytesIO(block), "utf-8", newline="")


def _row(line: int, record: list[str]) -> Row:
    return Row(line, [unicodedata.normalize("NFC", cell.strip()) for cell in record])


def _bad_quote(line: int, error: csv.Error) -> InputError:
    return InputError(f"line {line:,} has a stray or unclosed quote, or a huge cell ({error}).")


def _has_row_names(rows: list[Row], lines: list[str], quoted: str) -> bool:
    """R's write.table gives its row names, which are quoted and distinct, no heading."""
    if len(rows) < 2 or any(len(row.cells) != len(rows[0].cells) + 1 for row in rows[1:]):
        return False
    return (
        re.fullmatch(quoted, lines[rows[0].line - 1]) is not None
        and all(lines[row.line - 1].startswith('"') for row in rows[1:])
        and len({row.cells[0] for row in rows[1:]}) == len(rows) - 1
        and any(row.cells[-1] for row in rows[1:])
    )
