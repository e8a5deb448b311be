"""Residuals, failed checks that travel, and what reports, workbooks and plots show."""

import pickle
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pymc as pm
import pytest
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose
from support import QUICK, column, flat, make_survey, make_units

import bayes_sae as bs

UNITS = make_units(domains=30, sampled=15)
SURVEY = make_survey(UNITS)
SKEWED = make_survey(UNITS.eval("y = y ** 3"))


@pytest.fixture(scope="module")
def fit():
    return bs.NestedError("log(y) ~ x").fit(SURVEY, **QUICK)


def first_page(path="report.html"):
    page = Path(path).read_text(encoding="utf-8")
    return re.sub("<img.*?>", "", page[page.index("<header>") : page.index("</header>")])


def test_residuals_are_the_values_less_the_posterior_mean(fit):
    table, rows = fit.residuals(), SURVEY.sample
    mean = flat(fit, "beta") @ [rows.x**0, rows.x] + flat(fit, "domain_effect")[:, rows.area - 1]
    assert table.index.equals(rows.index) and table.domain.tolist() == rows.area.tolist()
    assert_allclose(table[["fitted", "residual"]].T, [mean.mean(0), np.log(rows.y) - mean.mean(0)])
    assert_allclose(table.standardised, table.residual / flat(fit, "sigma_unit").mean(), rtol=0.01)
    frequentist = bs.ebp(SURVEY, "log(y) ~ x", mse=None)
    assert_allclose(frequentist.residuals().fitted, table.fitted, atol=0.02)
    assert frequentist.check().passed


@pytest.mark.parametrize("clusters", [False, True])
def test_standardised_residuals_have_unit_variance_in_tiny_domains(clusters):
    units = make_units(domains=600, size=12, sampled=4).assign(y=lambda t: np.log(t.y), v=1.0)
    units["village"] = units.area * 10 + units.groupby("area").sampled.cumsum() // 2
    units["y"] += np.random.default_rng(1).normal(0, 0.3 * clusters, 7000)[units.village]
    survey = make_survey(units, cluster="village")
    table = bs.eblup(survey, "y ~ x", mse=None, clusters=clusters).residuals()
    assert table.standardised.var() == pytest.approx(1, abs=0.02)


def test_the_shares_of_variance_are_the_population_s(fit):
    explained, between, within = 0.09 * SURVEY.sample.x.var(), 0.04, 0.09
    for result in (fit.predict(draws=2), bs.ebp(SURVEY, "log(y) ~ x", mse=None)):
        measures = result.diagnosis.measures
        assert measures["r_squared"] == pytest.approx(explained / (explained + 0.13), abs=0.08)
        assert measures["between_domains"] == pytest.approx(between / (between + within), abs=0.15)
        assert_allclose(result.diagnosis.coefficients.se, fit.summary().sd[:2], rtol=0.15)


@pytest.mark.parametrize("bayesian", [False, True])
def test_a_failed_check_travels(bayesian):
    result = bs.eblup(SKEWED, "y ~ x")
    if bayesian:
        result = bs.NestedError("y ~ x").fit(SKEWED, **QUICK).predict(seed=1)
    result.save("result.nc")
    derived = [result.aggregate(), result.select("mean"), result.benchmark(2e7)]
    for own in (
        result,
        *derived,
        bs.Estimates.load("result.nc"),
        pickle.loads(pickle.dumps(result)),
    ):
        assert repr(own).count("Failed check, residual shape") == 1
    both = bs.compare(bs.direct(SKEWED, "y"), result)
    assert "Failed check, residual shape" in both._repr_html_()
    both.to_excel("table.xlsx")
    sheet = pd.read_excel("table.xlsx")
    assert sheet["failed checks"].notna().tolist() == [False] * 60 + [True] * 60
    bs.Estimates.load("result.nc").report("report.html")
    assert "Residual shape: The residuals are not normal" in first_page()


def test_a_later_check_reaches_earlier_results_and_the_saved_fit():
    tight = {"sigma_unit": pm.LogNormal.dist(-1, 0.03)}
    fit = bs.NestedError("log(y) ~ x", priors=tight).fit(SURVEY, draws=60, chains=2, seed=1)
    result = fit.predict(seed=1)
    assert list(result.failed_checks) == ["convergence"]
    fit.check(), fit.save("fit.nc")
    for own in (result, bs.Fit.load("fit.nc", SURVEY).predict()):
        assert "priors" in own.failed_checks
        assert repr(own).count("has not converged") == 1


@pytest.mark.slow
def test_a_report_finds_a_covariate_that_means_something_else():
    survey = bs.Survey(SURVEY.sample, UNITS.eval("x = x + 1"), domain="area")
    bs.NestedError("log(y) ~ x").fit(survey, **QUICK).report("report.html")
    assert all(words in first_page() for words in ("Covariates: These differ: x", "biased?"))


@pytest.mark.slow
def test_the_first_page_gives_the_whole_and_a_fair_gain_and_long_tables_fold(fit):
    result = fit.predict(seed=1)
    fit.report("report.html", result, threshold=0.06)
    direct = bs.direct(SURVEY, "y", indicators="mean")
    others = [bs.regression(SURVEY, "y ~ x", method="alt"), bs.greg(SURVEY, "y ~ x")]
    others.append(bs.regression(SURVEY, "y ~ 0 + x", method="alt", variance="x"))
    errors = [column(own, "se", "mean") for own in (result, direct, *others)]
    flattering, *gains = (1 - np.nanmedian(errors[0] / own) for own in errors[1:])
    assert f"{min(gains):.0%}" in re.findall(r"−(\d+%)", first_page())
    assert min(gains) < flattering - 0.1 and "LCAL, y ~ x" in first_page()
    assert f"{(column(result, 'cv') <= 0.06).sum()} of 30" in first_page()
    assert f"{column(result).sum():,.0f}" in first_page()
    assert "<summary>Table of 30 rows" in Path("report.html").read_text(encoding="utf-8")
    bs.fay_herriot(direct, "y ~ 1").report("report.html")
    assert "against direct" in first_page() and "standard error against it" in first_page()


def test_the_gain_of_a_poverty_rate_is_measured_against_its_own_regression(fit):
    fit.report("report.html", fit.predict(bs.poverty_rate(18), seed=1))
    assert "ALT, y ~ x" in first_page()


def test_the_workbook_is_formatted_and_flags_unreliable_rows():
    result = bs.direct(SURVEY, "y", indicators=["total", bs.poverty_rate(18)])
    result.to_excel("table.xlsx", threshold=0.1)
    table, sheet = pd.read_excel("table.xlsx"), openpyxl.load_workbook("table.xlsx").active
    assert table.unreliable.tolist() == (~result.table().cv.between(1e-9, 0.1)).tolist()
    assert [sheet[cell].number_format for cell in ("D2", "D40", "F2")] == [
        "#,##0",
        "#,##0.00",
        "0.0%",
    ]
    assert sheet.freeze_panes == "A2"
    assert [cell.fill.fill_type == "solid" for cell in sheet["A"][1:]] == table.unreliable.tolist()


def test_a_method_keeps_its_colour_and_an_outlier_flattens_nothing(fit):
    own, direct = fit.predict("mean", seed=1), bs.direct(SURVEY, "y", indicators="mean")
    direct.se["mean"][4] *= 1000

    def colour(ax):
        dots = next(c for c in ax.collections if c.get_label().startswith("Bayesian"))
        return to_hex(dots.get_facecolor()[0])

    plots = [
        bs.compare(direct, own).plot(kind=k) for k in ("cv", "intervals", "scatter", "shrinkage")
    ]
    assert len({*map(colour, [*plots, own.plot(), bs.compare(own, direct).plot()])}) == 1
    assert plots[0].get_ylim()[1] < 40
    assert plots[0].texts[0].get_text().startswith("5: ")


def test_a_method_keeps_its_colour_in_a_study():
    methods = {
        "mine": lambda survey: bs.direct(survey, "y"),
        "EBLUP": lambda survey: bs.eblup(survey, "y ~ x"),
    }
    study = bs.run_study(
        UNITS, bs.SimpleRandom(200), methods, domain="area", response="y", replicates=3, seed=1
    )
    colours = [
        methods["EBLUP"](SURVEY).plot().collections[-1].get_facecolor()[0],
        study.plot().patches[-1].get_facecolor(),
        study.plot(kind="bands", methods=["EBLUP"]).lines[0].get_color(),
        study.plot(kind="panels")[1].collections[-1].get_facecolor()[0],
    ]
    assert len({*map(to_hex, colours)}) == 1
