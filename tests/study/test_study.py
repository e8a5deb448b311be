"""Designs, the study runner and the design-bias formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import column, make_units

import bayes_sae as bs

UNITS = make_units(domains=6, size=30)
DESIGNS = [
    bs.SimpleRandom(40, included="inside"),
    bs.Stratified({"a": 10, "b": 30}, strata="group", included="inside"),
    bs.ProportionalToSize(90, size="y", included="inside"),
    bs.TwoStage(3, bs.ProportionalToSize(0.3, size="x"), size="y", included="inside"),
]


@pytest.mark.parametrize("design", DESIGNS, ids=lambda design: type(design).__name__)
def test_weights_are_inverse_probabilities(design):
    plan, rng = design._plan(UNITS, "area"), np.random.default_rng(1)
    samples = pd.concat([plan.draw(rng).sample[["id", "design_weight"]] for _ in range(300)])
    by_unit = samples.groupby("id").design_weight
    assert set(by_unit.groups) == set(UNITS.id[UNITS.inside])
    low, high = stats.binom.interval(1 - 1e-5, 300, 1 / by_unit.first())
    assert by_unit.size().between(low, high).all()


def study(estimators, **options):
    options = {"domain": "area", "response": "y", "replicates": 60, "seed": 1} | options
    return bs.run_study(UNITS, bs.Stratified(8), estimators, **options)


def test_measures_of_a_known_estimator():
    truth, rng = UNITS.groupby("area").y.sum(), np.random.default_rng(1)

    def noisy(survey):
        estimate = truth * rng.normal(1.1, 0.1, len(truth))
        return pd.DataFrame(
            {
                "domain": truth.index,
                "estimate": estimate,
                "lower": estimate - 0.1 * truth,
                "upper": estimate + 0.1 * truth,
            }
        )

    row = study({"own": noisy}, replicates=200).summary().iloc[0]
    expected = {
        "relative_bias": 0.1,
        "relative_rmse": 0.02**0.5,
        "bias_share": 0.5,
        "coverage": stats.norm.cdf(0) - stats.norm.cdf(-2),
    }
    for name, value in expected.items():
        assert abs(row[name] - value) < 4 * row[f"{name}_mcse"]
    assert row.relative_width == pytest.approx(0.2)
    assert row.relative_bias_mcse == pytest.approx(0.1 / np.sqrt(6 * 200), rel=0.5)


def test_failures_are_counted():
    def fragile(survey):
        if 0 in survey.sample.id.to_numpy():
            raise ZeroDivisionError("unit 0")
        return bs.direct(survey, "y")

    with pytest.warns(bs.SAEWarning, match="fragile failed in .*unit 0"):
        result = study({"fragile": fragile})
    failed = result.summary().failed[0]
    assert 0 < failed == len(result.failures) == 60 - result.table().replicates[0]


def test_one_seed_fixes_even_unseeded_estimators():
    estimators = {
        "Bayesian": bs.NestedError("log(y) ~ x"),
        "EBP": lambda s: bs.ebp(s, "log(y) ~ x", "gini", mse=None),
    }
    first, second = (study(estimators, replicates=2, indicator="gini") for _ in range(2))
    pd.testing.assert_frame_equal(first.table(), second.table())
    assert not first.summary().missing.any()
    assert first.plot().get_legend() and first.plot(kind="bands").get_legend()
    panels = first.plot(kind="panels", domains=[1, 2])
    assert [ax.get_title("left") for ax in panels] == list(first.summary().method)
    assert len(panels[0].collections[0].get_segments()) == 2


@pytest.mark.slow
def test_bias_formulas_agree_with_simulation():
    rng, area = np.random.default_rng(1), np.repeat(np.arange(8), 600)
    x = rng.normal(3, 1, len(area))
    inside = rng.random(len(x)) < stats.norm.cdf(x - 2.5)
    y = 5 + np.where(inside, 2, 1.5) * x + rng.normal(0, 0.5, 8)[area] + rng.normal(0, 2, len(x))
    units, design = (
        pd.DataFrame({"area": area, "x": x, "y": y, "inside": inside}),
        bs.Stratified(100, included="inside"),
    )
    estimators = {
        "horvitz_thompson": lambda s: bs.direct(s, "y", method="horvitz_thompson"),
        "pseudo_eblup": lambda s: bs.pseudo_eblup(s, "y ~ x", mse=None),
        "direct": lambda s: bs.direct(s, "y", indicators="total"),
        "lcal": lambda s: bs.greg(s, "y ~ x", mse=None),
        "lcaln": lambda s: bs.greg(s, "y ~ x", calibrate="national", mse=None),
        "blup": lambda s: bs.eblup(s, "y ~ x", mse=None),
    }
    found = bs.run_study(
        units, design, estimators, domain="area", response="y", replicates=120, seed=1
    ).table()
    formulas = bs.design_bias(units, design, "y ~ x", domain="area")
    for name, rows in found.groupby("method"):
        # The formulas take the coefficients as known, which costs up to 0.3% of a total here.
        assert (
            np.abs(rows.bias.to_numpy() - formulas[name])
            < 4 * rows.bias_mcse.to_numpy() + 0.003 * formulas.total
        ).all()
        assert formulas[name].abs().mean() > 0.02 * formulas.total.mean()
        variance = (rows.rmse**2 - rows.bias**2).to_numpy()
        # Eight domains and 120 samples: the mean ratio has a standard error of about 0.05. The
        # formulas take the shrinkage as known, and estimating it adds a fifth here.
        ratio = np.mean(variance / formulas[f"{name}_variance"])
        assert 0.8 < ratio < (1.4 if "blup" in name else 1.2)
        assert_allclose(rows.bias_share, formulas[f"{name}_bias_share"], atol=0.2)


def test_the_blup_bias_rests_on_the_generalised_fit():
    """The domains' levels of x carry their effects, so least squares gets another slope."""
    rng, area = np.random.default_rng(2), np.repeat(np.arange(25), 150)
    level, apart = rng.normal(0, 2, 25)[area], rng.normal(size=len(area))
    units = pd.DataFrame({"area": area, "x": level + apart, "inside": apart > -0.2})
    units["y"] = 40 + units.x + 4 * level + rng.normal(size=len(area))
    design, eblup = bs.Stratified(50, included="inside"), lambda s: bs.eblup(s, "y ~ x", mse=None)
    found = bs.run_study(
        units, design, {"blup": eblup}, domain="area", response="y", replicates=40, seed=1
    ).table()
    formulas = bs.design_bias(units, design, "y ~ x", domain="area")
    assert (np.abs(found.bias - formulas.blup) < 4 * found.bias_mcse + 1).all()


def test_units_that_cannot_be_drawn_count_as_excluded():
    units, design = make_units(), bs.Stratified({"a": 100, "b": 0}, strata="group")
    found = bs.design_bias(units, design, "y ~ x", domain="area")
    assert_allclose(found.horvitz_thompson, -units[units.group == "b"].groupby("area").y.sum())


def test_design_bias_says_what_it_cannot_give():
    units = make_units().assign(large=lambda u: u.inside.where(u.area == 1, u.id % 2 == 0))
    design = bs.TwoStage(6, bs.SimpleRandom(10), included="inside")
    with pytest.warns(bs.SAEWarning, match="count the draw of domains"):
        found = bs.design_bias(units, design, "y ~ large", domain="area")
    # No included unit tells what the first domain's small units are like.
    assert list(found.lcal.isna()) == [True] + [False] * 11


@pytest.mark.slow
def test_the_bias_of_a_ratio_of_change():
    """Small units shrink while the included ones grow."""
    rng, area = np.random.default_rng(3), np.repeat(np.arange(4), 400)
    units = pd.DataFrame({"area": area, "before": rng.uniform(1, 9, len(area))})
    units["inside"] = units.before > 4
    units["y"] = units.before * rng.normal(np.where(units.inside, 1.1, 0.8), 0.1)
    design = bs.Stratified(40, included="inside")
    ratios = np.array(
        [
            column(bs.change_ratio(design.draw(units, domain="area", seed=seed), "y", "before"))
            for seed in range(150)
        ]
    )
    formulas = bs.design_bias(units, design, "y ~ 1", domain="area", previous="before")
    sums = units.groupby("area").sum()
    assert_allclose(formulas.ratio, sums.y / sums.before)
    assert_allclose(ratios.mean(axis=0) - formulas.ratio, formulas.change_ratio, atol=0.005)
    assert_allclose(ratios.var(axis=0).mean(), formulas.change_ratio_variance.mean(), rtol=0.2)


def test_generated_populations_have_the_published_shapes():
    filers = bs.generate_tax_filers(1)
    assert len(filers) == 1678
    correlations = filers.groupby("industry", sort=False)[["income", "wages"]].corr().income[1::2]
    assert_allclose(correlations, [0.42, 0.64, 0.78, 0.61], atol=0.13)
    assert bs.generate_cutoff_population(1).included.mean() == pytest.approx(0.5, abs=0.02)


def test_a_method_without_intervals_has_no_coverage():
    design = bs.Stratified(dict.fromkeys(range(2, 7), 5) | {1: 30})
    bare = {"EBLUP": lambda survey: bs.eblup(survey, "y ~ x", mse=None)}
    result = bs.run_study(UNITS, design, bare, domain="area", response="y", replicates=3, seed=1)
    assert np.isnan(result.summary().coverage[0])
