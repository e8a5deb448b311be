"""Read a table from a file as people save it."""

import gzip
import io
import os
import zipfile
import zlib
from pathlib import Path

import pandas as pd

from bayes_sae.data.text_tables import decode, from_grid, from_text
from bayes_sae.errors import InputError, choose, few, nearest


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read delimited text (also gzipped or zipped), Excel, Parquet, Stata or SPSS.

    The encoding, separator and decimal mark are detected, a title above the header and empty
    rows are skipped, and codes keep their leading zeros. ``NA`` is missing in a numeric column
    and a label in a column of text. Where a file can be read in two ways, the error names the
    option that settles it.

    Parameters
    ----------
    path : str or path
    encoding : str, optional
        For text that is not UTF-8, UTF-16 or Windows-1252.
    separator : str, optional
        The character between columns.
    decimal : {".", ","}, optional
        The decimal mark. The other one is then read as a thousands separator.
    sheet : str, optional
        The sheet of a workbook that has several.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("sales.csv").write_text("Sales in 2024\\n\\nregion;sales\\n01;12,5\\n02;7,25\\n")
    >>> bs.read_table("sales.csv")
      region  sales
    0     01  12.50
    1     02   7.25
    """
    choose("decimal", decimal, [None, ".", ","])
    if separator is not None and (not isinstance(separator, str) or len(separator) != 1):
        raise InputError(f"separator must be one character, not {separator!r}.")
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_table takes the path of a file, not {type(path).__name__}.")
    file = Path(path).expanduser()
    if not file.is_file():
        others = [entry.name for entry in file.parent.iterdir()] if file.parent.is_dir() else []
        hint = f" {nearest(file.name, others)}" if others and not file.is_dir() else ""
        raise InputError(f"There is no file {file}.{hint}")
    try:
        table = _read(file, encoding, separator, decimal, sheet)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    except ImportError as error:
        raise InputError(
            f"{file}: this format needs the extra 'files' (pyreadstat and xlrd): {error}"
        ) from error
    # The readers of binary formats raise a great many types on a damaged file.
    except Exception as error:
        raise InputError(f"{file} cannot be read, and may be damaged: {error}") from error
    if table.empty:
        raise InputError(f"{file} has no rows of data.")
    return table


def _read(
    file: Path, encoding: str | None, separator: str | None, decimal: str | None, sheet: str | None
) -> pd.DataFrame:
    content = file.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"the gzip file is damaged or cut short ({error}).") from error
    if content.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
            if "[Content_Types].xml" in names:
                return _workbook(content, sheet, decimal)
            if len(names) != 1:
                raise InputError(f"the archive holds several files ({few(names)}). Unpack it.")
            content = archive.read(names[0])
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        return _workbook(content, sheet, decimal)
    if content.startswith(b"PAR1") and (content.endswith(b"PAR1") or b"\0" in content):
        table = pd.read_parquet(io.BytesIO(content))
        named = [name for name in table.index.names if name is not None]
        return table.reset_index(drop=not named or bool(set(named) & set(table.columns)))
    # Value labels are left off: they would turn a numeric variable into categories.
    if content.startswith(b"<stata_dta>") or ".dta" in file.name.lower():
        return pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    if content.startswith((b"$FL2", b"$FL3")):
        return pd.read_spss(file, convert_categoricals=False)
    return from_text(decode(content, encoding), separator, decimal)


def _workbook(content: bytes, sheet: str | None, decimal: str | None) -> pd.DataFrame:
    sheets = pd.read_excel(
        io.BytesIO(content), sheet_name=None, header=None, dtype=object, keep_default_na=False
    )
    filled = [name for name, grid in sheets.items() if not grid.empty]
    if sheet is None and len(filled) != 1:
        raise InputError(
            f"the workbook has data in {len(filled)} sheets ({few(filled)}). Name one with sheet=."
        )
    if sheet is not None and sheet not in sheets:
        raise InputError(f"there is no sheet {sheet!r}. {nearest(sheet, sheets)}")
    return from_grid(sheets[filled[0] if sheet is None else sheet], decimal)
