"""Unit-level models on inputs that could make a number wrong without a word."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import expit
from support import column, flat, make_survey, make_units

import bayes_sae as bs

FAST = {"draws": 400, "chains": 1, "seed": 1}


def frame(domains, size, seed=1):
    area = np.repeat(range(domains), size)
    return pd.DataFrame({"id": range(len(area)), "area": area}), area, np.random.default_rng(seed)


def linked(units, rows, **design):
    return bs.Survey(
        rows, units.drop(columns="y", errors="ignore"), domain="area", unit="id", **design
    )


def correlation(first, second):
    return np.mean([np.corrcoef(a, b)[0, 1] for a, b in zip(first.T, second.T, strict=True)])


def test_two_responses_under_one_seed_share_no_random_numbers():
    """Their columns have one name, as two years of a survey would."""
    prior, results = bs.ExcludedPrior(ratio=pm.LogNormal.dist(0, 0.3)), []
    for seed in (1, 2):
        fit = bs.NestedError("log(y) ~ x").fit(make_survey(make_units(seed), cut=True), **FAST)
        total = fit.predict("total", excluded=prior, seed=1)
        target = column(total).sum()
        table = pd.DataFrame({"a": range(12), "y": column(total).to_numpy(), "se": 100.0})
        results.append(
            [
                flat(fit, "domain_effect"),
                total.flat_draws("total"),
                total.benchmark(target, se=0.03 * target).flat_draws("total"),
                bs.FayHerriot("y ~ 1")
                .fit(table, domain="a", se="se", **FAST)
                .predict()
                .flat_draws("mean"),
            ]
        )
    # The Monte Carlo error of a correlation is 0.05.
    assert_allclose([correlation(*pair) for pair in zip(*results, strict=True)], 0, atol=0.18)


def test_a_seed_draws_the_same_whatever_the_units_the_names_and_the_row_order():
    units = make_units()
    other = units.assign(y=1000 * units.y).sample(frac=1, random_state=1).rename(columns={"y": "z"})
    renamed = bs.Survey(other[other.sampled], other.drop(columns="z"), domain="area", unit="id")
    first = bs.NestedError("y ~ x").fit(make_survey(units), **FAST).predict("mean", seed=3)
    second = bs.NestedError("z ~ x").fit(renamed, **FAST).predict("mean", seed=3)
    assert correlation(first.flat_draws("mean"), second.flat_draws("mean")) > 0.99
    assert first.seed == 3


@pytest.mark.parametrize("informative", [False, True])
def test_unnamed_clusters_give_a_unit_their_variance_once(informative):
    units, area, rng = frame(30, 48)
    village = units.id // 12
    error = rng.normal(0, 0.4, len(area))
    units["y"] = np.exp(rng.normal(0, 0.2, 30)[area] + rng.normal(0, 0.7, 120)[village] + error)
    rows = units.assign(village=village, w=np.exp(0.7 + 1e-3 * rng.normal(size=len(area))))
    survey = linked(units, rows[village % 4 < 2], cluster="village", weight="w")
    fit = bs.NestedError("log(y) ~ 1", informative=informative).fit(
        survey, **FAST | {"draws": 2000}
    )
    variance = flat(fit, "sigma_unit") ** 2 + flat(fit, "sigma_cluster") ** 2
    each = np.exp(flat(fit, "beta") + flat(fit, "domain_effect") + variance[:, None] / 2)
    rest = fit.predict("total", seed=1).total_parts.sel(part="nonsampled")
    assert float(rest.mean()) == pytest.approx(24 * each.mean(), rel=0.012)


def test_the_sum_over_unnamed_clusters_varies_as_that_over_whole_clusters():
    units, area, rng = frame(30, 48)
    village = units.id // 12
    units["y"] = rng.normal(0, 2, 120)[village] + rng.normal(0, 1, len(area))
    survey = linked(units, units.assign(village=village)[village % 4 < 2], cluster="village")
    fit = bs.NestedError("y ~ 1").fit(survey, **FAST | {"draws": 2000})
    rest = fit.predict("total", seed=1).flat_draws("total_parts")[..., 1]
    noise = rest - 24 * (flat(fit, "beta") + flat(fit, "domain_effect"))
    exact = 24 * flat(fit, "sigma_unit") ** 2 + 2 * 12**2 * flat(fit, "sigma_cluster") ** 2
    assert noise.var() == pytest.approx(exact.mean(), rel=0.03)


def test_binomial_rows_are_as_their_trials_whether_or_not_clusters_are_named():
    rng, area = np.random.default_rng(1), np.repeat(range(10), 20)
    cells = pd.DataFrame({"area": area, "village": range(200), "n": 20})
    sample = (
        cells.assign(y=rng.binomial(20, expit(rng.normal(-0.5, 1, 200)))).groupby("area").head(4)
    )
    trials = cells.loc[cells.index.repeat(20)].drop(columns="n")
    model = bs.NestedError("y ~ 1", family="binomial", trials="n")
    fit = model.fit(bs.Survey(sample, cells, domain="area", cluster="village"), **FAST)
    assert flat(fit, "sigma_cluster").mean() == pytest.approx(1, abs=0.35)

    def error(population):
        survey = bs.Survey(sample, population, domain="area", cluster="village")
        means = model.from_draws(survey, fit.idata, seed=1).predict("mean", seed=1)
        return column(means, "se").mean()

    assert error(cells) == pytest.approx(error(trials), rel=0.06)
    whole = cells.groupby("area", as_index=False).n.sum().loc[lambda t: t.index.repeat(4)]
    assert error(whole.assign(n=100)) == pytest.approx(error(trials[["area"]]), rel=0.06)


def test_a_cluster_of_one_count_keeps_its_effect_and_is_saved_as_a_unit_record():
    units, area, rng = frame(8, 20)
    units["y"], units["village"] = rng.poisson(np.exp(rng.normal(3, 0.6, len(area)))), units.id
    model = bs.NestedError("y ~ 1", family="poisson")
    fit = model.fit(linked(units, units[::3], cluster="village"), draws=200, chains=1, seed=1)
    assert flat(fit, "sigma_cluster").mean() == pytest.approx(0.6, abs=0.2)
    fit.save("fit.nc")
    assert xr.load_dataset("fit.nc").attrs["holds_unit_records"] == "yes"


@pytest.mark.parametrize(("term", "declared"), [("(1 | id)", "yes"), ("(1 | group)", "no")])
def test_a_saved_fit_says_whether_it_has_effects_of_single_units(term, declared):
    model = bs.NestedError(f"y ~ x + {term}")
    model.fit(make_survey(), draws=20, chains=1, seed=1).save("fit.nc")
    assert xr.load_dataset("fit.nc").attrs["holds_unit_records"] == declared


@pytest.mark.parametrize("family", ["bernoulli", "normal"])
def test_a_pilot_counts_its_weights_in_the_shift_and_the_spread(family):
    units, area, rng = frame(8, 2000)
    size = rng.random(len(area))
    inside, tiny = size > 0.5, size < 0.4
    units["y"] = rng.normal(-2 * tiny, 1 + tiny)
    if family == "bernoulli":
        units["y"] = 1 * (rng.random(len(area)) < np.where(tiny, 0.15, 0.5))
    register = bs.Population(units.drop(columns="y").assign(inside=inside), included="inside")
    survey = bs.Survey(units[inside][::8], register, domain="area", unit="id")
    fit = bs.NestedError("y ~ 1", family=family).fit(survey, **FAST)
    chance = np.where(tiny, 0.06, 0.6)
    pilot = units.assign(w=1 / chance)[~inside & (rng.random(len(area)) < chance)]
    prior = bs.ExcludedPrior.from_pilot(fit, pilot, weight="w", seed=1)
    result = fit.predict("mean", excluded=prior, draws=200, seed=1)
    whole = result.aggregate().table().iloc[0]
    assert abs(whole.estimate - units.y.mean()) < 2.5 * whole.se < 0.2 * units.y.std()
    if family == "normal":
        scale = result.excluded_prior().set_index("parameter")["mean"]["scale"]
        assert scale == pytest.approx(units.y[~inside].std(), rel=0.1)


def test_a_fits_own_draws_are_corrected_for_the_selection_of_domains_once():
    survey, model = bs.example_survey("informative"), bs.NestedError("y ~ x", informative=True)
    fit = model.fit(survey, **FAST)
    fit.save("fit.nc")
    for idata in (fit.idata, bs.Fit.load("fit.nc", survey).idata):
        assert_allclose(
            flat(model.from_draws(survey, idata), "domain_effect"), flat(fit, "domain_effect")
        )
    assert (survey.n == 0).any() and flat(fit, "alpha").mean() > 2 * flat(fit, "alpha").std()


@pytest.mark.parametrize("method", [bs.ebp, bs.pseudo_eblup])
def test_weights_add_little_noise_to_a_domain_that_is_nearly_all_observed(method):
    units, area, rng = frame(100, 60)
    units["y"] = np.exp(rng.normal(0, 0.3, 100)[area] + rng.normal(0, 0.7, len(area)))
    rows = units.assign(w=rng.uniform(1, 7, len(area)))[rng.random(len(area)) < 0.95]
    survey, truth = linked(units, rows, weight="w"), units.groupby("area").y.mean()
    options = {"indicators": "mean", "mse": None}
    if method is bs.ebp:
        results = [bs.ebp(survey, "log(y) ~ 1", weighted=own, **options) for own in (True, False)]
    else:
        results = [own(survey, "y ~ 1", **options) for own in (method, bs.eblup)]
    weighted, plain = (np.linalg.norm(column(own) / truth - 1) for own in results)
    assert weighted < 1.4 * plain


@pytest.mark.parametrize("value", [60, 9999])
@pytest.mark.parametrize("method", ["poisson", "log", "ebp", "gini"])
def test_a_register_value_that_makes_a_prediction_absurd_is_named(method, value):
    units = make_units().assign(y=lambda t: t.y.round())
    units.loc[units.index[(units.area == 3) & ~units.sampled][0], "x"] = value
    survey = make_survey(units)
    if method == "ebp":
        result = bs.ebp(survey, "log(y) ~ x", "mean", replicates=10, seed=1)
    elif method == "gini":
        result = bs.ebp(survey, "log(y) ~ x", ["gini", "total"], mse=None, simulations=10, seed=1)
    else:
        formula, family = ("y ~ x", "poisson") if method == "poisson" else ("log(y) ~ x", "normal")
        result = bs.NestedError(formula, family=family).fit(survey, **FAST).predict("mean", seed=1)
    assert sum("1 domain (3), the population's 'x'" in text for text in result.warnings) == 1
    assert column(result).isna().tolist() == [value == 9999 and d == 3 for d in range(1, 13)]


@pytest.mark.parametrize("covers", ["all", "nonsampled"])
def test_levels_of_a_group_that_the_tables_word_differently_are_named(covers):
    units = make_units().assign(age=lambda t: np.array(["young", "middle", "65+"])[t.id % 3])
    model = bs.NestedError("y ~ x + (1 | age)")

    def said(register):
        rows = register if covers == "all" else register[~register.sampled]
        population = bs.Population(rows.drop(columns="y"), covers=covers)
        survey = bs.Survey(units[units.sampled], population, domain="area")
        result = model.fit(survey, draws=20, chains=1, seed=1).predict("mean", seed=1)
        return [text for text in result.warnings if "word them alike" in text]

    (message,) = said(units.replace({"age": {"65+": "old"}}))
    assert "only the sample has '65+' and only the population has 'old'" in message
    assert not said(units.assign(age=units.age.where(units.sampled | (units.id % 7 > 0), "new")))


def test_a_category_that_one_of_the_regressions_lacks_is_named():
    units = make_units().assign(status=lambda t: np.array(["paid", "own", "retired"])[t.id % 3])
    zeros = make_survey(units.assign(y=units.y * (units.status != "retired")))
    with pytest.raises(bs.InputError, match="'status' is never 'retired' among the units above"):
        bs.NestedError("log(y) ~ x + status", zeros=True).fit(zeros)
    answers = np.where(units.status == "retired", "a", np.array([*"abc"])[units.id // 3 % 3])
    with pytest.raises(bs.InputError, match="'status' is never 'retired' among the units of"):
        bs.NestedError("y ~ status", family="categorical").fit(make_survey(units.assign(y=answers)))


@pytest.mark.parametrize("terms", ["x + persons", "x * group"])
def test_a_covariate_may_be_named_intercept(terms):
    units = make_units()
    expected = bs.eblup(make_survey(units), f"y ~ {terms}")
    survey = make_survey(units.rename(columns={"x": "Intercept"}))
    found = bs.eblup(survey, "y ~ " + terms.replace("x", "Intercept"))
    assert_allclose(found.table().estimate, expected.table().estimate)
    assert {"Intercept", "I(Intercept)"} <= set(found.details["coefficients"].index)


def test_ranks_of_huge_cells_are_refused_before_any_work():
    units = make_units()
    cells = bs.Population(units.drop(columns="y").assign(k=10**8), count="k")
    survey = bs.Survey(units[units.sampled], cells, domain="area")
    fit = bs.NestedError("y ~ x").fit(survey, draws=20, chains=1, seed=1)
    for call in (lambda: fit.predict("median"), lambda: bs.ebp(survey, "y ~ x", "gini")):
        with pytest.raises(bs.InputError, match="limit is 50,000,000"):
            call()


def test_a_backtest_joins_a_wholly_hidden_class_to_the_next():
    units = make_units(size=120, sampled=40)
    units["band"] = pd.cut(units.x, [0, 2.2, 3.5, 9], labels=["small", "medium", "large"])
    joined = units.assign(band=units.band.mask(units.band == "small", "medium"))
    model, options = bs.NestedError("log(y) ~ x + band"), {"size": "x", "hide": 0.3, **FAST}
    found, expected = (bs.backtest(model, make_survey(own), **options) for own in (units, joined))
    pd.testing.assert_frame_equal(found.table(), expected.table())
    assert "'band'" in found.message and "'band'" not in expected.message
