"""Past a stated limit the refusal comes before the work, and no input breaks a parser."""

import gzip
import zipfile
from pathlib import Path

import formulaic
import fuzz
import openpyxl
import pandas as pd
import pytest
from support import make_survey
from writers import PACKINGS, saved, written

import bayes_sae as bs
from bayes_sae.files import limits, sheets


@pytest.mark.parametrize("packing", sorted(set(PACKINGS) - {"none"}))
def test_unpacked_size(packing, monkeypatch):
    path = Path(written("a,y\n" + f"x,1{' ' * 3000}\n" * 700))
    PACKINGS[packing](path)
    assert bs.read_table(path).shape == (700, 2)
    monkeypatch.setattr(limits, "FREELY_UNPACKED", 10**6)
    with pytest.raises(bs.InputError, match="unpacks past the limit of 1 MB"):
        bs.read_table(path)


def test_layers_of_packing():
    content = b"a,y\nx,1\n"
    for _ in range(4):
        content = gzip.compress(content)
    Path("deep.gz").write_bytes(content)
    with pytest.raises(bs.InputError, match="limit of 3 times"):
        bs.read_table("deep.gz")


def test_columns_of_text():
    names = ",".join(f"v{j}" for j in range(limits.MAX_COLUMNS + 1))
    with pytest.raises(bs.InputError, match="32,768 columns; the limit"):
        bs.read_table(written(f"{names}\n1{',1' * limits.MAX_COLUMNS}\n"))


@pytest.mark.parametrize("form", ["csv", "xlsx", "parquet", "feather", "dta", "sav", "rds"])
@pytest.mark.parametrize(("limit", "value"), [("MAX_COLUMNS", 1), ("MAX_VALUES", 5)])
def test_columns_and_values(form, limit, value, monkeypatch):
    path = saved(pd.DataFrame({"a": [1.0, 2, 4], "y": [4.0, 5, 7]}), f"table.{form}")
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(bs.InputError, match=f"the limit is {value}"):
        bs.read_table(path)


def test_length_of_a_line():
    with pytest.raises(bs.InputError, match="line longer than the limit"):
        bs.read_table(written("a,y\n" + "x" * (limits.MAX_LINE_BYTES + 10**6)))


def test_a_line_of_separators_widens_nothing():
    assert bs.read_table(written("a,y\n" + "x,1\n" * 300 + "," * 10**5)).shape == (300, 2)


def test_a_far_cell_in_excel(monkeypatch):
    book = openpyxl.Workbook()
    for row in (["a", "y"], ["x", 1]):
        book.active.append(row)
    book.active["XFD90000"].number_format = "0.00"
    book.save("formatted.xlsx")
    assert bs.read_table("formatted.xlsx").shape == (1, 2)
    book.active["AAA90000"] = "stray"
    book.save("stray.xlsx")
    monkeypatch.delattr(sheets, "CalamineWorkbook")
    with pytest.raises(bs.InputError, match=r"AAA90000.*limit"):
        bs.read_table("stray.xlsx")


def test_a_repeated_cell_in_opendocument(monkeypatch):
    path = saved(pd.DataFrame({"a": ["x"], "y": [1]}), "plain.ods")
    with zipfile.ZipFile(path) as plain, zipfile.ZipFile("huge.ods", "w") as huge:
        repeated = b'<table:table-row table:number-rows-repeated="9000000">'
        for name in plain.namelist():
            huge.writestr(name, plain.read(name).replace(b"<table:table-row>", repeated))
    monkeypatch.delattr(sheets, "CalamineWorkbook")
    with pytest.raises(bs.InputError, match=r"row 9,000,000.*limit"):
        bs.read_table("huge.ods")


@pytest.mark.parametrize(
    "right",
    [
        " * ".join(f"v{j}" for j in range(30)),
        f"({' + '.join(f'v{j}' for j in range(40))}) ** 5",
        "(" * 3000 + "x" + ")" * 3000 + " + x" * 4000,
    ],
    ids=["product", "power", "length"],
)
def test_a_formula_is_measured_before_it_is_expanded(right, monkeypatch):
    monkeypatch.delattr(formulaic, "Formula")
    with pytest.raises(bs.InputError, match="the limit is"):
        bs.eblup(make_survey(), f"y ~ {right}")


@pytest.mark.parametrize("right", ["poly(x, 10000000)", "bs(x, df=200):poly(w, 200)"])
def test_a_basis_counts_as_its_columns(right):
    with pytest.raises(bs.InputError, match="the limit is 300"):
        bs.eblup(make_survey(), f"y ~ {right}")


@pytest.mark.parametrize(("target", "count"), [("files", 250), ("formulas", 150)])
def test_a_slice_of_the_fuzzer(target, count):
    accepted = sum(fuzz.run(target, seed, ".") for seed in range(count))
    assert 0.05 * count < accepted < 0.95 * count
