"""Write files whole or not at all, and the versioned netCDF layout of saved results.

A file holds a JSON header and groups of plain numeric arrays, so loading it runs no code.
"""

import hashlib
import json
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_sae.data.labels import Crossed, Dated, are_crossed
from bayes_sae.errors import InputError
from bayes_sae.version import __version__

FORMAT_VERSION = 2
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
    finally:
        draft.unlink(missing_ok=True)


def _encode(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return {"__frame__": [(name, value[name].tolist()) for name in value], "index": value.index}
    if isinstance(value, pd.Series):
        return {"__series__": value.tolist(), "index": value.index, "name": value.name}
    if isinstance(value, pd.Index):
        return {"__index__": value.tolist(), "name": value.name}
    if isinstance(value, pd.Timestamp):
        return {"__time__": value.isoformat()}
    if isinstance(value, pd.Period):
        return {"__period__": [value.ordinal, value.freqstr]}
    if isinstance(value, Crossed):
        return {"__crossed__": [value.names, value.parts]}
    if isinstance(value, Dated):
        return {"__dated__": [value.domain, value.time, value.place]}
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _decode(entry: dict[str, Any]) -> Any:
    if "__frame__" in entry:
        return pd.DataFrame(dict(entry["__frame__"]), index=entry["index"])
    if "__series__" in entry:
        return pd.Series(entry["__series__"], entry["index"], name=entry["name"])
    if "__index__" in entry:
        labels = [tuple(item) if isinstance(item, list) else item for item in entry["__index__"]]
        return pd.Index(labels, name=entry["name"], tupleize_cols=False)
    if "__period__" in entry:
        return pd.Period(ordinal=entry["__period__"][0], freq=entry["__period__"][1])
    if "__crossed__" in entry:
        return Crossed(*map(tuple, entry["__crossed__"]))
    if "__dated__" in entry:
        return Dated(*entry["__dated__"])
    return pd.Timestamp(entry["__time__"]) if "__time__" in entry else entry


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
    layout, plain = {}, {}
    for name, group in groups.items():
        # netCDF takes few types of label and not every name: the header keeps the originals.
        names = {f"{v}".replace("/", "_").strip(): v for v in group.data_vars}
        if len(names) < len(group.data_vars):
            names = {f"variable_{i}": v for i, v in enumerate(group.data_vars)}
        layout[name] = {"names": names, "coords": dict(group.indexes), "attrs": dict(group.attrs)}
        coords = {
            dim: index
            if index.dtype.kind in "if"
            else np.array(list(map(str, index)), dtype=object)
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
    with replacing(path) as draft:
        xr.Dataset(attrs=attributes).to_netcdf(draft, engine="h5netcdf")
        for name, group in plain.items():
            group.to_netcdf(draft, mode="a", group=name, engine="h5netcdf")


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


def coordinate(labels: Any) -> np.ndarray:
    """Labels as a plain array, which xarray and ArviZ take in every version."""
    index = pd.Index([*map(str, labels)] if are_crossed(labels) else [*labels], tupleize_cols=False)
    return index.to_numpy(dtype=None if index.dtype.kind in "iufM" else object)
