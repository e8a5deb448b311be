"""A transform that the package lacks is added here, as docs/architecture.md describes."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from oracle import assert_matches_its_textbook_graph
from scipy import stats
from support import (
    QUICK,
    assert_calibrated,
    assert_predicts_the_same_when_loaded,
    make_survey,
    make_units,
)

import bayes_sae as bs
from bayes_sae.transforms.base import Transform
from bayes_sae.transforms.registry import TRANSFORMS


@dataclass(frozen=True)
class LogOdds(Transform):
    """For a score between zero and its ``top``."""

    top: float = 100.0
    floor = 0.0

    def forward(self, y, xp=np):
        return xp.log(y / (self.top - y))

    def inverse(self, z):
        return self.top / (1 + np.exp(-z))

    def log_jacobian(self, y):
        return np.log(self.top / (y * (self.top - y)))

    def outside(self, y):
        return (y <= 0) | (y >= self.top)


@pytest.fixture(autouse=True)
def one_line_names_it(monkeypatch):
    monkeypatch.setitem(TRANSFORMS, "log_odds", LogOdds)


def scores(**size):
    units = make_units(**size)
    return units.assign(y=20 / (1 + (18 / units.y) ** 3))


@pytest.mark.slow
def test_it_is_fitted_predicted_saved_and_loaded():
    units = scores(domains=40, size=150, sampled=15)
    survey, truth = make_survey(units, cut=True), units.groupby("area").y.mean()
    fit = bs.NestedError("y ~ x", transform=LogOdds(20)).fit(survey, **QUICK)
    assert_calibrated(fit.predict("mean", seed=1), truth)
    assert_predicts_the_same_when_loaded(fit, survey)
    # It has no closed form, so the EBP must simulate.
    assert_calibrated(bs.ebp(survey, "y ~ x", "mean", transform=LogOdds(20), seed=1), truth)


@pytest.mark.slow
def test_it_has_the_posterior_of_its_textbook_graph():
    model = bs.NestedError("y ~ x", transform=LogOdds(20))
    assert_matches_its_textbook_graph(model, make_survey(scores(domains=9, size=30)))


@pytest.mark.parametrize("part", ["forward", "inverse", "log_jacobian"])
def test_a_half_made_one_fails_loudly(part):
    rest = {k: v for k, v in vars(LogOdds).items() if k != part and not k.startswith("_")}
    with pytest.raises(TypeError, match=part):
        type("HalfMade", (Transform,), rest)()


def test_one_that_is_not_listed_is_not_saved_as_another(monkeypatch):
    monkeypatch.delitem(TRANSFORMS, "log_odds")
    fit = bs.NestedError("y ~ x", transform=LogOdds(20)).fit(make_survey(scores()), **QUICK)
    with pytest.raises(bs.InputError, match="not among the package's transforms"):
        fit.save("fit.nc")


@pytest.mark.parametrize(
    "given",
    [*(kind() for kind in TRANSFORMS.values()), bs.Log("estimate"), bs.BoxCox(-0.5, 1), LogOdds()],
    ids=repr,
)
def test_arrays_graphs_and_closed_forms_agree(given):
    y = np.linspace(0.5, 9, 12)
    transform, graph = given.fitted(y).at(0.3 if given.estimated else None), pt.dvector()
    z = transform.forward(graph, pt)
    assert_allclose(z.eval({graph: y}), transform.forward(y), atol=1e-12)
    assert_allclose(transform.inverse(transform.forward(y).copy()), y)
    slope = pt.grad(z.sum(), graph).eval({graph: y})
    assert_allclose(transform.log_jacobian(y), np.log(slope), atol=1e-12)
    values = transform.inverse(0.8 + 0.6 * stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000))
    if transform.has_expected:
        assert_allclose(transform.expected(0.8, 0.6), values.mean(), rtol=1e-4)
    for order in (1, 2) if transform.has_expected_shortfall else ():
        shortfall = np.mean(np.maximum(2 - values, 0) ** order)
        assert_allclose(transform.expected_shortfall(2.0, order, 0.8, 0.6), shortfall, rtol=1e-4)
