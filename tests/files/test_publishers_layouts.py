"""Tables as statistical offices publish them: as text, streamed in small blocks, and as sheets."""

import openpyxl
import pandas as pd
import pytest
from writers import lists, told, written

import bayes_sae as bs
from bayes_sae.data.sample import population
from bayes_sae.files import delimited

UNITS = [[f"T{k:02}", 100 + 7 * k, k + 0.5, 300 - k, k + 0.25] for k in range(40)]
LINES = [";".join(map(str, unit)) for unit in UNITS]
VALUES = [list(column) for column in zip(*UNITS, strict=True)]
HEAD = "town;jobs;pay;homes;rent"


def as_stored(cell):
    try:
        return float(cell)
    except ValueError:
        return cell or None


@pytest.fixture(params=["text", "streamed", "sheet"])
def read(request, monkeypatch):
    """A function from lines to the table's columns and its warnings."""

    def streamed(path):
        register = bs.Population(path)
        return pd.concat(register.frames(register.columns))

    def from_lines(lines):
        path = written("\n".join(lines) + "\n")
        if request.param == "sheet":
            book = openpyxl.Workbook()
            for line in lines:
                book.active.append([as_stored(cell) for cell in line.split(";")])
            book.save(path := "table.xlsx")
        table, said = told(streamed if request.param == "streamed" else bs.read_table, path)
        return lists(table), said

    if request.param == "streamed":
        monkeypatch.setattr(population, "STREAM_ABOVE", 5)
        monkeypatch.setattr(population, "BATCH_ROWS", 15)
        monkeypatch.setattr(delimited, "TAIL_BYTES", 100)
    return from_lines


BY_SEX = ["town", "Men n", "Men se", "Women n", "Women se"]
HEADINGS = {
    "merged groups": (["Pay by town", ";Men;;Women;", "town;n;se;n;se"], BY_SEX),
    "merged downwards": (["town;Men;;Women;", ";n;se;n;se"], BY_SEX),
    "groups in every cell": (["town;Men;Men;Women;Women", ";n;se;n;se"], BY_SEX),
    "both rows full": (["town;Men;Men;Women;Women", "town;n;se;n;se"], BY_SEX),
    "pandas, as text": ([";Men;Men;Women;Women", ";n;se;n;se", "town;;;;"], BY_SEX),
    "pandas, as a sheet": ([";Men;;Women;", ";n;se;n;se", "town;;;;"], BY_SEX),
    "some names repeat": (
        ["Place;Men;;Women;", "town;males;se;females;se"],
        ["town", "males", "Men se", "females", "Women se"],
    ),
    "years under groups": (
        ["town;Men;Men;Women;Women", ";2030;2031;2030;2031"],
        ["town", "Men 2030", "Men 2031", "Women 2030", "Women 2031"],
    ),
    "years over names": (
        [";2030;;2031;", "town;n;se;n;se"],
        ["town", "2030 n", "2030 se", "2031 n", "2031 se"],
    ),
    "wrapped": (
        ["Work", "", ";Local;;Empty;", "Town;jobs;;homes;Mean", "code;count;pay;count;rent"],
        ["Town code", "Local jobs count", "pay", "Empty homes count", "Mean rent"],
    ),
    "no groups": (["town;men;se;women;se"], ["town", "men", "se_1", "women", "se_2"]),
}


@pytest.mark.parametrize("layout", HEADINGS)
def test_headings_give_distinct_names(layout, read):
    headings, names = HEADINGS[layout]
    table, said = read([*headings, *LINES])
    assert list(table.items()) == list(zip(names, VALUES, strict=True))
    assert "had to be named" in said


DESCRIPTIONS = "Name of the town;Jobs in 2031;Mean pay;Homes, all kinds;Mean rent"
NOTES = ["---", "Table: work", "Made on May 3, 2031, at noon, by hand", "---", "Year:;2031"]
AROUND = {
    "descriptions": ([HEAD, DESCRIPTIONS, *LINES], "Name of the town"),
    "descriptions and units": ([HEAD, DESCRIPTIONS, ";n;euros;n;euros", *LINES], "1 more line"),
    "notes after a rule": ([HEAD, *LINES, *NOTES], "4 more lines under the table"),
    "long notes": ([HEAD, *LINES, "______", *["a, b, c"] * 70], "70 more lines under"),
    "rules": (["=====", HEAD, "---;---;---;---;---", *LINES, "====="], "'---'"),
    "a rule within": ([HEAD, *LINES[:3], ";---;;---;", *LINES[3:]], "line 5"),
    "a ruled total": ([HEAD, *LINES, "---", "Total;9460;;;", *NOTES], "a row of totals"),
    "joined files": ([HEAD, *LINES[:5], HEAD, *LINES[5:]], "line 7 ('town'"),
    "pages": (
        [";Work;;Housing;", HEAD, *LINES[:3], ";Work;;Housing;", HEAD, *LINES[3:]],
        "1 more line as a repeat",
    ),
}


@pytest.mark.parametrize("layout", AROUND)
def test_what_is_no_unit_is_skipped(layout, read):
    lines, warning = AROUND[layout]
    table, said = read(lines)
    assert table == dict(zip(HEAD.split(";"), VALUES, strict=True))
    assert warning in said


@pytest.mark.parametrize(
    "first",
    [
        "Ayr;withheld;not known;withheld;not known",
        "Ayr;x;x;x;x",
        "Ayr;<5;<1;<5;<1",
        "Ayr;4;?;a;b",
        "T99;see the note;late;ask the office;late",
    ],
)
def test_a_first_unit_without_numbers_is_no_description(first, read):
    assert read([HEAD, first, *LINES])[0]["town"] == [first[:3], *VALUES[0]]


def test_two_short_words_are_no_description():
    table = told(bs.read_table, written("a,x,y\nAyr,late,soon\nBude,1,2\nCork,3,4\nDeal,5,6\n"))[0]
    assert table.a.tolist() == ["Ayr", "Bude", "Cork", "Deal"]


def test_two_tables_under_their_own_titles_are_not_joined(read):
    with pytest.raises(bs.InputError, match=r"another title.*Women"):
        read(["Men;;;;", HEAD, *LINES[:38], "Women;;;;", HEAD, *LINES[38:]])


def test_signs_for_no_value_and_flags(read):
    cells = {":": None, ": c": None, "..": None, "(X)": None, "[c]": None, "Suppressed": None}
    cells |= {"13.2 e": 13.2, "-4 bp": -4, "1,200.5 (p)": 1200.5, "8.5*": 8.5, "7[r]": 7}
    rates = {str(k + 0.5): k + 0.5 for k in range(30)}
    column = [*list(rates)[:15], *cells, *list(rates)[15:]]
    table, said = read(["geo;2030;2031 p", *(f"G{k};{c};:" for k, c in enumerate(column))])
    assert table["2030"] == [(cells | rates)[cell] for cell in column]
    assert set(table["2031 p"]) == {None}
    assert "read 47 cells of '2030', '2031 p'" in said
    assert "read 5 cells of '2030' ('13.2 e'" in said


@pytest.mark.parametrize(
    "cells",
    [
        ["1", "2A", "2B"],
        ["5 bn", "7", "3"],
        ["5 m", "7", "3"],
        ["1 a", "1 b", "2"],
        ["01", "01 b", "02"],
    ],
)
def test_codes_and_multiples_are_not_flags(cells):
    text = "town;n;code\n" + "".join(f"T{k};{k};{cell}\n" for k, cell in enumerate(cells))
    assert told(bs.read_table, written(text))[0].code.tolist() == cells


def test_flags_stay_in_domains_and_where_text_is_asked_for():
    path = written("ward,y\n12,1\n12 b,2\n14,3\n")
    assert list(bs.Survey(path, domain="ward").domains) == ["12", "14", "12 b"]
    table, said = told(bs.read_table, path, text="ward")
    assert (table.ward.tolist(), said) == (["12", "12 b", "14"], "")
