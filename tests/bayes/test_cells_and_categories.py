"""Binomial cells and categories, against the yes/no model of their units."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import assert_same_draws, flat, make_survey, make_units

import bayes_sae as bs

SHORT = {"draws": 500, "tune": 200, "chains": 1, "seed": 1}
UNITS = make_units(domains=8, size=80, sampled=30).assign(x=lambda t: t.x.round())
YES = UNITS.assign(y=1 * (UNITS.y > 20))
KINDS = UNITS.assign(
    y=pd.cut(UNITS.y, [0, 15, 28, np.inf], labels=["low", "mid", "high"]).astype(str)
)
BINOMIAL = bs.NestedError("y ~ x", family="binomial", trials="m")


def cells(units):
    table = units.groupby(["area", "x"], as_index=False).agg(y=("y", "sum"), m=("y", "size"))
    return table.assign(cell=10 * table.area + table.x)


@pytest.fixture(scope="module")
def by_unit():
    return bs.NestedError("y ~ x", family="bernoulli").fit(make_survey(YES), **SHORT)


@pytest.mark.parametrize("form", ["linked cells", "other cells", "other units"])
def test_cells_give_what_their_units_give(by_unit, form):
    rest, unit = YES[~YES.sampled].drop(columns="y"), "cell" if form == "linked cells" else None
    population = {
        "linked cells": cells(YES).drop(columns="y"),
        "other cells": bs.Population(cells(YES[~YES.sampled]), covers="nonsampled"),
        "other units": bs.Population(rest, covers="nonsampled"),
    }[form]
    survey = bs.Survey(cells(YES[YES.sampled]), population, domain="area", unit=unit)
    fit = BINOMIAL.fit(survey, **SHORT)
    ours, theirs = (own.predict(seed=1) for own in (fit, by_unit))
    assert_same_draws(flat(fit, "beta"), flat(by_unit, "beta"), 200)
    assert_same_draws(ours.flat_draws("mean"), theirs.flat_draws("mean"), 200)
    assert_allclose(ours.flat_draws("total"), 80 * ours.flat_draws("mean"))
    pd.testing.assert_frame_equal(ours.table()[["n", "N"]], theirs.table()[["n", "N"]])
    assert fit.check()["residual shape"].passed


def test_a_sample_of_every_cell_is_no_census_of_the_trials():
    sample = cells(YES[YES.sampled])
    register = sample.drop(columns="y").assign(m=sample.m * np.where(sample.area == 1, 1, 50))
    table = (
        BINOMIAL.fit(bs.Survey(sample, register, domain="area"), **SHORT).predict("mean").table()
    )
    assert (table.se > 0).tolist() == [False] + [True] * 6


def test_rows_that_vary_too_much_are_warned_of():
    rng = np.random.default_rng(1)
    rows = UNITS.assign(m=50, y=rng.binomial(50, rng.beta(2, 2, len(UNITS))))
    fit = BINOMIAL.fit(make_survey(rows), **SHORT | {"draws": 50})
    assert any("(1 | id)" in message for message in fit.warnings)


@pytest.mark.slow
def test_shares_add_up_in_every_draw_and_the_commonest_is_its_own_yes_or_no():
    survey = make_survey(KINDS, cut=True)
    fit = bs.NestedError("y ~ x", family="categorical").fit(survey, **SHORT)
    fit.save("fit.nc")
    result = bs.Fit.load("fit.nc", survey).predict(["mean", "total"], seed=1)
    names = [f"{kind}_{name}" for kind in ("share", "total") for name in ("high", "low", "mid")]
    assert result.indicators == names
    assert_allclose(sum(map(result.flat_draws, names[:3])), 1)
    assert_allclose(sum(map(result.aggregate().flat_draws, names[3:])), len(KINDS))
    alone = make_survey(KINDS.assign(y=KINDS.y == "mid"), cut=True)
    binary = bs.NestedError("y ~ x", family="bernoulli").fit(alone, **SHORT).predict(seed=2)
    assert_same_draws(result.flat_draws("share_mid"), binary.flat_draws("mean"), 200)
    assert fit.check()["direct estimates"].passed
    fit.report("report.html")
    with pytest.raises(bs.InputError, match="does not combine"):
        fit.predict(excluded=bs.ExcludedPrior(shift=1))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("y = y + 99", "exceeds 'm'"),
        ("m = m + 99", "more 'm' than the population"),
        ("y = m", "is 'm' throughout"),
    ],
)
def test_impossible_cells_are_refused(change, words):
    survey = bs.Survey(cells(YES[YES.sampled]).eval(change), cells(YES), domain="area", unit="cell")
    with pytest.raises(bs.InputError, match=words):
        BINOMIAL.fit(survey, draws=10, tune=10, chains=1).predict()
