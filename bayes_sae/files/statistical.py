"""Stata, SPSS and SAS files, with their value labels."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import pyreadstat

from bayes_sae.files import limits
from bayes_sae.files.encodings import guess_code_page
from bayes_sae.files.source import Source
from bayes_sae.files.table import Options, Roles, TableFile, ValueLabels

# Every byte is a letter in it, so text read this way can be decoded again.
_BYTES = "ISO-8859-1"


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
