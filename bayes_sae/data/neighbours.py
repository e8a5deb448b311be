"""Which domains touch, from a table of pairs, from polygons or from a libpysal graph."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_sae.data import columns, labels
from bayes_sae.data.population import as_file, as_frame
from bayes_sae.errors import InputError, counted, few

Neighbours: TypeAlias = Any  # the libraries that make polygons and graphs are optional
_MAPS = (".shp", ".gpkg", ".geojson", ".fgb")


def _read_map(path: Path) -> pd.DataFrame:
    try:
        import geopandas
    except ImportError as error:
        raise InputError(f"Reading {path} needs GeoPandas: install the extra 'maps'.") from error
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    try:
        return geopandas.read_file(path)
    except (RuntimeError, ValueError) as error:
        raise InputError(f"{path} cannot be read as a map: {error}") from error


def _touching(shapes: Any, domain: str) -> tuple[pd.Series, pd.Series]:
    """Polygons that share a border or a corner. Each is paired with itself too."""
    if domain not in shapes.columns and domain in shapes.index.names:
        shapes = shapes.reset_index()
    columns.require_columns(shapes.columns, [domain], "map")
    names = columns.complete(shapes[domain], "map")
    other = ~shapes.geom_type.isin(["Polygon", "MultiPolygon"]) | shapes.is_empty
    columns.refuse_rows(other, names, "map", "has no polygon", "Give each domain its outline.")
    first, second = shapes.sindex.query(shapes.geometry, predicate="intersects")
    return names.iloc[first], names.iloc[second]


def _pairs(source: Neighbours, domain: str) -> tuple[pd.Series, pd.Series, bool]:
    """Two columns of labels, and whether the source must name every domain."""
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in _MAPS:
        source = _read_map(Path(source).expanduser())
    if hasattr(source, "sindex") and isinstance(source, pd.DataFrame):
        return *_touching(source, domain), True
    if isinstance(graph := getattr(source, "neighbors", None), Mapping):
        rows = [(own, other) for own, others in graph.items() for other in (own, *others)]
        return pd.Series([own for own, _ in rows]), pd.Series([other for _, other in rows]), True
    if (file := as_file(source)) is not None:
        source = file.read(roles=dict.fromkeys(file.columns, "code"))
    table = as_frame(source, "table of neighbours")
    if table.shape[1] != 2:
        raise InputError(
            "A table of neighbours has two columns of domain labels, with a row for each pair; "
            f"this one has {few(table.columns)}."
        )
    first, second = columns.complete(table.iloc[:, 0], "table of neighbours"), table.iloc[:, 1]
    # A domain that is listed with no neighbour is an island.
    alone = columns.is_missing(second)
    return first, second.astype(object).mask(alone, first.astype(object)), False


def read_neighbours(source: Neighbours, areas: pd.Index, domain: str) -> np.ndarray:
    """The positions among ``areas`` of those that touch: a sorted row for each pair."""
    *sides, whole = _pairs(source, domain)
    codes = np.column_stack([labels.locate(side, areas) for side in sides])
    if (codes < 0).any():
        found = (side[own < 0] for side, own in zip(sides, codes.T, strict=True))
        unknown = labels.distinct([label for side in found for label in side.unique()])
        raise InputError(
            f"The neighbours name {counted(len(unknown), 'unknown domain')}: {few(unknown, 10)}. "
            f"The domains are {few(areas)}. Use the same codes in both, and leave out of the "
            "neighbours what is not to be estimated."
        )
    if whole and len(absent := areas.delete(np.unique(codes))):
        raise InputError(f"The map lacks {counted(len(absent), 'domain')}: {few(absent, 10)}.")
    pairs = np.unique(np.sort(codes[codes[:, 0] != codes[:, 1]], axis=1), axis=0)
    if not len(pairs):
        raise InputError("No two domains are neighbours, so there is nothing to borrow from.")
    return pairs


def adjacency(pairs: np.ndarray, count: int) -> sparse.csr_array:
    one_way = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), (count, count))
    return one_way + one_way.T


def islands_note(pairs: np.ndarray, areas: pd.Index) -> list[str]:
    islands = areas.delete(np.unique(pairs))
    named = f"{counted(len(islands), 'island')}: {few(islands)}"
    return [f"Nothing is borrowed from neighbours for {named}."] if len(islands) else []
