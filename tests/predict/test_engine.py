"""The engine against closed forms and brute force."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import QUICK, assert_same_draws, column, flat, make_survey, make_units

import bayes_sae as bs
from bayes_sae.arrays.normal_draws import standard_normal
from bayes_sae.indicators.base import resolve_indicators

UNITS = make_units(domains=5, size=40)
ALL = [
    "total",
    "mean",
    "median",
    "gini",
    "quintile_share",
    bs.quantile(0.1),
    bs.poverty_rate(15),
    bs.poverty_gap(15),
    bs.poverty_severity(15),
    bs.Indicator("largest", np.max),
]
INVERSES = {
    None: lambda z: z,
    "log": np.exp,
    "sqrt": lambda z: np.maximum(z, 0) ** 2,
    "asinh": np.sinh,
    bs.BoxCox(0.3, 2): lambda z: (1 + 0.3 * z) ** (1 / 0.3) - 2,
}


def brute_force(fit, units, inverse, indicator, by="area", members=None, variance=None):
    rng, beta = np.random.default_rng(0), flat(fit, "beta")
    mean = (
        beta[:, :1]
        + beta[:, 1:] * units.x.to_numpy()
        + flat(fit, "domain_effect")[:, units.area - 1]
    )
    sd = flat(fit, "sigma_unit")[:, None] * (
        1 if variance is None else np.sqrt(units[variance].to_numpy())
    )
    y = np.where(units.sampled, units.y, inverse(rng.normal(mean, sd)))
    groups = units.groupby(by).indices.values()
    persons = None if members is None else units[members].to_numpy()
    return np.array(
        [[indicator(row[g], None if persons is None else persons[g]) for g in groups] for row in y]
    )


def test_indicators_against_their_definitions():
    rng = np.random.default_rng(1)
    y, members = rng.lognormal(3, 0.5, 10), np.array([1, 2, 3, 1, 2, 3, 1, 2, 3, 2])
    each = np.sort(np.repeat(y, members))
    gap = np.maximum(1 - each / 15, 0)
    gini = np.abs(np.subtract.outer(each, each)).mean() / 2 / each.mean()
    expected = [
        y.sum(),
        each.mean(),
        np.median(each),
        gini,
        each[-4:].sum() / each[:4].sum(),
        np.quantile(each, 0.1),
    ]
    expected += [(each < 15).mean(), gap.mean(), (gap**2).mean(), y.max()]
    assert_allclose([indicator(y, members) for indicator in resolve_indicators(ALL)], expected)


def test_fast_normals_are_normal():
    draws = standard_normal(np.random.default_rng(1), (2, 500_000)).astype(float)
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.001
    assert abs(np.corrcoef(draws**2)[0, 1]) < 4 / np.sqrt(500_000)
    assert (
        stats.binomtest(int((np.abs(draws) > 4).sum()), draws.size, 2 * stats.norm.sf(4)).pvalue
        > 0.001
    )


@pytest.mark.parametrize("transform", INVERSES, ids=str)
@pytest.mark.parametrize("members", [None, "persons"])
def test_totals_and_means(transform, members):
    fit = bs.NestedError("y ~ x", transform=transform, variance="x").fit(
        make_survey(UNITS, members=members), **QUICK
    )
    result = fit.predict(seed=1)
    for indicator in resolve_indicators(["total", "mean"]):
        expected = brute_force(
            fit, UNITS, INVERSES[transform], indicator, members=members, variance="x"
        )
        assert_same_draws(result.flat_draws(indicator.name), expected, 600)
    assert_allclose(result.total_parts.sum("part"), result.draws["total"])


@pytest.mark.parametrize(("by", "members"), [("area", None), ("group", "persons")])
def test_every_indicator(by, members):
    fit = bs.NestedError("log(y) ~ x").fit(make_survey(UNITS, members=members), **QUICK)
    result = fit.predict(ALL, by=by, seed=1)
    for indicator in resolve_indicators(ALL):
        expected, found = (
            brute_force(fit, UNITS, np.exp, indicator, by, members),
            result.flat_draws(indicator.name),
        )
        # A rate or a maximum takes few values, so its quantiles jump.
        assert_same_draws(
            found,
            expected,
            600,
            0.6 if indicator.name in ("poverty_rate", "largest", "quantile_0.1") else None,
        )


@pytest.mark.parametrize("indicator", ["total", bs.poverty_rate(15), "median"], ids=str)
@pytest.mark.parametrize("transform", [None, "log"])
def test_cells_and_nonsampled_rows_are_the_same_population(indicator, transform):
    units = make_units(domains=4, size=200).assign(x=lambda table: table.x.round())
    rest = units[~units.sampled].groupby(["area", "x"]).size().rename("count").reset_index()
    survey = bs.Survey(
        units[units.sampled], bs.Population(rest, count="count", covers="nonsampled"), domain="area"
    )
    fit = bs.NestedError("y ~ x", transform=transform).fit(survey, **QUICK)
    result, (indicator,) = fit.predict(indicator, seed=1), resolve_indicators(indicator)
    assert_same_draws(
        result.flat_draws(indicator.name),
        brute_force(fit, units, INVERSES[transform], indicator),
        600,
    )
    assert (column(result, "N") == 200).all()


def test_an_unlinked_census_is_predicted_whole():
    fit = bs.NestedError("log(y) ~ x").fit(make_survey(UNITS, unit=None), **QUICK)
    expected = brute_force(fit, UNITS.assign(sampled=False), np.exp, resolve_indicators("total")[0])
    assert_same_draws(fit.predict("total", seed=1).flat_draws("total"), expected, 600)


def test_domain_means_give_the_answer_of_unit_rows():
    means = UNITS.groupby(["area", "inside"]).agg(x=("x", "mean"), size=("x", "size")).reset_index()
    survey = bs.Survey(
        UNITS[UNITS.sampled],
        bs.Population.from_means(means, size="size", included="inside"),
        domain="area",
    )
    model, prior = bs.NestedError("y ~ x"), bs.ExcludedPrior(ratio=0.8, slope_shift={"x": -1})
    results = [
        model.fit(s, **QUICK).predict(excluded=prior, seed=1).table()
        for s in (survey, make_survey(UNITS, cut=True))
    ]
    pd.testing.assert_frame_equal(*results)
    with pytest.raises(bs.InputError, match="totals and means only"):
        model.fit(survey, **QUICK).predict("gini")
    for formula in ("log(y) ~ x", "y ~ log(x)"):
        with pytest.raises(bs.InputError, match="linear"):
            bs.NestedError(formula).fit(survey)


def test_indicators_share_one_simulated_population():
    fit = bs.NestedError("log(y) ~ x").fit(make_survey(UNITS), **QUICK)
    result = fit.predict(["total", bs.Indicator("sum", np.sum)], draws=50, seed=1)
    assert_allclose(result.draws["total"], result.draws["sum"])
    assert result.draws["total"].shape == (2, 25, 5)


def test_aggregate_joins_draw_by_draw():
    fit = bs.NestedError("log(y) ~ x").fit(make_survey(UNITS, members="persons"), **QUICK)
    result = fit.predict(["total", "mean", "gini"], seed=1)
    with pytest.raises(bs.InputError, match="by="):
        result.aggregate()
    joined = result.select("total", "mean").aggregate({1: "a", 2: "a", 3: "b", 4: "b", 5: "b"})
    persons = UNITS.groupby("area").persons.sum().to_numpy()
    assert_allclose(joined.flat_draws("total")[:, 0], result.flat_draws("total")[:, :2].sum(axis=1))
    assert_allclose(
        joined.flat_draws("mean")[:, 1],
        np.average(result.flat_draws("mean")[:, 2:], 1, persons[2:]),
    )
    assert_array_equal(column(joined, "N"), [80, 120])


def test_table_summarises_the_draws():
    result = bs.NestedError("log(y) ~ x").fit(make_survey(UNITS), **QUICK).predict("total", seed=1)
    draws, table = result.flat_draws("total"), result.table(0.8, point="median")
    assert_allclose(
        table[["lower", "estimate", "upper"]].T, np.quantile(draws, [0.1, 0.5, 0.9], axis=0)
    )
    assert_allclose(
        result.table()[["estimate", "se"]].T, [draws.mean(axis=0), draws.std(axis=0, ddof=1)]
    )


def test_a_mean_that_a_few_draws_dominate_is_flagged():
    units = make_units(domains=4, sampled=3).assign(y=lambda table: table.y**6)
    fit = bs.NestedError("log(y) ~ x").fit(make_survey(units), **QUICK)
    with pytest.warns(bs.SAEWarning, match="median"):
        fit.predict("total", seed=1)


def test_intervals_cover_generated_truths():
    hits = []
    for seed in range(25):
        units = make_units(seed, domains=16, size=40, sampled=6)
        fit = bs.NestedError("log(y) ~ x").fit(make_survey(units), draws=300, chains=1, seed=seed)
        table = fit.predict("total", seed=seed).table(0.9)
        hits.append(
            units.groupby("area")
            .y.sum()
            .between(table.lower.to_numpy(), table.upper.to_numpy())
            .mean()
        )
    assert abs(np.mean(hits) - 0.9) < 3.5 * np.std(hits) / np.sqrt(len(hits))
