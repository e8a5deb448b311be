"""Against R's sae, hbsae and survey, on the public data sets."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import column, corn_survey, data, income_survey, reference

import bayes_sae as bs
from bayes_sae.cli import main


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_corn_eblup(method):
    corn = reference("corn")
    result = bs.eblup(corn_survey(), corn["formula"], method=method, indicators="mean")
    assert_allclose(column(result), corn[method]["mean"], rtol=1e-5)
    assert_allclose(result.details["coefficients"], corn[method]["beta"], rtol=1e-5)
    for name in ("var_domain", "var_unit"):
        assert_allclose(result.details[name], corn[method][name], rtol=1e-3)


def test_corn_bootstrap():
    corn = reference("corn")
    result = bs.eblup(corn_survey(), corn["formula"], mse="bootstrap", replicates=2000, seed=1)
    assert_allclose(column(result, "se", "mean") ** 2, corn["bootstrap_mse"], rtol=0.15)


def test_corn_posterior():
    corn = reference("corn")
    means = (
        bs.NestedError(corn["formula"], priors="flat")
        .fit(corn_survey(), seed=1)
        .predict("mean", seed=1)
    )
    assert (
        np.abs(column(means) - corn["bayes"]["mean"]) < 0.1 * np.array(corn["bayes"]["sd"])
    ).all()
    assert_allclose(column(means, "se"), corn["bayes"]["sd"], rtol=0.07)
    assert not means.warnings


def test_income_ebp():
    income = reference("income")
    indicators = [
        "mean",
        bs.poverty_rate(income["poverty_line"]),
        bs.poverty_gap(income["poverty_line"]),
    ]
    result = bs.ebp(
        income_survey(),
        income["formula"],
        indicators,
        transform=bs.Log(income["log_shift"]),
        mse=None,
    )
    assert_allclose(result.details["coefficients"], income["beta"], rtol=1e-5)
    for name, tolerance in (
        ("mean", {"rtol": 0.007}),
        ("poverty_rate", {"atol": 0.005}),
        ("poverty_gap", {"atol": 0.002}),
    ):
        assert_allclose(column(result, indicator=name)[income["domain"]], income[name], **tolerance)


def test_income_posterior_never_holds_draws_by_units():
    income = reference("income")
    fit = bs.NestedError(income["formula"], transform=bs.Log(income["log_shift"])).fit(
        income_survey(), seed=1
    )
    rate = bs.poverty_rate(income["poverty_line"])
    assert_allclose(
        column(fit.predict(rate, seed=1))[income["domain"]], income["poverty_rate"], atol=0.01
    )
    tracemalloc.start()
    fit.predict([rate, "gini"], draws=60, seed=1, threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 60 * 713_301 / 2


def test_milk():
    milk = reference("milk")
    result = bs.fay_herriot(data("milk.csv"), milk["formula"], domain="SmallArea", se="SD")
    assert_allclose(result.details["var_domain"], milk["var_domain"], rtol=1e-5)
    assert_allclose(column(result), milk["mean"], rtol=1e-5)
    assert_allclose(column(result, "se") ** 2, milk["mse"], rtol=1e-5)


def test_schools():
    schools = reference("schools")
    survey = bs.Survey(
        data("schools_sample.csv"),
        data("schools.csv"),
        domain="cname",
        unit="snum",
        weight="weight",
        strata="stype",
    )
    results = {
        "horvitz_thompson_total": bs.direct(survey, "api00", method="horvitz_thompson"),
        "hajek_mean": bs.direct(survey, "api00", indicators="mean"),
        "national_calibration_total": bs.greg(survey, "api00 ~ api99", calibrate="national"),
    }
    for name, result in results.items():
        se = np.array(schools[name]["se"], dtype=float)
        if name == "hajek_mean":
            se[column(result, "n")[schools["domain"]] == 1] = np.nan
        assert_allclose(column(result)[schools["domain"]], schools[name]["estimate"], rtol=1e-8)
        assert_allclose(column(result, "se")[schools["domain"]], se, rtol=1e-8)


def test_swiss_cantons_from_the_command_line():
    swiss = data("swiss_municipalities.csv")
    swiss["large"] = swiss.POPTOT.median() <= swiss.POPTOT
    swiss[swiss.large].sample(frac=0.4, random_state=1).to_csv("sample.csv", index=False)
    swiss.drop(columns="H00P01").to_csv("register.csv", index=False)
    options = (
        "--domain CT --unit COM --included large --transform log --seed 1 --no-checks --out out"
    )
    files = ["--sample", "sample.csv", "--population", "register.csv"]
    assert main(["estimate", *files, "--formula", "H00P01 ~ log(POPTOT)", *options.split()]) == 0
    totals = (
        pd.read_csv("out/estimates.csv").query("indicator == 'total'").set_index("domain").estimate
    )
    assert (totals / swiss.groupby("CT").H00P01.sum() - 1).abs().median() < 0.1
