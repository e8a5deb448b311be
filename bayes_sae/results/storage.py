"""Write files whole or not at all, and the versioned netCDF layout of saved results.

A file holds a JSON header and groups of plain numeric arrays, so loading it runs no code.
"""

import datetime
import hashlib
import io
import json
import os
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_sae.data.tables.labels import Crossed, Dated
from bayes_sae.data.tables.periods import zone_name
from bayes_sae.errors import InputError
from bayes_sae.version import __version__

FORMAT_VERSION = 3
Location = str | os.PathLike[str]
Header = dict[str, Any]  # what a file says of itself, in the types of JSON and arrays


@contextmanager
def replacing(path: Location) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of ``path`` once it is written."""
    target = Path(path).expanduser().resolve()
    if target.is_dir() or not target.parent.is_dir():
        problem = "it is a folder" if target.is_dir() else f"there is no folder {target.parent}"
        raise InputError(f"Cannot write {path}: {problem}.")
    draft = target.with_name(f".{secrets.token_hex(6)}.part{target.suffix}")
    try:
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def _listed(values: Any) -> list[Any]:
    """JSON would take a label that is a tuple for a list."""
    return [{"__tuple__": _listed(v)} if isinstance(v, tuple) else v for v in values]


def _encode(value: Any) -> Any:
    match value:
        case pd.DataFrame():
            return {
                "__frame__": [(k, _listed(value[k].tolist())) for k in value],
                "index": value.index,
            }
        case pd.Series():
            return {"__series__": value.tolist(), "index": value.index, "name": value.name}
        case pd.MultiIndex():
            return {"__levels__": [*map(value.get_level_values, range(value.nlevels))]}
        case pd.Index():
            return {"__index__": _listed(value.tolist()), "name": value.name}
        case pd.Timestamp():
            return {"__time__": value.isoformat(), "zone": zone_name(value), "unit": value.unit}
        case datetime.datetime():
            return {"__time__": value.isoformat()}
        case datetime.date():
            return {"__date__": value.isoformat()}
        case datetime.time():
            return {"__clock__": value.isoformat()}
        case datetime.timedelta():
            return {"__duration__": [str(span := pd.Timedelta(value)), span.unit]}
        case pd.Period():
            return {"__period__": [value.ordinal, value.freqstr]}
        case pd.Interval():
            return {"__interval__": [value.left, value.right, value.closed]}
        case Decimal():
            return {"__decimal__": str(value)}
        case bytes():
            return {"__bytes__": value.hex()}
        case Crossed():
            return {"__crossed__": [value.names, _listed(value.parts)]}
        case Dated():
            return {"__dated__": _listed([value.domain, value.time, value.place])}
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _decode(entry: dict[str, Any]) -> Any:
    match entry:
        case {"__frame__": columns}:
            return pd.DataFrame(dict(columns), index=entry["index"])
        case {"__series__": values}:
            return pd.Series(values, entry["index"], name=entry["name"])
        case {"__levels__": levels}:
            return pd.MultiIndex.from_arrays(levels)
        case {"__index__": items}:
            # Before format 3 a tuple was written as a list.
            labels = [tuple(item) if isinstance(item, list) else item for item in items]
            return pd.Index(labels, name=entry["name"], tupleize_cols=False)
        case {"__tuple__": items}:
            return tuple(items)
        case {"__time__": text, "zone": zone, "unit": unit}:
            time = pd.Timestamp(text).as_unit(unit)
            return time.tz_convert(zone) if zone else time
        case {"__time__": text}:
            return pd.Timestamp(text)
        case {"__date__": text}:
            return datetime.date.fromisoformat(text)
        case {"__clock__": text}:
            return datetime.time.fromisoformat(text)
        case {"__duration__": [text, unit]}:
            return pd.Timedelta(text).as_unit(unit)
        case {"__period__": [ordinal, frequency]}:
            return pd.Period(ordinal=ordinal, freq=frequency)
        case {"__interval__": parts}:
            return pd.Interval(*parts)
        case {"__decimal__": text}:
            return Decimal(text)
        case {"__bytes__": text}:
            return bytes.fromhex(text)
        case {"__crossed__": parts}:
            return Crossed(*map(tuple, parts))
        case {"__dated__": parts}:
            return Dated(*parts)
    return entry


def _checksum(header: str, groups: Mapping[str, xr.Dataset]) -> str:
    digest = hashlib.sha256(header.encode())
    for _, group in sorted(groups.items()):
        for name in sorted(map(str, group.data_vars)):
            digest.update(np.ascontiguousarray(group[name].values, dtype="<f8").data)
    return digest.hexdigest()


def write(
    path: Location,
    kind: str,
    header: Header,
    groups: Mapping[str, xr.Dataset],
    *,
    unit_records: bool,
) -> None:
    import h5netcdf

    layout, plain = {}, {}
    for name, group in groups.items():
        # netCDF takes few types of label and not every name: the header keeps the originals.
        names = {_text(v).replace("/", "_").strip(): v for v in group.data_vars}
        if len(names) < len(group.data_vars):
            names = {f"variable_{i}": v for i, v in enumerate(group.data_vars)}
        layout[name] = {"names": names, "coords": dict(group.indexes), "attrs": dict(group.attrs)}
        coords = {
            dim: index
            if index.dtype.kind in "if"
            else np.array(list(map(_text, index)), dtype=object)
            for dim, index in group.indexes.items()
        }
        arrays = {new: (group[old].dims, group[old].values) for new, old in names.items()}
        plain[name] = xr.Dataset(arrays, {dim: np.asarray(c) for dim, c in coords.items()})
    text = json.dumps({"content": header, "groups": layout}, default=_encode)
    attributes = {
        "bayes_sae_kind": kind,
        "format_version": FORMAT_VERSION,
        "bayes_sae_version": __version__,
        "holds_unit_records": "yes" if unit_records else "no",
        "header": text,
        "checksum": _checksum(text, plain),
    }
    # HDF5 crashes the process when a write fails, as on a full disk, so it writes to memory.
    with replacing(path) as draft:
        with h5netcdf.File(content := io.BytesIO(), "w") as file:
            for place, group in {"/": xr.Dataset(attrs=attributes), **plain}.items():
                group.dump_to_store(xr.backends.H5NetCDFStore(file, place, mode="w"))
        draft.write_bytes(content.getvalue())


def read(path: Location, kind: str) -> tuple[Header, dict[str, xr.Dataset]]:
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"There is no file {file}.")
    try:
        attributes = xr.load_dataset(file, engine="h5netcdf").attrs
        _require_readable(file, attributes, kind)
        saved = json.loads(attributes["header"], object_hook=_decode)
        plain = {
            name: xr.load_dataset(file, engine="h5netcdf", group=name) for name in saved["groups"]
        }
        if _checksum(attributes["header"], plain) != attributes["checksum"]:
            raise ValueError("its checksum does not match")
        groups = {}
        for name, layout in saved["groups"].items():
            stored = plain[name]
            arrays = {
                old: (stored[new].dims, stored[new].values) for new, old in layout["names"].items()
            }
            coords = {dim: coordinate(index) for dim, index in layout["coords"].items()}
            groups[name] = xr.Dataset(arrays, coords, layout["attrs"])
    except InputError:
        raise
    # HDF5 raises a great many types on a damaged file.
    except Exception as error:
        raise InputError(f"{file} is damaged, cut short or not netCDF: {error}") from error
    return saved["content"], groups


def numbered(parts: Sequence[Mapping[str, xr.Dataset]]) -> dict[str, xr.Dataset]:
    """The groups of several results, for one file."""
    return {f"part{k}_{name}": own for k, part in enumerate(parts) for name, own in part.items()}


def take_numbered(groups: dict[str, xr.Dataset], number: int) -> dict[str, xr.Dataset]:
    names = [name for name in groups if name.startswith(f"part{number}_")]
    return {name.partition("_")[2]: groups.pop(name) for name in names}


def _require_readable(file: Path, attributes: dict[Any, Any], kind: str) -> None:
    found = attributes.get("bayes_sae_kind")
    if found is None:
        raise InputError(f"{file} was not saved by bayes_sae.")
    if int(attributes["format_version"]) > FORMAT_VERSION:
        raise InputError(
            f"{file} has format version {attributes['format_version']}, newer than the "
            f"{FORMAT_VERSION} that this release reads. Upgrade bayes_sae."
        )
    if found != kind:
        raise InputError(f"{file} holds {found}, not {kind}. Open it with {found}.load.")


def _text(label: object) -> str:
    """netCDF cannot hold a NUL, so it is spelt out."""
    return str(label).replace("\0", r"\x00")


def coordinate(labels: Any) -> np.ndarray:
    """Labels as numbers, dates or text, which xarray, ArviZ and netCDF take in every version."""
    index = pd.Index([*labels], tupleize_cols=False)
    if isinstance(index, pd.DatetimeIndex) and index.tz_localize(None).is_unique:
        return index.tz_localize(None).to_numpy()
    if index.dtype.kind in "iufb":
        return index.to_numpy()
    return np.array([*map(_text, index)], dtype=object)
