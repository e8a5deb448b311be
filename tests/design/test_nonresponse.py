"""Reweighting against R's survey and repeated sampling; non-respondents against closed forms."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from support import (
    FIXTURES,
    QUICK,
    assert_predicts_the_same_when_loaded,
    column,
    make_survey,
    make_units,
)

import bayes_sae as bs

ROWS = pd.read_csv(FIXTURES / "nonresponse.csv")
R = json.loads((FIXTURES / "nonresponse.json").read_text())


def expanded(rows, **design):
    survey = bs.Survey(rows, **{"domain": "half", "weight": "w", "nonresponse": "class"} | design)
    result = bs.direct(survey, "y", method="horvitz_thompson", indicators="total")
    return result.table()[["estimate", "se"]].to_numpy().ravel()


def test_a_clustered_sample_is_reweighted_as_in_r():
    found = expanded(ROWS.assign(w=1e4 * ROWS.w), strata="stratum", cluster="cluster") / 1e4
    np.testing.assert_allclose(found[::2], R["clustered"][::2], rtol=1e-10)
    # R's delta method leaves out the degree of freedom of each class's mean.
    np.testing.assert_allclose(found[1::2], R["clustered"][1::2], rtol=2e-3)


def test_response_is_a_second_phase_as_in_r():
    found = expanded(ROWS.assign(half=1), strata="stratum", nonresponse="stratum")
    np.testing.assert_allclose(found, R["twophase"], rtol=1e-8)


def test_each_replicate_is_reweighted_as_in_r():
    stratum = ROWS.groupby("cluster").stratum.first()
    replicates = {
        f"r{k}": ROWS.w * (ROWS.cluster != k) * np.where(ROWS.stratum == h, 40 / 39, 1)
        for k, h in stratum.items()
    }
    rows = pd.concat([ROWS, pd.DataFrame(replicates)], axis=1)
    found = expanded(rows, replicate_weights=[*replicates], replicate_type="jkn")
    np.testing.assert_allclose(found, R["jackknife"], rtol=1e-8)


def test_row_order_changes_nothing():
    design = {"strata": "stratum", "cluster": "cluster"}
    shuffled = ROWS.sample(frac=1, random_state=1)
    np.testing.assert_allclose(expanded(shuffled, **design), expanded(ROWS, **design))


@pytest.mark.parametrize("fraction", [0.2, 1])
@pytest.mark.parametrize("estimator", ["direct", "greg"])
def test_errors_hold_in_repeated_samples_and_in_a_census(fraction, estimator):
    units, rng = make_units(domains=6, size=300), np.random.default_rng(1)
    units, errors = units.assign(large=units.x > 3), []
    for _ in range(40):
        rows = units.groupby("area").sample(frac=fraction, random_state=rng)
        rows["y"] = rows.y.mask(rng.random(len(rows)) < np.where(rows.large, 0.5, 0.1))
        survey = bs.Survey(rows, units, domain="area", unit="id", nonresponse="large")
        result = getattr(bs, estimator)(survey, "y" if estimator == "direct" else "y ~ x")
        errors.append([column(result) - units.groupby("area").y.sum(), column(result, "se")])
    rmse, se = np.sqrt(np.mean(np.square(errors), axis=(0, 2)))
    assert se == pytest.approx(rmse, rel=0.15)


@pytest.mark.parametrize(("fraction", "same_units"), [(0.1, True), (0.1, False), (1, True)])
@pytest.mark.slow
def test_the_error_of_a_change_holds_in_a_panel(fraction, same_units):
    rng, found = np.random.default_rng(1), []
    units = make_units(domains=2, size=500).assign(year=1, all=1, w=1 / fraction)
    rows = pd.concat([units, units.assign(year=2, y=units.y + rng.normal(0, 3, len(units)))])
    for _ in range(60):
        sample = rows[rows.id.isin(rng.choice(1000, int(1000 * fraction), replace=False))]
        chance = rng.random(1000)[sample.id] if same_units else rng.random(len(sample))
        design = {"unit": "id", "weight": "w", "time": "year", "nonresponse": "group"}
        survey = bs.Survey(
            sample.assign(y=sample.y.mask(chance < 0.4)), rows, domain="all", **design
        )
        found.append(bs.direct(survey, "y", indicators="mean").change(1, 2).table().iloc[0])
    found = pd.DataFrame(found)
    assert np.sqrt((found.se**2).mean()) == pytest.approx(found.estimate.std(), rel=0.3)


def test_the_dead_do_not_stand_for_units_that_are_known_to_be_open():
    units, rng = make_units(domains=20, size=200), np.random.default_rng(2)
    closed, quiet = rng.random((2, len(units))) < 0.3
    true = units.y[~closed].sum()
    units = units.assign(closed=closed, y=units.y.mask(closed | quiet), sampled=units.id % 2 == 0)
    survey = make_survey(units, nonresponse="group", dead="closed")
    with pytest.warns(bs.SAEWarning, match="known to be open"):
        bs.eblup(survey, "y ~ x")
    fit = bs.NestedError("log(y) ~ x", zeros=True, discrepancy=True).fit(survey, draws=100, seed=1)
    for result in bs.direct(survey, "y"), fit.predict(seed=1):
        whole = result.aggregate().table().iloc[0]
        assert abs(whole.estimate - true) < 3 * whole.se < 0.06 * true


def test_several_responses_state_the_rates_of_one_that_has_gaps():
    survey = make_survey(silent(make_units()), nonresponse="group")
    assert "response_rates" in bs.direct(survey, ["x", "y"]).details
    assert "response_rates" in bs.change_ratio(survey, "x", "y").details


def silent(units, share=0.3):
    return units.assign(y=units.y.mask(np.random.default_rng(1).random(len(units)) < share))


@pytest.fixture(scope="module")
def fit():
    survey = make_survey(silent(make_units(sampled=20)), cut=True, nonresponse="group")
    return bs.NestedError("log(y) ~ x").fit(survey, **QUICK)


@pytest.mark.slow
def test_results_and_the_report_state_the_response_rates(fit):
    drawn = silent(make_units(sampled=20)).query("sampled")
    text = f"{drawn.y.count()} of {len(drawn)} sampled units responded"
    survey = make_survey(silent(make_units(sampled=20)), cut=True, nonresponse="group")
    for result in fit.predict(seed=1), bs.eblup(survey, "y ~ x"), bs.direct(survey, "y"):
        assert text in " ".join(result.aggregate().assumptions())
    rates = result.details["response_rates"].set_index("class").responded
    assert rates.to_dict() == drawn.groupby("group").y.count().to_dict()
    fit.report("report.html")
    assert text in Path("report.html").read_text(encoding="utf-8")
    assert_predicts_the_same_when_loaded(fit, survey)


def test_in_a_census_the_prior_moves_the_nonrespondents_alone():
    units = silent(make_units().assign(sampled=True))
    fit = bs.NestedError("log(y) ~ x").fit(make_survey(units, nonresponse="group"), **QUICK)
    same, half = (
        fit.predict("total", nonrespondents=bs.ExcludedPrior(ratio=ratio), seed=1).total_parts
        for ratio in (1, 0.5)
    )
    np.testing.assert_allclose(half, same * np.array([1, 0.5, 1]))


def test_units_that_were_not_asked_depart_as_often_as_their_class_fails_to_respond(fit):
    same, none = (
        fit.predict("total", nonrespondents=bs.ExcludedPrior(ratio=ratio), seed=1)
        .total_parts.sum("domain")
        .mean(["chain", "draw"])
        for ratio in (1, 0)
    )
    units = silent(make_units(sampled=20)).query("inside")
    missed = units.y.isna()[units.sampled]
    weights = (units.groupby("area").x.transform("size") / 20)[units.sampled]
    rate = (missed * weights).groupby(units.group).sum() / weights.groupby(units.group).sum()
    chance = units.group.map(rate).mask(units.sampled, 1.0 * missed)
    left = ~units.sampled | units.y.isna()
    expected = 1 - np.average(chance[left], weights=make_units(sampled=20).y[units.index][left])
    assert none[1] / same[1] == pytest.approx(expected, abs=0.02) and none[2] == same[2]


def test_sensitivity_finds_the_tipping_point(fit):
    ratios = [0.5, 1, 1.5]
    grid = fit.sensitivity("total", nonrespondents={"ratio": ratios}, seed=1)
    listed = [bs.ExcludedPrior(ratio=ratio) for ratio in ratios]
    at = fit.predict("total", nonrespondents=bs.ExcludedPrior(ratio=0.8), seed=1).aggregate()
    for own in grid, fit.sensitivity("total", nonrespondents=listed, seed=1):
        assert own.tipping_point(at.table().estimate[0]) == pytest.approx(0.8)
    vague = bs.ExcludedPrior(ratio=pm.LogNormal.dist(0, 0.5))
    both = fit.sensitivity("total", nonrespondents=vague, ratio=[0.8, 1], seed=1)
    assert len(both.scenarios) == 2 and both.variance_share().prior_share.median() > 0.3


def test_a_known_total_updates_the_prior_of_nonrespondents(fit):
    ends = fit.sensitivity("total", nonrespondents={"ratio": [0, 1]}, seed=1).aggregate()
    none, same = ends.draws["total"].values.reshape(2, -1, 1)
    ratios, target = np.linspace(0.01, 3, 300), np.mean(0.4 * none + 0.6 * same)
    totals = none + ratios * (same - none)
    density = stats.lognorm(0.5).pdf(ratios) * stats.norm(totals.mean(0), totals.std(0)).pdf(target)
    mean = np.average(ratios, weights=density)
    sd = np.sqrt(np.average((ratios - mean) ** 2, weights=density))
    vague = bs.ExcludedPrior(ratio=pm.LogNormal.dist(0, 0.5))
    result = fit.predict("total", nonrespondents=vague, seed=1).benchmark(target)
    found = result.excluded_prior().set_index(["parameter", "stage"])
    found = found.loc["nonrespondents_ratio", "posterior"]
    assert found["mean"] == pytest.approx(mean, abs=0.3 * sd)
    assert found["sd"] == pytest.approx(sd, rel=0.2)


def test_what_cannot_be_served_is_refused(fit):
    units = make_units()
    with pytest.raises(bs.InputError, match=r"No unit responded in 1 class of 'group' \('a'\)"):
        rows = units.assign(y=units.y.mask(units.group == "a"))
        bs.direct(make_survey(rows, nonresponse="group"), "y")
    with pytest.raises(bs.InputError, match="in neither table"):
        rest = bs.Population(units, covers="nonsampled")
        bs.Survey(units, rest, domain="area", nonresponse="group")
    with pytest.raises(bs.InputError, match=r"Survey\(nonresponse=\)"):
        plain = bs.NestedError("y ~ x").fit(make_survey(), **QUICK)
        plain.predict(nonrespondents=bs.ExcludedPrior())
