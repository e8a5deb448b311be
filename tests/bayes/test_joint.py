"""Several responses in one population, against the truth, closed forms and the single models."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import expit
from support import (
    QUICK,
    assert_calibrated,
    assert_predicts_the_same_when_loaded,
    assert_same_draws,
    column,
    make_units,
    slow_except,
)

import bayes_sae as bs

N = bs.NestedError


def firms(seed=1, **size):
    units, rng = make_units(seed, **{"domains": 30, "size": 80} | size), np.random.default_rng(5)
    own = rng.normal(0, 0.1, units.area.max() + 1)[units.area] + 0.1 * (units.group == "b")
    costs = units.y**0.9 * np.exp(own + rng.normal(0, 0.1, len(units)))
    exports = rng.random(len(units)) < expit(3 * (np.log(units.y) - 3))
    return units.assign(
        costs=costs,
        exports=np.where(exports, "yes", "no"),
        trips=rng.poisson(0.1 * units.y * (1 + exports)),
        size=pd.cut(units.y, [0, 15, 25, np.inf], labels=["s", "m", "l"]).astype(str),
    )


UNITS = firms()
RESPONSES = ["y", "costs", "exports", "trips", "size"]
TOTALS = UNITS.assign(profit=UNITS.y - UNITS.costs).groupby("area").sum(numeric_only=True)
MODEL = bs.Joint(N("log(y) ~ x"), N("log(costs) ~ log(y) + group"), derived={"profit": "y - costs"})


def survey_of(units=UNITS, included=None, table=None, **design):
    table = units.drop(columns=RESPONSES) if table is None else table
    register = bs.Population(table, included=included)
    return bs.Survey(units[units.sampled], register, **{"domain": "area", "unit": "id"} | design)


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(survey_of(included="inside"), **QUICK)


@pytest.mark.parametrize("later", ["log(costs) ~ log(y) + group", "log(costs) ~ x + group"])
def test_a_dead_unit_is_dead_in_every_response(later):
    closed = np.random.default_rng(2).random(len(UNITS)) < 0.2
    units = UNITS.assign(closed=closed, y=UNITS.y.mask(closed), costs=UNITS.costs.mask(closed))
    models = N("log(y) ~ x", zeros=True), N(later)
    joint = bs.Joint(*models, derived={"odd": "1.0 * ((y > 0) != (costs > 0))"})
    fit = joint.fit(survey := survey_of(units, dead="closed"), draws=100, chains=2, seed=1)
    result = fit.predict("total", seed=1)
    assert not result.flat_draws("total_odd").any()
    assert_calibrated(result, units.groupby("area").costs.sum(), "total_costs")
    assert_predicts_the_same_when_loaded(fit, survey)
    with pytest.raises(bs.InputError, match="predict from the Joint's fit"):
        fit["costs"].predict()


def test_a_direct_ratio_gives_its_error_to_the_benchmarked_totals():
    survey, wanted = (
        survey_of(UNITS.assign(sampled=UNITS.id % 4 == 0)),
        ["total", bs.ratio("costs", "y")],
    )
    direct = bs.direct(survey, ["y", "costs"], indicators=wanted, by="group")
    result = MODEL.fit(survey, **QUICK).predict(wanted, by="group", seed=1)
    found, expected = (column(own, "se", "costs/y") for own in (result.benchmark(direct), direct))
    np.testing.assert_allclose(found, expected, rtol=0.15)
    one = bs.greg(survey, "costs ~ x", indicators="total", by="group")
    assert bs.compare(result, one).wide("total_costs").shape == (2, 2)


def test_each_response_keeps_what_was_observed_of_it():
    units = UNITS.assign(costs=UNITS.costs.mask(UNITS.id % 3 > 0))
    result = MODEL.fit(survey_of(units), **QUICK).predict("total", by="group", seed=1)
    for name in "y", "costs":
        seen = units[units.sampled].groupby("group")[name].sum()
        np.testing.assert_allclose(result.observed[f"total_{name}"], seen)


def test_a_known_total_updates_the_prior_of_a_response(fit):
    prior = {"y": bs.ExcludedPrior(ratio=pm.LogNormal.dist(0, 0.5))}
    result = fit.predict("total", excluded=prior, seed=1)
    table = result.benchmark(TOTALS.y.sum(), indicator="total_y").excluded_prior()
    assert {*table.parameter} == {"y_ratio"} and table.sd[1] < 0.6 * table.sd[0]


def test_each_total_says_how_much_of_it_is_excluded(fit):
    result = fit.predict(["total", bs.ratio("costs", "persons")], seed=1)
    for name in "y", "costs", "persons":
        share = UNITS[name][~UNITS.inside].sum() / UNITS[name].sum()
        found = result.aggregate().excluded_share(indicator=f"total_{name}").share_of_total[0]
        assert found == pytest.approx(share, abs=0.01)
        assert f"{found:.1%} of the estimated total of {name}" in result.assumptions()[0]


@pytest.mark.parametrize("how", ["one total", "a prior too", "margins"])
def test_the_other_variables_follow_a_known_total(fit, how):
    prior = {"y": bs.ExcludedPrior(ratio=pm.LogNormal.dist(0, 0.5))} if "prior" in how else None
    wanted = ["total", "mean", bs.ratio("costs", "y"), bs.ratio("y", "persons")]
    result = fit.predict(wanted, excluded=prior, by=["area", "group"], seed=1)
    target = {"margins": {k: UNITS.groupby(k).y.sum() for k in ("area", "group")}}
    target = target if how == "margins" else {"target": TOTALS.y.sum()}
    met = result.benchmark(**target, indicator="total_y")
    assert met.indicators == result.indicators
    y, costs, profit = (met.flat_draws(f"total_{name}") for name in ("y", "costs", "profit"))
    np.testing.assert_allclose(y.sum(axis=1), TOTALS.y.sum())
    np.testing.assert_allclose(profit, y - costs, atol=1e-6)
    np.testing.assert_allclose(met.flat_draws("costs/y"), costs / y)
    np.testing.assert_allclose(met.flat_draws("mean_costs") * met.sizes.N.to_numpy(), costs)
    parts = met.flat_draws("parts_of_total_costs")
    np.testing.assert_allclose(parts.sum(axis=2), costs)
    np.testing.assert_allclose(parts[0, :, 0], result.observed["total_costs"])
    # As if by conditioning: what is left of the other total no longer goes with the known one.
    own, other = (result.aggregate().flat_draws(f"total_{k}")[:, 0] for k in ("y", "costs"))
    left = other.std() * np.sqrt(1 - np.corrcoef(own, other)[0, 1] ** 2)
    assert 0.75 * left < costs.sum(axis=1).std() < min(1.25 * left, 0.8 * other.std())
    assert_calibrated(met.aggregate("area"), TOTALS.costs, "total_costs")


def test_the_same_units_withhold_every_response():
    silent = np.random.default_rng(3).random(len(UNITS)) < 0.3
    units = UNITS.assign(y=UNITS.y.mask(silent), costs=UNITS.costs.mask(silent))
    derived = {"odd": "1.0 * ((y < 1e-3) != (costs < 1e-3))", "low": "1.0 * (y < 1e-3)"}
    joint = bs.Joint(N("log(y) ~ x"), N("log(costs) ~ x + group"), derived=derived)
    fit = joint.fit(survey_of(units, nonresponse="group"), **QUICK)
    tiny = dict.fromkeys(("y", "costs"), bs.ExcludedPrior(ratio=1e-9))
    whole = fit.predict("total", nonrespondents=tiny, draws=50, seed=1).aggregate()
    assert not whole.flat_draws("total_odd").any()
    rate = silent[UNITS.sampled].mean()
    assert whole.flat_draws("total_low").mean() / len(UNITS) == pytest.approx(rate, abs=0.01)
    assert "costs: Non-respondents are assumed to depart" in repr(whole)


def test_a_departure_of_nonrespondents_carries_over_and_has_a_tipping_point():
    silent = np.random.default_rng(3).random(len(UNITS)) < 0.3
    units = UNITS.assign(y=UNITS.y.mask(silent), costs=UNITS.costs.mask(silent))
    fit = MODEL.fit(survey_of(units, nonresponse="group"), **QUICK)

    def totals(**ratios):
        given = {name: bs.ExcludedPrior(ratio=ratio) for name, ratio in ratios.items()}
        result = fit.predict("total", nonrespondents=given, draws=100, seed=1)
        return result.aggregate().table().estimate[:2].to_numpy()

    same, none = totals(costs=1), totals(costs=0)
    assert none[0] == same[0]
    assert (totals(y=0.5)[1] - none[1]) / (same[1] - none[1]) == pytest.approx(0.5**0.9, abs=0.03)
    grid = {"costs": {"ratio": [0, 1, 2]}}
    grid = fit.sensitivity("total", nonrespondents=grid, draws=100, seed=1)
    assert grid.tipping_point(totals(costs=0.5)[1], indicator="total_costs") == pytest.approx(0.5)


def test_ratios_hold_and_identities_are_exact(fit):
    wanted = ["total", "mean", bs.ratio("costs", "y"), bs.ratio("profit", "persons")]
    result = fit.predict(wanted, seed=1)
    assert result.indicators[:4] == ["total_y", "mean_y", "total_costs", "mean_costs"]
    assert_calibrated(result, TOTALS.costs / TOTALS.y, "costs/y")
    assert_calibrated(result, TOTALS.profit / TOTALS.persons, "profit/persons")
    for own in result, result.aggregate():
        y, costs, profit, share = map(
            own.flat_draws, ("total_y", "total_costs", "total_profit", "costs/y")
        )
        np.testing.assert_allclose(profit, y - costs, atol=1e-8)
        np.testing.assert_allclose(share, costs / y)
    alone = fit.predict(bs.ratio("costs", "y"), seed=1)
    assert alone.indicators == ["costs/y"]
    wholes = (column(own.aggregate(), indicator="costs/y") for own in (alone, result))
    np.testing.assert_allclose(*wholes, rtol=1e-3)


def test_the_first_response_is_predicted_as_by_its_own_fit(fit):
    wanted = ["total", bs.poverty_count(20), "gini"]
    together, alone = (own.predict(wanted, seed=1) for own in (fit, fit["y"]))
    for name in alone.indicators:
        assert_same_draws(together.flat_draws(f"{name}_y"), alone.flat_draws(name), 500)
    with pytest.raises(bs.InputError, match="predict from the Joint"):
        fit["costs"].predict()


def test_a_population_that_holds_the_responses_is_not_read(fit):
    other = MODEL.fit(survey_of(included="inside", table=UNITS.assign(y=1.0)), **QUICK)
    pd.testing.assert_frame_equal(*(own.predict(seed=1).table() for own in (other, fit)))


def test_row_order_and_threads_change_nothing(fit):
    fit.save("fit.nc")
    shuffled = bs.JointFit.load("fit.nc", survey_of(UNITS.sample(frac=1, random_state=1), "inside"))
    pd.testing.assert_frame_equal(
        shuffled.predict(seed=1, threads=1).table(), fit.predict(seed=1, threads=2).table()
    )


CHAINS = {
    "interaction": (N("log(y) ~ x"), N("log(costs) ~ log(y):group + I(x / y)")),
    "curve and variance": (N("log(y) ~ x"), N("costs ~ s(y) + group", variance="y")),
    "adaptive": (N("log(y) ~ x", adaptive=True), N("log(costs) ~ log(y) + group", adaptive=True)),
    "yes/no and counts": (
        N("log(y) ~ x"),
        N("exports ~ log(y)", family="bernoulli"),
        N("trips ~ exports", family="poisson", exposure="y"),
    ),
    "categories": (N("size ~ x", family="categorical"), N("log(costs) ~ size + x")),
    "drift": (N("log(y) ~ x", errors="student"), N("log(costs) ~ log(y) + group", drift="y")),
}


@pytest.mark.parametrize("name", slow_except(CHAINS, "interaction", "yes/no and counts"))
def test_any_model_serves_any_response(name):
    joint, survey = bs.Joint(*CHAINS[name]), survey_of()
    fit, last = joint.fit(survey, draws=100, chains=2, seed=1), joint.responses[-1]
    assert_calibrated(fit.predict("total", seed=1), TOTALS[last], f"total_{last}")
    assert_predicts_the_same_when_loaded(fit, survey)


@pytest.mark.slow
def test_selection_is_corrected_in_every_part():
    models = N("log(y) ~ x", informative=True), N("log(costs) ~ log(y) + group", informative=True)
    errors = []
    for seed in range(12):
        units, rng = firms(seed, size=300), np.random.default_rng(100 + seed)
        w = 1 + 7 * (units.costs / units.y**0.9) ** 4 * (units.y / np.exp(2 + 0.3 * units.x))
        units = units.assign(w=w, sampled=rng.random(len(units)) < 1 / w)
        fit = bs.Joint(*models).fit(survey_of(units, weight="w"), **QUICK)
        whole = fit.predict("total", draws=200, seed=1).aggregate()
        errors.append(column(whole, indicator="total_costs").iloc[0] / units.costs.sum() - 1)
    # One sample errs by 1.2%, and by 10% uncorrected.
    assert abs(np.mean(errors)) < 3 * 0.012 / np.sqrt(12)


def test_a_large_cheap_survey_informs_a_small_costly_one():
    units = UNITS.assign(sampled=UNITS.id % 2 == 0)
    small = bs.Survey(
        units[units.id % 10 == 0], UNITS[["id", "area", "x", "group"]], domain="area", unit="id"
    )
    both = survey_of(units.assign(costs=units.costs.where(units.id % 10 == 0)))
    narrow, wide = (MODEL.fit(own, **QUICK).predict("total", seed=1) for own in (both, small))
    assert_calibrated(narrow, TOTALS.costs, "total_costs")
    assert (column(narrow, "se", "total_costs") < 0.7 * column(wide, "se", "total_costs")).all()
    census = UNITS.assign(sampled=True, costs=UNITS.costs.where(UNITS.id % 10 == 0))
    known = MODEL.fit(survey_of(census), **QUICK).predict("total", draws=20, seed=1)
    np.testing.assert_allclose(column(known), TOTALS.y)


@pytest.mark.slow
def test_each_response_has_its_own_prior_and_a_ratio_its_tipping_point(fit):
    def totals(**priors):
        excluded = {name: bs.ExcludedPrior(ratio=ratio) for name, ratio in priors.items()}
        result = fit.predict("total", excluded=excluded, seed=1).aggregate()
        return result.table().estimate[:2].to_numpy()

    same, none = totals(), totals(costs=0)
    assert none[0] == same[0] and totals(costs=0.5)[1] == pytest.approx((same[1] + none[1]) / 2)
    # The second follows the first, by its elasticity.
    assert (totals(y=0.5)[1] - none[1]) / (same[1] - none[1]) == pytest.approx(0.5**0.9, abs=0.03)
    share = bs.ratio("costs", "y")
    grid = fit.sensitivity(share, ratio={"costs": [0, 1, 2]}, seed=1)
    at = fit.predict(share, excluded={"costs": bs.ExcludedPrior(ratio=0.5)}, seed=1).aggregate()
    assert grid.tipping_point(at.table().estimate[0]) == pytest.approx(0.5) and "costs/y" in repr(
        grid
    )
    vague = {"vague": {"costs": bs.ExcludedPrior(ratio=pm.LogNormal.dist(0, 1))}}
    assert fit.sensitivity(share, priors=vague, seed=1).variance_share().prior_share.median() > 0.5


def test_a_benchmark_to_direct_estimates_keeps_the_identities():
    survey = survey_of(UNITS.assign(sampled=UNITS.id % 5 == 0, half=UNITS.area % 2))
    result = MODEL.fit(survey, **QUICK).predict(["total", "mean", bs.ratio("costs", "y")], seed=1)
    direct = bs.direct(survey, ["y", "costs"], by="half")
    met = result.benchmark(direct)
    assert met.indicators == result.indicators
    y, costs, profit = (met.flat_draws(f"total_{name}") for name in ("y", "costs", "profit"))
    np.testing.assert_allclose(profit, y - costs, atol=1e-7)
    np.testing.assert_allclose(met.flat_draws("costs/y"), costs / y)
    figures = ["estimate", "lower", "upper"]
    found = met.aggregate("half").select(*direct.indicators).table()[figures]
    np.testing.assert_allclose(found, direct.table()[figures], rtol=2e-3)


def test_it_is_checked_reported_protected_and_saved(fit):
    result = fit.predict(["total", bs.ratio("costs", "y")], by=["area", "group"], draws=100, seed=1)
    assert {"y, convergence", "costs, residual shape"} <= {*fit.check().table().check}
    fit.report("report.html", result)
    assert "ratio of costs/y" in Path("report.html").read_text(encoding="utf-8")
    for own in result, result.protect(35):
        own.save("result.nc")
        for again in bs.Estimates.load("result.nc"), pickle.loads(pickle.dumps(own)):
            pd.testing.assert_frame_equal(again.table(margins=True), own.table(margins=True))
    assert "sigma_unit" in repr(fit) and isinstance(fit["y"], bs.Fit)


@pytest.mark.slow
def test_it_streams_and_runs_on_dask(fit):
    import dask.dataframe as dd
    from distributed import Client

    fit.save("fit.nc")
    frame = dd.from_pandas(UNITS.drop(columns=RESPONSES), npartitions=3)
    streamed = bs.Fit.load("fit.nc", survey_of(included="inside", table=frame))
    expected = fit.predict(draws=40, seed=1).table()
    pd.testing.assert_frame_equal(streamed.predict(draws=40, seed=1).table(), expected)
    with Client(n_workers=2, processes=False, dashboard_address=None) as client:
        found = streamed.predict(draws=40, seed=1, client=client).table()
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda _: bs.Joint(N("costs ~ y"), N("y ~ x")), "must then come before it"),
        (lambda _: bs.Joint(N("y ~ x"), N("y ~ 1")), "a name of its own"),
        (lambda _: bs.Joint(N("y ~ x"), derived={"a": "open(y)"}), "not a known function"),
        (lambda _: bs.Joint(N("y ~ x"), derived={"a": "scale(y)"}), "must compute a number"),
        (lambda fit: fit.predict(bs.ratio("cost", "y")), "Did you mean 'costs'"),
        (lambda fit: fit.predict(excluded=bs.ExcludedPrior(ratio=2)), "a dict by response"),
        (lambda fit: fit.predict(nonrespondents={"y": bs.ExcludedPrior()}), "nonresponse="),
        (lambda fit: fit["y"].predict(bs.ratio("costs", "y")), "needs several responses"),
        (lambda fit: fit.predict(bs.poverty_rate(bs.share_of_median(0.6))), "as a number"),
    ],
)
def test_what_cannot_be_served_is_refused(fit, make, message):
    with pytest.raises(bs.InputError, match=message):
        make(fit)
