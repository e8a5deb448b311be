"""A table reads back as it was written, in every format and spelling, whole or in pieces."""

import random
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest
import rdata
from support import FIXTURES, make_units
from writers import FORMATS, PACKINGS, lists, saved, told, written

import bayes_sae as bs
from bayes_sae.data.sample import population
from bayes_sae.files import delimited, source

PLAIN_WORDS = ["a,b", "a;b", 'say "hi"', "1st", "Isle of Man", "NA"]
SCRIPTS = ["São Tomé", "北京", "Уфа"]


def random_table(rng, words, rows):
    def column(make):
        return [make() for _ in range(rows)]

    scale = 10 ** rng.randint(0, 7)
    columns = {
        "NAME": ["north", *column(lambda: rng.choice(words))[1:]],
        "CODE": ["007", *column(lambda: f"{rng.randint(0, 120):03}")[1:]],
        "SECTION": ["1.1", "1.10", *column(lambda: f"2.{rng.randint(1, 12)}")[2:]],
        "STAFF": column(lambda: rng.randint(-5, 10**6)),
        "SALES": column(lambda: round(rng.gauss(0, scale), 2)),
    }
    columns["SALES"][:2] = [-0.25, np.nan]
    others = rng.sample(["NAME", "CODE", "SECTION", "STAFF"], rng.randint(2, 4))
    others.insert(rng.randint(0, len(others)), "SALES")
    return pd.DataFrame(columns)[others]


def assert_same(found, table, story=""):
    pd.testing.assert_frame_equal(
        found, table, check_dtype=False, check_column_type=False, rtol=1e-14, obj=story
    )


@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize("form", FORMATS)
def test_a_random_table_in_every_format(form, packing):
    rng = random.Random(form + packing)
    words = PLAIN_WORDS + {"por": [], "old.dta": SCRIPTS[:1]}.get(form, SCRIPTS)
    table = random_table(rng, words, rng.randint(3, 30))
    # The name says nothing of the format.
    path = Path(saved(table, f"table.{form}")).rename("table")
    PACKINGS[packing](path)
    assert_same(bs.read_table(path), table)
    some = list(table)[:0:-1]
    assert_same(next(bs.Population(path).frames(some)), table[some])


def random_spelling(rng, table):
    separator, decimal = rng.choice(",;\t|"), rng.choice(".,")
    thousands = rng.choice(["", "", " ", "\u00a0", "'", ".,".replace(decimal, "")])
    money, gap = rng.choice(["{}", "{}", "{} €", "${}"]), rng.choice(["", "NA", ".", "#N/A"])
    quotes_all, pad = rng.random() < 0.2, rng.choice(["", "", " "])

    def cell(value):
        text = value
        if not isinstance(value, str):
            text = f"{value:,}" if isinstance(value, int) else money.format(f"{value:,.2f}")
            text = gap if value != value else text.translate({44: thousands, 46: decimal})
        quoted = quotes_all or separator in text or '"' in text
        return '"' + text.replace('"', '""') + '"' if quoted else text

    rows = [list(table), *table.astype(object).to_numpy().tolist()]
    lines = [(separator + pad).join(map(cell, row)) for row in rows]
    lines.insert(rng.randint(2, len(lines)), rng.choice(["", separator * (table.shape[1] - 1)]))
    above = rng.choice([[], [], ["Survey of 2024", ""], ["# Exported today, at last"]])
    below = rng.choice([[], [], ["", "Source: register, 2024"]])
    return rng.choice(["\n", "\r\n", "\r"]).join([*above, *lines, *below])


@pytest.mark.parametrize("seed", range(10))
def test_a_random_table_in_every_spelling(seed, monkeypatch):
    # Small blocks send the longer tables through Arrow.
    monkeypatch.setattr(delimited, "TAIL_BYTES", 300)
    rng = random.Random(seed)
    for _ in range(25):
        encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
        words = PLAIN_WORDS + SCRIPTS[: 1 if encoding == "cp1252" else 3]
        table = random_table(rng, words, rng.choice([3, 8, 40]))
        text = random_spelling(rng, table)
        assert_same(bs.read_table(written(text, encoding=encoding)), table, repr(text))


FIRMS = {
    "region": ["Köln", "北京", "Köln"],
    "code": ["01", "1.10", "1.1"],
    "sales": [1.5, None, -3],
}


def test_sas():
    assert lists(bs.read_table(FIXTURES / "firms.sas7bdat.gz")) == FIRMS


def test_an_r_workspace_with_other_objects():
    table = bs.read_table(FIXTURES / "workspace.RData")
    assert lists(table) == FIRMS | {"sector": [2, 1, 2]}
    assert table.attrs["value_labels"] == {"sector": {1: "farm", 2: "mill"}}


def test_one_of_several_sheets():
    with pd.ExcelWriter("book.xlsx") as book:
        for number, name in enumerate(["first", "second"]):
            pd.DataFrame({"a": ["x"], "y": [number]}).to_excel(book, sheet_name=name, index=False)
    with pytest.raises(bs.InputError, match=r"'first', 'second'.*sheet="):
        bs.read_table("book.xlsx")
    assert bs.read_table("book.xlsx", sheet="second").y.tolist() == [1]


@pytest.mark.parametrize("form", sorted(set(FORMATS) - {"csv"}))
def test_a_file_cut_short_is_refused(form):
    path = Path(saved(random_table(random.Random(1), PLAIN_WORDS, 200), f"table.{form}"))
    path.write_bytes(path.read_bytes()[: 2 * path.stat().st_size // 3])
    with pytest.raises(bs.InputError, match=r"table\."):
        bs.read_table(path)


ROWS = pd.DataFrame({"area": [f"x{k:02}" for k in range(40)], "y": np.arange(40) + 0.5})


@pytest.mark.parametrize("packing", sorted(set(PACKINGS) - {"none"}))
def test_a_packed_file_cut_short_is_refused(packing):
    PACKINGS[packing](path := Path(saved(ROWS, "table.csv")))
    path.write_bytes(path.read_bytes()[:-5])
    with pytest.raises(bs.InputError, match="cut short"):
        bs.read_table(path)


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_must_end_with_a_row_and_hold_one_table(version):
    pyreadstat.write_xport(ROWS.astype({"area": object}), "all.xpt", file_format_version=version)
    content, path = Path("all.xpt").read_bytes(), Path("table.xpt")
    path.write_bytes(content + b"\r\n")
    assert lists(bs.read_table(path)) == lists(ROWS)
    # Within a record; between records but within a row; between rows but within a record.
    for lost in (45, 80, 40 + 11):
        path.write_bytes(content[:-lost])
        with pytest.raises(bs.InputError, match="cut short"):
            bs.read_table(path)
    path.write_bytes(content + content[240:])
    with pytest.raises(bs.InputError, match="2 data sets"):
        bs.read_table(path)


def test_a_stata_file_that_ends_among_its_labels():
    for version in (114, 118):
        path = Path(f"{version}.dta")
        ROWS.astype({"area": "category"}).to_stata(path, version=version)
        assert told(bs.read_table, path)[1] == ""
        path.write_bytes(path.read_bytes()[:-60])
    assert "lacks the value labels" in told(bs.read_table, "114.dta")[1]
    with pytest.raises(bs.InputError, match="cut short"):
        bs.read_table("118.dta")


def r_column(values, **attributes):
    """An R file of one column, x. Python's writer lacks times and ordered factors."""

    def texts(words):
        return [16, len(words), *(part for word in words for part in (262153, len(word), word))]

    def tagged(**contents):
        pairs = ((1026, 1, 262153, len(name), name, *value) for name, value in contents.items())
        return [*(part for pair in pairs for part in pair), 254]

    own = tagged(**{name.rstrip("_"): texts(words) for name, words in attributes.items()})
    frame = {"names": texts(["x"]), "class": texts(["data.frame"])}
    frame["row.names"] = [13, 2, "NA", -len(values)]
    kind = 781 if "levels" in attributes else 782
    parts = ["A", 2, 262658, 131840, 787, 1, kind, len(values), *values, *own, *tagged(**frame)]
    return written("".join(f"{part}\n" for part in parts), "column.rds")


@pytest.mark.parametrize(
    ("zone", "shown", "doubted"),
    [
        ("Asia/Tokyo", "2031-04-01 00:00:00+09:00", False),
        ("UTC", "2031-03-31 15:00:00", False),
        ("", "2031-03-31 15:00:00", True),
        ("Nowhere/Land", "2031-03-31 15:00:00", True),
    ],
)
def test_a_time_from_r_is_in_its_zone(zone, shown, doubted):
    seconds = pd.Timestamp("2031-03-31 15:00", tz="UTC").timestamp()
    path = r_column([seconds], class_=["POSIXct", "POSIXt"], tzone=[zone])
    table, said = told(bs.read_table, path)
    assert (str(table.x[0]), "no known zone" in said) == (shown, doubted)


SEASONS = pd.CategoricalDtype(["wet", "dry", "cold"], ordered=True)


def test_ordered_categories_keep_their_order():
    table = pd.DataFrame({"x": pd.Series(["cold", "wet"], dtype=SEASONS)})
    factor = r_column([3, 1], levels=list(SEASONS.categories), class_=["ordered", "factor"])
    unsigned = pa.table(table).cast(pa.schema({"x": pa.dictionary(pa.uint8(), pa.string(), True)}))
    for source_ in (factor, saved(table, "t.parquet"), saved(table, "t.feather"), unsigned):
        found = next(bs.Population(source_).frames(["x"])).x
        assert (found.tolist(), found.cat.ordered) == (["cold", "wet"], True)
        assert found.cat.categories.tolist() == ["wet", "dry", "cold"]


def test_an_order_that_parquet_loses_is_pointed_out():
    table = pd.DataFrame({"month": pd.Categorical([1, 12], [12, 1], ordered=True)})
    assert "save as Feather" in told(bs.read_table, saved(table, "t.parquet"))[1]
    assert bs.read_table(saved(table, "t.feather")).month.min() == 12


def test_data_frames_in_the_lists_of_an_r_file():
    waves = {name: pd.DataFrame({"y": [y]}) for name, y in (("first", 1.5), ("second", 2.5))}
    rdata.write_rda("study.rda", {"study": {"title": "Pay", "waves": waves}})
    for sheet in ("second", "waves$second", "study$waves$second"):
        assert bs.read_table("study.rda", sheet=sheet).y.tolist() == [2.5]
    with pytest.raises(bs.InputError, match=r"study\$waves\$first.*sheet="):
        bs.read_table("study.rda")
    rdata.write_rds("unnamed.rds", list(waves.values()))
    assert bs.read_table("unnamed.rds", sheet="2").y.tolist() == [2.5]
    rdata.write_rda("both.rda", {"waves": waves, "own": pd.DataFrame({"y": [9.5]})})
    assert bs.read_table("both.rda").y.tolist() == [9.5]


def folder_of(*parts):
    Path("parts").mkdir()
    for number, values in enumerate(parts):
        pd.DataFrame({"x": values}).to_parquet(f"parts/{number}.parquet")
    return "parts"


@pytest.mark.parametrize(
    "parts",
    [
        ([3], [0.25]),
        (np.float32([3]), [2**24 + 1]),
        (np.int8([3]), np.uint8([200]), [70_000]),
        ([None], ["north"]),
        (pd.Categorical(["north"]), ["south"]),
    ],
)
def test_the_files_of_a_folder_may_differ_in_type(parts):
    path, expected = folder_of(*parts), [value for values in parts for value in list(values)]
    for table in (bs.read_table(path), pd.concat(bs.Population(path).frames(["x"]))):
        assert lists(table) == {"x": expected}


@pytest.mark.parametrize("parts", [([1], ["01"]), ([2**60 + 1], [0.5])])
def test_types_that_no_column_can_hold_are_refused(parts):
    with pytest.raises(bs.InputError, match="files differ"):
        list(bs.Population(folder_of(*parts)).frames(["x"]))


def test_no_order_is_made_up_for_the_categories_of_a_folder():
    late = pd.Categorical(["cold"], ["dry", "cold"], ordered=True)
    found = bs.read_table(folder_of(late, pd.Series(["wet"], dtype=SEASONS))).x
    assert (found.cat.categories.tolist(), found.cat.ordered) == (["wet", "dry", "cold"], True)
    pd.DataFrame({"x": pd.Categorical(["hot"], ordered=True)}).to_parquet("parts/2.parquet")
    assert not bs.read_table("parts").x.cat.ordered


@pytest.mark.parametrize(
    ("content", "kind"),
    [("%PDF-1.7", "PDF"), ("<html><table>", "web page"), ('[{"a": 1}]', "JSON")],
)
def test_other_formats_are_named(content, kind):
    with pytest.raises(bs.InputError, match=kind):
        bs.read_table(written(content))


@pytest.mark.parametrize("form", ["csv", "xlsx", "parquet"])
def test_long_ids_beside_a_blank(form):
    ids = [987654321098765431, None, 987654321098765432]
    if form == "parquet":
        pyarrow.parquet.write_table(pa.table({"id": ids, "y": [1, 2, 3]}), "ids.parquet")
    else:
        saved(pd.DataFrame({"id": [i and str(i) for i in ids], "y": [1, 2, 3]}), f"ids.{form}")
    assert lists(bs.read_table(f"ids.{form}"))["id"] == ids


UNITS = make_units().assign(area=lambda table: table.area.map("{:02}".format))
SAMPLE = UNITS[UNITS.sampled]


def estimates(register, sample=SAMPLE):
    return bs.eblup(bs.Survey(sample, register, domain="area", unit="id"), "y ~ x + group").table()


@pytest.mark.parametrize("kind", [pl.String, pl.Categorical, pl.Enum(sorted(set(UNITS.area)))])
def test_polars_and_arrow(kind):
    frame = pl.from_pandas(UNITS).with_columns(pl.col("area").cast(kind))
    frame.write_parquet("frame.parquet")
    for table in (frame, frame.to_arrow(), "frame.parquet"):
        assert_same(estimates(table, frame.filter("sampled")), estimates(UNITS))
    with pytest.raises(bs.InputError, match=r"polars\.LazyFrame.*collect"):
        bs.Population(frame.lazy())


@pytest.mark.parametrize("key_in_files", [False, True])
def test_a_partitioned_folder_keeps_its_codes(key_in_files):
    for area, part in UNITS.groupby("area"):
        Path(f"register/area={area}").mkdir(parents=True)
        part = part if key_in_files else part.drop(columns="area")
        part.to_parquet(f"register/area={area}/0.parquet")
    assert_same(estimates("register"), estimates(UNITS))


@pytest.fixture
def streaming(monkeypatch):
    monkeypatch.setattr(population, "STREAM_ABOVE", 100)
    monkeypatch.setattr(population, "BATCH_ROWS", 150)
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 2000)
    monkeypatch.setattr(delimited, "TAIL_BYTES", 200)


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_large_file_is_streamed(form, streaming):
    register = bs.Population(saved(UNITS, f"register.{form}"))
    pieces = list(register.frames(["x"]))
    assert max(map(len, pieces)) <= 150
    assert list(pieces[0]) == ["x"]
    assert_same(estimates(register), estimates(UNITS))


@pytest.mark.parametrize(
    ("last", "first", "final"), [("007", "1", "007"), ("2.5", 1.0, 2.5), ("x", "1", "x")]
)
def test_a_late_cell_types_the_whole_column(last, first, final, streaming):
    path = written("a,b\n" + "north,1\n" * 9000 + f"north,{last}\n" + "north,1\n" * 100)
    for table in (bs.read_table(path), pd.concat(bs.Population(path).frames(["b"]))):
        assert table.b[[0, 9000]].tolist() == [first, final]


def test_columns_out_of_use_are_not_read():
    path = written("area;x;unclear\na;1;1,234\nb;2;2,500\n")
    frame, said = told(next, bs.Population(path).frames(["x"]))
    assert (lists(frame), said) == ({"x": [1, 2]}, "")


def test_a_register_that_changes_is_refused(monkeypatch):
    monkeypatch.setattr(source, "COPIED_BELOW", 0)
    register = bs.Population(saved(UNITS, "register.csv"))
    saved(UNITS[1:], "register.csv")
    with pytest.raises(bs.InputError, match="has changed"):
        estimates(register)
