"""Informative sampling: the complement density, the model, the predictors and the diagnostic."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from support import QUICK, column, flat, make_survey, make_units

import bayes_sae as bs
from bayes_sae.bayes.priors.distributions import draw_from, log_density

POPULATION = bs.generate_informative_population(1)
TRUTH = POPULATION.groupby("domain").y.mean()
SURVEY = bs.example_survey("informative")
# mu, sigma, tilt, log k and the weights' noise: no cut, a cut, a noisy cut, and near certainty.
SHAPES = [(1, 2, 0.1, 3, 0), (0, 1, -0.8, 0.5, 0), (5, 2, 0.5, -3, 0.4), (0, 1, 1, -5, 0)]


@pytest.mark.parametrize("shape", SHAPES)
def test_complement_integrates_to_one_and_its_draws_follow_it(shape):
    law, grid = bs.SampleComplement.dist(*shape), np.linspace(-25, 25, 100_001)
    cdf = integrate.cumulative_trapezoid(np.exp(log_density(law, grid)), grid, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=1e-5)
    assert (
        stats.kstest(
            draw_from(law, 20_000, np.random.default_rng(1)), lambda v: np.interp(v, grid, cdf)
        ).pvalue
        > 0.001
    )


@pytest.mark.parametrize("log_k", [2.0, 0.0])
def test_no_tilt_is_the_ordinary_normal(log_k):
    law, grid = bs.SampleComplement.dist(1, 2, 0, log_k), np.linspace(-5, 5, 11)
    assert_allclose(log_density(law, grid), stats.norm.logpdf(grid, 1, 2), atol=1e-7)
    assert (
        stats.kstest(draw_from(law, 5000, np.random.default_rng(1)), stats.norm(1, 2).cdf).pvalue
        > 0.001
    )


def test_complement_mean_is_formula_4_4():
    theta, sigma, b, k = 3.0, 1.5, 0.2, 20.0
    mean_weight, grid = k * np.exp(b * theta + (b * sigma) ** 2 / 2), np.linspace(-12, 18, 30_001)
    density = np.exp(log_density(bs.SampleComplement.dist(theta, sigma, b, np.log(k)), grid))
    assert np.trapezoid(grid * density, grid) == pytest.approx(
        (mean_weight * (theta + b * sigma**2) - theta) / (mean_weight - 1)
    )


def test_complement_serves_in_a_users_graph():
    with pm.Model() as model:
        bs.SampleComplement("y", pm.Normal("mu"), 1, 0.5, 1.0, observed=[0.3, 1.2])
    density = model.compile_logp(mode="FAST_COMPILE")
    slope = (density({"mu": 0.1 + 1e-6}) - density({"mu": 0.1 - 1e-6})) / 2e-6
    assert_allclose(model.compile_dlogp(mode="FAST_COMPILE")({"mu": 0.1}), slope, rtol=1e-6)


def test_papers_example_3_3_to_3_5():
    """A fifth of the domains are drawn, in proportion to a size that grows with their effect."""
    rng, slope, domains, drawn = np.random.default_rng(1), 0.4, 20_000, 4_000
    effect = rng.standard_normal(domains)
    size = rng.lognormal(slope * effect, 0.1)
    chance = np.minimum(drawn * size / size.sum(), 1)
    area = np.repeat(np.flatnonzero(rng.random(domains) < chance), 2)
    sample = pd.DataFrame({"area": area, "first": 1 / chance[area], "w": 9 / chance[area]})
    sample["y"] = effect[area] + rng.normal(0, 0.2, len(area))
    survey = bs.Survey(sample, domain="area", weight="w", domain_weight="first")
    found = bs.informativeness(survey, "y ~ 1").domain_effects()
    others = -drawn * slope / (domains - drawn)
    assert (np.abs(found.effect - [slope, others, slope - others]) < 3 * found.se).all()
    assert (found.se < 0.05 * found.effect.abs()).all()
    law = bs.SampleComplement.dist(slope, 1, -slope, np.log(size.sum() / drawn), weight_sd=0.1)
    assert draw_from(law, 400_000, rng).mean() == pytest.approx(others, abs=0.007)
    with pytest.raises(bs.InputError, match="domain_weight"):
        bs.informativeness(bs.Survey(sample, domain="area", weight="w"), "y ~ 1").domain_effects()


@pytest.fixture(scope="module")
def fit():
    return bs.NestedError("y ~ x", informative=True).fit(SURVEY, **QUICK)


def test_the_bias_of_ignoring_the_design_is_removed(fit):
    assert flat(fit, "tilt").mean() == pytest.approx(0.04, abs=0.003)
    with pytest.warns(bs.SAEWarning, match="units .* and of domains"):
        ignoring = bs.NestedError("y ~ x").fit(SURVEY, **QUICK)
    ours, naive = (column(f.predict("mean", seed=1)) - TRUTH for f in (fit, ignoring))
    for rows in (SURVEY.n > 0, SURVEY.n == 0):
        assert abs(ours[rows].mean()) < 1 < 3 < abs(naive[rows].mean())


def test_domain_means_alone_serve_linear_targets(fit):
    means = POPULATION.groupby("domain").agg(x=("x", "mean"), size=("x", "size")).reset_index()
    survey = bs.Survey(
        SURVEY.sample,
        bs.Population.from_means(means, size="size"),
        domain="domain",
        weight=SURVEY.weight,
        domain_weight=SURVEY.domain_weight,
    )
    coarse, full = (
        fit.model.fit(survey, **QUICK).predict("mean", seed=1),
        fit.predict("mean", seed=1),
    )
    assert_allclose(column(coarse), column(full), atol=0.25)
    assert_allclose(column(coarse, "se"), column(full, "se"), rtol=0.1)


def selected_by_error(whole=0, unequal=False, n=50):
    """Half the units are cut off at random. Of the rest, those with low errors are favoured."""
    rng, area = np.random.default_rng(5), np.repeat(np.arange(24), 1200)
    units = pd.DataFrame({"id": range(len(area)), "area": area, "x": rng.uniform(0, 4, len(area))})
    units["v"] = rng.choice([0.4, 1.6], len(area)) if unequal else 1.0
    error = rng.normal(0, 2 * np.sqrt(units.v))
    units["y"] = 10 + units.x + rng.normal(0, 1, 24)[area] + error
    units["inside"] = rng.random(len(area)) < np.where(area < whole, 0.1, 0.5)
    size = np.exp(rng.normal(-0.3 * error, 0.1)) * units.inside
    chance = np.minimum(n * size / size.groupby(area).transform("sum"), 1).mask(area < whole, 1)
    return units.assign(w=1 / chance, sampled=units.inside & (rng.random(len(area)) < chance))


@pytest.mark.parametrize("n", [50, 300], ids=["few take-all units", "many"])
@pytest.mark.parametrize(("whole", "unequal"), [(0, False), (6, False), (0, True), (6, True)])
@pytest.mark.slow
def test_excluded_units_follow_the_population_density(whole, unequal, n):
    """The sample lies b σ² = 1.2 below it, except in the domains that were taken whole."""
    units = selected_by_error(whole, unequal, n)
    model = bs.NestedError("y ~ x", informative=True, variance="v" if unequal else None)
    fit = model.fit(make_survey(units, cut=True, weight="w"), draws=200, chains=1, seed=1)
    out = units[~units.inside].groupby("area").y
    predicted = fit.predict("total", seed=1).flat_draws("total_parts")[..., 2].mean(axis=0)
    error = (predicted - out.sum()) / out.size()
    assert abs(error[whole:].mean()) < 0.2
    assert not whole or abs(error[:whole].mean()) < 0.25


def test_the_published_predictor_leaves_a_domain_taken_whole_at_its_level():
    units = selected_by_error(whole=6)
    survey = make_survey(units, cut=True, weight="w")
    result = bs.pfeffermann_sverchkov(survey, "y ~ x", indicators="mean", replicates=30, seed=1)
    error = column(result) - units.groupby("area").y.mean()
    assert max(abs(error[:6].mean()), abs(error[6:].mean())) < 0.25
    assert not [text for text in result.warnings if "take-all" in text]


def test_a_value_lost_from_a_domain_taken_whole_moves_it_by_that_unit_alone():
    units = selected_by_error(whole=6)
    lost = units.y.mask(units.index == units.index[units.sampled][0])
    totals = [
        column(bs.pfeffermann_sverchkov(survey, "y ~ x", mse=None))[0]
        for survey in (
            make_survey(units, cut=True, weight="w"),
            make_survey(units.assign(y=lost), cut=True, weight="w", missing="drop"),
        )
    ]
    # The 120 included units, each shifted by b σ², would add 140.
    assert abs(totals[1] - totals[0]) < 60


def test_sensitivity_to_the_tilt(fit):
    grid = fit.sensitivity("mean", tilt=[0, 0.02], draws=200, seed=1)
    step = (column(grid["tilt=0.02"]) - column(grid["tilt=0"])).mean()
    assert step == pytest.approx(0.02 * (flat(fit, "sigma_unit") ** 2).mean(), rel=0.03)


@pytest.mark.parametrize("weight", ["area + 2.0", "exp(x)"])
def test_weights_with_no_residual_give_a_tilt_of_zero(weight):
    survey = make_survey(make_units().eval(f"w = {weight}"), weight="w")
    with pytest.warns(bs.SAEWarning, match="tilt is 0"):
        fit = bs.NestedError("y ~ x", informative=True).fit(survey, **QUICK)
    assert not flat(fit, "tilt").any()
    assert fit.predict(seed=1).draws.equals(
        bs.NestedError("y ~ x").fit(survey, **QUICK).predict(seed=1).draws
    )


def test_weights_that_are_an_exact_function_of_the_response():
    fit = bs.NestedError("log(y) ~ x", informative=True).fit(
        make_survey(make_units().eval("w = y ** 0.5"), weight="w"), **QUICK
    )
    assert_allclose(flat(fit, "tilt"), 0.5)
    # The last domain has no sample, so its log y is N(θ + b σ², σ²), with b = 0.5.
    beta, variance = flat(fit, "beta"), flat(fit, "sigma_unit")[:, None] ** 2
    theta = beta[:, :1] + beta[:, 1:] * make_units().query("area == 12").x.to_numpy()
    expected = np.exp(theta + flat(fit, "domain_effect")[:, -1:] + 0.5 * variance + variance / 2)
    ratio = fit.predict("mean", seed=1).flat_draws("mean")[:, -1] / expected.mean(axis=1)
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / np.sqrt(len(ratio)) < 0.01


@pytest.mark.slow
def test_take_all_units_are_censored_values():
    units = POPULATION[POPULATION.domain <= 12].assign(size=lambda table: table.unit_size**3)
    survey = bs.ProportionalToSize(70, size="size", strata="domain").draw(
        units, domain="domain", seed=1
    )
    assert (survey.weights == 1).mean() > 0.25
    fit = bs.NestedError("y ~ x", informative=True).fit(survey, **QUICK)
    assert abs(flat(fit, "tilt").mean() - 0.12) < 3.5 * flat(fit, "tilt").std()
    assert abs((column(fit.predict("mean", seed=1)) - TRUTH).mean()) < 1
    checks = fit.check()
    assert checks["predictive"].passed and checks["residual shape"].passed
    with pytest.warns(bs.SAEWarning, match="take-all"):
        bs.pfeffermann_sverchkov(survey, "y ~ x", mse=None)


@pytest.mark.parametrize("form", ["plug_in", "hajek"])
def test_published_predictors_against_their_formulas(form):
    result = bs.pfeffermann_sverchkov(SURVEY, "y ~ 1", form=form, mse=None, indicators="mean")
    sample = SURVEY.sample.assign(w=SURVEY.within_weights)
    by, details = sample.groupby("domain"), result.details
    n, size, b, unit = (
        by.size(),
        POPULATION.groupby("domain").size()[by.size().index],
        details["tilt"],
        details["var_unit"],
    )
    gamma = details["shrinkage"][n.index]
    theta = gamma * by.y.mean() + (1 - gamma) * details["coefficients"].iloc[0]
    v = gamma * unit / n + (1 - gamma) ** 2 / (gamma / details["var_domain"]).sum()
    c = size / n * np.exp(-b * theta - b**2 * (unit + v) / 2)
    rest = (
        n
        / (size - n)
        * (c * (theta + b * (v + unit)) * np.exp(theta * b + b**2 * (unit + v) / 2) - theta)
    )
    assert_allclose(column(result)[n.index], (by.y.sum() + (size - n) * rest) / size)
    means = (
        theta + b * unit
        if form == "plug_in"
        else (sample.y * sample.w).groupby(sample.domain).sum() / by.w.sum()
    )
    assert_allclose(
        column(result).drop(n.index), np.average(means, weights=by.design_domain_weight.first() - 1)
    )


def test_published_predictor_is_shift_equivariant_and_its_mse_is_honest():
    moved = bs.Survey(
        SURVEY.sample.eval("y = y + 1000"),
        SURVEY.population,
        domain="domain",
        unit=SURVEY.unit,
        weight=SURVEY.weight,
        domain_weight=SURVEY.domain_weight,
    )
    result, shifted = (
        bs.pfeffermann_sverchkov(s, "y ~ x", indicators="mean", seed=1) for s in (SURVEY, moved)
    )
    assert_allclose(column(shifted), column(result) + 1000)
    assert_allclose(column(shifted, "se"), column(result, "se"), rtol=1e-6)
    assert 0.6 < (((column(result) - TRUTH) / column(result, "se")) ** 2).mean() < 1.5


def test_informativeness():
    result = bs.informativeness(SURVEY, "y ~ x")
    assert list(result.table().answer) == [
        "informative",
        "informative",
        "the exponential form fits",
    ]
    assert result.bias().bias.mean() == pytest.approx(-4, abs=1)
    assert result.plot().get_title(loc="left")
    assert not bs.informativeness(make_survey(weight="w"), "log(y) ~ x").informative
    curved = make_survey(make_units().eval("w = w * exp((log(y) - 3) ** 2 * 3)"), weight="w")
    assert "misfits" in bs.informativeness(curved, "log(y) ~ x").table().answer[2]


FAST = {"draws": 400, "chains": 1, "seed": 1}


def test_a_fits_own_draws_are_corrected_for_the_selection_of_domains_once():
    survey, model = bs.example_survey("informative"), bs.NestedError("y ~ x", informative=True)
    fit = model.fit(survey, **FAST)
    fit.save("fit.nc")
    for idata in (fit.idata, bs.Fit.load("fit.nc", survey).idata):
        assert_allclose(
            flat(model.from_draws(survey, idata), "domain_effect"), flat(fit, "domain_effect")
        )
    assert (survey.n == 0).any() and flat(fit, "alpha").mean() > 2 * flat(fit, "alpha").std()
