"""The negative binomial against glmmTMB and SciPy, and offsets against what they stand for."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from oracle import assert_matches_its_textbook_graph
from support import FIXTURES, QUICK, assert_same_draws, flat, make_survey, make_units

import bayes_sae as bs
from bayes_sae.families.registry import FAMILIES

ROWS = pd.read_csv(FIXTURES / "nonresponse.csv")
R = json.loads((FIXTURES / "nonresponse.json").read_text())
COUNTS = {"family": "negative_binomial"}


@pytest.mark.parametrize("offset", [True, False])
def test_it_agrees_with_glmmtmb(offset):
    formula, size = ("x + offset(log(hours))", {}) if offset else ("x", {"exposure": "hours"})
    model = bs.NestedError(f"count ~ {formula}", **COUNTS, **size)
    fit = model.fit(bs.Survey(ROWS, domain="area"), draws=500, seed=1)
    beta = flat(fit, "beta")[:, :2]
    assert (np.abs(beta.mean(axis=0) - R["beta"]) < 0.2 * np.array(R["beta_se"])).all()
    np.testing.assert_allclose(beta.std(axis=0), R["beta_se"], rtol=0.2)
    assert np.median(flat(fit, "dispersion")) == pytest.approx(R["dispersion"][0], rel=0.03)
    assert np.median(flat(fit, "sigma_domain")) == pytest.approx(R["sigma_domain"][0], rel=0.12)
    np.testing.assert_allclose(flat(fit, "domain_effect").mean(axis=0), R["effects"], atol=0.05)
    assert not fit.warnings and fit.check()["residual shape"].passed


def test_its_quick_forms_equal_scipys():
    family, rng = FAMILIES["negative_binomial"], np.random.default_rng(1)
    y, predictor, size = rng.poisson(3, 9), rng.normal(size=(4, 9)), rng.uniform(1, 3, 9)
    given = y, predictor, size, {"dispersion": np.array([[0.1], [1], [30], [1e4]])}
    gaps = family.log_likelihood(*given) - family.log_density(*given).sum(axis=1)
    assert np.ptp(gaps) < 1e-7
    np.testing.assert_allclose(family.score(*given), family.scores(*given)[0])


def test_a_cell_is_drawn_as_its_units_are():
    cells = pd.DataFrame({"area": range(1, 21), "x": 0.5, "units": 60})
    tables = (
        bs.Population(cells, count="units", covers="nonsampled"),
        cells.loc[cells.index.repeat(60)],
    )
    units = tables[1].assign(x=0.5 + 1e-9 * np.arange(1200))
    model, draws = bs.NestedError("count ~ x", **COUNTS), []
    for population in tables[0], bs.Population(units, covers="nonsampled"):
        fit = model.fit(bs.Survey(ROWS, population, domain="area"), draws=500, seed=1)
        draws.append(fit.predict("total", seed=1).flat_draws("total"))
    assert_same_draws(*draws, 1000)


def test_poisson_sends_overdispersed_counts_here():
    model = bs.NestedError("count ~ x", family="poisson", exposure="hours")
    with pytest.warns(bs.SAEWarning, match="Use family='negative_binomial'"):
        model.fit(bs.Survey(ROWS, domain="area"), **QUICK)


def test_an_offset_is_a_known_part_of_a_normal_mean():
    units = make_units()
    with_offset = bs.NestedError("log(y) ~ x + offset(log(w))").fit(make_survey(units), seed=1)
    divided = bs.NestedError("log(y) ~ x").fit(
        make_survey(units.assign(y=units.y / units.w)), seed=1
    )
    assert (flat(with_offset, "beta")[:, 2] == 1).all()
    assert_same_draws(flat(with_offset, "beta")[:, :2], flat(divided, "beta"), 2000)
    assert_same_draws(*(flat(own, "domain_effect") for own in (with_offset, divided)), 2000)
    with_offset.report("report.html")
    assert "offset" not in " ".join(with_offset.check().table().message)


@pytest.mark.slow
def test_an_offset_and_a_prior_have_the_posterior_of_the_textbook_graph():
    formula, priors = "count ~ x + offset(log(hours))", {"x": pm.Normal.dist(0.3, 0.1)}
    survey = bs.Survey(ROWS[:150], ROWS, domain="area")
    assert_matches_its_textbook_graph(bs.NestedError(formula, **COUNTS, priors=priors), survey)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x:offset(w)", "a term of its own"),
        ("y ~ log(offset(w))", "a term of its own"),
        ("y ~ offset(x, w)", "one expression"),
        ("y ~ x + offset(2 * x)", "only move their coefficients"),
        ("y ~ offset(group)", "cannot be evaluated"),
    ],
)
def test_an_offset_that_means_nothing_is_refused(formula, message):
    with pytest.raises(bs.InputError, match=message):
        bs.NestedError(formula).fit(make_survey(), **QUICK)


def test_an_offset_is_of_the_values_above_zero_alone():
    units, rng = make_units(size=200, sampled=60), np.random.default_rng(2)
    size = rng.lognormal(0, 1, len(units))
    units = units.assign(size=size, y=units.y * size * (rng.random(len(units)) < 0.5))
    model = bs.NestedError("log(y) ~ x + offset(log(size))", zeros=True)
    posterior = model.fit(make_survey(units), draws=100, seed=1).idata.posterior
    assert (posterior.beta[..., -1] == 1).all() and abs(
        posterior.nonzero_beta[..., -1].mean()
    ) < 0.3


def test_an_offset_is_no_exposure_and_fits_no_categories():
    survey = make_survey(make_units().assign(y=lambda t: t.y.round()))
    fit = bs.NestedError("y ~ offset(log(x))", family="poisson").fit(survey, draws=20, seed=1)
    with pytest.raises(bs.InputError, match="in place of offset"):
        fit.predict("rate")
    with pytest.raises(bs.InputError, match="does not combine with offset"):
        bs.NestedError("group ~ offset(x)", family="categorical")


def test_an_estimator_that_would_estimate_its_coefficient_refuses_it():
    with pytest.raises(bs.InputError, match=r"Only NestedError and FayHerriot take offset\(\)"):
        bs.eblup(make_survey(), "y ~ x + offset(w)")
