"""A table of shares gives what a very large population of the same cells does."""

import numpy as np
import pandas as pd
import pytest
from support import QUICK, assert_same_draws, column, make_units

import bayes_sae as bs

UNITS = make_units(size=200, sampled=25).query("area > 3 or x > 3")
POLL = UNITS[UNITS.sampled].assign(yes=lambda t: 1 * (t.y > 20), w=lambda t: t.w / t.w.mean())
CELLS = UNITS.groupby(["area", "group"]).size().rename("p").reset_index()
WITHIN = CELLS.assign(p=CELLS.p / CELLS.groupby("area").p.transform("sum"))


def survey_of(table, **design):
    return bs.Survey(POLL, bs.Population.from_shares(table, share="p"), domain="area", **design)


@pytest.mark.parametrize("table", [CELLS.assign(p=CELLS.p / CELLS.p.sum()), WITHIN])
def test_shares_give_the_means_of_a_very_large_population(table):
    model = bs.NestedError("yes ~ group", family="bernoulli")
    large = bs.Population(CELLS.assign(p=CELLS.p * 10**5), count="p")
    surveys = survey_of(table), bs.Survey(POLL, large, domain="area")
    found, expected = (model.fit(own, **QUICK).predict(seed=1) for own in surveys)
    assert found.indicators == ["mean"] and found.table().N.isna().all()
    assert_same_draws(found.flat_draws("mean"), expected.flat_draws("mean"), 5000)
    if table is WITHIN:
        with pytest.raises(bs.InputError, match="of the whole population"):
            found.aggregate()
    else:
        np.testing.assert_allclose(
            *(column(r.aggregate(), indicator="mean") for r in (found, expected)), 1e-3
        )


def test_post_strata_are_weighted_by_their_shares():
    result = bs.direct(survey_of(WITHIN, weight="w"), "y", method="post_stratified", group="group")
    means = POLL.groupby(["area", "group"])[["y", "w"]].apply(
        lambda t: np.average(t.y, weights=t.w)
    )
    expected = (means * WITHIN.set_index(["area", "group"]).p).groupby("area").sum(min_count=1)
    pd.testing.assert_series_equal(column(result), expected, check_names=False, check_index=False)


def test_shares_within_domains_invent_no_sizes():
    survey = survey_of(WITHIN.assign(p=WITHIN.p * (1 + WITHIN.area % 3 / 50)))  # as if rounded
    fit = bs.NestedError("y ~ group").fit(survey, draws=20, seed=1)
    for call in (
        bs.eblup(survey, "y ~ group").aggregate,
        bs.direct(survey, "y").aggregate,
        lambda: bs.greg(survey, "y ~ 1", by="group"),
        lambda: fit.predict(bs.poverty_rate(bs.share_of_median(0.8))),
    ):
        with pytest.raises(bs.InputError, match="of the whole population"):
            call()
    assert fit.sensitivity("mean", tilt=[0, 0.1], seed=1).plot().lines


def test_each_period_scales_its_own_weights():
    waves = pd.concat([POLL.assign(year=1), POLL[::3].assign(year=2)])
    cells = pd.concat([CELLS.assign(year=year) for year in (1, 2)])
    population = bs.Population.from_shares(cells, share="p")
    survey = bs.Survey(waves, population, domain="area", weight="w", time="year")
    means = bs.direct(survey, "y", method="horvitz_thompson", by="group").aggregate()
    expected = [np.average(own.y, weights=own.w) for _, own in waves.groupby("year")]
    np.testing.assert_allclose(means.table().estimate, expected)


def test_no_output_shows_a_nominal_size():
    survey = survey_of(CELLS, weight="w")
    fit = bs.NestedError("log(y) ~ group", adaptive=True, informative=True).fit(survey, **QUICK)
    fit.report("report.html", result := fit.predict(["mean", "median"], draws=100, seed=1))
    results = result, bs.eblup(survey, "y ~ group"), bs.direct(survey, "y")
    for own in (*results, results[2].aggregate()):
        assert own.table().N.isna().all() and "total" not in own.indicators
    assert "known by shares" in repr(survey)
    with pytest.raises(bs.InputError, match="gives no totals"):
        fit.predict("total", draws=20)
