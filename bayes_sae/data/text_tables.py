"""Find the table in delimited text or in a sheet, and give its columns their types."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.errors import InputError, few

_SEPARATORS = ("\t", ";", ",", "|")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Missing only in a column that is otherwise numeric: NA may be Namibia or Naples.
_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", ".", "-")
_SPACES = " \u00a0\u202f'’"
_HEAD_ROWS = 200


def _number_pattern(decimal: str) -> str:
    mark, group = re.escape(decimal), "[" + _SPACES + ("," if decimal == "." else ".") + "]"
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+)"
    return f"[-+−]?(?:(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][-+]?[0-9]+)?|[iI]nf)"


_NUMBER = {mark: _number_pattern(mark) for mark in ".,"}


def decode(content: bytes, encoding: str | None) -> str:
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and b"\0" in (head := content[:2000]):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    for candidate in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            text = content.decode(candidate)
        except LookupError:
            raise InputError(f"there is no encoding {candidate!r}.") from None
        except UnicodeError:
            continue
        if re.search("[\0-\x08]", text[:100_000]):
            break
        if encoding is None and candidate == "cp1252":
            _require_western(text)
        return unicodedata.normalize("NFC", text.lstrip("\ufeff").rstrip("\x1a"))
    raise InputError("it is not text in UTF-8, UTF-16 or Windows-1252. Give its encoding=.")


def _require_western(text: str) -> None:
    """Other code pages decode as Windows-1252 too, but into runs of accents or stray symbols."""
    odd = re.search(
        r"\w*(?:[^\x00-\x7f]{4,}|[A-Za-z][¹³¥£¼½¾¿¡‡ˆ‰‹›‚„ƒ†][A-Za-z]|[ÃÂ][\x80-¿])\w*", text
    )
    if odd:
        raise InputError(
            f"it is not UTF-8, and in Windows-1252 it reads {odd[0]!r}. Give its encoding=."
        )


def _records(text: str, separator: str) -> Any:
    return csv.reader(
        io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=True
    )


def _detect_separator(text: str) -> str:
    """The separator that splits the header and the rows into the same number of columns."""
    scores = {}
    for separator in _SEPARATORS:
        lenient = csv.reader(io.StringIO(text[:200_000], newline=""), delimiter=separator)
        try:
            rows = [row for row in islice(lenient, _HEAD_ROWS) if "".join(row).strip()]
        except csv.Error:
            continue
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if not widths:
            continue
        width, agreeing = max(widths.items(), key=lambda item: (item[1], item[0]))
        first = next(row for row in rows if len(row) == width)
        # Decimal commas split rows evenly too, but leave no header above them.
        headed = not _holds_numbers(first) or (len(rows[0]) > 1 and not _holds_numbers(rows[0]))
        if 2 * agreeing >= len(rows) or agreeing > 1:
            scores[separator] = (headed, not _holds_numbers(first), agreeing)
    if not scores:
        return "\t"
    best = max(scores, key=lambda separator: scores[separator])
    return best if scores[best][0] or best != "," or scores[best][2] >= len(rows) else "\t"


def _holds_numbers(row: list[Any]) -> bool:
    cells = [str(cell).strip() for cell in row if str(cell).strip()]
    return all(any(re.fullmatch(pattern, cell) for pattern in _NUMBER.values()) for cell in cells)


def from_text(text: str, separator: str | None, decimal: str | None) -> pd.DataFrame:
    if hint := re.match(r'"?sep=(.)"?\r?\n', text):
        separator, text = separator or hint[1], "\n" + text[hint.end() :]
    separator = separator or _detect_separator(text)
    reader = _records(text, separator)
    try:
        rows = list(reader)
    except csv.Error as error:
        raise InputError(
            f"line {reader.line_num} has a stray or unclosed quote ({error})."
        ) from None
    lengths = np.array([len(row) for row in rows], dtype=int)
    width = lengths.max(initial=0)
    for row in rows:
        row += [""] * (width - len(row))
    grid = pd.DataFrame(rows, dtype="str")
    del rows
    # A comma cannot be both the separator and an unquoted decimal mark, so points are decimal.
    return from_grid(grid, decimal, lengths, points_are_decimal=separator == ",")


def from_grid(
    grid: pd.DataFrame,
    decimal: str | None,
    lengths: np.ndarray | None = None,
    points_are_decimal: bool = False,
) -> pd.DataFrame:
    """Make a table of cells as they stand in a file. ``lengths``: fields in each line of text."""
    text = grid.apply(lambda column: column.astype(str).fillna("").str.strip())
    filled = (text != "").to_numpy(dtype=bool)
    rows = np.flatnonzero(filled.any(axis=1)) if filled.size else np.array([], dtype=int)
    if len(rows) < 2:
        raise InputError("it needs a header and at least one row of data.")
    counts = filled[rows].sum(axis=1)
    # A title fills a cell or two; the header fills at least as many as most rows, bar an index.
    typical = np.sort(counts[:_HEAD_ROWS])[int(0.75 * (len(counts[:_HEAD_ROWS]) - 1) + 0.5)]
    top = int(
        np.argmax((counts >= typical) | ((counts == typical - 1) & ~filled[rows, 0] & (counts > 1)))
    )
    skipped = rows[:top][counts[:top] > max(2, typical // 2)]
    header, body = rows[top], rows[top + 1 :]
    if len(skipped):
        header, body = skipped[0], rows[rows > skipped[0]]
    names = list(text.iloc[header])
    if _holds_numbers(names):
        raise InputError(f"line {header + 1} holds numbers where the column names should be.")
    if lengths is not None:
        last = max(position for position, name in enumerate(names) if name)
        ragged = (lengths[body] <= last) | filled[body, lengths[header] :].any(axis=1)
        if ragged.any():
            line = body[ragged][0]
            raise InputError(
                f"line {line + 1} has {lengths[line]} fields, but the header "
                f"has {lengths[header]}: "
                f"{few(text.iloc[line, : lengths[line]], 8)}. Remove notes and totals, put quotes "
                "around text that holds the separator, or give separator=."
            )
    used = [j for j, name in enumerate(names) if name or filled[body, j].any()]
    names = [names[j] or f"column_{j + 1}" for j in used]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"the header names {few(repeated)} more than once.")
    cells = {name: text.iloc[body, j] for name, j in zip(names, used, strict=True)}
    if len(names) > 1 and (again := np.all([c == name for name, c in cells.items()], axis=0)).any():
        raise InputError(f"line {body[again][0] + 1} repeats the header.")
    native = {name: grid.iloc[body, j] for name, j in zip(names, used, strict=True)}
    parsed = {name: _Column(cells[name], native[name]) for name in names}
    marks = {column.mark for column in parsed.values()} - {None}
    fallback = decimal or (marks.pop() if len(marks) == 1 else None)
    return pd.DataFrame(
        {name: c.typed(name, decimal, fallback, points_are_decimal) for name, c in parsed.items()}
    )


class _Column:
    """The distinct cells of a column, and the decimal marks under which they are numbers."""

    def __init__(self, text: pd.Series, native: pd.Series) -> None:
        self.codes, levels = pd.factorize(text)
        self.levels = pd.Series(levels, dtype="str")
        self.present = ~self.levels.str.lower().isin(_MISSING).to_numpy()
        values = self.levels[self.present]
        # A spreadsheet's own numbers need no reading, and say nothing about its text.
        self.native = np.zeros(len(levels), dtype=bool)
        if native.dtype == object:
            self.native[self.codes[[type(cell) in (int, float) for cell in native]]] = True
        written = self.levels[self.present & ~self.native]
        self.fits = [m for m in ".," if len(values) and written.str.fullmatch(_NUMBER[m]).all()]
        self.marked = written[written.str.contains("[.,]")]
        # Leading zeros make a code, and so do more digits than a number can keep.
        if written.str.match("0[0-9]").any() or written.str.fullmatch("[0-9]{19,}").any():
            self.fits = []
        self.mark = self.fits[0] if len(self.fits) == 1 else None

    def typed(self, name: str, given: str | None, usual: str | None, points: bool) -> Any:
        levels = self.levels
        if not self.fits:
            blank = (levels == "").to_numpy()
            if not blank.any() and levels.str.lower().isin(["true", "false"]).all():
                return (levels.str.lower() == "true").to_numpy()[self.codes]
            return levels.mask(blank).array.take(self.codes)
        if given is not None and given not in self.fits:
            raise InputError(f"column {name!r} has {few(self.marked, 2)}, but decimal={given!r}.")
        mark = self.mark or usual
        if mark is None and len(self.marked):
            example = self.marked.iloc[0]
            if not (points and "." in example):
                raise InputError(
                    f"column {name!r} holds {example!r}, whose mark could be decimal or separate "
                    "thousands. Say which mark is decimal: decimal='.' or decimal=','."
                )
        grouping = _SPACES + ("." if mark == "," else ",")
        cleaned = levels.str.replace(f"[{grouping}]", "", regex=True).str.replace(",", ".")
        cleaned = cleaned.str.replace("−", "-").where(~self.native, levels)
        if self.present.all() and cleaned.str.fullmatch("[-+]?[0-9]{1,18}").all():
            return cleaned.to_numpy(dtype=object).astype(np.int64)[self.codes]
        return cleaned.where(self.present, "nan").to_numpy(dtype=object).astype(float)[self.codes]
