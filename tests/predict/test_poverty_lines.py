"""Poverty lines that vary by unit, or follow the median."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import QUICK, assert_same_draws, column, flat, make_survey, make_units, make_years

import bayes_sae as bs

UNITS = make_units().assign(line=lambda t: np.where(t.group == "a", 14, 19), same=16.0)
HALF = bs.poverty_rate(bs.share_of_median(1))


@pytest.fixture(scope="module")
def fit():
    return bs.NestedError("log(y) ~ x").fit(make_survey(UNITS, True, "persons"), **QUICK)


def test_a_line_by_unit_is_a_line_of_one_for_the_value_over_it():
    survey, scaled = (
        make_survey(u, members="persons") for u in (UNITS, UNITS.eval("y = y / line"))
    )
    for measure in (bs.poverty_rate, bs.poverty_gap):
        pairs = ((survey, "line"), (scaled, 1))
        direct = [bs.direct(s, "y", indicators=measure(line)).table() for s, line in pairs]
        # The group's coefficient takes up the log of the line.
        best = [bs.ebp(s, "log(y) ~ x + group", measure(k), mse=None).table() for s, k in pairs]
        for first, second in (direct, best):
            assert_allclose(first[["estimate", "se"]], second[["estimate", "se"]], rtol=1e-8)


@pytest.mark.parametrize("relative", [False, True])
def test_predictions_are_those_of_brute_force(fit, relative):
    line = bs.share_of_median(0.8) if relative else "line"
    wanted = [bs.poverty_rate(line), bs.poverty_gap(line), "total", "gini"]
    result = fit.predict(wanted, excluded=bs.ExcludedPrior(ratio=0.7), seed=1)
    mean = flat(fit, "beta") @ [UNITS.x**0, UNITS.x] + flat(fit, "domain_effect")[:, UNITS.area - 1]
    y = np.exp(np.random.default_rng(1).normal(mean, flat(fit, "sigma_unit")[:, None]))
    y = np.where(UNITS.sampled, UNITS.y, y * np.where(UNITS.inside, 1, 0.7))
    persons, area = UNITS.persons.to_numpy(), np.eye(12)[UNITS.area - 1]
    at = (
        0.8 * np.median(y.repeat(persons, axis=1), axis=1)[:, None]
        if relative
        else UNITS.line.to_numpy()
    )
    shares = area * persons[:, None] / (persons @ area)
    gini = bs.Indicator("gini", lambda v: np.abs(v - v[:, None]).mean() / v.mean() / 2)
    expected = {
        "poverty_rate": (y < at) @ shares,
        "poverty_gap": np.maximum(1 - y / at, 0) @ shares,
        "total": y @ area,
        "gini": [[gini(row[:60], persons[:60])] for row in y],
    }
    for name, draws in expected.items():
        assert_same_draws(result.flat_draws(name)[:, : np.shape(draws)[1]], draws, 500)


def test_half_lie_below_the_median_in_every_draw_scenario_and_period(fit):
    scenarios = fit.sensitivity(HALF, ratio=[0.5, 2], draws=50, seed=1).aggregate()
    assert_allclose(scenarios.draws["poverty_rate"], 0.5, atol=4 / UNITS.persons.sum())
    years = make_years().eval("y = y * (year - 2017)")
    model = bs.NestedError("log(y) ~ x").fit(make_survey(years, time="year"), draws=30, seed=1)
    assert_allclose(model.predict(HALF, by="group", seed=1).aggregate().draws["poverty_rate"], 0.5)


def test_threads_and_row_order_change_nothing():
    tables = [
        bs.ebp(
            make_survey(units), "log(y) ~ x", HALF, replicates=3, seed=1, threads=threads
        ).table()
        for units, threads in ((UNITS, 1), (UNITS.sample(frac=1, random_state=1), 2))
    ]
    assert_allclose(*(table[["estimate", "se"]] for table in tables), rtol=1e-8)


def test_the_direct_share_below_the_median_itself_has_almost_no_error():
    units = make_units(domains=5, size=2000, sampled=400)
    survey = bs.Survey(units[units.sampled], domain="area", weight="w")
    own, fixed = (
        column(bs.direct(survey, "y", indicators=measure).aggregate(), "se").item()
        for measure in (HALF, bs.poverty_rate(survey.sample.y.median()))
    )
    assert own < 0.1 * fixed


def test_several_lines_are_named_saved_and_told_apart(fit):
    lines = ["same", "line", 16, bs.share_of_median(0.6)]
    fit.predict([*map(bs.poverty_rate, lines)], draws=20, seed=1).save("result.nc")
    result = bs.Estimates.load("result.nc")
    assert [name[13:] for name in result.indicators] == ["same", "line", "16", "0.6_median"]
    assert_allclose(result.draws["poverty_rate_same"], result.draws["poverty_rate_16"])
    assert "is 60% of the median" in repr(result)
    with pytest.raises(bs.InputError, match="different lines"):
        bs.compare(*(fit.predict(bs.poverty_rate(line), draws=2) for line in lines[1:3]))
    with pytest.raises(bs.InputError, match="no column 'lien'"):
        fit.predict(bs.poverty_rate("lien"))
    with pytest.raises(bs.InputError, match="needs the whole survey"):
        HALF([1, 2])
