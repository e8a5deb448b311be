"""Non-sampled units that change domain, against populations in which they do."""

import numpy as np
import pandas as pd
import pytest
from support import QUICK, assert_calibrated, column, make_units

import bayes_sae as bs

MODEL = bs.NestedError("log(y) ~ x")
LISTED = make_units(domains=40, size=150).assign(costs=lambda t: t.y * t.w / 8)


def moved(route):
    """One unit in ten is really in the domain that ``route`` gives."""
    rng = np.random.default_rng(2)
    return LISTED.assign(area=LISTED.area.mask(rng.random(len(LISTED)) < 0.1, route(rng)))


def survey_of(real, **options):
    sample = real[real.id % 4 == 0].assign(w=4.0)
    register = LISTED.drop(columns=["y", "costs"])
    options = {"domain": "area", "unit": "id", "weight": "w", "reclassified": "sample"} | options
    return bs.Survey(sample, register, **options)


ROUTES = {
    "anywhere": lambda rng: rng.integers(1, 41, len(LISTED)),
    "to a few domains": lambda _: LISTED.area % 4 + 1,
    "to a neighbour": lambda _: 2 * (LISTED.area // 2).clip(1),
}
REAL = moved(ROUTES["to a few domains"])


@pytest.mark.parametrize("route", ROUTES)
def test_totals_and_means_hold_by_the_real_domains(route):
    real = moved(ROUTES[route])
    result = MODEL.fit(survey_of(real), **QUICK).predict(seed=1)
    assert_calibrated(result, real.groupby("area").y.sum())
    assert_calibrated(result, real.groupby("area").y.mean(), "mean")
    assert "will have moved" in " ".join(result.notes) and "moved" not in " ".join(result.warnings)


def test_the_whole_and_identities_are_kept():
    models = MODEL, bs.NestedError("log(costs) ~ log(y)")
    fit = bs.Joint(*models, derived={"profit": "y - costs"}).fit(survey_of(REAL), **QUICK)
    result = fit.predict("total", seed=1)
    y, costs, profit = map(result.flat_draws, result.indicators)
    np.testing.assert_allclose(profit, y - costs)
    assert_calibrated(result, REAL.groupby("area").costs.sum(), "total_costs")
    unmoved = fit.predict("total", by="group", seed=1).aggregate()
    for name in "estimate", "se":
        found, expected = (column(own, name).iloc[0] for own in (result.aggregate(), unmoved))
        assert found == pytest.approx(expected, abs=0.2 * column(unmoved, "se").iloc[0])


def test_a_unit_keeps_the_other_columns_of_its_domain_and_shares_stay_shares():
    survey = survey_of(REAL.assign(high=REAL.y > 18), domain=["area", "group"])
    fit = bs.NestedError("high ~ x", family="bernoulli").fit(survey, draws=100, chains=2, seed=1)
    result = fit.predict(seed=1)
    assert 0 <= result.flat_draws("mean").min() <= result.flat_draws("mean").max() <= 1
    found, expected = result.aggregate("group"), fit.predict(by="group", seed=1)
    np.testing.assert_allclose(column(found), column(expected), rtol=0.01)


def test_row_order_changes_nothing():
    tables = (
        MODEL.fit(survey_of(real), **QUICK).predict(seed=1).table()
        for real in (REAL, REAL.sample(frac=1, random_state=1))
    )
    pd.testing.assert_frame_equal(*tables)
