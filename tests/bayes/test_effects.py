"""Clusters, curves, groups, the flexible model and Student errors."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from support import QUICK, assert_same_draws, column, flat, make_survey, make_units

import bayes_sae as bs
from bayes_sae.data.formula.parse import parse_formula
from bayes_sae.data.formula.special_terms import GroupedTerm

rng = np.random.default_rng(1)
PLAIN = make_units(domains=16, size=120, sampled=30)
UNITS = PLAIN.assign(village=PLAIN.id // 8, sector=rng.choice(list("abcdef"), len(PLAIN)))
UNITS["y"] *= np.exp(rng.normal(0, 0.25, 240)[UNITS.village])
UNITS.loc[UNITS.sampled & (UNITS.sector == "f"), "sector"] = "e"  # a level that the sample lacks
CLUSTERED = make_survey(UNITS, cluster="village")


def warned(result, words):
    return any(words in message for message in result.warnings)


@pytest.mark.parametrize(
    ("right", "fixed", "curves", "groups"),
    [
        ("s(log(x)) + z", "log(x) + z", ["log(x)"], []),
        ("s(x / z)", "I(x / z)", ["I(x / z)"], []),
        ("(1 | g)", "1", [], [GroupedTerm(("g",))]),
        ("x + (x || g)", "x", [], [GroupedTerm(("g",)), GroupedTerm(("g",), "x", True)]),
        ("x + (0 + x | `a b`)", "x", [], [GroupedTerm(("a b",), "x")]),
        ("x + (1 | a/b)", "x", [], [GroupedTerm(("a",)), GroupedTerm(("a", "b"))]),
    ],
)
def test_effects_in_a_formula(right, fixed, curves, groups):
    parsed = parse_formula(f"y ~ {right}")
    assert (parsed.right, parsed.curves, parsed.groups) == (fixed, (*curves,), (*groups,))


@pytest.mark.parametrize(
    ("right", "reason"),
    [
        ("s(x, 5)", "one expression"),
        ("s(x):group", "term of its own"),
        ("x + (1 | log(x))", "cannot be read"),
        ("s(group)", "one number per unit"),
        ("x + (1 | region)", "region"),
    ],
)
def test_effects_that_cannot_be_built(right, reason):
    with pytest.raises(bs.InputError, match=reason):
        bs.NestedError(f"y ~ {right}").fit(CLUSTERED)


def test_a_baseline_does_not_drop_an_effect():
    with pytest.raises(bs.InputError, match="Only NestedError"):
        bs.eblup(CLUSTERED, "y ~ s(x)")


def held_at(value):
    return pm.LogNormal.dist(np.log(value), 1e-3)


@pytest.mark.parametrize("clusters", ["village", "persons"], ids=["nested", "crossed"])
def test_totals_are_those_of_a_joint_normal(clusters):
    """With the sds held fixed, by brute force over all units; unseen levels included."""
    units = UNITS[UNITS.area.isin([1, 2, 3, 4, 16])]
    sds = {"domain": 3, "cluster": 4, "1|sector": 2, "x|sector": 1.5, "unit": 6}
    model = bs.NestedError(
        "y ~ x + (x | sector)", priors={f"sigma_{k}": held_at(sd) for k, sd in sds.items()}
    )
    fit = model.fit(make_survey(units, cluster=clusters), seed=1)
    x, seen = units.x.to_numpy(), units.sampled.to_numpy()
    t = x - x[seen].mean()
    same = {
        name: np.equal.outer(*[pd.factorize(units[name])[0]] * 2)
        for name in ("area", clusters, "sector")
    }
    covariance = 1e5 * (1 + np.outer(x, x)) + 9 * same["area"] + 16 * same[clusters]
    covariance += same["sector"] * (4 + 2.25 * np.outer(t, t)) + 36 * np.eye(len(x))
    gain = np.linalg.solve(covariance[seen][:, seen], covariance[seen]).T
    summing = pd.get_dummies(units.area, dtype=float).to_numpy().T
    summing = np.vstack([summing, summing.sum(axis=0)])
    mean = summing @ gain @ units.y[seen]
    sd = np.sqrt(np.diag(summing @ (covariance - gain @ covariance[seen]) @ summing.T))
    draws = fit.predict("total", seed=1).flat_draws("total")
    draws = np.column_stack([draws, draws.sum(axis=1)])
    assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=4.5 / np.sqrt(4000))
    assert_allclose(draws.std(axis=0), sd, rtol=4.5 / np.sqrt(2 * 4000))


class TestClusters:
    def test_they_are_modelled_unless_turned_off(self):
        fit = bs.NestedError("log(y) ~ x").fit(CLUSTERED, **QUICK)
        assert_allclose(flat(fit, "sigma_cluster").mean(), 0.25, atol=0.07)
        without = bs.NestedError("log(y) ~ x", clusters=False).fit(CLUSTERED, **QUICK)
        assert "sigma_cluster" not in without.idata.posterior
        assert warned(without, "ignores the clusters")
        assert not warned(fit, "ignores the clusters")

    def test_a_population_that_does_not_name_them(self):
        places = {"domain": "area", "unit": "id", "cluster": "village"}
        unnamed = bs.Survey(UNITS[UNITS.sampled], UNITS.drop(columns=["y", "village"]), **places)
        model = bs.NestedError("log(y) ~ x")
        results = [model.fit(s, seed=1).predict("mean", seed=1) for s in (unnamed, CLUSTERED)]
        assert any("does not name its clusters" in note for note in results[0].notes)
        # The last domain has no sample, so the names tell nothing of its mean.
        assert_same_draws(*(result.flat_draws("mean")[:, -1] for result in results), 1500)

    def test_numbers_that_start_again_in_each_domain(self):
        survey = make_survey(UNITS.assign(village=UNITS.village % 15), cluster="village")
        with pytest.warns(bs.SAEWarning, match="start again"):
            bs.NestedError("log(y) ~ x").fit(survey, **QUICK)

    def test_the_two_fold_ebp_is_near_the_posterior(self):
        wanted = ["mean", bs.poverty_rate(15)]
        best = bs.ebp(CLUSTERED, "log(y) ~ x", wanted, clusters=True, replicates=100, seed=1)
        bayes = bs.NestedError("log(y) ~ x").fit(CLUSTERED, seed=1).predict(wanted, seed=1)
        ours, theirs = best.table(), bayes.table()
        assert ((ours.estimate - theirs.estimate).abs() < 0.4 * theirs.se).all()
        assert_allclose((ours.se / theirs.se).mean(), 1, atol=0.15)


CURVED = PLAIN.assign(y=PLAIN.y * np.exp(0.3 * (PLAIN.x - 3) ** 2))


@pytest.mark.parametrize(
    "options", [{"formula": "y ~ s(x)"}, {"formula": "y ~ x", "flexible": True}]
)
def test_a_curve_is_found(options):
    units = CURVED.assign(band=np.floor(CURVED.x * 2).clip(4))
    fit = bs.NestedError(**options, transform="log").fit(make_survey(units), **QUICK)
    result = fit.predict("mean", by="band", seed=1)
    errors = (column(result) - units.groupby("band").y.mean()) / column(result, "se")
    # The first band holds the units below the sample's range.
    assert (errors.abs().iloc[1:] < 3.5).all()
    assert_allclose(flat(fit, "sigma_unit").mean(), 0.3, atol=0.03)
    assert not warned(fit, "residuals show")


@pytest.mark.parametrize(
    ("units", "drift", "doubted"),
    [(CURVED, None, True), (CURVED, "x", False), (PLAIN, None, False)],
)
def test_a_bend_puts_the_excluded_units_in_doubt(units, drift, doubted):
    fit = bs.NestedError("log(y) ~ s(x)", drift=drift).fit(make_survey(units, cut=True), **QUICK)
    assert warned(fit.predict("total", seed=1), "continued straight") == doubted


@pytest.mark.parametrize("drift", [None, "x"])
def test_a_long_tail_from_drift_is_pointed_out(drift):
    units = PLAIN.assign(inside=PLAIN.x > 3.5, sampled=(PLAIN.x > 3.5) & (PLAIN.id % 2 == 0))
    fit = bs.NestedError("log(y) ~ x", drift=drift).fit(make_survey(units, cut=True), **QUICK)
    assert warned(fit.predict("total", seed=1), "long upper tail") == bool(drift)


@pytest.mark.parametrize("follows", ["error", "y"])
@pytest.mark.parametrize("terms", ["s(x)", "x + (1 | band)"])
def test_effects_do_not_dilute_the_tilt(terms, follows):
    rng, x = np.random.default_rng(1), np.tile(np.arange(10), 4000)
    units = pd.DataFrame({"area": np.arange(len(x)) // 2000, "x": x, "band": x})
    units["error"] = rng.normal(size=len(x))
    units["y"] = 2 * np.cos(x / 1.5) + units.error
    units["w"] = np.exp(3.3 + 0.4 * units[follows] + rng.normal(0, 0.1, len(x)))
    survey = bs.Survey(units[rng.random(len(x)) * units.w < 1], domain="area", weight="w")
    fit = bs.NestedError(f"y ~ {terms}", informative=True).fit(survey, **QUICK)
    # Four standard errors; a weight model of the line alone gives 0.14 in the first case.
    assert_allclose(flat(fit, "tilt").mean(), 0.4, atol=0.012)


def test_an_area_level_model_takes_a_curve_and_groups():
    x, region = np.linspace(-2, 2, 120), np.arange(120) % 6
    true = 2 * np.sin(2 * x) + region
    noise = np.random.default_rng(2).normal(size=120)
    table = pd.DataFrame({"area": range(120), "x": x, "region": region, "y": true + noise, "se": 1})
    fit = bs.FayHerriot("y ~ s(x) + (1 | region)").fit(table, domain="area", se="se", **QUICK)
    assert np.std(column(fit.predict()) - true) < 0.45


SPOILT = PLAIN.assign(y=PLAIN.y * np.where(PLAIN.id == PLAIN.id[PLAIN.sampled].iloc[3], 1000, 1))


@pytest.mark.parametrize(
    ("units", "words"),
    [
        (CURVED, "curvature in 'x'.*adaptive=True"),
        (
            PLAIN.assign(y=np.exp(PLAIN.x + rng.normal(0, 0.02 * PLAIN.x**2))),
            "uneven spread.*adaptive=True",
        ),
        (SPOILT, "outliers.*errors='student'"),
    ],
    ids=["curve", "spread", "outlier"],
)
def test_a_plain_fit_names_the_option_that_helps(units, words):
    with pytest.warns(bs.SAEWarning, match=words):
        bs.NestedError("log(y) ~ x").fit(make_survey(units), **QUICK)


def test_a_true_model_is_seldom_doubted():
    surveys = (make_survey(make_units(seed)) for seed in range(60))
    fits = (bs.NestedError("log(y) ~ x").fit(s, draws=50, chains=1, seed=1) for s in surveys)
    assert sum(warned(fit, "residuals show") for fit in fits) <= 5


def test_student_errors_are_predicted_with_the_spread_that_they_have():
    rng, area = np.random.default_rng(1), np.arange(12_000) % 10
    units = pd.DataFrame({"area": area, "y": rng.uniform(-1, 1, len(area))})
    rest = bs.Population(units[["area"]], covers="nonsampled")
    survey = bs.Survey(units[:3000], rest, domain="area")
    fit = bs.NestedError("y ~ 1", errors="student").fit(survey, **QUICK)
    square = bs.Indicator("square", lambda y, w: np.average(y**2, weights=w))
    predicted = column(fit.predict(square, seed=1)).mean()
    assert_allclose(predicted, np.mean(units.y[:3000] ** 2), rtol=0.015)


def test_an_outlier_stays_in_its_own_domain():
    model = bs.NestedError("log(y) ~ x", errors="student")
    fits = [model.fit(make_survey(u), draws=800, chains=1, seed=1) for u in (PLAIN, SPOILT)]
    clean, spoilt = (fit.predict("total", seed=1) for fit in fits)
    assert fits[0].outliers().empty
    assert fits[1].outliers().index.tolist() == SPOILT.index[SPOILT.y != PLAIN.y].tolist()
    assert_allclose((column(spoilt, "se") / column(clean, "se")).median(), 1, atol=0.15)
    moved = column(spoilt) - column(clean) - (SPOILT.y - PLAIN.y).groupby(PLAIN.area).sum()
    assert (moved.abs() < 0.7 * column(clean, "se")).all()
    assert warned(spoilt, "fit.outliers()")
    assert fits[1].plot_outliers().texts[0].get_text() == str(fits[1].outliers().index[0])


MODELS = {
    "normal": bs.NestedError("log(y) ~ s(x) + (x | sector)", flexible=True),
    "student": bs.NestedError("log(y) ~ x + (1 | sector)", errors="student"),
}


@pytest.fixture(scope="module", params=MODELS)
def fit(request):
    return MODELS[request.param].fit(CLUSTERED, draws=60, tune=60, chains=1, seed=1)


def test_saving_and_the_order_of_rows_change_nothing(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    shuffled = make_survey(UNITS.sample(frac=1, random_state=1), cluster="village")
    again = bs.Fit.load(tmp_path / "fit.nc", shuffled)
    tables = (own.predict(["total", "gini"], seed=1).table() for own in (fit, again))
    pd.testing.assert_frame_equal(*tables, rtol=1e-6)


def test_a_fit_can_be_pickled(fit):
    fits = fit, pickle.loads(pickle.dumps(fit))
    assert_allclose(*(own.predict("total", seed=1).flat_draws("total") for own in fits))


def test_a_streamed_register_gives_the_same_draws(fit, tmp_path):
    frames = pytest.importorskip("dask.dataframe")
    fit.save(tmp_path / "fit.nc")
    register = frames.from_pandas(UNITS.drop(columns="y"), npartitions=7)
    streamed = bs.Survey(
        UNITS[UNITS.sampled], register, domain="area", unit="id", cluster="village"
    )
    again = bs.Fit.load(tmp_path / "fit.nc", streamed)
    assert_allclose(*(own.predict("total", seed=1).flat_draws("total") for own in (fit, again)))


def test_every_effect_has_a_plot_and_the_checks_run(fit):
    titles = [ax.get_title("left") for ax in fit.plot_effects()]
    assert {"domain_effect", "cluster_effect", "1|sector"} <= set(titles)
    assert fit.check()["residual shape"].passed


def test_the_units_of_measurement_change_nothing():
    model = bs.NestedError("y ~ s(x) + (x | sector)", flexible=True)
    scaled = make_survey(UNITS.assign(x=1e4 * UNITS.x + 7, y=1e-3 * UNITS.y), cluster="village")
    first, second = (
        model.fit(survey, **QUICK).predict("total", seed=1).flat_draws("total")
        for survey in (CLUSTERED, scaled)
    )
    assert_same_draws(first, 1e3 * second, effective=400)
