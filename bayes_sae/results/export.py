"""Write tables to CSV and Excel, so that a user's label never becomes a formula."""

import re
from collections.abc import Mapping

import pandas as pd

from bayes_sae.results.storage import Location, replacing


def _inert(cell: object) -> object:
    if not isinstance(cell, str) or re.fullmatch(r"[-+]?\d+\.?\d*", cell):
        return cell
    return "'" + cell if re.match(r"\s*[-=+@]|[\t\r]", cell) else cell


def write_csv(table: pd.DataFrame, path: Location) -> None:
    text = [name for name in table if table[name].dtype.kind not in "iufb"]
    safe = table.assign(**{name: table[name].map(_inert) for name in text})
    # Excel reads accents rightly only after a byte-order mark, which plain ASCII does not need.
    content = safe.rename(columns=_inert).to_csv(index=False, lineterminator="\n")
    with replacing(path) as draft:
        draft.write_bytes(content.encode("ascii" if content.isascii() else "utf-8-sig"))


def write_excel(sheets: Mapping[str, pd.DataFrame], path: Location) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.styles import Font

    book = Workbook()
    book.remove(book.active)
    for name, table in sheets.items():
        sheet = book.create_sheet(name)
        rows = [list(table.columns), *table.astype(object).itertuples(index=False)]
        for row, values in enumerate(rows, start=1):
            for column, value in enumerate(values, start=1):
                cell = sheet.cell(row, column)
                # A sheet keeps 15 digits of a number, which would merge long codes.
                long_code = isinstance(value, int) and abs(value) >= 10**15
                if isinstance(value, int | float | pd.Timestamp) and not long_code:
                    cell.value = None if pd.isna(value) else value
                elif value is not None:
                    cell.value = ILLEGAL_CHARACTERS_RE.sub(" ", str(value))
                    cell.data_type = "s"
        for cell in sheet[1]:
            cell.font = Font(bold=True)
            sheet.column_dimensions[cell.column_letter].width = 15 if table.shape[1] > 2 else 60
        sheet.freeze_panes = "A2"
    with replacing(path) as draft:
        book.save(draft)
