"""Stata, SPSS and SAS files, with their value labels."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd
import pyreadstat

from bayes_sae.errors import InputError, few
from bayes_sae.files import limits
from bayes_sae.files.encodings import guess_code_page
from bayes_sae.files.source import Source
from bayes_sae.files.table import Options, Roles, TableFile, ValueLabels

# Every byte is a letter in it, so text read this way can be decoded again.
_BYTES = "ISO-8859-1"
_CUT_SHORT = "it is cut short. Copy or download it again."
_RECORD = 80  # bytes, of which a SAS transport file holds a whole number
_ROWS = re.compile(rb"HEADER RECORD\*{7}OBS.{5}HEADER RECORD!{7}(.{15}).{17}")


def _check_transport(source: Source, row_bytes: int) -> None:
    """ReadStat takes for rows whatever follows the first header, however it ends."""
    size, last, headers = 0, b"", []
    for chunk in source.chunks(_RECORD << 16):
        headers += [(size + found.end(), found[1].strip()) for found in _ROWS.finditer(chunk)]
        size, last = size + len(chunk), (last[-_RECORD:] + chunk)[-_RECORD - row_bytes :]
    if len(headers) > 1:
        raise InputError(f"it holds {len(headers)} data sets. Export each to a file of its own.")
    # Only version 8 states its rows. A transfer as text may have added a line end.
    (start, stated), added = headers[0], size % _RECORD
    rows, spare = divmod(size - added - start, row_bytes)
    padding = last[max(len(last) - added - spare, 0) :]
    blank = not padding.strip(b" \0\r\n\x1a") and added <= 2
    if not blank or (stated.isdigit() and rows < int(stated)):
        raise InputError(_CUT_SHORT)


def _check_stata(source: Source, head: bytes, details: Any) -> None:
    """Value labels come last, and both readers take a file that ends among them for whole."""
    if head.startswith(b"<"):
        with source.whole() as content:
            content.seek(max(content.seek(0, 2) - 4096, 0))
            if b"</stata_dta>" not in content.read():
                raise InputError(_CUT_SHORT)
    elif lost := [n for n, k in details.variable_to_label.items() if k not in details.value_labels]:
        source.note(
            f"it lacks the value labels that it names for {few(lost)}. If it is cut short, copy "
            "or download it again."
        )


class StatisticalFile(TableFile):
    """``kind`` is one of pyreadstat's: dta, sav, por, sas7bdat or xport."""

    def __init__(self, source: Source, head: bytes, kind: str, options: Options) -> None:
        super().__init__(source)
        self._kind, self._encoding = kind, options.encoding
        # These state no encoding.
        self._undeclared = kind == "xport" or (kind == "dta" and b"<release>117" in head[:40])
        self._undeclared |= kind == "dta" and not head.startswith(b"<")
        details = self._readstat(metadataonly=kind != "por")[1]
        self.columns, self._rows = details.column_names, details.number_rows or 0
        limits.check_shape(0, len(self.columns))
        if kind == "xport":
            _check_transport(source, sum(details.variable_storage_width.values()))
        elif kind == "dta":
            _check_stata(source, head, details)
        labels = details.variable_value_labels
        spelt = self._respell([text for codes in labels.values() for text in codes.values()])
        self.value_labels = ValueLabels(
            {
                name: {c: spelt.get(t, t) for c, t in codes.items() if not isinstance(c, str)}
                for name, codes in labels.items()
            }
        )

    def _readstat(self, **options: Any) -> tuple[pd.DataFrame, Any]:
        if self._kind != "por" and (self._undeclared or self._encoding):
            options["encoding"] = _BYTES if self._undeclared else self._encoding
        with self.source.whole() as content:
            read = getattr(pyreadstat, f"read_{self._kind}")
            return read(content, dates_as_pandas_datetime=True, **options)

    def _respell(self, texts: list[object]) -> Mapping[str, str]:
        """The right spelling of text that was read byte by byte."""
        odd = [t for t in texts if self._undeclared and isinstance(t, str) and not t.isascii()]
        raw = {text: text.encode(_BYTES) for text in odd}
        if raw and self._encoding is None:
            content = b"\n".join(raw.values())
            is_utf8 = content.decode(errors="ignore").encode() == content
            self._encoding = "utf-8" if is_utf8 else guess_code_page(content, self.source)
        return {text: content.decode(str(self._encoding)) for text, content in raw.items()}

    def _read(self, names: list[str] | None, roles: Roles) -> pd.DataFrame:
        limits.check_shape(self._rows, len(names or self.columns))
        table = self._read_stata(names) if self._kind == "dta" else self._readstat(usecols=names)[0]
        texts = [name for name in table if self._undeclared and table[name].dtype.kind == "O"]
        if spelt := self._respell([text for name in texts for text in table[name].unique()]):
            for name in texts:
                table[name] = table[name].map(lambda text: spelt.get(text, text))
        return table if names is None else table[names]

    def _read_stata(self, names: list[str] | None) -> pd.DataFrame:
        """pandas is many times as fast here, but holds all columns of the rows that it reads."""
        rows = max(10**7 // len(self.columns), 1)
        with (
            self.source.whole() as content,
            pd.read_stata(
                content, columns=names, convert_categoricals=False, chunksize=rows
            ) as reader,
        ):
            return pd.concat([pd.DataFrame()] if not self._rows else reader, ignore_index=True)
