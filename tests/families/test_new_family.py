"""A family that the package lacks is added here, as docs/architecture.md describes."""

import numpy as np
import pymc as pm
import pytest
from oracle import assert_matches_its_textbook_graph
from scipy import stats
from support import (
    QUICK,
    assert_calibrated,
    assert_predicts_the_same_when_loaded,
    flat,
    make_survey,
    make_units,
)

import bayes_sae as bs
from bayes_sae.families.base import Family
from bayes_sae.families.discrete import Discrete
from bayes_sae.families.links import LogLink
from bayes_sae.families.registry import FAMILIES
from bayes_sae.shape_parameters import ShapeParameter


class Clumped(Discrete):
    """The negative binomial: counts whose variance is mean + mean² / k."""

    name = "clumped"
    link = LogLink()
    shapes = (ShapeParameter("k", "Exponential", {"scale": 10}, start=3.0),)
    has_events = True
    size_option = "exposure"

    def distribution(self, rate, size, shapes):
        return stats.nbinom(shapes["k"], shapes["k"] / (shapes["k"] + size * rate))

    def observe(self, name, y, predictor, size, shapes):
        mean = size * pm.math.exp(predictor)
        pm.NegativeBinomial(name, mu=mean, alpha=shapes["k"], observed=y.astype(int), dims="unit")


@pytest.fixture(autouse=True)
def one_line_names_it(monkeypatch):
    monkeypatch.setitem(FAMILIES, "clumped", Clumped())


def counts(**size):
    units, rng = make_units(**size), np.random.default_rng(1)
    mean = units.w * np.exp(0.3 * units.x + rng.normal(0, 0.3, units.area.max() + 1)[units.area])
    return units.assign(y=rng.negative_binomial(2, 2 / (2 + mean)))


MODEL = {"formula": "y ~ x", "family": "clumped", "exposure": "w"}


def test_it_is_fitted_predicted_checked_saved_and_loaded():
    units = counts(domains=40, size=150, sampled=15)
    fit = bs.NestedError(**MODEL).fit(survey := make_survey(units, cut=True), **QUICK)
    assert abs(flat(fit, "k").mean() - 2) < 3 * flat(fit, "k").std() < 0.6
    result = fit.predict(["total", bs.poverty_rate(3)], seed=1)
    assert_calibrated(result, units.groupby("area").y.sum())
    # Poisson draws about the right means would give far too few low counts.
    assert_calibrated(result, (units.y < 3).groupby(units.area).mean(), "poverty_rate")
    checks = fit.check()
    assert checks["residual shape"].passed and checks["predictive"].passed
    assert_predicts_the_same_when_loaded(fit, survey)


@pytest.mark.slow
def test_it_has_the_posterior_of_its_textbook_graph():
    model = bs.NestedError(**MODEL, priors={"k": pm.Gamma.dist(2, 1)})
    assert_matches_its_textbook_graph(model, make_survey(counts(domains=9, size=30)))


def test_it_refuses_what_a_discrete_family_does():
    with pytest.raises(bs.InputError, match="family='clumped' does not combine with transform"):
        bs.NestedError(**MODEL, transform="log")
    with pytest.raises(bs.InputError, match="whole"):
        bs.NestedError(**MODEL).fit(make_survey())


@pytest.mark.parametrize("part", ["name", "link", "distribution", "observe"])
def test_a_half_made_one_fails_loudly(part):
    rest = {k: v for k, v in vars(Clumped).items() if k != part and not k.startswith("_")}
    with pytest.raises(TypeError, match=part):
        type("HalfMade", (Discrete,), rest)()


def test_one_of_no_known_kind_is_taken_for_no_other(monkeypatch):
    parts = {"name": "odd", "check": lambda *_: None, "sampler": lambda *_: None}
    monkeypatch.setitem(FAMILIES, "odd", type("Odd", (Family,), parts)())
    with pytest.raises(TypeError, match="No regression is known for family='odd'"):
        bs.NestedError("y ~ x", family="odd").fit(make_survey())
