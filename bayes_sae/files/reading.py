"""Tell a file's format from its first bytes, and read it."""

import codecs
import os
import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from bayes_sae.errors import InputError, choose, nearest, whole_number
from bayes_sae.files.source import ZIP, Source
from bayes_sae.files.table import Options, TableFile

_STATISTICAL = {
    "dta": rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01\x00",
    "sav": rb"\$FL[23]",
    "por": rb"(?s).{0,210}SPSS PORT FILE",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
}
_UNREAD = {
    "a PDF": rb"%PDF-",
    "a web page or XML": rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)",
    "JSON": rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"',
    "a 7z, RAR or Zstandard archive": rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd",
    "a tar archive": rb"(?s).{257}ustar[ \x00]+\d*\x00",
    "a database": rb"SQLite format|\x00\x01\x00\x00Standard (Jet|ACE)",
    "a pickle, which could run code": rb"\x80[\x02-\x05]",
    "an Arrow stream": rb"(?s)\xff{4}...\x00",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    header: int | None = None,
    text: str | Sequence[str] = (),
) -> pd.DataFrame:
    """Read delimited text, a workbook, or a Parquet, Feather, Stata, SPSS, SAS or R file.

    The format, any packing, the encoding, the separator, the decimal mark and the header are
    detected. Codes keep their leading zeros. ``NA`` is missing in a numeric column and a label
    in a column of text. A guessed encoding and a skipped line are announced by a warning. Where
    a file can be read in two ways, the error names the option that settles it.

    Parameters
    ----------
    path : str or path
    encoding : str, optional
        Of text that is neither UTF-8 nor UTF-16, such as ``"cp1250"``.
    separator : str, optional
        The character between columns.
    decimal : {".", ","}, optional
        The decimal mark. The other one is then read as a thousands separator.
    sheet : str, optional
        The sheet of a workbook, or the data frame of an R workspace, that has several.
    header : int, optional
        The line, counted from 1, that holds the column names.
    text : str or list of str, optional
        Columns of a text file or a sheet to keep as written, though they look like numbers.

    Returns
    -------
    DataFrame
        A column with value labels holds its codes, and ``attrs["value_labels"]`` the labels.

    See Also
    --------
    Survey, Population : Both take a path as well as a table.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("sales.csv").write_text("region;sales\\n01;1.012,5\\n02;7,25\\n")
    >>> bs.read_table("sales.csv")
      region    sales
    0     01  1012.50
    1     02     7.25
    """
    if not isinstance(text, str | Sequence):
        raise InputError(f"text must be a list of column names, not {text!r}.")
    file = open_table(path, Options(encoding, separator, decimal, sheet, header), later=False)
    names = [text] if isinstance(text, str) else text
    for name in names:
        if name not in file.columns:
            raise InputError(f"{path} has no column {name!r}. {nearest(name, file.columns)}")
    return file.read(roles=dict.fromkeys(names, "text"))


def open_table(
    path: str | os.PathLike[str], options: Options | None = None, later: bool = True
) -> TableFile:
    """A file whose columns are known, and can be read at once or ``later``."""
    options = options or Options()
    _check(options)
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_table takes the path of a file, not {type(path).__name__}.")
    file = Path(path).expanduser()
    if not (os.path.isfile(file) or os.path.isdir(file)):
        others = os.listdir(file.parent) if os.path.isdir(file.parent) else []
        raise InputError(f"There is no file {file}. {nearest(file.name, others) if others else ''}")
    source = Source(file, copied=later)
    with source.blamed():
        return _by_format(source, options)


def _check(options: Options) -> None:
    choose("decimal", options.decimal, [None, ".", ","])
    separator = options.separator
    if separator is not None and (not isinstance(separator, str) or len(separator) != 1):
        raise InputError(f"separator must be one character, not {separator!r}.")
    if options.header is not None:
        whole_number("header", options.header)
    if options.encoding is not None:
        try:
            codecs.lookup(options.encoding)
            "".encode(options.encoding)
        except (LookupError, TypeError, ValueError):
            raise InputError(f"There is no encoding {options.encoding!r}.") from None


def _by_format(source: Source, options: Options) -> TableFile:
    """Each reader is imported when it is needed, since some take long to load."""
    head = None if source.path.is_dir() else source.head()
    if head is None or re.match(rb"PAR1\x15|ARROW1\0|FEA1\0", head):
        from bayes_sae.files.columnar import FeatherFile, ParquetFile, ParquetFolder

        if head is None:
            return ParquetFolder(source)
        return ParquetFile(source) if head.startswith(b"PAR1") else FeatherFile(source)
    if head.startswith((ZIP, b"\xd0\xcf\x11\xe0")):
        from bayes_sae.files.sheets import Sheet

        return Sheet(source, options)
    for kind, mark in _STATISTICAL.items():
        if re.match(mark, head):
            from bayes_sae.files.statistical import StatisticalFile

            return StatisticalFile(source, head, kind, options)
    if re.match(rb"RD[AX][23]\n|X\n\0\0\0[\2\3]|A\r?\n[23]\r?\n\d{6}\r?\n", head):
        from bayes_sae.files.r_data import RFile

        return RFile(source, head.startswith(b"RD"), options)
    for name, mark in _UNREAD.items():
        if re.match(mark, head):
            raise InputError(f"it is {name}, which is not read. Save the table as CSV or Parquet.")
    from bayes_sae.files.delimited import DelimitedFile

    return DelimitedFile(source, head, options)
