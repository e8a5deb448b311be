"""Parquet, Feather and tables in Arrow's layout, such as those of Polars."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import accumulate, groupby
from pathlib import Path
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.feather
import pyarrow.parquet

from bayes_sae.errors import InputError, few
from bayes_sae.files import limits
from bayes_sae.files.column_types import EXACT_FLOATS, largest
from bayes_sae.files.source import Source
from bayes_sae.files.table import Roles, TableFile

_PART_ROWS = 500_000
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")


def _signed(codes: pa.DictionaryArray) -> pa.DictionaryArray:
    """Older versions of Arrow cannot give pandas the categories of Polars as they are."""
    levels = codes.dictionary
    levels = (
        pa.array(levels.to_pylist(), pa.string()) if levels.type == pa.string_view() else levels
    )
    indices = codes.indices.cast(pa.int32())
    return pa.DictionaryArray.from_arrays(indices, levels, ordered=codes.type.ordered)


def _in_order(values: pd.Series, pieces: pa.ChunkedArray) -> pd.Series:
    """Where pieces list different categories, Arrow would order them as they turn up."""
    fullest = max((piece.dictionary for piece in pieces.chunks), key=len).to_pandas()
    if len(fullest) < len(values.cat.categories):
        return values.cat.as_unordered()
    return values.cat.reorder_categories(fullest)


def to_frame(table: pa.Table) -> pd.DataFrame:
    """A DataFrame in which a named index is a column, and long ids keep every digit."""
    for j, (name, values) in enumerate(zip(table.column_names, table.columns, strict=True)):
        coded = pa.types.is_dictionary(values.type) and len(values)
        if coded and pa.types.is_unsigned_integer(values.type.index_type):
            table = table.set_column(j, name, pa.chunked_array(list(map(_signed, values.chunks))))
    frame = table.to_pandas()
    named = {name for name in frame.index.names if name is not None}
    frame = frame.reset_index(drop=not named or bool(named & set(frame.columns)))
    for name, values in zip(table.column_names, table.columns, strict=True):
        if getattr(values.type, "ordered", False) and values.num_chunks > 1 and name in frame:
            frame[name] = _in_order(frame[name], values)
        whole_decimals = pa.types.is_decimal(values.type) and values.type.scale == 0
        if whole_decimals or (pa.types.is_integer(values.type) and values.null_count):
            if (size := largest(values)) >= 2**63:
                frame[name] = values.cast(pa.string()).to_pandas()
            elif size > EXACT_FLOATS:
                exact = {pa.int64(): pd.Int64Dtype()}
                frame[name] = values.cast(pa.int64()).to_pandas(types_mapper=exact.get)
    return frame


def from_arrow(table: object, what: str) -> pd.DataFrame:
    """A DataFrame from any table that speaks Arrow's protocol."""
    kind = f"{type(table).__module__.partition('.')[0]}.{type(table).__name__}"
    refusal = (
        f"The {what} must be a DataFrame of pandas or Polars, an Arrow table or a path, not "
        f"{kind.removeprefix('builtins.')}."
    )
    if hasattr(table, "collect"):
        refusal += " Call its collect()."
    if not hasattr(table, "__arrow_c_stream__"):
        raise InputError(refusal)
    try:
        return to_frame(pa.table(table))
    except pa.ArrowException as error:
        raise InputError(f"{refusal} Arrow says: {error}") from error


def _names(schema: pa.Schema) -> list[str]:
    """The columns, with a named index that pandas stored as just its range."""
    indexes = (schema.pandas_metadata or {}).get("index_columns", [])
    ranges = [index["name"] for index in indexes if isinstance(index, dict) and index["name"]]
    stored = [name for name in schema.names if not _UNNAMED_INDEX.fullmatch(name)]
    limits.check_shape(0, len(stored))
    return [name for name in ranges if name not in stored] + stored


def _note_lost_order(source: Source, schema: pa.Schema, names: list[str]) -> None:
    columns = (schema.pandas_metadata or {}).get("columns", [])
    ordered = {column["name"] for column in columns if (column["metadata"] or {}).get("ordered")}
    plain = (field.name for field in schema if not pa.types.is_dictionary(field.type))
    if lost := [name for name in plain if name in ordered and name in names]:
        source.note(
            f"the ordered categories of {few(lost)} are read as plain values, since Parquet keeps "
            "only the order of text. If their order is not that of the values, save as Feather."
        )


def _pieces(batches: Iterator[pa.RecordBatch]) -> Iterator[pd.DataFrame]:
    for batch in batches:
        yield to_frame(pa.table(batch).replace_schema_metadata())


def _read_part(
    source: Source, part: pyarrow.dataset.Fragment, schema: pa.Schema, names: list[str], start: int
) -> pd.DataFrame:
    with source.blamed(), _exactly():
        source.require_unchanged()
        frame = to_frame(part.to_table(schema, names, use_threads=False).replace_schema_metadata())
    return frame.set_axis(pd.RangeIndex(start, start + len(frame)))


def _readers(
    source: Source, dataset: pyarrow.dataset.Dataset, names: Sequence[str]
) -> list[Callable[[], pd.DataFrame]]:
    """One for each run of row groups that begin within the same half a million rows."""
    readers: list[Callable[[], pd.DataFrame]] = []
    source, start = source.without_copy(), 0
    for file in dataset.get_fragments():
        rows = [group.num_rows for group in file.row_groups]
        starts = [*accumulate(rows, initial=start)]
        for _, run in groupby(enumerate(starts[:-1]), lambda own: own[1] // _PART_ROWS):
            groups = [number for number, _ in run]
            own = file.subset(row_group_ids=groups), dataset.schema, [*names], starts[groups[0]]
            readers.append(partial(_read_part, source, *own))
        start = starts[-1]
    return readers


class ParquetFile(TableFile):
    def __init__(self, source: Source) -> None:
        super().__init__(source)
        with source.whole() as content:
            file = pyarrow.parquet.ParquetFile(content)
            self._stored, self._rows = file.schema_arrow.names, file.metadata.num_rows
            self.columns = _names(file.schema_arrow)
        self.can_stream = not source.packed and set(self.columns) <= set(self._stored)

    def _count(self) -> int:
        return self._rows

    def _read(self, names: list[str] | None, roles: Roles) -> pd.DataFrame:
        limits.check_shape(self._rows, len(names or self.columns))
        stored = names and ([name for name in names if name in self._stored] or self._stored[:1])
        with self.source.whole() as content:
            file = pyarrow.parquet.ParquetFile(content)
            _note_lost_order(self.source, file.schema_arrow, names or self.columns)
            frame = to_frame(file.read(stored, use_threads=False, use_pandas_metadata=True))
        return frame if names is None else frame.rename(columns=str)[names]

    def _batches(self, names: list[str], roles: Roles, rows: int) -> Iterator[pd.DataFrame]:
        with self.source.whole() as content:
            file = pyarrow.parquet.ParquetFile(content, pre_buffer=False, buffer_size=1 << 20)
            for group in range(file.num_row_groups):
                yield from _pieces(file.iter_batches(rows, [group], names, use_threads=False))

    def readers(self, names: Sequence[str]) -> list[Callable[[], pd.DataFrame]]:
        return _readers(
            self.source, pyarrow.dataset.dataset(self.source.path, format="parquet"), names
        )


def _common_schema(parts: dict[str, pa.Schema]) -> pa.Schema:
    """Types that hold the values of every file. Arrow would cast all to those of the first."""
    fields: dict[str, dict[pa.Field, str]] = {}
    for file, schema in parts.items():
        for field in schema:
            fields.setdefault(field.name, {}).setdefault(field, file)
    common = []
    for name, found in fields.items():
        kinds = [field.type for field in found if field.type != pa.null()] or [pa.null()]
        if not all(map(pa.types.is_dictionary, kinds)):
            kinds = [k.value_type if pa.types.is_dictionary(k) else k for k in kinds]
        if len(set(kinds)) > 1 and any(map(pa.types.is_floating, kinds)):
            kinds.append(pa.float64())
        try:
            schemas = [pa.schema({name: kind}) for kind in kinds]
            joined = pa.unify_schemas(schemas, promote_options="permissive").field(0)
        except pa.ArrowException:
            types = few(f"{field.type} in {file}" for field, file in found.items())
            raise InputError(
                f"its files differ in the type of column {name!r} ({types}). Save them alike."
            ) from None
        common.append(joined.with_metadata(next(iter(found)).metadata or {}))
    return pa.schema(common)


@contextmanager
def _exactly() -> Iterator[None]:
    """Arrow refuses to round long ids to the floats that another file holds."""
    try:
        yield
    except pa.ArrowInvalid as error:
        if "not in range" not in str(error):
            raise
        raise InputError(
            f"its files differ in a column's type ({error}). Save them alike."
        ) from None


class ParquetFolder(TableFile):
    """Parquet files under folders such as ``region=01``."""

    can_stream = True

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        try:
            plain = pyarrow.dataset.dataset(source.path, format="parquet")
        except pa.ArrowInvalid as error:
            raise InputError(f"a folder must hold only Parquet files: {error}") from None
        if not plain.files:
            raise InputError("the folder holds no Parquet files.")
        parts = {os.path.relpath(f.path, source.path): f for f in plain.get_fragments()}
        schema = _common_schema({file: part.physical_schema for file, part in parts.items()})
        keys: dict[str, set[str]] = {}
        for file in parts:
            for folder in Path(file).parts[:-1]:
                name, is_key, value = map(unquote, folder.partition("="))
                if is_key and name not in schema.names:
                    keys.setdefault(name, set()).add(value)
        # Left to itself, Arrow reads 01 as 1, and clashes with a column that the files hold too.
        whole = re.compile("0|-?[1-9][0-9]{0,17}|__HIVE_DEFAULT_PARTITION__")
        types = {k: pa.int64() if all(map(whole.fullmatch, keys[k])) else pa.string() for k in keys}
        partitioning = pyarrow.dataset.partitioning(pa.schema(types), flavor="hive")
        schema = pa.schema([*schema, *partitioning.schema])
        self._dataset = pyarrow.dataset.dataset(
            source.path, schema, format="parquet", partitioning=partitioning
        )
        self.columns, self._first = _names(schema), plain.schema

    def _count(self) -> int:
        return self._dataset.count_rows()

    def _read(self, names: list[str] | None, roles: Roles) -> pd.DataFrame:
        limits.check_shape(self._count(), len(names or self.columns))
        _note_lost_order(self.source, self._first, names or self.columns)
        with _exactly():
            return to_frame(self._dataset.to_table(names or self.columns))

    def _batches(self, names: list[str], roles: Roles, rows: int) -> Iterator[pd.DataFrame]:
        batches = self._dataset.to_batches(
            columns=names,
            batch_size=rows,
            batch_readahead=0,
            fragment_readahead=0,
            use_threads=False,
            fragment_scan_options=pyarrow.dataset.ParquetFragmentScanOptions(pre_buffer=False),
        )
        with _exactly():
            yield from _pieces(batches)

    def readers(self, names: Sequence[str]) -> list[Callable[[], pd.DataFrame]]:
        return _readers(self.source, self._dataset, names)


class FeatherFile(TableFile):
    def __init__(self, source: Source) -> None:
        super().__init__(source)
        with source.whole() as content:
            first_version = content.read(4) == b"FEA1"
            opened = pyarrow.feather.read_table if first_version else pa.ipc.open_file
            schema = opened(content).schema
        self._stored, self.columns = schema.names, _names(schema)

    def _read(self, names: list[str] | None, roles: Roles) -> pd.DataFrame:
        if (width := len(names or self.columns)) > 1:
            limits.check_shape(self._count(), width)
        stored = names and ([name for name in names if name in self._stored] or self._stored[:1])
        with self.source.whole() as content:
            table = pyarrow.feather.read_table(content, stored, use_threads=False)
        table.validate(full=True)
        return to_frame(table) if names is None else to_frame(table).rename(columns=str)[names]
