"""What surrounds a table, and how its cells are spelt: the right values, and what is announced."""

import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
from support import column, make_units
from writers import lists, saved, told, written

import bayes_sae as bs

CLEAN = {"town": ["Ayr", "Bude", "Cork", "Deal"], "staff": [4, 9, 2, 7], "pay": [1.5, 20, 3, 4.25]}
HEAD, BODY = "town,staff,pay\n", "Ayr,4,1.5\nBude,9,20\nCork,2,3\nDeal,7,4.25\n"
LAYOUTS = {
    "clean": (HEAD + BODY, "^$"),
    "title": ("Pay by town\n\n" + HEAD + BODY, "line 1 .* above the header"),
    "wide title": ("Table 7,Pay,2031\n\n" + HEAD + BODY, "Table 7.* above the header"),
    "groups": ("Place,,Money\n" + HEAD + BODY, "Place.* above the header"),
    "comments": ("# a, b, c\n" + HEAD + BODY.replace("Cork", "# late\nCork"), "late.* comment"),
    "units": (HEAD + ",persons,euros\n" + BODY, "persons.* under the header"),
    "footnotes": (HEAD + BODY + "\n* Provisional\nSource: tax office\n", "1 more line under"),
    "total": (HEAD + BODY + "All towns,22,28.75\n", "All towns.* a row of totals"),
    "total and note": (HEAD + BODY + "Итого,22,28.75\nNote: rounded\n", "a row of totals"),
}


@pytest.mark.parametrize("form", ["csv", "xlsx"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_table_is_found(layout, form):
    text, warning = LAYOUTS[layout]
    path = written(text)
    if form == "xlsx":
        path, rows = "table.xlsx", [[*row, "", "", ""][:3] for row in csv.reader(io.StringIO(text))]
        pd.DataFrame(rows).to_excel(path, index=False, header=False)
    table, said = told(bs.read_table, path)
    assert lists(table) == CLEAN
    assert re.search(warning, said)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a,y,\nx,1,p\nz,2,q\n", {"a": ["x", "z"], "y": [1, 2], "column_3": ["p", "q"]}),
        ('"a" "y"\n"1" "x" 5\n"2" "z" 6\n', {"column_1": [1, 2], "a": ["x", "z"], "y": [5, 6]}),
        ("a,2019,2020\nx,1,2\nz,3,4\n", {"a": ["x", "z"], "2019": [1, 3], "2020": [2, 4]}),
        ("a,y,note\nx,1,late\nz,2\n", {"a": ["x", "z"], "y": [1, 2], "note": ["late", None]}),
        ("y,a\n1,x\n2,z\n,Isle of Man\n", {"y": [1, 2, None], "a": ["x", "z", "Isle of Man"]}),
        ("a,y\nx,1\nz,2\nIsle of Man,\n", {"a": ["x", "z", "Isle of Man"], "y": [1, 2, None]}),
        ('"a","y"\n"NA",1\nNA,2\n"x",NA\n', {"a": ["NA", None, "x"], "y": [1, 2, None]}),
        ("\ufeffa,y\nx,1\n\ufeffx,2\n", {"a": ["x", "x"], "y": [1, 2]}),
        ("sep=;\na;y\nx,z;1\n", {"a": ["x,z"], "y": [1]}),
    ],
)
def test_odd_tables_lose_no_unit(text, expected):
    assert lists(bs.read_table(written(text))) == expected


def test_the_header_can_be_given():
    path = written("a,b\nx,y\n1,2\n")
    assert lists(bs.read_table(path, header=2)) == {"x": [1], "y": [2]}


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["12,34,567.5", "8"], [1234567.5, 8]),
        (["1\u202f234,5", "−8"], [1234.5, -8]),
        (["CHF 1'234.50", "CHF 8.00"], [1234.5, 8]),
        (["5%", "12.5%"], [0.05, 0.125]),
        (["2.50", "3.10", "1.10"], [2.5, 3.1, 1.1]),
        (["1.5", "2.10", "3.2"], [1.5, 2.1, 3.2]),
        (["3.1", "3.9", "3.10"], ["3.1", "3.9", "3.10"]),
        (["EUR27", "EUR28"], ["EUR27", "EUR28"]),
        (["$1", "€2"], ["$1", "€2"]),
    ],
)
def test_numbers_and_codes(cells, values):
    text = "a;y\n" + "".join(f"x;{cell}\n" for cell in cells)
    assert bs.read_table(written(text)).y.tolist() == values


def test_a_point_in_a_code_is_no_decimal_mark():
    path = written("area;staff;pay\n1.1;2.500;3,5\n1.10;1.200;4,25\n")
    assert bs.read_table(path).staff.tolist() == [2500, 1200]
    with pytest.raises(bs.InputError, match="decimal="):
        bs.Survey(written("area;staff\n1.1;2.500\n1.2;1.200\n"), domain="area")


def test_codes_that_could_be_prices():
    path = written("a,y\n2.5,1\n2.50,2\n")
    table, said = told(bs.read_table, path)
    assert table.a.tolist() == [2.5, 2.5]
    assert "text=['a']" in said
    assert bs.read_table(path, text="a").a.tolist() == ["2.5", "2.50"]
    assert list(bs.Survey(path, domain="a").domains) == ["2.5", "2.50"]


@pytest.mark.parametrize(
    ("encoding", "towns"),
    [
        ("cp1252", "Köln Besançon Cádiz"),
        ("cp1252", "Þingeyri Ísafjörður Suðurland"),
        ("cp1250", "Łódź Kraków Gdańsk"),
        ("cp1251", "Москва Казань Самара"),
        ("cp1253", "Αθήνα Πάτρα Λάρισα"),
        ("cp1254", "İzmir Muğla Şanlıurfa"),
        ("cp1256", "القاهرة الجيزة أسوان"),
        ("gbk", "北京 上海 广州"),
    ],
)
def test_a_code_page_is_guessed_and_announced(encoding, towns):
    text = "town,y\n" + "".join(f"{town},1\n" for town in towns.split())
    path = written(text, encoding=encoding)
    table, said = told(bs.read_table, path)
    assert table.town.tolist() == towns.split()
    assert "encoding was guessed" in said
    given, said = told(bs.read_table, path, encoding=encoding)
    assert (given.town.tolist(), said) == (towns.split(), "")


def test_two_encodings_in_one_file_are_refused():
    path = written("town,y\nKöln,1\n")
    with open(path, "ab") as file:
        file.write("Cádiz,2\n".encode("cp1252"))
    with pytest.raises(bs.InputError, match="mixes UTF-8"):
        bs.read_table(path)


@pytest.mark.parametrize(
    "text",
    [
        HEAD + "Everywhere,22,28.75\n" + BODY,
        HEAD + BODY + ",22,28.75\n",
        HEAD + BODY + "Total,99,99\n",
        HEAD + BODY + "Average,5.5,7.1875\n",
    ],
)
def test_a_doubtful_total_is_kept_and_pointed_out(text):
    table, said = told(bs.read_table, written(text))
    assert len(table) == 5
    assert "row of totals" in said


def test_a_total_among_domains_in_memory_is_pointed_out():
    units = make_units()
    means = units.groupby("area", as_index=False).agg(N=("id", "size"), x=("x", "mean"))
    means.loc[len(means)] = [99, len(units), units.x.mean()]
    register = bs.Population.from_means(means, size="N")
    survey = bs.Survey(units[units.sampled], register, domain="area")
    assert "domain '99' is the sum of all the others" in survey.warnings[0]


@pytest.mark.parametrize("form", ["csv", "xlsx"])
def test_section_numbers_stay_apart_as_domains(form):
    """The sample lacks 4.1, so only the population shows that its 4.10 is a code."""
    units = make_units(size=15).assign(area=lambda table: "4." + table.area.astype(str))
    sample = units[units.sampled & (units.area != "4.1")]
    files = saved(sample, f"sample.{form}"), saved(units, f"register.{form}")
    found, expected = (
        column(bs.eblup(bs.Survey(*tables, domain="area"), "y ~ x"))
        for tables in (files, (sample, units))
    )
    pd.testing.assert_series_equal(found, expected)


def test_an_area_level_table_is_read_as_a_sample_is():
    rng = np.random.default_rng(1)
    areas = pd.DataFrame({"area": [f"7.{k}0" for k in range(1, 10)], "y": rng.normal(size=9)})
    text = "Direct estimates\n\n" + areas.assign(se=0.5).to_csv(index=False)
    result = bs.fay_herriot(written(text), "y ~ 1", domain="area", se="se")
    assert result.table().domain.tolist() == areas.area.tolist()
    assert "above the header" in result.warnings[0]


@pytest.mark.parametrize("where", ["sample", "population", "both"])
@pytest.mark.parametrize("name", ["x", "persons"])
def test_a_stray_cell_is_shown(where, name):
    units = make_units()
    dirty = units.astype({name: object})
    dirty.loc[units.index[units.sampled][40], name] = "ask Jo"
    sample = saved((units if where == "population" else dirty)[units.sampled], "sample.csv")
    register = saved(units if where == "sample" else dirty, "register.csv")
    with pytest.raises(bs.InputError, match=f"'{name}'.* 1 row .*'ask Jo'"):
        bs.eblup(bs.Survey(sample, register, domain="area"), f"y ~ {name}")


@pytest.mark.parametrize("spelling", ["({})", "{}-", "–{}"])
def test_odd_negatives_are_no_categories_however_many(spelling):
    units = make_units()
    units["change"] = [spelling.format(k) if k < 4 else "1" for k in units.persons]
    table, said = told(bs.read_table, saved(units, "units.csv"))
    assert "'change' holds numbers, but also text" in said
    with pytest.raises(bs.InputError, match=r"'change'.* holds numbers, but text"):
        bs.eblup(bs.Survey(table[table.sampled], table, domain="area"), "y ~ change")
