"""Delimited text. Arrow parses the regular blocks, and Python's csv module the others."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from bayes_sae.errors import InputError, counted
from bayes_sae.files import limits
from bayes_sae.files.cells import TEXT, tidy
from bayes_sae.files.encodings import Lines, count_lines
from bayes_sae.files.layout import HEAD_ROWS, Row, announce, find_header, name_columns
from bayes_sae.files.separators import detect_separator
from bayes_sae.files.source import Source
from bayes_sae.files.table import Options
from bayes_sae.files.written import Block, WrittenTable, as_block

BLOCK_BYTES = 1 << 21
# Notes and totals are sought in this much of the file's end.
TAIL_BYTES = 1 << 14
_BARE_NA = "\x00NA"


@dataclass
class _Irregular:
    """What one pass has met, to be announced at its end."""

    comments: list[Row] = field(default_factory=list)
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
        if re.search(b"[\x01-\x08]", start[:100_000]):
            raise InputError(
                "it is not text, nor in a known format. If it is text, give its encoding=."
            )
        return list(islice(io.StringIO(start.decode(), newline=""), needed + 50 * HEAD_ROWS))

    def _reader(self, lines: Iterator[str] | list[str], strict: bool) -> "csv.Reader":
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
        top, numeric = find_header(self.source, rows, self.options.header)
        body = [row for row in rows if row.line > top.line]
        self._skip, self._width = ends[top.line], len(top.cells)
        self.header = name_columns(top, numeric, self._width, body)
        self.columns = self.header.names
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
                lines = io.StringIO(block.decode(), newline="")
                block = block[len("".join(islice(lines, self._skip - line)).encode()) :]
            if held and len(block) >= TAIL_BYTES:
                yield before, held, False
                before, held = line, b""
            held += block
        end = max(len(held) - TAIL_BYTES, 0)
        cut = held.rfind(b"\n", 0, end) + 1
        if cut:
            yield before, held[:cut], False
        yield before + count_lines(held[:cut]), held[cut:], True

    def _blocks(self, positions: list[int]) -> Iterator[Block]:
        met, unfinished = _Irregular(), b""
        for before, piece, last in self._pieces():
            block = None if last or unfinished else self._parse_regular(piece, positions)
            if block is None:
                before -= count_lines(unfinished)
                rows, unfinished = self._parse_rows(unfinished + piece, before, last)
                rows = self._fitted(self._ending(rows) if last else rows, met)
                block = as_block(rows, positions, _BARE_NA if self.quotes_text else None)
            if block[0]:
                yield block
        announce(self.source, met.comments, "as comment")
        if met.short:
            self.source.note(
                f"{counted(met.short, 'line')} had fewer fields than the header, first "
                f"{met.first_short}. The last columns are taken as empty there."
            )

    def _parse_regular(self, piece: bytes, positions: list[int]) -> Block | None:
        """Parse a block in which every line is one whole row, or return None."""
        has_quotes = b'"' in piece
        if self.separator == " " and re.search(rb"  |[\r\n] |^ ", piece):
            return None
        if has_quotes and not self._quotes_are_plain(piece):
            return None
        spare = range(self._width, self._fields)
        table = self._arrow(piece, sorted({0, *positions, *spare}))
        if table is None or (has_quotes and table.num_rows != count_lines(piece)):
            return None
        if any(tidy(table[str(j)].chunk(0)).null_count < table.num_rows for j in spare):
            return None
        if self._may_hold_other_rows(piece, tidy(table["0"].chunk(0))):
            return None
        return table.num_rows, [table[str(j)].chunk(0) for j in positions]

    def _quotes_are_plain(self, piece: bytes) -> bool:
        """Arrow would keep a quote that follows a space, and close one that is left open."""
        spaced = (self.separator + ' "').encode(), b'  "', b'\n "', b'\r "'
        if b' "' in piece and (piece.startswith(b" ") or any(s in piece for s in spaced)):
            return False
        final = piece[piece.rfind(b"\n", 0, -1) + 1 :].splitlines()[-1]
        try:
            list(self._reader([final.decode()], strict=True))
        except csv.Error:
            return False
        return True

    def _arrow(self, piece: bytes, positions: list[int]) -> pa.Table | None:
        names = [str(j) for j in range(self._fields)]
        wanted = [names[j] for j in positions]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(piece),
                pyarrow.csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(piece) + 1
                ),
                pyarrow.csv.ParseOptions(delimiter=self.separator),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(wanted, TEXT),
                    include_columns=wanted,
                    check_utf8=False,
                    null_values=["NA"],
                    strings_can_be_null=self.quotes_text,
                    quoted_strings_can_be_null=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        return table.combine_chunks() if table.num_rows else None

    def _may_hold_other_rows(self, piece: bytes, first: pa.Array) -> bool:
        """Whether the first column hints at a comment, a repeated header or a blank row."""
        if b"#" in piece and pc.starts_with(first, "#").true_count:
            return True
        if pc.equal(first, self.header.row.cells[0]).true_count:
            return True
        if not first.null_count:
            return False
        table = self._arrow(piece, list(range(self._fields)))
        assert table is not None
        rows = table.filter(first.is_null())
        blank = pa.repeat(True, rows.num_rows)
        for name, cells in zip(self.header.row.cells, rows.columns, strict=False):
            cells = tidy(cells.combine_chunks())
            blank = pc.and_(blank, pc.equal(cells, name).fill_null(True))
        return bool(blank.true_count)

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
                    self._doubt_line_breaks(cells, before + done + 1)
                done = reader.line_num
        except csv.Error as error:
            if last or "unexpected end" not in str(error):
                raise _bad_quote(before + done + 1, error) from None
        return rows, "".join(lines[done:]).replace(_BARE_NA, "NA").encode()

    def _doubt_line_breaks(self, cells: list[str], line: int) -> None:
        """Two stray quotes, such as ditto marks, make one cell of all the rows between them."""
        broken = (cell for cell in cells if "\n" in cell or "\r" in cell)
        swallowed = any(cell.count(self.separator) >= max(self._width - 1, 1) for cell in broken)
        if swallowed and not any("stray quote" in note for note in self.source.notes):
            self.source.note(
                f"a quoted cell in line {line:,} runs over several lines that look like rows. "
                "If it has a stray quote, remove that: those rows are not read."
            )

    def _fitted(self, rows: list[Row], met: _Irregular) -> list[Row]:
        """Rows of the header's width, less comments."""
        header, width, kept = self.header, self._width, []
        named = max(j for j, cell in enumerate(header.row.cells) if cell) + 1
        for row in rows:
            cells = row.cells
            if header.is_comment(row):
                met.comments.append(row)
                continue
            header.refuse_repeat(row)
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
