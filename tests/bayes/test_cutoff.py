"""Priors for excluded units, sensitivity, drift and the backtest."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import QUICK, assert_same_draws, column, flat, make_survey, make_units

import bayes_sae as bs
from bayes_sae.bayes.models import unit_prediction
from bayes_sae.indicators.base import resolve_indicators

UNITS = make_units(domains=6, size=100, sampled=20)
PARTS = {
    "ratio": ({"ratio": 0.7}, {"ratio": lambda rng, n: 0.7}),
    "shift": (
        {"shift": pm.Normal.dist(-0.3, 0.2)},
        {"shift": lambda rng, n: rng.normal(-0.3, 0.2, (n, 1))},
    ),
    "slope_shift": (
        {"slope_shift": {"x": pm.Uniform.dist(0, 0.4)}},
        {"slope": lambda rng, n: rng.uniform(0, 0.4, (n, 1))},
    ),
    "domain_sd": (
        {"domain_sd": 0.6},
        {"own": lambda rng, n: rng.normal(0, 0.6, (n, 6))[:, UNITS.area - 1]},
    ),
    "scale": ({"scale": 2.0}, {"scale": lambda rng, n: 2.0}),
    "uncertain ratio": (
        {"ratio": pm.LogNormal.dist(0, 0.3)},
        {"ratio": lambda rng, n: rng.lognormal(0, 0.3, (n, 1))},
    ),
}


@pytest.fixture(scope="module")
def fits():
    logs = make_survey(UNITS.assign(y=np.log(UNITS.y)), cut=True)
    return {
        "log": bs.NestedError("log(y) ~ x").fit(make_survey(UNITS, cut=True), seed=1, chains=1),
        "linear": bs.NestedError("y ~ x").fit(logs, seed=1, chains=1),
    }


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("scale", ["log", "linear"])
def test_each_part_against_brute_force(fits, part, scale):
    fit, rng, (prior, makers) = fits[scale], np.random.default_rng(0), PARTS[part]
    beta, x, out = flat(fit, "beta"), UNITS.x.to_numpy(), ~UNITS.inside.to_numpy()
    d = {"ratio": 1, "shift": 0, "slope": 0, "own": 0, "scale": 1} | {
        k: make(rng, len(beta)) for k, make in makers.items()
    }
    mean = beta[:, :1] + beta[:, 1:] * x + flat(fit, "domain_effect")[:, UNITS.area - 1]
    z = rng.normal(
        mean + out * (d["shift"] + d["slope"] * x + d["own"]),
        flat(fit, "sigma_unit")[:, None] * np.where(out, d["scale"], 1),
    )
    y = (np.exp(z) if scale == "log" else z) * np.where(out, d["ratio"], 1)
    y = np.where(UNITS.sampled, UNITS.y if scale == "log" else np.log(UNITS.y), y).reshape(
        -1, 6, 100
    )

    totals = fit.predict("total", excluded=bs.ExcludedPrior(**prior), seed=1)
    excluded = (y * out.reshape(6, 100)).sum(axis=2)
    assert_same_draws(totals.flat_draws("total_parts")[..., 2], excluded, 1000)
    assert_same_draws(
        totals.aggregate().flat_draws("total_parts")[..., 2], excluded.sum(axis=1), 1000
    )
    (gini,) = resolve_indicators("gini")
    found = fit.predict("gini", excluded=bs.ExcludedPrior(**prior), seed=1).flat_draws("gini")
    assert_same_draws(found, np.apply_along_axis(gini, 2, y), 1000)


def test_the_default_changes_nothing_and_included_units_never_move(fits):
    plain = fits["log"].predict(["total", "gini"], seed=1)
    assert plain.draws.equals(
        fits["log"].predict(["total", "gini"], excluded=bs.ExcludedPrior(), seed=1).draws
    )
    moved = fits["log"].predict(
        ["total", "gini"], excluded=bs.ExcludedPrior(shift=np.log(2)), seed=1
    )
    assert_allclose(moved.flat_draws("total_parts"), plain.flat_draws("total_parts") * [1, 1, 2])


def test_results_state_their_excluded_share_and_assumption(fits):
    result = fits["log"].predict(excluded=bs.ExcludedPrior(ratio=0.5), seed=1)
    parts = result.flat_draws("total_parts").mean(axis=0)
    assert_allclose(result.excluded_share().share_of_total, parts[:, 2] / parts.sum(axis=1))
    assert "ratio=0.5" in repr(result)
    assert f"{parts[:, 2].sum() / parts.sum():.1%} of the estimated total" in " ".join(
        repr(result).split()
    )


def test_far_covariates_and_idle_priors_are_flagged():
    far = make_survey(UNITS.assign(x=UNITS.x - 20 * ~UNITS.inside), cut=True)
    with pytest.warns(bs.SAEWarning, match="far outside"):
        bs.eblup(far, "y ~ x")
    with pytest.warns(bs.SAEWarning, match="No unit is excluded"):
        bs.NestedError("y ~ x").fit(make_survey(), **QUICK).predict(
            excluded=bs.ExcludedPrior(ratio=0.5)
        )


@pytest.mark.parametrize(
    "prior",
    [
        {"ratio": -1},
        {"scale": "2"},
        {"slope_shift": 0.1},
        {"slope_shift": {"z": 1}},
        {"domain_sd": pm.Normal.dist(0, 1)},
        {"shift": pm.Normal.dist([0, 1])},
    ],
)
def test_bad_priors_are_refused(fits, prior):
    with pytest.raises(bs.InputError, match=next(iter(prior))):
        fits["log"].predict(excluded=bs.ExcludedPrior(**prior))


@pytest.mark.parametrize("indicators", ["total", ["mean", "gini"]])
def test_scenarios_equal_separate_predictions(fits, indicators):
    grid = fits["log"].sensitivity(
        indicators, ratio=[0.5, 1], slope_shift={"x": [0, 0.1]}, draws=100, seed=1
    )
    alone = fits["log"].predict(
        indicators, excluded=bs.ExcludedPrior(ratio=0.5, slope_shift={"x": 0.1}), draws=100, seed=1
    )
    assert grid["ratio=0.5, slope_shift[x]=0.1"].draws.equals(alone.draws)
    assert grid.table().scenario.nunique() == grid.draws.sizes["scenario"] == 4


def test_a_grid_of_ratios_is_simulated_once(fits, monkeypatch):
    calls, simulate = [], unit_prediction.simulate
    monkeypatch.setattr(
        unit_prediction, "simulate", lambda *a, **k: calls.append(len(a[5])) or simulate(*a, **k)
    )
    fits["log"].sensitivity("total", ratio=np.linspace(0.5, 1.5, 20), seed=1).table()
    assert calls == [1]


def test_tipping_point_exposure_and_variance_share(fits):
    fit = fits["log"]
    parts = fit.predict("total", seed=1).flat_draws("total_parts")
    mean, grid = parts.mean(axis=0), fit.sensitivity("total", ratio=[0.5, 1, 1.5], seed=1)
    assert grid.tipping_point(mean[2] @ [1, 1, 0.8], 3) == pytest.approx(0.8)
    assert_array_equal(grid.exposure().domain, 1 + np.argsort(-mean[:, 2] / mean.sum(axis=1)))
    with pytest.warns(bs.SAEWarning, match="never crosses"):
        assert np.isnan(grid.tipping_point(0))
    named = fit.sensitivity(
        "total", priors={"wide": bs.ExcludedPrior(ratio=pm.Gamma.dist(mu=1, sigma=0.5))}, seed=1
    )
    added = 0.25 * (parts[..., 2] ** 2).mean(axis=0)
    share = named.variance_share().query("scenario == 'wide'").prior_share
    assert_allclose(share, added / (added + parts.sum(axis=2).var(axis=0)), atol=0.06)


def bent_units(bend):
    units = make_units(3, domains=10, size=300)
    cut_off = np.where(units.area > 5, 3.0, 2.5)
    units["inside"] = units.x > cut_off
    units["y"] *= np.exp(bend * (np.log(units.x) - 1.3) ** 2 + 0.3 * (units.group == "b"))
    return units.assign(sampled=units.inside & (units.id % 2 == 0))


def test_drift_covers_a_bend_that_the_same_model_misses():
    units = bent_units(-1.0)
    true, covered = units.y[~units.inside].sum(), {}
    for drift in (None, "x"):
        fit = bs.NestedError("log(y) ~ log(x) + group", drift=drift).fit(
            make_survey(units, cut=True), **QUICK
        )
        low, high = np.quantile(
            fit.predict("total", seed=1).flat_draws("total_parts")[..., 2].sum(axis=1),
            [0.025, 0.975],
        )
        covered[drift] = low < true < high
    assert covered == {None: False, "x": True}
    spread = flat(fit, "drift_curve").std(axis=0)[fit.idata.posterior["knot"].values < 0]
    assert (np.diff(spread) < 0).all()


@pytest.mark.parametrize("bend", [0.0, -3.0])
def test_backtest_finds_a_bend_and_suggests_a_prior(bend):
    units = bent_units(bend)
    survey, model = make_survey(units, cut=True), bs.NestedError("log(y) ~ x + group")
    result = bs.backtest(model, survey, size="x", hide=[0.3, 0.5], level=0.99, chains=2, seed=1)
    table, sample = result.table(), survey.sample
    assert_allclose(table.actual, [sample.y[sample.x <= cut].sum() for cut in table.cut_off])
    assert result.passed == (bend == 0)
    assert (
        np.median(pm.draw(result.excluded_prior().ratio, 200, 1, mode="FAST_COMPILE")) < 0.95
    ) == (bend < 0)
    assert result.plot().get_ylabel()
    assert (
        column(model.fit(survey, **QUICK).predict(excluded=result.excluded_prior()), "se") > 0
    ).all()


@pytest.mark.parametrize(
    ("prior", "text"),
    [
        (pm.Gamma.dist(5, 4), "Gamma(5, 4)"),
        (pm.Exponential.dist(4), "Exponential(4)"),
        (pm.HalfNormal.dist(0.2), "HalfNormal(0.2)"),
        (
            pm.Truncated.dist(pm.Gamma.dist(5, 4), lower=0.5, upper=2),
            "Truncated(Gamma(5, 4), 0.5, 2)",
        ),
    ],
)
def test_a_prior_is_stated_as_it_was_given(prior, text):
    assert repr(bs.ExcludedPrior(ratio=prior)) == f"ExcludedPrior(ratio={text})"
