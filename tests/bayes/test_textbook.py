"""Every model's textbook graph against its fast route, and the way back from a user's draws."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from oracle import assert_same_distributions, assert_same_posterior, sample_without_compiling
from scipy import stats
from support import (
    PAIRS,
    QUICK,
    assert_same_draws,
    flat,
    make_survey,
    make_units,
    make_years,
    slow_except,
)

import bayes_sae as bs
from bayes_sae.bayes.inference import compat

UNITS = make_units(domains=9, size=40, sampled=12)
UNITS["first"] = 1.2 + UNITS.area % 4 / 2
UNITS["village"] = UNITS.id // 5
SURVEY = make_survey(UNITS, cut=True)
NOISE = np.exp(np.random.default_rng(1).normal(0, 0.2, len(UNITS)))
TILTED = UNITS.assign(w=UNITS["first"] * 200 * NOISE / UNITS.y)
TAKE_ALL = UNITS.assign(w=np.maximum(35 * NOISE / UNITS.y, 1))
AREAS = UNITS.groupby("area", as_index=False)[["x", "y"]].mean().assign(se=np.linspace(1, 3, 9))
YEARS, LINKS = make_years(), {"neighbours": PAIRS, "time": "year"}
OWN = {"x": pm.HalfNormal.dist(0.3), "sigma_domain": pm.Normal.dist(-0.1, 0.2)}


def unit_level(survey, formula="log(y) ~ x", **options):
    return bs.NestedError(formula, **options), survey, {}


CASES = {
    "plain": unit_level(SURVEY, "y ~ x", variance="x"),
    "own priors": unit_level(SURVEY, "sqrt(y) ~ x", priors=OWN),
    "flat": unit_level(SURVEY, priors="flat"),
    "boxcox": unit_level(SURVEY, "y ~ x", transform="boxcox"),
    "drift": unit_level(SURVEY, drift="x"),
    "clusters": unit_level(make_survey(UNITS, cluster="village"), "log(y) ~ x + (x | persons)"),
    "curve": unit_level(SURVEY, "y ~ s(x)"),
    "flexible": unit_level(SURVEY, flexible=True),
    "student": unit_level(SURVEY, errors="student"),
    "informative": unit_level(
        make_survey(TILTED, weight="w", domain_weight="first"), informative=True, variance="persons"
    ),
    "take-all": unit_level(make_survey(TAKE_ALL, weight="w"), informative=True),
    "zeros": unit_level(make_survey(UNITS.assign(y=UNITS.y * (UNITS.persons > 1))), zeros=True),
    "bernoulli": unit_level(make_survey(UNITS.assign(y=UNITS.y > 20)), "y ~ x", family="bernoulli"),
    "poisson": unit_level(
        make_survey(UNITS.assign(y=UNITS.y // 8)), "y ~ x", family="poisson", exposure="w"
    ),
    "shift": unit_level(make_survey(UNITS), "y ~ x", transform=bs.Log(shift="estimate")),
    "binomial": unit_level(
        make_survey(UNITS.assign(y=UNITS.y // 12, m=9)), "y ~ x", family="binomial", trials="m"
    ),
    "categories": unit_level(
        make_survey(UNITS.assign(y=UNITS.y // 1 % 3)), "y ~ x", family="categorical"
    ),
    "space and time": unit_level(make_survey(YEARS, **LINKS)),
    "yes/no over space and time": unit_level(
        make_survey(YEARS.assign(y=YEARS.y > 20), **LINKS, unit=None), "y ~ x", family="bernoulli"
    ),
    "area-level": (bs.FayHerriot("log(y) ~ x"), AREAS, {"domain": "area", "se": "se"}),
}


@pytest.fixture(autouse=True)
def without_compiling(request):
    compiled = any(part in request.node.name for part in ("pymc_alone", "nutpie", "poisson-pymc"))
    mode = pytensor.config.mode if compiled else "FAST_COMPILE"
    with pytensor.config.change_flags(mode=mode):
        yield


@cache
def default_fit(name):
    model, data, columns = CASES[name]
    return model.fit(data, **columns, draws=2000, seed=1)


def assert_same_fit(first, second, effective):
    assert set(first.idata.posterior) == set(second.idata.posterior)
    for variable in first.idata.posterior:
        assert_same_draws(flat(first, variable), flat(second, variable), effective)
    means = (
        r.flat_draws(r.indicators[-1]) for r in (f.predict("mean", seed=1) for f in (first, second))
    )
    assert_same_draws(*means, effective)


@pytest.mark.parametrize("name", slow_except(CASES, "area-level"))
def test_the_textbook_graph_has_the_default_posterior(name):
    model, data, columns = CASES[name]
    graph = model.build(data, collapsed=False, **columns)
    if "time" in name or name in ("drift", "clusters", "take-all"):  # worth compiling
        options = {"chains": 2, "cores": 1, "random_seed": 1, "target_accept": 0.95}
        idata = pm.sample(2000, tune=500, **options, nuts_sampler="nutpie", model=graph)
    else:
        # Where an sd has a long tail, long steps diverge.
        idata = sample_without_compiling(graph, accept=0.97 if name in ("plain", "flat") else 0.85)
    assert_same_posterior(model.from_draws(data, idata, **columns, seed=1), default_fit(name))
    if name != "flat":
        assert_pymc_simulates_and_scores(name, graph, compat.groups_of(idata)["posterior"])


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_textbook_graph_has_a_density_at_its_start(name):
    model, data, columns = CASES[name]
    graph = model.build(data, collapsed=False, **columns)
    assert np.isfinite(graph.compile_logp()(graph.initial_point()))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plain", "student", "informative", "poisson", "area-level"])
def test_one_model_of_each_kind_by_pymc_alone(name):
    """With PyMC's own compiler and sampler, so that nothing of ours takes part but the graph."""
    model, data, columns = CASES[name]
    with model.build(data, collapsed=False, **columns):
        options = {"chains": 2, "cores": 1, "random_seed": 1, "target_accept": 0.9}
        idata = pm.sample(2500, tune=600, **options, nuts_sampler="pymc", progressbar=False)
    assert_same_posterior(model.from_draws(data, idata, **columns, seed=1), default_fit(name))


@pytest.mark.parametrize(("shift", "factor"), [(0.2, 1), (0, 1.2), (0, 1 / 1.2)])
def test_the_comparison_sees_a_fifth_of_an_sd(shift, factor):
    draws = flat(default_fit("plain"), "beta")
    first, second = np.split(draws - draws.mean(axis=0), 2)
    assert_same_distributions({"beta": (first, second)})
    with pytest.raises(AssertionError, match="of beta"):
        assert_same_distributions({"beta": (first, factor * second + shift * draws.std(axis=0))})


def assert_pymc_simulates_and_scores(name, graph, draws):
    model, data, columns = CASES[name]
    observed, quiet = graph.observed_RVs[0].name, {"progressbar": False}
    draws = draws.isel(draw=slice(0, None, 40))
    idata = compat.make_idata({"posterior": draws})
    with graph:
        assert pm.sample_prior_predictive(3, random_seed=1).prior["domain_effect"].shape == (
            1,
            3,
            9,
        )
        again = pm.sample_posterior_predictive(idata, random_seed=1, **quiet).posterior_predictive
        density = pm.compute_log_likelihood(idata, **quiet).log_likelihood[observed].values
    own = model.from_draws(data, idata, **columns).extend("log_likelihood", "posterior_predictive")
    values = np.exp(again[observed]) if name == "area-level" else again[observed]
    means = (np.arcsinh(v.values[0]).mean(axis=1) for v in (values, own.posterior_predictive["y"]))
    assert_same_draws(*means, effective=100)
    if name == "area-level":
        return  # its own LOO leaves out each domain's effect too
    # With take-all units the fit takes each domain's constant from the population.
    assert_allclose(density.mean(), own.log_likelihood["y"].mean(), atol=0.05)
    if name != "take-all":
        assert_allclose(density, own.log_likelihood["y"].values, atol=1e-8)


@pytest.mark.parametrize(
    "name",
    slow_except(["plain", "own priors", "boxcox", "informative", "zeros"], "plain", "informative"),
)
def test_the_collapsed_graph_gives_beta(name):
    model, survey, _ = CASES[name]
    draws = sample_without_compiling(model.build(survey), draws=600, tune=300).posterior
    for variable in ("beta", "sigma_domain"):
        assert_same_draws(draws[variable].values[0], flat(default_fit(name), variable), 200)


def test_prior_draws_of_a_graph_are_those_of_the_fit():
    model, survey, _ = CASES["own priors"]
    ours = default_fit("own priors").extend("prior").prior
    for collapsed in (True, False):
        with model.build(survey, collapsed=collapsed):
            drawn = pm.sample_prior_predictive(150, random_seed=1).prior
        for variable in ("beta", "sigma_domain"):
            assert_same_draws(drawn[variable].values[0], ours[variable].values[0], 150)
    cut = stats.truncnorm(0.5, np.inf, -0.1, 0.2)
    assert stats.kstest(ours["sigma_domain"].values[0], cut.cdf).pvalue > 0.001
    assert "Normal(-0.1, 0.2) cut at 0" in repr(model)


@pytest.mark.parametrize(
    ("name", "sampler"),
    [
        ("area-level", "pymc"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [("plain", "nutpie"), ("zeros", "nutpie"), ("poisson", "pymc")]
        ),
    ],
)
def test_nuts_gives_the_default_posterior(name, sampler):
    model, data, columns = CASES[name]
    fit = model.fit(data, **columns, sampler=sampler, draws=400, tune=200, chains=1, seed=1)
    assert_same_fit(fit, default_fit(name), effective=80)
    assert fit.idata.sample_stats.attrs["sampler"] == f"NUTS, by {sampler}"
    assert {"energy", "tree_depth", "diverging", "lp"} < set(fit.idata.sample_stats)


class TestFromDraws:
    model = CASES["plain"][0]

    def draws(self):
        return compat.groups_of(default_fit("plain").idata)["posterior"]

    def fit(self, draws):
        return self.model.from_draws(SURVEY, compat.make_idata({"posterior": draws}), seed=1)

    def test_labels_are_matched_whatever_their_order(self):
        turned = (
            self.draws().isel(domain=slice(None, None, -1), term=[1, 0]).transpose(..., "chain")
        )
        fits = self.fit(turned), default_fit("plain")
        pd.testing.assert_frame_equal(*(fit.predict(seed=1).table() for fit in fits))

    @pytest.mark.parametrize(
        ("spoil", "reason"),
        [
            (lambda d: d.drop_vars(["sigma_unit", "beta"]), "lack 'beta', 'sigma_unit'"),
            (lambda d: d.isel(domain=slice(8)), r"'domain_effect' has the shape \(8,\)"),
            (lambda d: d.assign_coords(domain=d.domain - 1), "no domain '9'"),
            (lambda d: d.assign(beta=d.beta.where(d.draw > 0)), "missing or infinite"),
            (lambda d: d.assign(sigma_unit=-d.sigma_unit), "below 0"),
        ],
    )
    def test_draws_that_do_not_suit_are_refused(self, spoil, reason):
        with pytest.raises(bs.InputError, match=reason):
            self.fit(spoil(self.draws()))

    def test_nothing_is_claimed_of_priors_that_may_have_changed(self, tmp_path):
        self.fit(self.draws()).save(tmp_path / "fit.nc")
        fit = bs.Fit.load(tmp_path / "fit.nc", SURVEY)
        assert fit.check()["priors"].verdict == "not run"
        assert "prior" not in compat.groups_of(fit.extend())
        assert any("sampled by the user" in note for note in fit.predict(draws=10).notes)


def test_fits_in_several_threads_equal_those_made_in_turn():
    def fit(name):
        model, data, columns = CASES[name]
        return flat(model.fit(data, **columns, **QUICK | {"draws": 50, "chains": 1}), "beta")

    names = ["own priors", "poisson", "drift", "bernoulli", "area-level", "own priors"]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(fit, names))
    for name, draws in zip(names, together, strict=True):
        # NumPy 2.0 rounds a sum by how its memory happens to be aligned.
        assert_allclose(draws, fit(name), rtol=1e-9)
