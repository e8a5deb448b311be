"""Whole populations against predictions, and plans against repeated sampling."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from support import QUICK, assert_same_draws, make_survey, make_units

import bayes_sae as bs
from bayes_sae.bayes.planning import allocation

UNITS = make_units(size=100, sampled=30).assign(size=lambda t: np.exp(t.x).round())
MODEL, PRIOR = bs.NestedError("log(y) ~ x"), bs.ExcludedPrior(ratio=pm.LogNormal.dist(0, 0.2))
GRID = {"size": "size", "cutoffs": [0, 20], "n": [60, 240], "seed": 1}


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(make_survey(UNITS, cut=True), **QUICK)


@pytest.fixture(scope="module")
def planned(fit):
    return bs.plan(fit, **GRID, excluded=PRIOR, replicates=8)


def test_whole_populations_follow_the_prediction(fit):
    half = bs.ExcludedPrior(ratio=0.5)
    tables = [fit.simulate(half, seed) for seed in range(150)]
    pd.testing.assert_frame_equal(tables[0][UNITS.columns][UNITS.sampled], UNITS[UNITS.sampled])
    totals = np.array([own.groupby("area").y.sum() for own in tables])
    assert_same_draws(totals, fit.predict("total", excluded=half, seed=1).flat_draws("total"), 130)


def test_cells_become_units_and_categories_keep_their_labels():
    cells = UNITS.assign(x=UNITS.x.round()).groupby(["area", "x"]).size().reset_index(name="k")
    survey = bs.Survey(UNITS[UNITS.sampled], bs.Population(cells, count="k"), domain="area")
    table = bs.NestedError("group ~ x", family="categorical").fit(survey, draws=20).simulate(seed=1)
    assert table.shape == (len(UNITS), 3) and {*table.group} == {"a", "b"}


def test_errors_fall_with_the_sample_and_assumption_rises_with_the_cut_off(planned):
    table = planned.table().set_index(["cutoff", "n"])
    assert (table.median_cv.unstack().diff(axis=1)[240] < 0).all()
    assert (table.worst_cv >= table.median_cv).all() and not table.assumed_share[0].any()
    # A ratio with an sd of 0.2 moves the nation by that much of the excluded units' share.
    expected = 0.206 * UNITS.y[UNITS["size"] < 20].sum() / UNITS.y.sum()
    assumed = table.national_cv * np.sqrt(table.assumed_share)
    np.testing.assert_allclose(assumed[20], expected, rtol=0.15)
    assert planned.cheapest(0.5)[["cutoff", "n"]].tolist() == [0, 60]
    with pytest.raises(bs.InputError, match="No design reaches"):
        planned.cheapest(cv=0.001)
    assert len(planned.plot().lines) == 2 and "depart" in repr(planned)


def test_the_allocation_is_what_the_frame_draws(planned):
    table, frame = planned.allocation(20, 240), planned.frame(20, 240)
    assert table.n.sum() == 240 and table.N.sum() == (UNITS["size"] >= 20).sum()
    design = bs.Stratified("stratum_n", strata="stratum", included="included")
    sample = design.draw(frame, domain="area", seed=1).sample
    for row in table.itertuples():
        own = sample["size"][sample.area == row.domain]
        assert own.between(row.lower, row.upper).sum() == row.n > 0


@pytest.mark.parametrize("seed", range(20))
def test_any_allocation_adds_up_and_takes_the_giants(seed):
    rng = np.random.default_rng(seed)
    size, domain = np.ceil(rng.lognormal(1, 2, 300)), np.sort(rng.integers(0, 9, 300))
    n = int(rng.choice([3, 9, 20, 100, 299, 400]))
    units = allocation.strata(size, size, domain, n)
    strata = units.groupby("stratum").stratum_n.agg(["first", "size"])
    assert strata["first"].sum() == min(n, 300) and (strata["first"] <= strata["size"]).all()
    assert n < 100 or (strata["first"].all() and units.size_class[size.argmax()] == "take-all")


def test_a_cv_is_of_the_total_that_the_prior_implies(fit):
    options = GRID | {"cutoffs": 20, "n": 100, "replicates": 2}
    whole, half = (bs.plan(fit, **options, excluded=bs.ExcludedPrior(ratio=k)) for k in (1, 0.5))
    lost = 0.5 * UNITS.y[UNITS["size"] < 20].sum() / UNITS.y.sum()
    assert whole.table().national_cv[0] / half.table().national_cv[0] == pytest.approx(
        1 - lost, 0.03
    )
    assert "flatters a high one" in half.warnings[-1]


def test_domains_with_no_unit_or_none_above_the_cut_off():
    cells = UNITS.assign(k=1 * (UNITS.area != 2), size=UNITS["size"].mask(UNITS.area == 3, 1))
    sample = UNITS[UNITS.sampled & (UNITS.area != 2)]
    fit = MODEL.fit(bs.Survey(sample, bs.Population(cells, count="k"), domain="area"), draws=20)
    with pytest.warns(bs.SAEWarning, match="No unit of 3 reaches"):
        planned = bs.plan(fit, size="size", cutoffs=5, n=100, replicates=2, seed=1)
    assert {*planned.allocation(5, 100).domain} == {1, *range(4, 13)}


def test_a_sample_without_the_rare_zeros_is_still_scored():
    survey = make_survey(UNITS.assign(y=UNITS.y * (UNITS.id % 60 != 1)))
    fit = bs.NestedError("log(y) ~ x", zeros=True).fit(survey, draws=50, seed=1)
    assert bs.plan(fit, size="size", cutoffs=0, n=30, replicates=4, seed=1).table().median_cv[0] > 0


@pytest.mark.slow
def test_planned_errors_are_those_of_repeated_sampling(fit):
    planned = bs.plan(fit, **GRID | {"cutoffs": 20, "n": 120}, replicates=60)
    assert "flatters a high one" in planned.warnings[-1]
    design = bs.Stratified("stratum_n", strata="stratum", included="included")
    units = planned.frame(20, 120).assign(y=UNITS.y)
    study = bs.run_study(
        units, design, {"": MODEL}, domain="area", response="y", replicates=60, seed=1
    )
    found = study.table().relative_rmse.median()
    assert planned.table().median_cv[0] == pytest.approx(found, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("indicator", ["mean", "gini", bs.poverty_rate(15)], ids=str)
def test_workers_give_the_same_plan_for_any_indicator(fit, indicator):
    from distributed import Client

    options = GRID | {"n": 100, "indicator": indicator, "replicates": 2, "excluded": PRIOR}
    with Client(n_workers=2, processes=False, dashboard_address=None) as client:
        found = bs.plan(fit, **options, client=client).table()
    pd.testing.assert_frame_equal(found, bs.plan(fit, **options).table())
    assert found.notna().all(axis=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cutoffs": 1e6}, "No unit reaches"),
        ({"n": []}, "at least one value"),
        ({"size": "sise"}, "Did you mean 'size'"),
        ({"indicator": ["total", "mean"]}, "one figure for each domain"),
    ],
)
def test_what_cannot_be_planned_is_refused(fit, options, message):
    with pytest.raises(bs.InputError, match=message):
        bs.plan(fit, **GRID | options)
