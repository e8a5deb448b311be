"""A workbook of estimates that is ready to publish. A user's label never becomes a formula."""

import re
from collections.abc import Iterable, Sequence
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
import pandas as pd

from bayes_sae.data.tables.labels import period_text
from bayes_sae.errors import probability
from bayes_sae.results.intervals import unreliable
from bayes_sae.results.storage import Location, replacing

USUAL_THRESHOLD = 0.2
_FIGURES = ("estimate", "se", "lower", "upper")
_FAILED = "failed checks"
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def _decimals(table: pd.DataFrame) -> pd.Series:
    """For each row, enough to show two digits of its indicator's typical error."""
    size = table["se"].where(table["se"] > 0).fillna(table["estimate"].abs() / 100)
    typical = size.where(size > 0).groupby(table["indicator"]).transform("median").fillna(10)
    return (1 - np.floor(np.log10(typical))).clip(0, 12).astype(int)


def _put(cell: Any, value: object) -> None:
    if isinstance(value, pd.Timestamp):
        # A sheet has no time zones, and no dates before 1900. A day needs no zone.
        date = value.tz_localize(None) if value == value.normalize() else value
        value = period_text(date) if date.tzinfo or date.year < 1900 else date
    # A sheet keeps 15 digits of a number, which would merge long codes.
    long_code = isinstance(value, int) and abs(value) >= 10**15
    if isinstance(value, int | float | pd.Timestamp) and not long_code:
        cell.value = None if pd.isna(value) else value
    elif value is not None and value != "":
        cell.value = _NOT_IN_XML.sub(" ", str(value))
        cell.data_type = "s"


def _fill(sheet: Any, table: pd.DataFrame) -> None:
    from openpyxl.styles import Font, PatternFill

    rows = [list(table.columns), *table.astype(object).itertuples(index=False)]
    for row, values in enumerate(rows, start=1):
        for column, value in enumerate(values, start=1):
            _put(sheet.cell(row, column), value)
    for cell in sheet[1]:
        cell.font, cell.fill = Font(bold=True), PatternFill("solid", fgColor="E8ECF0")
    sheet.freeze_panes, sheet.print_title_rows = "A2", "1:1"
    sheet.page_setup.orientation, sheet.page_setup.fitToHeight = "landscape", 0
    sheet.sheet_properties.pageSetUpPr.fitToPage = True


def _format(sheet: Any, table: pd.DataFrame, flagged: pd.Series) -> None:
    from openpyxl.styles import Alignment, Font, PatternFill

    decimals, shade = _decimals(table), PatternFill("solid", fgColor="FCE9D4")
    small = table["cv"][table["cv"] > 0].median() < 0.01
    formats = {
        "cv": "0.000%" if small else "0.0%",
        **dict.fromkeys(("n", "N", "N_excluded"), "#,##0"),
    }
    for name, (header, *cells) in zip(table, sheet.iter_cols(), strict=True):
        shown = table[name].map(str)
        if name in _FIGURES:
            shown = [f"{v:,.{d}f}" for v, d in zip(table[name], decimals, strict=True)]
        elif name in formats:
            shown = [
                f"{v:,.{1 + 2 * small}%}" if name == "cv" else f"{v:,.0f}" for v in table[name]
            ]
        if name in _FIGURES or name in formats:
            header.alignment = Alignment(horizontal="right", indent=2)
        widest = max(len(name) + 3, *map(len, shown))
        sheet.column_dimensions[header.column_letter].width = min(widest + 2, 50)
        for cell, digits, is_flagged in zip(cells, decimals, flagged, strict=True):
            if name in _FIGURES:
                cell.number_format = f"#,##0.{'0' * digits}".rstrip(".")
            elif name in formats:
                cell.number_format = formats[name]
            elif cell.is_date:
                whole_day = cell.value == cell.value.normalize()
                cell.number_format = "yyyy-mm-dd" if whole_day else "yyyy-mm-dd hh:mm:ss"
            if is_flagged:
                cell.fill = shade
        if name == _FAILED:
            red = Font(bold=True, color="B3261E")
            for cell in (header, *cells):
                cell.font = red
    sheet.auto_filter.ref = sheet.dimensions


def write(
    path: Location,
    table: pd.DataFrame,
    failed: Iterable[str],
    remarks: Sequence[str],
    level: float,
    threshold: float | None,
) -> None:
    """``failed`` names the failed checks behind each row."""
    from openpyxl import Workbook
    from openpyxl.styles import Alignment
    from openpyxl.writer.excel import ExcelWriter

    limit = USUAL_THRESHOLD if threshold is None else probability("threshold", threshold)
    flagged = unreliable(table, limit)
    if threshold is not None:
        table = table.assign(unreliable=flagged)
    if any(failed := list(failed)):
        table = table.assign(**{_FAILED: failed})
    lines = [*remarks, f"Intervals are at {100 * level:g}%."]
    lines.append(f"Shaded rows are unreliable: their CV is above {100 * limit:g}%, or unknown.")
    book = Workbook()
    first, notes = book.active, book.create_sheet("notes")
    first.title = "estimates"
    _fill(first, table)
    _format(first, table, flagged)
    _fill(notes, pd.DataFrame({"note": lines}))
    notes.column_dimensions["A"].width = 120
    for cell in notes["A"]:
        cell.alignment = Alignment(wrap_text=True, vertical="top")
    # book.save would leave the file open if a write failed.
    with replacing(path) as draft, ZipFile(draft, "w", ZIP_DEFLATED) as archive:
        ExcelWriter(book, archive).save()
