"""The fast way through delimited text: Arrow parses a block in which every line is one row."""

import csv
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from bayes_sae.files.column_types import TEXT, Column, first_bytes, largest, tidy
from bayes_sae.files.encodings import count_lines
from bayes_sae.files.find_header import RULE, RULE_MARKS, TableHeader
from bayes_sae.files.number_patterns import SPELT_GAPS
from bayes_sae.files.text_table import TextBlock


@dataclass(frozen=True)
class RegularText:
    separator: str
    header: TableHeader
    fields: int  # in a row, which may end in a separator that the header lacks
    quotes_text: bool

    def parse(self, piece: bytes, columns: Mapping[int, Column]) -> TextBlock | None:
        """The wanted columns, or None if the block needs a closer look."""
        has_quotes = b'"' in piece
        if self.separator == " " and re.search(rb"  |[\r\n] |^ ", piece):
            return None
        if has_quotes and not self._quotes_are_plain(piece):
            return None
        spare = range(len(self.header.names), self.fields)
        texts = dict.fromkeys((0, *columns, *spare), TEXT)
        cells = self._with_numbers(piece, texts, columns) or self._read(piece, texts)
        if not cells or (has_quotes and len(cells[0]) != count_lines(piece)):
            return None
        if any(tidy(cells[j]).is_valid().true_count for j in spare):
            return None
        if self._may_hold_other_rows(piece, tidy(cells[0])):
            return None
        return len(cells[0]), [cells[j] for j in columns]

    def _with_numbers(
        self, piece: bytes, texts: dict[int, pa.DataType], columns: Mapping[int, Column]
    ) -> dict[int, pa.Array]:
        """Let Arrow convert columns that have been plain numbers, unless that hides a code."""
        kinds = {j: column.expects for j, column in columns.items()}
        marks = {columns[j].evidence for j, kind in kinds.items() if kind == pa.float64()}
        if set(kinds.values()) <= {TEXT} or len(marks) > 1 or self._has_leading_zeros(piece):
            return {}
        cells = self._read(piece, texts | kinds, next(iter(marks), None) or ".")
        long = (values.type != TEXT and largest(values) >= 10**18 for values in cells.values())
        return {} if any(long) else cells

    def _has_leading_zeros(self, piece: bytes) -> bool:
        codes, separator = np.frombuffer(piece, np.uint8), ord(self.separator)
        before, after = codes[:-2], codes[2:]
        found = (before == separator) | (before <= ord('"'))
        found &= codes[1:-1] == ord("0")
        found &= after >= ord("0")
        return piece.startswith(b"0") or bool(found.any() and (after[found] != separator).any())

    def _quotes_are_plain(self, piece: bytes) -> bool:
        """Arrow would keep a quote that follows a space, and close one that is left open."""
        codes = np.frombuffer(piece, np.uint8)
        spaced = (codes[1:] == ord('"')) & (codes[:-1] == ord(" "))
        if self.separator != " " and spaced.any():
            before = codes.take(np.flatnonzero(spaced) - 1, mode="clip")
            if np.isin(before, list(f"{self.separator} \r\n".encode())).any():
                return False
        final = piece[piece.rfind(b"\n", 0, -1) + 1 :].splitlines()[-1]
        try:
            list(csv.reader([final.decode()], delimiter=self.separator, strict=True))
        except csv.Error:
            return False
        return True

    def _read(
        self, piece: bytes, kinds: Mapping[int, pa.DataType], mark: str = "."
    ) -> dict[int, pa.Array]:
        """Columns by position; none if Arrow cannot read them so."""
        types = {str(j): kind for j, kind in kinds.items()}
        names = [str(j) for j in range(self.fields)]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(piece),
                pyarrow.csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(piece) + 1
                ),
                pyarrow.csv.ParseOptions(delimiter=self.separator),
                pyarrow.csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    decimal_point=mark,
                    check_utf8=False,
                    null_values=["", "NA"] if self.quotes_text else ["", *set(SPELT_GAPS)],
                    strings_can_be_null=self.quotes_text,
                    quoted_strings_can_be_null=False,
                ),
            ).combine_chunks()
        except pa.ArrowInvalid:
            return {}
        return {j: table[str(j)].chunk(0) for j in kinds} if table.num_rows else {}

    def _may_hold_other_rows(self, piece: bytes, first: pa.Array) -> bool:
        """Whether the first column hints at a comment, a rule, a heading again or a blank row."""
        if first.type == TEXT:
            # Most blocks are cleared by one byte of each cell.
            starts = first_bytes(first).tobytes()
            marked = any(mark.encode()[0] in starts for mark in f"#{RULE_MARKS}")
            if marked and pc.match_substring_regex(first, f"^(?:#|{RULE}$)").true_count:
                return True
            for heading in {row.cells[0] for row in self.header.rows} - {""}:
                if heading.encode()[0] in starts and pc.equal(first, heading).true_count:
                    return True
        if not first.null_count:
            return False
        texts = self._read(piece, dict.fromkeys(range(self.fields), TEXT))
        rows = pc.indices_nonzero(first.is_null())
        for j in range(len(self.header.names)):
            cells = tidy(texts[j].take(rows))
            headings = pa.array([row.cell(j) for row in self.header.rows], TEXT)
            layout = pc.or_(pc.is_in(cells, headings), pc.match_substring_regex(cells, f"^{RULE}$"))
            rows = rows.filter(layout.fill_null(True))
            if not len(rows):
                return False
        return True
