"""An error law that the package lacks is added here, as docs/architecture.md describes."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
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
from bayes_sae.error_laws.base import ErrorLaw
from bayes_sae.error_laws.registry import ERROR_LAWS


class GumbelErrors(ErrorLaw):
    """Skewed, and with a mean of 0.58, so that normal errors in their place would show."""

    name = "gumbel"

    def distribution(self, shapes):
        return stats.gumbel_r

    def textbook(self, mean, sd, shapes):
        return pm.Gumbel.dist(mean, sd)

    def slope(self, errors, shapes):
        return np.expm1(-errors)

    def information(self, shapes):
        return 1.0


@pytest.fixture(autouse=True)
def one_line_names_it(monkeypatch):
    monkeypatch.setitem(ERROR_LAWS, "gumbel", GumbelErrors())


def skewed(**size):
    units, rng = make_units(**size), np.random.default_rng(1)
    mean = units.x + rng.normal(0, 0.5, units.area.max() + 1)[units.area]
    return units.assign(y=rng.gumbel(mean, 2))


def test_it_is_fitted_predicted_checked_saved_and_loaded():
    units = skewed(domains=40, size=150, sampled=15)
    model, survey = bs.NestedError("y ~ x", errors="gumbel"), make_survey(units, cut=True)
    fit = model.fit(survey, **QUICK)
    assert abs(flat(fit, "sigma_unit").mean() - 2) < 3 * flat(fit, "sigma_unit").std() < 0.25
    assert_calibrated(fit.predict("mean", seed=1), units.groupby("area").y.mean())
    below = (units.y < 1).groupby(units.area).mean()
    assert_calibrated(fit.predict(bs.poverty_rate(1), seed=1), below)
    assert fit.check()["residual shape"].passed
    assert not bs.NestedError("y ~ x").fit(survey, **QUICK).check()["residual shape"].passed
    assert_predicts_the_same_when_loaded(fit, survey)


@pytest.mark.slow
def test_it_has_the_posterior_of_its_textbook_graph():
    model = bs.NestedError("y ~ x", errors="gumbel")
    assert_matches_its_textbook_graph(model, make_survey(skewed(domains=9, size=30)))


def test_it_refuses_what_is_derived_for_normal_errors():
    with pytest.raises(bs.InputError, match="errors='gumbel' does not combine with informative"):
        bs.NestedError("y ~ x", errors="gumbel", informative=True)


@pytest.mark.parametrize("part", sorted(ErrorLaw.__abstractmethods__))
def test_a_half_made_one_fails_loudly(part):
    rest = {k: v for k, v in vars(GumbelErrors).items() if k != part and not k.startswith("_")}
    with pytest.raises(TypeError, match=part):
        type("HalfMade", (ErrorLaw,), rest)()


@pytest.mark.parametrize("name", [*ERROR_LAWS, "gumbel"])
def test_a_law_agrees_with_its_scipy_distribution(name):
    law, few = ERROR_LAWS[name], np.linspace(-3, 4, 8)
    shapes = {shape.name: np.array(shape.start) for shape in law.shapes}
    exact = law.distribution(shapes)
    assert_allclose(law.log_density(few, shapes), exact.logpdf(few))
    assert_allclose(pm.logp(law.textbook(0.0, 1.0, shapes), few).eval(), exact.logpdf(few))
    slope = (exact.logpdf(few + 1e-6) - exact.logpdf(few - 1e-6)) / 2e-6
    assert_allclose(law.slope(few, shapes), slope, atol=1e-5)
    information = exact.expect(lambda e: law.slope(e, shapes) ** 2, lb=-30, ub=30)
    assert_allclose(law.information(shapes), information, rtol=1e-3)
    drawn = law.draw(np.random.default_rng(1), (5000,), shapes)
    assert stats.kstest(law.normal_scores(drawn, shapes), "norm").pvalue > 0.001
    assert stats.kstest(drawn, exact.cdf).pvalue > 0.001
