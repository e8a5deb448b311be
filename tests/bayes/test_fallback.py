"""Units that the formula cannot describe, against the truth and the fallback fitted alone."""

import numpy as np
import pandas as pd
import pytest
from support import (
    QUICK,
    assert_calibrated,
    assert_predicts_the_same_when_loaded,
    assert_same_draws,
    column,
    make_survey,
    make_units,
    slow_except,
)

import bayes_sae as bs

TRUE = make_units(domains=30, size=100).assign(
    sampled=lambda t: (t.id % 5 == 0) & t.inside,
    last=lambda t: t.y * np.random.default_rng(3).lognormal(0, 0.1, len(t)),
    trips=lambda t: np.random.default_rng(4).poisson(t.y / 10),
)
BIRTH = TRUE.id % 7 == 0
UNITS = TRUE.assign(last=TRUE["last"].mask(BIRTH), y=TRUE.y * np.where(BIRTH, 0.5, 1))
FORMULAS = {"formula": "log(y) ~ log(last) + group", "fallback": "y ~ x"}
TOTALS = UNITS.groupby("area").y.sum()


@pytest.fixture(scope="module")
def fit():
    return bs.NestedError(**FORMULAS).fit(make_survey(UNITS, cut=True), **QUICK)


def test_births_are_predicted_and_sampled_ones_show_how_they_differ(fit):
    result = fit.predict(["total", "gini"], seed=1)
    assert_calibrated(result, TOTALS)
    assert column(result).sum() == pytest.approx(TOTALS.sum(), rel=0.01)
    np.testing.assert_array_equal(column(result, "n"), UNITS.groupby("area").sampled.sum())
    seen = result.total_parts.sel(part="sampled").mean(["chain", "draw"])
    np.testing.assert_allclose(seen, (UNITS.y * UNITS.sampled).groupby(UNITS.area).sum())
    births, (note,) = UNITS[BIRTH & ~UNITS.sampled], [k for k in result.notes if "fallback p" in k]
    assert f"{len(births)} units" in note and "Sampled ones show" in note
    share = float(note.split(" and ")[1].split("%")[0])
    assert share == pytest.approx(100 * births.y.sum() / TOTALS.sum(), abs=0.6)


def test_the_two_regressions_err_together():
    """Where the fallback is as good as the formula, half the units may take either."""
    units = TRUE.assign(known=TRUE.x.mask((TRUE.id % 2 == 1) & ~TRUE.sampled))
    models = bs.NestedError("log(y) ~ known", fallback="y ~ x"), bs.NestedError("log(y) ~ x")
    both, alone = (own.fit(make_survey(units), **QUICK).predict("total", seed=1) for own in models)
    assert_same_draws(both.flat_draws("total"), alone.flat_draws("total"), 500)
    assert column(both, "se").sum() == pytest.approx(column(alone, "se").sum(), rel=0.05)
    assert_same_draws(*(own.aggregate().flat_draws("total") for own in (both, alone)), 500)


def test_a_domain_of_unsampled_categories_is_the_fallback_alone():
    units = TRUE.assign(
        sampled=TRUE.sampled & (TRUE.area > 1), group=TRUE.group.mask(TRUE.area == 1, "c")
    )
    with pytest.raises(bs.InputError, match="fallback="):
        bs.NestedError(FORMULAS["formula"]).fit(make_survey(units), **QUICK).predict()
    both, alone = (
        model.fit(make_survey(units), **QUICK).predict("total", seed=1).flat_draws("total")[:, :1]
        for model in (bs.NestedError(**FORMULAS), bs.NestedError("log(y) ~ x"))
    )
    assert_same_draws(both, alone, 500)


def test_a_new_category_is_not_taken_for_a_birth():
    new = UNITS.area == 1
    units = UNITS.assign(sampled=UNITS.sampled & ~new, group=UNITS.group.mask(new, "c"))
    units = units.assign(y=units.y.mask(new, TRUE.y), last=units["last"].mask(new, TRUE["last"]))
    result = bs.NestedError(**FORMULAS).fit(make_survey(units), **QUICK).predict("total", seed=1)
    assert column(result)[1] == pytest.approx(TRUE.y.sum() / 30, rel=0.15)


def test_covariates_may_come_from_the_register_in_any_order(fit):
    mixed = UNITS.sample(frac=1, random_state=1).set_axis(np.zeros(len(UNITS), dtype=int))
    register = bs.Population(mixed.drop(columns="y"), included="inside")
    survey = bs.Survey(
        mixed[mixed.sampled][["id", "area", "y"]], register, domain="area", unit="id"
    )
    fit.save("fit.nc")
    again = bs.Fit.load("fit.nc", survey)
    pd.testing.assert_frame_equal(*(own.predict(seed=1).table() for own in (again, fit)))


OPTIONS = {
    "adaptive": {"adaptive": True},
    "drift": {"drift": "x", "variance": "last"},
    "informative": {"informative": True},
    "student": {"errors": "student", "informative": True},
    "groups": {"formula": "log(y) ~ s(log(last))", "fallback": "y ~ x + (1 | persons)"},
    "counts": {"formula": "trips ~ log(last)", "fallback": "trips ~ x", "family": "poisson"},
}


@pytest.mark.parametrize("name", slow_except(OPTIONS, "groups"))
def test_it_goes_with_other_options(name):
    survey, model = (
        make_survey(UNITS, cut=True, weight="w"),
        bs.NestedError(**FORMULAS | OPTIONS[name]),
    )
    fit = model.fit(survey, draws=100, chains=2, seed=1)
    result = fit.predict("total", seed=1)
    # Drift allows for a bend that these data lack, so its errors are too large.
    least = 0.4 if name == "drift" else 0.6
    assert_calibrated(result, UNITS.groupby("area")[result.response].sum(), least=least)
    assert_predicts_the_same_when_loaded(fit, survey)


@pytest.mark.slow
def test_it_is_reported_tested_chained_and_run_on_dask(fit):
    import dask.dataframe as dd
    from distributed import Client

    fit.report("report.html")
    assert bs.backtest(fit.model, fit.survey, size="x", hide=0.3, draws=50).table().hidden[0] > 0
    own = fit.model.from_draws(fit.survey, fit.idata, seed=1)
    assert_calibrated(own.predict("total", seed=1), TOTALS)
    joint = bs.Joint(fit.model, bs.NestedError("trips ~ log(y)", family="poisson"))
    assert_calibrated(joint.fit(fit.survey, draws=100, seed=1).predict("total", seed=1), TOTALS)
    fit.save("fit.nc")
    register = bs.Population(dd.from_pandas(UNITS, npartitions=3), included="inside")
    streamed = bs.Fit.load(
        "fit.nc", bs.Survey(fit.survey.sample, register, domain="area", unit="id")
    )
    with Client(n_workers=2, processes=False, dashboard_address=None) as client:
        found = streamed.predict(draws=40, seed=1, client=client).table()
    pd.testing.assert_frame_equal(found, fit.predict(draws=40, seed=1).table())


def test_a_prior_reaches_the_excluded_births(fit):
    none = fit.predict("total", excluded=bs.ExcludedPrior(shift=-30), draws=20, seed=1)
    assert none.total_parts.sel(part="excluded").max() < 1e-6


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda _: bs.NestedError("y ~ x", fallback="z ~ 1"), "the same response"),
        (lambda _: bs.NestedError("log(y) ~ x", fallback="sqrt(y) ~ 1"), "the transform once"),
        (lambda _: bs.NestedError("y ~ x", fallback="y ~ 1", family="categorical"), "not combine"),
        (lambda fit: fit.fallback.predict(), "predict from the whole fit"),
        (
            lambda fit: fit.predict(excluded=bs.ExcludedPrior(slope_shift={"log(last)": 1})),
            "does not combine with a fallback",
        ),
    ],
)
def test_what_cannot_be_served_is_refused(fit, make, message):
    with pytest.raises(bs.InputError, match=message):
        make(fit)
