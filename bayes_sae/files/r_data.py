"""Data frames saved by R. They are parsed by rdata, which runs no code."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import rdata
from rdata.parser import RObject, RObjectType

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
Convert = Callable[[RObject], Any]
_LEFT_OUT, _NO_ZONE = "left_out", "no_zone"


def _series(vector: Any) -> pd.Series:
    if isinstance(vector, pd.Series):
        return vector
    vector = getattr(vector, "values", vector)  # a vector with names
    gaps, values = np.ma.getmaskarray(vector), np.ma.getdata(vector)
    series = pd.Series(values.astype(np.int64) if values.dtype.kind == "i" else values)
    return series.mask(gaps) if gaps.any() else series.infer_objects()


def _factor(codes: Any, attributes: Attributes) -> pd.Series:
    levels = pd.Categorical(
        list(attributes["levels"]),
        pd.unique(_series(attributes["levels"]).dropna()),
        ordered="ordered" in attributes["class"],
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


def _times(seconds: Any, attributes: Attributes) -> pd.Series:
    """R counts seconds in UTC, and shows them in the column's zone or else in the computer's."""
    times, zone = pd.to_datetime(_series(seconds), unit="s"), str(attributes.get("tzone", [""])[0])
    if zone in ("UTC", "GMT"):
        return times
    if zone:
        with suppress(KeyError, ValueError):
            return times.dt.tz_localize("UTC").dt.tz_convert(zone)
    # Local midnights fall at one time of day in UTC, or at two with summer time.
    clock = (times - times.dt.normalize()).dropna().unique()
    if 0 < len(clock) <= 2 and clock.max() > pd.Timedelta(0):
        times.attrs[_NO_ZONE] = True
    return times


def _data_frame(columns: Any, attributes: Attributes) -> pd.DataFrame:
    plain = {str(n): _series(v) for n, v in dict(columns).items() if getattr(v, "ndim", 0) == 1}
    table, names = pd.DataFrame(plain), np.asarray(attributes["row.names"])
    if names.dtype.kind == "U" and not np.char.isdigit(names).all():
        table.insert(0, "row_names", names.tolist())
    labels = {name: v.attrs[VALUE_LABELS] for name, v in plain.items() if VALUE_LABELS in v.attrs}
    table.attrs = {
        VALUE_LABELS: labels,
        _LEFT_OUT: [str(name) for name in columns if name not in plain],
        _NO_ZONE: [name for name, values in plain.items() if _NO_ZONE in values.attrs],
    }
    return table


_CLASSES: dict[str | bytes, Callable[[Any, Attributes], Any]] = {
    "data.frame": _data_frame,
    "factor": _factor,
    "haven_labelled": _labelled,
    "integer64": _integer64,
    "Date": lambda days, _: pd.to_datetime(_series(days), unit="D"),
    "POSIXct": _times,
}


def _entries(pairs: RObject | None) -> Iterator[tuple[RObject, RObject]]:
    """The names and values of one of R's linked lists."""
    while pairs is not None and pairs.tag is not None:
        yield pairs.tag, pairs.value[0]
        pairs = pairs.value[1]


def _frames_in(value: RObject, name: str, convert: Convert) -> Iterator[tuple[str, RObject]]:
    """A data frame, or those in a list, named as in R: ``rounds$first``, or ``rounds$1``.

    They are not converted yet, since rdata fails on many functions and matrices.
    """
    if value.info.type != RObjectType.VEC:
        return
    attributes = {convert(key): content for key, content in _entries(value.attributes)}
    if "row.names" in attributes:
        yield name, value
        return
    keys = convert(attributes["names"]) if "names" in attributes else [""] * len(value.value)
    for number, (key, item) in enumerate(zip(keys, value.value, strict=True), start=1):
        yield from _frames_in(item, f"{name}${key or number}".removeprefix("$"), convert)


def _choose_frame(frames: dict[str, RObject], wanted: str | None) -> RObject:
    """A frame in a list may go by its last name, and is no rival to one that stands alone."""
    if "" in frames:
        return frames[""]
    if wanted is None:
        matches = [name for name in frames if "$" not in name]
    else:
        matches = [name for name in frames if name.endswith(f"${wanted}") and wanted not in frames]
    wanted = matches[0] if len(matches) == 1 else wanted
    return frames[choose_part(wanted, list(frames), "data frame")]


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
            objects = [("", parsed.object)]
            if is_workspace:
                objects = [(str(convert(name)), value) for name, value in _entries(parsed.object)]
            frames = dict(f for name, value in objects for f in _frames_in(value, name, convert))
            self._table: pd.DataFrame = convert(_choose_frame(frames, options.sheet))
        limits.check_shape(*self._table.shape)
        self.columns = list(self._table.columns)
        self.value_labels = ValueLabels(self._table.attrs.pop(VALUE_LABELS))
        if left_out := self._table.attrs.pop(_LEFT_OUT):
            source.note(f"skipped {few(left_out)}, whose cells are not single values.")
        if no_zone := self._table.attrs.pop(_NO_ZONE):
            source.note(
                f"the times in {few(no_zone)} name no known zone, so they are given in UTC, and "
                "may fall on another day than in R. If they are days, save them as Date."
            )

    def _read(self, names: list[str] | None, roles: Roles) -> pd.DataFrame:
        return self._table[names or self.columns].copy()
