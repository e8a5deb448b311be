"""Which domains touch, from pairs, a matrix, lists of neighbours or polygons."""

import os
import re
from collections.abc import Iterable, Mapping
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_sae.data.sample.population import as_file, as_frame
from bayes_sae.data.tables import columns, labels
from bayes_sae.errors import InputError, counted, few, silenced, warn
from bayes_sae.files.encodings import Lines
from bayes_sae.files.reading import open_table
from bayes_sae.files.source import Source
from bayes_sae.files.table import Options, TableFile
from bayes_sae.files.text_table import WrittenTable

Neighbours: TypeAlias = Any  # the libraries that make polygons and graphs are optional
_MAPS = (".shp", ".gpkg", ".geojson", ".fgb")
# Distances between polygons, as shares of the smaller one's width: a gap along a border, and
# what rounding leaves at a corner.
_GAP, _ROUNDING = 1e-3, 1e-6
_USUAL_HEADERS = (["0", "1"], ["a", "b"], ["i", "j"], ["x", "y"])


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
    touching = shapes.sindex.query(shapes.geometry, predicate="intersects")
    _warn_of_gaps(shapes, names, touching)
    return names.iloc[touching[0]], names.iloc[touching[1]]


def _warn_of_gaps(shapes: Any, names: pd.Series, touching: np.ndarray) -> None:
    """They are not closed unasked: a narrow strait looks the same."""
    import shapely

    polygons, (codes, domains) = np.asarray(shapes.geometry), pd.factorize(names)
    widths, joined = np.sqrt(shapely.area(polygons)), set(zip(*codes[touching], strict=True))
    boxes = shapely.box(*(shapely.bounds(polygons) + np.outer(_GAP * widths, [-1, -1, 1, 1])).T)
    gaps: dict[tuple[int, int], float] = {}
    for i, j in shapes.sindex.query(boxes).T:
        pair = codes[i], codes[j]
        if pair[0] >= pair[1] or pair in joined:
            continue
        # Only the facing parts are measured, since an outline may have a million points.
        width = min(widths[i], widths[j])
        own, other = (
            shapely.clip_by_rect(polygons[k].boundary, *boxes[near].bounds)
            for k, near in ((i, j), (j, i))
        )
        if (gap := own.distance(other)) <= _GAP * width and not (own.is_empty or other.is_empty):
            alongside = own.intersection(other.buffer(_GAP * width)).length
            if gap <= _ROUNDING * width or alongside > 20 * _GAP * width:
                gaps[pair] = min(gap, gaps.get(pair, gap))
    if gaps:
        pairs = few((tuple(domains[list(pair)].tolist()) for pair in gaps), 3)
        reach = max(*gaps.values(), 1e-3 * _ROUNDING * widths.max())
        warn(
            f"Hairline gaps in the map part {counted(len(gaps), 'pair')} of domains that nearly "
            f"touch: {pairs}. If they are neighbours, give "
            f"shapes.set_geometry(shapes.buffer({reach:.2g})) in place of the map's shapes."
        )


def _as_codes(cells: Iterable[Any]) -> pd.Series:
    """Labels that were written as text: numbers, if that loses nothing of any."""
    codes = pd.Series(list(cells), dtype=object)
    plain = all(
        isinstance(cell, str) and re.fullmatch("0|[1-9][0-9]{0,17}", cell) for cell in codes
    )
    return codes.astype(np.int64) if plain else codes


def _are_domains(cells: Iterable[Any], areas: pd.Index) -> np.ndarray:
    return labels.locate(_as_codes(cells), areas) >= 0


def _read_gal(path: Path) -> dict[Any, list[Any]]:
    """The number of areas, then for each its label, the number of its neighbours, and theirs."""
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    source = Source(path)
    with source.blamed():
        text = b"".join(block for _, block in Lines(source, source.head(), None).blocks(1 << 20))
        top, *lines = text.decode().strip().splitlines()
        # GeoDa's first line is 0, the number of areas, and the names of the map and of its key.
        stated, words = int(top.split()[:2][-1]), iter(" ".join(lines).split())
        graph, complete = {}, True
        for own in words:
            count = int(next(words, -1))
            graph[own] = list(islice(words, max(count, 0)))
            complete &= len(graph[own]) == count
        if not complete or len(graph) != stated:
            raise InputError(
                f"it does not list the {stated:,} areas that it states, so it may be cut short. "
                "Export it again, with labels that hold no spaces."
            )
    return graph


def _listed(graph: Mapping[Any, Any]) -> tuple[pd.Series, pd.Series]:
    """Pairs from each domain's neighbours: one, several, or several with weights."""
    rows = []
    for own, others in graph.items():
        if isinstance(others, Mapping):
            others = [other for other, weight in others.items() if weight != 0]
        elif not pd.api.types.is_list_like(others):
            others = [] if pd.isna(others) else [others]
        rows += [(own, other) for other in (own, *others)]
    return _as_codes(own for own, _ in rows), _as_codes(other for _, other in rows)


def _open(path: str | os.PathLike[str], areas: pd.Index) -> TableFile:
    """A file whose first row may be names, the first pair, or the labels of a matrix."""
    with silenced():
        file = open_table(path, Options(headed=False))
    if not isinstance(file, WrittenTable):
        return file
    first = file.header.row
    cells, known = first.filled, _are_domains(first.filled, areas)
    usual = [cell.lower() for cell in cells] in _USUAL_HEADERS
    if (len(cells) > 2 and known[1:].all()) or (usual and not known.all()):
        return open_table(path, Options(header=first.line))
    if not known.any():
        return open_table(path)
    if usual and len(file.columns) == 2:
        warn(
            f"{path}: {first} names two domains, so it is taken as a pair. If it is the header, "
            "write 'area' and 'neighbour' there."
        )
    return open_table(path, Options(headed=False))


def _from_matrix(table: pd.DataFrame, areas: pd.Index) -> tuple[pd.Series, pd.Series]:
    """Rows are labelled by a first column or by the index, or else follow the columns."""
    if table.shape[1] == len(table) + 1:
        table = table.set_index(table.columns[0])
    rows, heads = pd.Series(table.index), _as_codes(table.columns)
    if table.shape[1] != len(table) or not _are_domains(heads, areas).any():
        raise InputError(
            "A table of neighbours has two columns of domain labels, with a row for each pair, or "
            f"is a square matrix with the labels as headings; this one has {few(table.columns)}."
        )
    where = "matrix of neighbours"
    weights = np.column_stack([columns.numbers(v, where, gaps=True) for _, v in table.items()])
    weights = np.nan_to_num(weights)
    if rows.tolist() == list(range(len(rows))) and set(map(str, rows)) != set(map(str, heads)):
        if ((weights != 0) != (weights.T != 0)).any():
            raise InputError(f"The {where} is not symmetric, so its rows need labels too.")
        rows = heads
    same = labels.locate(rows, areas)[:, None] == labels.locate(heads, areas)
    weights[same] = 0
    linked = weights != 0
    if (weights < 0).any() or (len(rows) > 3 and linked.sum() == len(rows) * (len(rows) - 1)):
        raise InputError(
            f"The {where} links all domains or has negative entries, as distances do. "
            "Give 1 where two domains touch and 0 elsewhere."
        )
    if (linked & (weights < 0.99 * weights.max(axis=1, keepdims=True))).any():
        warn(
            f"The weights in the {where} are not used: every entry but 0 makes two domains "
            "neighbours alike. Give 1 where two domains touch and 0 elsewhere."
        )
    # Paired with itself, an island is not taken for absent.
    first, second = np.nonzero(linked | same)
    return rows.iloc[first], heads.iloc[second]


def _pairs(source: Neighbours, areas: pd.Index, domain: str) -> tuple[pd.Series, pd.Series, bool]:
    """Two columns of labels, and whether the source must name every domain."""
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if path.name.lower().endswith((".gal", ".gal.gz")):
            return *_listed(_read_gal(path)), True
        source = _read_map(path) if path.suffix.lower() in _MAPS else _open(source, areas)
    if hasattr(source, "sindex") and isinstance(source, pd.DataFrame):
        return *_touching(source, domain), True
    if isinstance(graph := getattr(source, "neighbors", None), Mapping):
        return *_listed(graph), True
    if isinstance(source, Mapping):
        return *_listed(source), False
    if (file := as_file(source)) is not None:
        # The columns of a matrix hold weights, not codes.
        codes = pd.Index(file.columns)[~_are_domains(file.columns, areas)]
        source = file.read(
            roles=dict.fromkeys(codes if len(file.columns) > 2 else file.columns, "code")
        )
    table = as_frame(source, "table of neighbours")
    if table.shape[1] != 2:
        return *_from_matrix(table, areas), True
    heads = [name.lower() for name in table.columns if isinstance(name, str)]
    if len(heads) == 2 and heads not in _USUAL_HEADERS and _are_domains(table.columns, areas).all():
        warn(
            f"The headings of the neighbours, {few(table.columns)}, are taken as a pair of domains."
        )
        table = pd.DataFrame(np.vstack([table.columns, table.to_numpy(object)]))
    first, second = columns.complete(table.iloc[:, 0], "table of neighbours"), table.iloc[:, 1]
    # A domain that is listed with no neighbour is an island.
    alone = columns.is_missing(second)
    return first, second.astype(object).mask(alone, first.astype(object)), False


def read_neighbours(source: Neighbours, areas: pd.Index, domain: str) -> np.ndarray:
    """The positions among ``areas`` of those that touch: a sorted row for each pair."""
    *sides, whole = _pairs(source, areas, domain)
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
