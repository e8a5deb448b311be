"""Stata and SPSS files give the estimates of the tables of names that they encode."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import column, make_units
from writers import told

import bayes_sae as bs

UNITS = make_units()[["id", "area", "x", "y", "sampled"]].assign(
    area=lambda table: table.area.map(lambda code: f"Area {code:02}"),
    trade=lambda table: np.array(["farm", "mill", "shop"])[table.id % 3],
)
SAMPLE = UNITS[UNITS.sampled & (UNITS.area != "Area 01")]


@pytest.fixture(params=["dta", "sav"])
def encode(request):
    """Save a table, with each text column numbered on its own as Stata's encode does."""

    def save(table, stem, **labels):
        for name in {"area", "trade"} & set(table) - set(labels):
            codes, levels = pd.factorize(table[name], sort=True)
            table, labels[name] = table.assign(**{name: codes + 1}), dict(enumerate(levels, 1))
        path = f"{stem}.{request.param}"
        getattr(pyreadstat, f"write_{request.param}")(table, path, variable_value_labels=labels)
        return path

    return save


def eblup(sample, register, formula="y ~ x"):
    return bs.eblup(bs.Survey(sample, register, domain="area"), formula)


def assert_same(found, expected):
    assert column(found).to_dict() == pytest.approx(column(expected).to_dict(), rel=1e-6)


@pytest.mark.parametrize("load", [str, bs.read_table], ids=["paths", "frames"])
def test_files_numbered_differently_are_joined_by_label(encode, load):
    result = eblup(load(encode(SAMPLE, "sample")), load(encode(UNITS, "register")))
    assert_same(result, eblup(SAMPLE, UNITS))
    assert "joined by label" in result.warnings[0]


def test_a_labelled_file_joins_a_table_of_names(encode):
    assert_same(eblup(encode(SAMPLE, "sample"), UNITS), eblup(SAMPLE, UNITS))
    assert_same(eblup(SAMPLE, encode(UNITS, "register")), eblup(SAMPLE, UNITS))


def test_a_labelled_file_joins_a_register_of_its_codes(encode):
    sample, units = (t.assign(area=t.area.str[-2:].astype(int)) for t in (SAMPLE, UNITS))
    path = encode(sample, "sample", area={code: f"Area {code}" for code in range(1, 13)})
    assert_same(eblup(path, units), eblup(sample, units))


def test_categories_numbered_differently_are_joined_by_label(encode):
    codes = SAMPLE.assign(trade=SAMPLE.trade.map({"shop": 1, "farm": 2, "mill": 3}))
    sample = encode(codes, "sample", trade={1: "shop", 2: "farm", 3: "mill"})
    found = eblup(sample, encode(UNITS, "register"), "y ~ x + trade")
    assert_same(found, eblup(SAMPLE, UNITS, "y ~ x + trade"))


def test_labels_that_cannot_join_are_refused(encode):
    codes = UNITS.assign(area=UNITS.area.str[-2:].astype(int))
    register = encode(codes, "register", area={k: f"Area {min(k, 11):02}" for k in range(1, 13)})
    with pytest.raises(bs.InputError, match="stand for several codes"):
        eblup(encode(SAMPLE, "sample"), register)


def test_area_level_covariates_are_joined_by_label(encode):
    def fit(sample, covariates):
        direct = bs.direct(bs.Survey(sample, domain="area"), "y", indicators="mean")
        return bs.fay_herriot(direct, "y ~ x", covariates=covariates, domain="area")

    means = UNITS.groupby("area", as_index=False).x.mean()
    sample, covariates = encode(SAMPLE, "sample"), encode(means, "means")
    for tables in ((sample, covariates), (sample, means), (SAMPLE, covariates)):
        assert_same(fit(*tables), fit(SAMPLE, means))


def test_a_labelled_covariate_is_pointed_out_unless_declared(encode):
    files = encode(SAMPLE, "sample"), encode(UNITS, "register")
    assert "write C(trade)" in " ".join(eblup(*files, "y ~ trade").warnings)
    found, said = told(eblup, *files, "y ~ C(trade)")
    assert "C(trade)" not in said
    assert_same(found, eblup(SAMPLE, UNITS, "y ~ trade"))


@pytest.mark.parametrize("name", ["y", "x"])
def test_a_code_for_no_answer_is_pointed_out(encode, name):
    sample = SAMPLE.copy()
    sample.loc[sample.index[3], name] = 999
    result = eblup(encode(sample, "sample", **{name: {999: "Don't know"}}), UNITS)
    assert "999 = Don't know" in " ".join(result.warnings)


def test_what_spss_declares_missing_is_missing():
    pyreadstat.write_sav(pd.DataFrame({"y": [1.0, -9.0]}), "t.sav", missing_ranges={"y": [-9.0]})
    assert bs.read_table("t.sav").y.isna().tolist() == [False, True]
