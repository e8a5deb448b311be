"""Zeros, proportions, counts, area-level data and benchmarking."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from support import QUICK, column, flat, make_survey, make_units

import bayes_sae as bs

UNITS = make_units(sampled=20)
REGIONS = {area: "north" if area < 6 else "south" for area in range(1, 13)}
AREAS = pd.DataFrame(
    {
        "area": list("abcdefgh"),
        "y": [0.2, 0.35, 0.1, 0.5, 0.3, 0.25, 0.6, np.nan],
        "se": 0.05,
        "n": 50,
        "N": 900,
    }
)


def test_two_part_with_an_excluded_prior():
    units = UNITS.assign(
        y=UNITS.y * (np.random.default_rng(1).random(len(UNITS)) < expit(UNITS.x - 2.5))
    )
    fit = bs.NestedError("y ~ x", transform="log", zeros=True).fit(
        make_survey(units, cut=True), **QUICK
    )
    out = units[~units.inside]

    def line(coefficients, effect):
        return (
            flat(fit, coefficients) @ [np.ones(len(out)), out.x]
            + flat(fit, effect)[:, out.area - 1]
        )

    expected = expit(line("nonzero_beta", "nonzero_effect")) * np.exp(
        line("beta", "domain_effect") + flat(fit, "sigma_unit")[:, None] ** 2 / 2
    )
    found = fit.sensitivity("total", shift=[0, 0.5], seed=1)["shift=0.5"].flat_draws("total_parts")[
        ..., 2
    ]
    assert found.sum(axis=1).mean() == pytest.approx(
        np.exp(0.5) * expected.sum(axis=1).mean(), rel=0.03
    )


def test_poisson_rate_is_the_total_over_the_exposure():
    units = UNITS.assign(y=np.random.default_rng(1).poisson(UNITS.w * 0.4))
    result = (
        bs.NestedError("y ~ 1", family="poisson", exposure="w")
        .fit(make_survey(units), **QUICK)
        .predict(["total", "rate"], seed=1)
    )
    assert_allclose(
        column(result, indicator="rate"), column(result) / units.groupby("area").w.sum()
    )
    assert column(result.aggregate(), indicator="rate")["all"] == pytest.approx(0.4, abs=0.06)


@pytest.mark.parametrize(
    "options",
    [
        {"zeros": True, "informative": True},
        {"exposure": "w"},
        *[
            {"family": "poisson", name: value}
            for name, value in {
                "transform": "log",
                "variance": "x",
                "informative": True,
                "drift": "x",
                "zeros": True,
                "priors": "flat",
            }.items()
        ],
    ],
    ids=str,
)
def test_unsupported_combinations_are_refused(options):
    with pytest.raises(bs.InputError, match=list(options)[-1]):
        bs.NestedError("y ~ x", **options)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"family": "bernoulli"}, "neither true nor false"),
        ({"family": "poisson"}, "not a count"),
        ({"zeros": True}, "no zeros"),
    ],
)
def test_a_response_that_does_not_suit_the_family(options, match):
    with pytest.raises(bs.InputError, match=match):
        bs.NestedError("y ~ x", **options).fit(make_survey())


def test_fay_herriot_from_a_direct_result():
    direct, means = bs.direct(make_survey(UNITS), "y"), UNITS.groupby("area").x.mean().reset_index()
    table = direct.select("mean").table().merge(means, left_on="domain", right_on="area")
    expected = bs.fay_herriot(table, "estimate ~ x", domain="domain", se="se", n="n", size="N")
    pd.testing.assert_frame_equal(
        bs.fay_herriot(direct, "y ~ x", covariates=means[::-1], domain="area").table(),
        expected.table(),
    )
    bayesian = bs.FayHerriot("y ~ x").fit(direct, covariates=means, domain="area", seed=1).predict()
    assert (np.abs(column(bayesian) - column(expected)) < 0.3 * column(expected, "se")).all()


@pytest.mark.parametrize("transform", ["log", "arcsine"])
def test_fay_herriot_scales(transform):
    forward, slope, back = {
        "log": (np.log, lambda y: 1 / y, np.exp),
        "arcsine": (
            lambda y: np.arcsin(y**0.5),
            lambda y: (4 * y * (1 - y)) ** -0.5,
            lambda z: np.sin(np.clip(z, 0, np.pi / 2)) ** 2,
        ),
    }[transform]
    by_hand = bs.fay_herriot(
        AREAS.assign(y=forward(AREAS.y), se=AREAS.se * slope(AREAS.y)),
        "y ~ 1",
        domain="area",
        se="se",
    )
    draws = back(
        np.random.default_rng(1).normal(column(by_hand), column(by_hand, "se"), (200_000, 8))
    )
    result = bs.fay_herriot(AREAS, "y ~ 1", domain="area", se="se", transform=transform)
    assert_allclose(
        result.table()[["estimate", "se"]].T, [draws.mean(axis=0), draws.std(axis=0)], rtol=0.015
    )
    bayesian = (
        bs.FayHerriot("y ~ 1", transform=transform)
        .fit(AREAS, domain="area", se="se", seed=1)
        .predict()
    )
    assert_allclose(column(bayesian)[:7], column(result)[:7], atol=0.015)


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_unknown_sampling_variances(value):
    def estimate(table, **options):
        return bs.fay_herriot(table, "y ~ 1", domain="area", se="se", **options).table()[
            ["estimate", "se"]
        ]

    table = AREAS.assign(se=AREAS.se.mask(AREAS.area == "d", value))
    with pytest.warns(bs.SAEWarning, match="'d'.*as if not sampled"):
        assert_allclose(estimate(table), estimate(AREAS.assign(y=AREAS.y.mask(AREAS.area == "d"))))
    with pytest.warns(bs.SAEWarning, match="pooled"):
        assert_allclose(estimate(table, n="n"), estimate(AREAS))
    assert (estimate(table, unknown_se="exact").iloc[3].tolist() == [0.5, 0]) == (value == 0)


@pytest.fixture(scope="module")
def fit():
    return bs.NestedError("log(y) ~ x").fit(make_survey(UNITS, cut=True), seed=1)


def test_benchmarked_totals_add_up(fit):
    targets = UNITS.groupby(UNITS.area.map(REGIONS)).y.sum()
    before = fit.predict(seed=1)
    after = before.benchmark(targets, REGIONS)
    assert_allclose(
        after.aggregate(REGIONS).flat_draws("total"), np.tile(targets, (4000, 1)), rtol=1e-12
    )
    assert_allclose(
        after.flat_draws("total_parts")[..., 0], before.flat_draws("total_parts")[..., 0]
    )
    assert_allclose(after.draws["mean"] * 60, after.draws["total"])
    joined = bs.eblup(fit.survey, "y ~ x").benchmark(targets, REGIONS).aggregate(REGIONS)
    assert_allclose(joined.table()[["estimate", "se"]][:2].T, [targets, [0, 0]], atol=1e-4)
    area_level = bs.fay_herriot(AREAS, "y ~ 1", domain="area", se="se", size="N").benchmark(0.3)
    assert column(area_level).mean() == pytest.approx(0.3)


@pytest.mark.parametrize("bayesian", [True, False])
def test_an_uncertain_target_is_weighed_by_precision(fit, bayesian):
    before = (
        fit.predict("total", seed=1)
        if bayesian
        else bs.eblup(fit.survey, "y ~ x", indicators="total")
    )
    own, se = before.aggregate().table().loc[0, ["estimate", "se"]]
    after = before.benchmark(own + 2 * se, se=se).aggregate().table()
    assert_allclose([after.estimate[0], after.se[0]], [own + se, se / np.sqrt(2)], atol=0.04 * se)


@pytest.mark.parametrize("se", [0, 300])
def test_a_known_total_updates_the_ratio(fit, se):
    known = (UNITS.y * np.where(UNITS.inside, 1, 0.7)).sum()
    before = fit.predict(
        "total", excluded=bs.ExcludedPrior(ratio=pm.LogNormal.dist(0, 0.4)), seed=1
    )
    after = before.benchmark(known, se=se)
    prior, posterior = (row for _, row in after.excluded_prior().iterrows())
    assert posterior.lower < 0.7 < posterior.upper
    # By brute force: weigh each prior draw of the ratio by the density of the total under it.
    parts, ratio = (
        fit.predict("total", seed=1).flat_draws("total_parts").sum(axis=1),
        np.random.default_rng(1).lognormal(0, 0.4, 3000),
    )
    totals = parts[:, :2].sum(axis=1) + ratio[:, None] * parts[:, 2]
    weight = np.exp(-0.5 * ((totals - known) / max(se, 20)) ** 2).sum(axis=1)
    mean = np.average(ratio, weights=weight)
    assert_allclose(
        [posterior["mean"], posterior.sd],
        [mean, np.sqrt(np.cov(ratio, aweights=weight))],
        atol=0.02,
    )
    assert posterior.sd < prior.sd / 1.5
    assert after.plot_excluded_prior().get_legend()
