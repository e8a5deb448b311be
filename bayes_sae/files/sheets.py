"""Excel and OpenDocument workbooks, through calamine."""

import datetime
import re
import unicodedata
import zipfile
from collections.abc import Iterator
from typing import IO
from xml.parsers import expat

from python_calamine import CalamineWorkbook, PasswordError

from bayes_sae.errors import InputError, few
from bayes_sae.files import limits
from bayes_sae.files.column_types import EXACT_FLOATS, Column
from bayes_sae.files.find_header import HEAD_ROWS, Row, announce, find_header
from bayes_sae.files.number_patterns import NATIVE
from bayes_sae.files.source import ZIP, Source, is_workbook
from bayes_sae.files.table import Options, choose_part
from bayes_sae.files.text_table import TextBlock, WrittenTable, as_block

# A cell's address, unless its tag closes at once: such a cell has only a format.
_ADDRESS = re.compile(rb"""<(?:\w+:)?c\s(?:[^<>]*?\s)?r=["']([A-Za-z]+)(\d+)[^<>]*+(?<!/)>""")


class Sheet(WrittenTable):
    def __init__(self, source: Source, options: Options) -> None:
        super().__init__(source, options)
        rows = [row for row in self._load() if row.line >= (options.header or 1)]
        header = self.header = find_header(source, rows[:HEAD_ROWS], options)
        self.columns = header.names
        self._body = [row for row in rows if not header.rows or row.line > header.rows[-1].line]

    def _load(self) -> Iterator[Row]:
        with self.source.whole() as content:
            if content.read(len(ZIP)) == ZIP:
                _measure(zipfile.ZipFile(content))
            content.seek(0)
            try:
                book = CalamineWorkbook.from_filelike(content)
            except PasswordError:
                raise InputError("the workbook has a password. Save it without one.") from None
        names = book.sheet_names
        if self.options.sheet is None and len(names) > 1:
            names = [name for name in names if book.get_sheet_by_name(name).start is not None]
        sheet = book.get_sheet_by_name(choose_part(self.options.sheet, names, "sheet"))
        rounded = []
        for line, values in enumerate(sheet.to_python(skip_empty_area=False), start=1):
            cells = ["" if value == "" else _text(value) for value in values]
            if any(cells):
                rounded += [v for v in values if type(v) is float and EXACT_FLOATS < v < 1e21][:1]
                yield Row(line, cells)
        if rounded:
            self.source.note(
                f"it holds numbers such as {rounded[0]:.0f}, of which a sheet keeps only 15 "
                "digits. If they are ids, export them again as text."
            )

    def _blocks(self, columns: dict[int, Column]) -> Iterator[TextBlock]:
        comments: list[Row] = []
        repeats: list[Row] = []
        rows = self.header.units(self._ending(self._body), comments, repeats)
        announce(self.source, comments, "as comment")
        announce(self.source, repeats, "as a repeat of the header")
        if rows:
            yield as_block(rows, list(columns))


def _text(value: object) -> str:
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value.replace(NATIVE, "").strip())
    if isinstance(value, float):
        whole = value.is_integer() and abs(value) <= EXACT_FLOATS
        return str(int(value)) if whole else NATIVE + repr(value)
    return f"{value} 00:00:00" if type(value) is datetime.date else str(value)


def _measure(archive: zipfile.ZipFile) -> None:
    """Refuse a workbook that calamine, which fills in every empty cell, could not hold."""
    names = archive.namelist()
    if not is_workbook(archive):
        raise InputError(f"it holds another archive, of {few(names)}. Unpack it.")
    if "xl/workbook.bin" in names:
        raise InputError("it is a binary workbook (.xlsb). Save it as .xlsx.")
    unpacked = sum(member.file_size for member in archive.infolist())
    limits.check_unpacked(unpacked, sum(member.compress_size for member in archive.infolist()))
    limits.check_held(unpacked)
    for name in names:
        if name == "content.xml":
            _OpenDocumentExtent().check(archive.open(name))
        elif "sheet" in name.lower() and name.lower().endswith(".xml"):
            _check_addresses(archive.open(name))


def _check_addresses(xml: IO[bytes]) -> None:
    letters, rows, filled, rest = {b"A"}, 0, 0, b""
    while chunk := xml.read(1 << 22):
        text, bracket, tail = (rest + chunk).rpartition(b"<")
        rest = bracket + tail[:1000]
        if found := _ADDRESS.findall(text):
            columns, numbers = zip(*found, strict=True)
            letters.update(columns)
            rows, filled = max(rows, *map(int, set(numbers))), filled + len(found)
    last = max((name.upper().decode() for name in letters), key=lambda name: (len(name), name))
    width = sum((ord(letter) - 64) * 26**place for place, letter in enumerate(last[::-1][:9]))
    limits.check_cells(rows * width, filled, f"a sheet reaches to cell {last[:9]}{rows}")


class _OpenDocumentExtent:
    """Follows the rows and cells of a document, any of which may stand for many alike."""

    def __init__(self) -> None:
        self.row = self.column = self.width = self.filled = 0
        self.repeats = 1

    def check(self, xml: IO[bytes]) -> None:
        parser = expat.ParserCreate()
        parser.StartElementHandler = self._start
        parser.ParseFile(xml)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "table:table":
            self.row = self.width = self.filled = 0
        elif tag == "table:table-row":
            self.repeats = max(int(attributes.get("table:number-rows-repeated", 1)), 1)
            self.row, self.column = self.row + self.repeats, 0
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            self.column += max(int(attributes.get("table:number-columns-repeated", 1)), 1)
            if any(name.startswith("office:") for name in attributes):
                self.width, self.filled = max(self.width, self.column), self.filled + 1
                if self.row * self.width > limits.FREE_CELLS:
                    reach = f"a sheet reaches to row {self.row:,} and column {self.width:,}"
                    limits.check_cells(self.row * self.width, self.filled, reach)
