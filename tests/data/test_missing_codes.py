"""Numbers that are a publisher's code for no value."""

import numpy as np
import pandas as pd
import pytest
from support import make_survey, make_units

import bayes_sae as bs
from bayes_sae.data.sample import population

RNG = np.random.default_rng(1)

INCOME, AGE = RNG.lognormal(10, 0.8, 500).round(), RNG.integers(16, 95, 500)

SCALE, UNITS = RNG.integers(1, 6, 500), make_units()


def said(result):
    return [text for text in result.warnings if "code for no value" in text]


def of_response(values):
    survey = bs.Survey(pd.DataFrame({"area": 1, "y": values}), domain="area")
    return said(bs.direct(survey, "y", indicators="mean"))


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (INCOME, [999_999_999]),
        (INCOME, [9_999_998] * 3 + [9_999_999] * 90),
        (INCOME, [99_999] * 30),
        (INCOME, [9_999_999.99] * 4),
        (INCOME, [-2] * 5 + [-1] * 9),
        (INCOME - 30_000, [-666_666_666] * 2),
        (AGE, [888] * 2 + [999] * 3),
        (AGE, [-99]),
        (SCALE, [98] * 4 + [99] * 2),
        (SCALE, [-9] * 6),
        (SCALE % 2, [99] * 6),
        (RNG.normal(0, 9, 500), [-999] * 2),
    ],
)
def test_a_code_in_the_response_is_named_with_its_count(values, codes):
    (text,) = of_response(np.r_[values, codes])
    assert "'y'" in text
    assert all(f"{code} in {codes.count(code)} row" in text for code in codes)


@pytest.mark.parametrize(
    "values",
    [
        RNG.choice([49, 99, 199, 299, 999], 500),
        RNG.choice([4.99, 9.99, 19.99, 99.99], 500),
        np.r_[RNG.integers(100, 900, 500), [999] * 40],
        np.r_[AGE, 99, 99],
        SCALE - 3,
        RNG.poisson(3, 500) - 1,
        RNG.normal(20, 10, 500).round(),
        np.r_[RNG.poisson(2, 500), 33],
    ],
)
def test_honest_numbers_raise_no_alarm(values):
    assert not of_response(values)


def test_the_remedy_for_a_code_works():
    coded = UNITS.assign(x=UNITS.x.mask(UNITS.id % 7 == 0, -99))
    sample = coded[coded.sampled]
    assert len(said(bs.eblup(bs.Survey(sample, UNITS, domain="area"), "y ~ x"))) == 1
    cleaned = bs.Survey(sample.replace(-99, np.nan), UNITS, domain="area", missing="drop")
    assert not said(bs.eblup(cleaned, "y ~ x"))


@pytest.mark.parametrize(("name", "code"), [("x", -666_666_666), ("y", -999), ("se", 9999)])
def test_a_code_in_a_table_of_areas(name, code):
    table = UNITS.groupby("area", as_index=False)[["x", "y"]].mean().eval("se = y / 10")
    assert not said(bs.fay_herriot(table, "y ~ x", domain="area", se="se"))
    table.loc[:1, name] = code
    (text,) = said(bs.fay_herriot(table, "y ~ x", domain="area", se="se"))
    assert f"{name!r} of the table holds {code} in 2 rows" in text


@pytest.mark.parametrize("form", ["frame", "streamed", "dask"])
def test_a_code_in_the_population_is_counted_over_all_its_parts(form, monkeypatch):
    table = UNITS.assign(x=UNITS.x.mask((UNITS.id % 240 == 59), 9999))
    if form == "streamed":
        monkeypatch.setattr(population, "STREAM_ABOVE", 100)
        monkeypatch.setattr(population, "BATCH_ROWS", 200)
        table.to_parquet(table := "units.parquet")
    elif form == "dask":
        table = pytest.importorskip("dask.dataframe").from_pandas(table, npartitions=4)
    (text,) = said(bs.eblup(bs.Survey(UNITS[UNITS.sampled], table, domain="area"), "y ~ log(x)"))
    assert "'x' of the population holds 9999 in 3 rows" in text


def test_a_code_that_names_a_group_is_no_number():
    survey = make_survey(UNITS.assign(region=np.array([1, 2, 3, 99])[UNITS.area % 4]))
    assert not said(bs.direct(survey, "y", by="region"))
    assert not said(bs.eblup(survey, "y ~ C(region)"))
