"""Every way of saying which domains touch gives one graph."""

import re

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from writers import told, written

import bayes_sae as bs
from bayes_sae.data.sample.neighbours import read_neighbours

# The last domain is an island.
PAIRS = [[0, 1], [0, 2], [1, 2], [2, 3], [3, 4]]
LINKS = np.zeros((6, 6), int)
LINKS[tuple(np.transpose(PAIRS))] = 1
LINKS += LINKS.T
LABELS = {
    "names": ["Ayr", "Bude", "Cork", "Deal", "Ely", "Fife"],
    "numbers": [1, 2, 3, 4, 5, 6],
    "codes": ["01", "02", "03", "10", "11", "12"],
}


def graph(source, names):
    pairs, said = told(read_neighbours, source, pd.Index(names), "area")
    return pairs.tolist(), said


def lists_of(names):
    return {own: [names[j] for j in np.flatnonzero(LINKS[i])] for i, own in enumerate(names)}


def gal(names, top="6"):
    entries = (f"{a} {len(b)}\n{' '.join(map(str, b))}\n" for a, b in lists_of(names).items())
    return f"{top}\n{''.join(entries)}"


def sources(names):
    pairs = pd.DataFrame([[names[i], names[j]] for i, j in PAIRS])
    matrix = pd.DataFrame(LINKS, names, names)
    scaled = matrix.div(matrix.sum(axis=1), axis=0)
    yield lists_of(names)
    yield {own: dict(row) for own, row in matrix.iterrows()}
    yield dict(zip(names, [set(names[1:3]), names[2], names[3], names[4], None, ()], strict=True))
    yield written(gal(names), "old.gal")
    yield written(gal(names, "0 6 towns AREA").replace("\n", "\r\n"), "geoda.GAL")
    yield matrix.iloc[::-1]
    yield matrix + np.eye(6)
    yield matrix.reset_index()
    yield matrix.reset_index(drop=True)
    yield written(matrix.to_csv())
    yield written(matrix.to_csv(index=False))
    yield written(scaled.to_csv(index_label="area", float_format="%.3f"))
    yield written(pairs.to_csv(index=False, header=False))
    yield written(f"{names[5]};\n" + pairs.to_csv(index=False, header=False, sep=";"))
    yield written(pairs.to_csv(index=False, header=["area", "touches"]))
    yield written(pairs.to_csv(index=False))
    pairs.to_excel("pairs.xlsx", index=False, header=False, startcol=2)
    yield "pairs.xlsx"
    matrix.to_excel("matrix.xlsx")
    yield "matrix.xlsx"


@pytest.mark.parametrize("kind", LABELS)
def test_every_source_gives_the_same_graph(kind):
    for number, source in enumerate(sources(LABELS[kind])):
        assert graph(source, LABELS[kind]) == (PAIRS, ""), number


def test_a_pair_that_pandas_took_for_the_header_is_put_back():
    table = pd.read_csv(written("".join(f"{i + 1},{j + 1}\n" for i, j in PAIRS)))
    pairs, said = graph(table, LABELS["numbers"])
    assert (pairs, "taken as a pair" in said) == (PAIRS, True)


def test_a_first_line_that_could_be_either_is_pointed_out():
    text = "".join(f"{i},{j}\n" for i, j in PAIRS)
    pairs, said = graph(written(text), range(6))
    assert (pairs, "If it is the header" in said) == (PAIRS, True)
    assert graph(written("area,neighbour\n" + text), range(6)) == (PAIRS, "")


def test_bad_sources_are_refused_by_name():
    names = LABELS["names"]
    distances = np.abs(np.arange(6) - np.arange(6)[:, None])
    for source, reason in (
        (written(gal(names)[:-20], "short.gal"), "cut short"),
        (written(gal(LABELS["numbers"]), "rows.gal"), "6 unknown domains"),
        (written("Ayr,Bute\nAyr,Cork\n"), "unknown domain: 'Bute'"),
        (pd.DataFrame(distances, names, names), "as distances do"),
        (pd.DataFrame(np.triu(LINKS), columns=names), "rows need labels"),
        (pd.DataFrame(LINKS, names, names).iloc[:5, :5], "lacks 1 domain"),
        (pd.DataFrame(LINKS), "labels as headings"),
    ):
        with pytest.raises(bs.InputError, match=reason):
            graph(source, names)


def test_unequal_weights_are_pointed_out():
    names = LABELS["names"]
    pairs, said = graph(pd.DataFrame(LINKS * np.arange(1, 7), names, names), names)
    assert (pairs, "weights in the matrix" in said) == (PAIRS, True)


def squares(gap, side):
    """Two rows of three, with a gap before the last column."""
    column, row = np.divmod(np.arange(6), 2)
    x, y = side * (column + gap * (column == 2)), side * row
    return geopandas.GeoDataFrame(
        {"area": range(6)}, geometry=shapely.box(x, y, x + side, y + side)
    )


@pytest.mark.parametrize(("gap", "side", "count"), [(1e-9, 0.25, 4), (4e-4, 5000.0, 2)])
def test_hairline_gaps_are_counted_and_the_remedy_closes_them(gap, side, count):
    shapes = squares(gap, side)
    said = graph(shapes, range(6))[1]
    assert f"{count} pairs of domains that nearly touch" in said
    reach = float(re.search(r"buffer\((.*?)\)", said)[1])
    closed = shapes.set_geometry(shapes.buffer(reach))
    assert graph(closed, range(6)) == graph(squares(0, side), range(6))


@pytest.mark.parametrize("gap", [0, 0.01])
def test_a_whole_map_and_a_strait_give_no_warning(gap):
    assert graph(squares(gap, 5000.0), range(6))[1] == ""
