"""Data frames saved by R. They are parsed by rdata, which runs no code."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import rdata
from rdata.parser import RObject

from bayes_sae.errors import few
from bayes_sae.files import limits
from bayes_sae.files.source import Source
from bayes_sae.files.table import (
    VALUE_LABELS,
    Options,
    Roles,
    TableFile,
    ValueLabels,
    choose_part,
)

Attributes = Mapping[str, Any]
_LEFT_OUT = "left_out"


def _series(vector: Any) -> pd.Series:
    if isinstance(vector, pd.Series):
        return vector
    vector = getattr(vector, "values", vector)  # a vector with names
    gaps, values = np.ma.getmaskarray(vector), np.ma.getdata(vector)
    series = pd.Series(values.astype(np.int64) if values.dtype.kind == "i" else values)
    return series.mask(gaps) if gaps.any() else series.infer_objects()


def _factor(codes: Any, attributes: Attributes) -> pd.Series:
    levels = pd.Categorical(
        list(attributes["levels"]), pd.unique(_series(attributes["levels"]).dropna())
    )
    positions = _series(codes).fillna(0).to_numpy(dtype=np.int64) - 1
    return pd.Series(levels.take(positions, allow_fill=True))


def _labelled(vector: Any, attributes: Attributes) -> pd.Series:
    """haven's value labels, with the codes that SPSS declares missing."""
    values = _series(vector)
    if "na_values" in attributes:
        values = values.mask(values.isin(list(attributes["na_values"])))
    if "na_range" in attributes:
        values = values.mask(values.between(*attributes["na_range"]))
    codes: Any = attributes.get("labels")
    if hasattr(codes, "dims") and codes.dtype.kind in "if":
        pairs = zip(codes.values.tolist(), codes[codes.dims[0]].values.tolist(), strict=True)
        values.attrs[VALUE_LABELS] = {code: text for code, text in pairs if np.isfinite(code)}
    return values


def _integer64(vector: Any, attributes: Attributes) -> pd.Series:
    """bit64 and data.table keep long ids in the bits of doubles."""
    values = np.ascontiguousarray(vector, dtype=float).view(np.int64)
    return pd.Series(pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min))


def _data_frame(columns: Any, attributes: Attributes) -> pd.DataFrame:
    plain = {str(n): _series(v) for n, v in dict(columns).items() if getattr(v, "ndim", 0) == 1}
    table, names = pd.DataFrame(plain), np.asarray(attributes["row.names"])
    if names.dtype.kind == "U" and not np.char.isdigit(names).all():
        table.insert(0, "row_names", names.tolist())
    labels = {name: v.attrs[VALUE_LABELS] for name, v in plain.items() if VALUE_LABELS in v.attrs}
    table.attrs = {VALUE_LABELS: labels, _LEFT_OUT: [str(n) for n in columns if n not in plain]}
    return table


_CLASSES: dict[str | bytes, Callable[[Any, Attributes], Any]] = {
    "data.frame": _data_frame,
    "factor": _factor,
    "haven_labelled": _labelled,
    "integer64": _integer64,
    "Date": lambda days, _: pd.to_datetime(_series(days), unit="D"),
    "POSIXct": lambda seconds, _: pd.to_datetime(_series(seconds), unit="s"),
}


def _entries(pairs: RObject | None) -> Iterator[tuple[RObject, RObject]]:
    """The names and values of one of R's linked lists."""
    while pairs is not None and pairs.tag is not None:
        yield pairs.tag, pairs.value[0]
        pairs = pairs.value[1]


def _frames_of(workspace: RObject, convert: Callable[[RObject], object]) -> dict[object, object]:
    """Only the data frames are converted: rdata fails on many functions and matrices."""
    return {
        convert(name): convert(value)
        for name, value in _entries(workspace)
        if any(convert(attribute) == "row.names" for attribute, _ in _entries(value.attributes))
    }


class RFile(TableFile):
    def __init__(self, source: Source, is_workspace: bool, options: Options) -> None:
        super().__init__(source)
        with source.whole() as content, warnings.catch_warnings():
            # It warns of each class, such as a tibble's, that adds nothing to the data.
            warnings.simplefilter("ignore")
            parsed = rdata.parser.parse_data(
                content.read(), extension=".rda" if is_workspace else ".rds"
            )
            encoding = options.encoding or parsed.extra.encoding
            convert = rdata.conversion.SimpleConverter(_CLASSES, default_encoding=encoding).convert
            found = _frames_of(parsed.object, convert) if is_workspace else convert(parsed)
        objects = found if isinstance(found, dict) else {options.sheet or "data": found}
        frames = {str(name): v for name, v in objects.items() if isinstance(v, pd.DataFrame)}
        self._table = frames[choose_part(options.sheet, list(frames), "data frame")]
        limits.check_shape(*self._table.shape)
        self.columns = list(self._table.columns)
        self.value_labels = ValueLabels(self._table.attrs.pop(VALUE_LABELS))
        if left_out := self._table.attrs.pop(_LEFT_OUT):
            source.note(f"skipped {few(left_out)}, whose cells are not single values.")

    def _read(self, names: list[str] | None, roles: Roles) -> pd.DataFrame:
        return self._table[names or self.columns].copy()
