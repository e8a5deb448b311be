"""Informative sampling of responses that are not normal, against brute force."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from oracle import assert_matches_its_textbook_graph
from scipy.special import expit, softmax
from support import (
    QUICK,
    assert_calibrated,
    assert_predicts_the_same_when_loaded,
    column,
    slow_except,
)

import bayes_sae as bs
from bayes_sae.families.registry import FAMILIES

OPTIONS = {
    "bernoulli": {"family": "bernoulli"},
    "binomial": {"family": "binomial", "trials": "trials"},
    "categorical": {"family": "categorical"},
    "poisson": {"family": "poisson"},
    "negative_binomial": {"family": "negative_binomial"},
    "levelling": {"family": "negative_binomial"},
    "zeros": {"zeros": True, "transform": "log"},
    "student": {"errors": "student"},
    "learned": {"errors": "learned"},
    "zeros, learned": {"zeros": True, "transform": "log", "errors": "learned"},
}


def response(kind, mean, rng):
    """The values, and the log of the odds against their selection."""
    normal, uniform, size = rng.standard_normal(len(mean)), rng.random(len(mean)), len(mean)
    if kind == "categorical":
        y = (uniform[:, None] > softmax(np.outer(mean, [1, 0, -1]), axis=1).cumsum(axis=1)).sum(1)
        return y, np.array([0.8, 0, -0.6])[y]
    if "zeros" in kind:
        above, z = uniform < expit(mean + 0.5), 0.5 * mean + 0.5 * normal
        return above * np.exp(z), above * (0.7 * z + 0.5)
    if kind == "levelling":
        y = rng.poisson(np.exp(mean) * rng.gamma(0.7, 1 / 0.7, size))
        return y, -0.6 * np.log(y + 0.4)
    y, tilt = {
        "bernoulli": (1 * (uniform < expit(mean)), 1.2),
        "binomial": (rng.binomial(4, expit(mean)), 0.4),
        "poisson": (rng.poisson(np.exp(mean)), -0.3),
        "negative_binomial": (rng.poisson(2 * np.exp(mean) * rng.gamma(2, 0.5, size)), 0.25),
        "student": (mean + rng.standard_t(8, size), 0.35),
        "learned": (mean + rng.gamma(3, 0.5, size), 0.4),
    }[kind]
    return y, tilt * y


def population(kind, domains=20, size=400, fraction=0.15, spread=0.4, seed=1):
    rng, area = np.random.default_rng(seed), np.repeat(np.arange(domains), size)
    x = rng.standard_normal(len(area)) * spread
    y, against = response(kind, x + rng.normal(0, spread, domains)[area], rng)
    odds = np.exp(against + rng.normal(0, 0.2, len(y)))
    weights = 1 + odds * np.mean(1 / odds) * (1 / fraction - 1)
    units = pd.DataFrame({"area": area, "x": x, "y": y, "w": weights, "trials": 4})
    return units.assign(id=units.index, sampled=rng.random(len(y)) < 1 / weights)


def survey_of(units, included=None, **design):
    register = bs.Population(units.drop(columns="y"), included=included)
    design = {"domain": "area", "unit": "id", "weight": "w"} | design
    return bs.Survey(units[units.sampled], register, **design)


def fitted(kind, survey, formula="y ~ x", **options):
    model = bs.NestedError(formula, **{"informative": True} | OPTIONS[kind] | options)
    return model.fit(survey, **QUICK)


@pytest.mark.parametrize("kind", slow_except(OPTIONS, "bernoulli", "categorical", "zeros"))
def test_the_units_left_are_as_brute_force_leaves_them(kind):
    """Half of the population is excluded, and so follows the population's own law."""
    units = population(kind, domains=10, size=12_000, fraction=0.25, spread=0.15)
    units = units.assign(inside=units.id % 2 == 0, sampled=lambda t: t.sampled & t.inside)
    line = units.y.quantile(0.4) + 1e-6
    wanted = ["total", *([] if kind in ("binomial", "categorical") else [bs.poverty_rate(line)])]
    fit = fitted(kind, survey_of(units, "inside"))
    result = fit.predict(wanted, draws=60, seed=1).aggregate()
    if kind == "categorical":
        terms = {f"total_{k}": (units.y == k) * len(units) for k in range(3)}
    else:
        terms = {"total": units.y * len(units), "poverty_rate": units.y < line}
    biases = {name: abs(term[units.sampled].mean() - term.mean()) for name, term in terms.items()}
    for name in result.indicators:
        bias = max(biases.values()) if kind == "categorical" else biases[name]
        assert abs(column(result, indicator=name).iloc[0] - terms[name].mean()) < 0.12 * bias
    if kind != "categorical":
        parts = result.total_parts.mean(["chain", "draw"]).values[0]
        for part, rows in (1, units.inside & ~units.sampled), (2, ~units.inside):
            bias = units.y[units.sampled].mean() - units.y[rows].mean()
            assert abs(parts[part] / rows.sum() - units.y[rows].mean()) < 0.12 * abs(bias)


@pytest.mark.slow
@pytest.mark.parametrize(
    "given", [{"exposure": "hours"}, {"formula": "y ~ x + offset(log(hours))"}], ids=str
)
def test_a_negative_binomial_is_corrected_alike_at_every_exposure(given):
    rng, area = np.random.default_rng(1), np.repeat(np.arange(10), 8000)
    x, hours = rng.uniform(-1, 1, len(area)), rng.choice([1, 4], len(area))
    mean = hours * np.exp(0.8 + 0.3 * x + rng.normal(0, 0.1, 10)[area])
    y = rng.poisson(mean * rng.gamma(3, 1 / 3, len(area)))
    units = pd.DataFrame({"area": area, "x": x, "hours": hours, "y": y, "w": 1 + 4 * 1.06**y})
    units = units.assign(id=units.index, sampled=rng.random(len(y)) < 1 / units.w)
    fit = fitted("negative_binomial", survey_of(units), **given)
    found = column(fit.predict("total", by="hours", draws=40, seed=1))
    # A move that followed the exposure would be off by 5% or more.
    np.testing.assert_allclose(found, units.groupby("hours").y.sum(), rtol=0.03)


def test_a_tilted_negative_binomial_is_the_reweighted_one():
    family, y, shapes = FAMILIES["negative_binomial"], np.arange(400.0), {"dispersion": 1.5}
    own = family.log_density(y, 1.0, 1, shapes)
    tilted = family.log_density(y, family.tilted(1.0, 0.2, shapes), 1, shapes)
    np.testing.assert_allclose(np.exp(tilted), softmax(own + 0.2 * y), atol=1e-12)
    levelled = family.log_density(y, 1.2, 1, family.levelled(0.2, shapes))
    g = family.levelling(y, 0.2, shapes)
    np.testing.assert_allclose(np.exp(levelled), softmax(own + 0.2 * g), atol=1e-12)


@pytest.mark.parametrize("kind", slow_except(OPTIONS, "zeros, learned"))
def test_it_is_calibrated_checked_saved_and_loaded(kind):
    units = population(kind, domains=30)
    fit = fitted(kind, survey := survey_of(units))
    result = fit.predict("total", seed=1)
    truth = (units.y == 0 if kind == "categorical" else units.y).groupby(units.area).sum()
    assert_calibrated(result, truth)
    assert fit.check()["direct estimates"].passed
    assert {"prior", "log_prior"} <= {name.strip("/") for name in _groups(fit.extend())}
    assert_predicts_the_same_when_loaded(fit, survey)
    again = fit.model.from_draws(survey, fit.idata, seed=1).predict("total", seed=1)
    pd.testing.assert_frame_equal(again.table(), result.table())


def _groups(idata):
    return idata.groups() if callable(idata.groups) else idata.groups


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["bernoulli", "zeros"])
def test_the_weight_model_is_in_the_textbook_graph(kind):
    priors = {"tilt": pm.Normal.dist(0.5, 0.1)}
    model = bs.NestedError("y ~ x", informative=True, priors=priors, **OPTIONS[kind])
    assert_matches_its_textbook_graph(model, survey_of(population(kind, domains=8, size=150)))


def test_row_order_and_labels_change_nothing():
    units = population("bernoulli")
    other = units.sample(frac=1, random_state=1).assign(area=lambda t: t.area + 100)
    first, second = (fitted("bernoulli", survey_of(own)).predict(seed=1) for own in (units, other))
    np.testing.assert_allclose(column(first), column(second), atol=0.3 * column(first, "se").min())


@pytest.mark.parametrize(("mean", "responding"), [(1, 1), (3, 1), (1, 0.4)])
def test_scaled_weights_give_the_same(mean, responding):
    units = population("bernoulli").assign(all=1)
    units["y"] = units.y.where(np.random.default_rng(2).random(len(units)) < responding)
    scaled = units.assign(w=mean * units.w / units.w[units.sampled].mean())
    surveys = [survey_of(own, nonresponse="all") for own in (units, scaled)]
    with pytest.warns(bs.SAEWarning, match="taken as proportional to inverse probabilities"):
        first, second = (fitted("bernoulli", own).predict(seed=1) for own in surveys)
    np.testing.assert_allclose(column(first), column(second), atol=0.3 * column(first, "se").min())
    assert bs.informativeness(surveys[1], "y ~ x", family="bernoulli").informative


@pytest.mark.parametrize("size", ["trials", "exposure"])
def test_selection_on_the_size_of_a_count_is_not_informative(size):
    units, rng = population("poisson"), np.random.default_rng(2)
    trials = rng.integers(1, 9, len(units))
    units = units.assign(trials=trials, y=rng.binomial(trials, 0.4))
    survey = survey_of(units.assign(w=30 / trials * rng.lognormal(0, 0.1, len(units))))
    assert bs.informativeness(survey, "y ~ x").informative
    assert not bs.informativeness(survey, "y ~ x", **{size: "trials"}).informative


@pytest.mark.parametrize(("factor", "silent"), [(1, 0), (1.03, 0), (0.2, 0), (1, 0.1)])
def test_take_all_units_are_not_taken_to_be_tilted(factor, silent):
    units = population("bernoulli", domains=30)
    certain = np.random.default_rng(2).random(len(units)) < 0.15
    units = units.assign(w=units.w.mask(certain, 1), sampled=units.sampled | certain)
    given = units.y.mask(np.random.default_rng(3).random(len(units)) < silent)
    survey = survey_of(units.assign(w=factor * units.w, y=given, all=1), nonresponse="all")
    fit = fitted("bernoulli", survey)
    assert "take-all" in fit.idata.posterior.term
    assert_calibrated(fit.predict("total", seed=1), units.groupby("area").y.sum())


def test_the_selection_of_domains_is_corrected():
    units, rng = (
        population("bernoulli", domains=150, size=200, spread=0.8),
        np.random.default_rng(1),
    )
    first = 1 + 1.5 * np.exp(4 * (units.groupby("area").y.mean() - 0.5))
    drawn = (rng.random(150) < 1 / first)[units.area].to_numpy()
    units = units.assign(first=first[units.area].to_numpy(), sampled=units.sampled & drawn)
    survey = survey_of(units.assign(w=units.w * units["first"]), domain_weight="first")
    fit = fitted("bernoulli", survey)
    error = column(fit.predict("mean", seed=1)) - units.groupby("area").y.mean()
    assert abs(error[survey.n == 0].mean()) < 0.04 < units.y[~drawn].mean() - units.y[drawn].mean()
    assert np.isfinite(fit.extend("log_prior").log_prior["beta"]).all()


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("kind", slow_except(["bernoulli", "learned", "poisson"], "bernoulli"))
def test_the_selection_of_whole_clusters_is_corrected(kind, named):
    rng, cluster = np.random.default_rng(1), np.arange(60_000) // 12
    effect = rng.normal(0, 0.7, 5000)[cluster]
    weights = 1 + 4 * np.exp(0.9 * effect)
    units = pd.DataFrame({"area": cluster // 250, "cluster": cluster, "w": weights})
    units = units.assign(y=response(kind, effect, rng)[0], id=units.index)
    sample = units[rng.random(5000)[cluster] < 1 / weights]
    register = units[["area", "id", *(["cluster"] if named else [])]]
    survey = bs.Survey(sample, register, domain="area", unit="id", weight="w", cluster="cluster")
    found = fitted(kind, survey, "y ~ 1").predict("mean", draws=60, seed=1).aggregate()
    assert abs(column(found).iloc[0] - units.y.mean()) < 0.3 * (units.y.mean() - sample.y.mean())


@pytest.mark.parametrize("kind", ["poisson", "categorical"])
def test_a_tilt_of_zero_is_the_fit_that_ignores_the_weights(kind):
    survey = survey_of(population(kind))
    with pytest.warns(bs.SAEWarning, match="Set informative=True"):
        plain = fitted(kind, survey, informative=False)
    grid = plain.sensitivity("total", tilt=[0, 0.3], seed=1)
    first = column(grid["tilt=0"])
    np.testing.assert_allclose(first, column(plain.predict("total", seed=1)))
    assert (column(grid["tilt=0.3"]) != first).all()
    options = {"family": kind}
    assert bs.informativeness(survey, "y ~ x", **options).informative
    noise = population(kind).assign(w=lambda t: t.w.sample(frac=1, random_state=1).to_numpy())
    assert not bs.informativeness(survey_of(noise), "y ~ x", **options).informative


def test_equal_weights_give_no_tilt():
    with pytest.warns(bs.SAEWarning, match="the tilt is 0"):
        fit = fitted("zeros", survey_of(population("zeros").assign(w=7.0)))
    plain = fitted("zeros", fit.survey, informative=False)
    np.testing.assert_allclose(*(column(own.predict(seed=1)) for own in (fit, plain)), rtol=0.03)


def test_weights_that_leave_the_counts_no_mean_are_warned_of():
    units = population("negative_binomial").query("y < 12")
    with pytest.warns(bs.SAEWarning, match="have no mean"):
        fitted("negative_binomial", survey_of(units.assign(w=1 + np.exp(0.9 * units.y))))
