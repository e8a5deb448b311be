"""Zeros, proportions, counts, area-level data and benchmarking."""

import numpy as np
import pandas as pd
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


@pytest.mark.parametrize("bayesian", [False, True])
@pytest.mark.parametrize("transform", ["log", "arcsine"])
def test_fay_herriot_scales_against_known_rates(transform, bayesian):
    """Each of 600 true rates has a direct estimate from 150 units."""
    rng, x = np.random.default_rng(1), np.linspace(-1, 1, 600)
    z = rng.normal(0.6 + 0.1 * x, 0.06)
    true = np.sin(z) ** 2 if transform == "arcsine" else 0.08 * np.exp(2.5 * z)
    y = rng.binomial(150, true) / 150
    table = pd.DataFrame({"area": range(600), "x": x, "y": y, "se": np.sqrt(y * (1 - y) / 149)})
    names = {"domain": "area", "se": "se"}
    result = (
        bs.FayHerriot("y ~ x", transform=transform).fit(table, **names, **QUICK).predict()
        if bayesian
        else bs.fay_herriot(table, "y ~ x", transform=transform, **names)
    )
    found = result.table(0.9)
    standardised = (found.estimate - true) / found.se
    assert abs(standardised.mean()) < 0.2
    assert standardised.std() == pytest.approx(1, abs=0.1)
    assert ((found.lower < true) & (true < found.upper)).mean() == pytest.approx(0.9, abs=0.04)
    assert not [text for text in result.warnings if "biased" in text]


@pytest.mark.parametrize("bayesian", [False, True])
@pytest.mark.parametrize(
    ("transform", "rate"), [("arcsine", 0.03), ("arcsine", 0.97), ("log", 0.2)]
)
def test_a_scale_that_noise_would_bias_is_warned_of(transform, rate, bayesian):
    y = np.random.default_rng(1).binomial(25, rate, 80) / 25
    table = pd.DataFrame({"area": range(80), "y": y, "se": np.sqrt(y * (1 - y) / 24), "n": 25})
    table, names = table[(y > 0) | (transform != "log")], {"domain": "area", "se": "se", "n": "n"}
    with pytest.warns(bs.SAEWarning, match=f"biased.*{transform} scale"):
        if bayesian:
            bs.FayHerriot("y ~ 1", transform=transform).fit(table, **names, **QUICK)
        else:
            bs.fay_herriot(table, "y ~ 1", transform=transform, **names)


def test_direct_estimates_that_do_not_suit_the_model_are_warned_of():
    with pytest.warns(bs.SAEWarning, match="rest on about 5 degrees of freedom"):
        bs.fay_herriot(bs.direct(make_survey(make_units(sampled=6)), "y"), "y ~ 1")
    result = bs.fay_herriot(bs.direct(bs.example_survey("informative"), "y"), "y ~ 1")
    assert all(
        any(words in text for text in result.warnings)
        for words in ("selection of domains", "their average is off")
    )
    differing = make_survey(UNITS.assign(x=UNITS.x + UNITS.area / 5))
    assert not bs.fay_herriot(bs.direct(differing, "x"), "x ~ 1").warnings
    with pytest.warns(bs.SAEWarning, match="hardly show how far domains differ"):
        bs.fay_herriot(bs.direct(make_survey(UNITS), "x"), "x ~ 1")


@pytest.mark.parametrize("name", ["n", "N", "N_excluded", "persons", "se", "domain", "estimate"])
def test_an_area_level_covariate_may_have_any_name(name):
    direct, means = bs.direct(make_survey(UNITS), "y"), UNITS.groupby("area").x.mean()
    found, expected = (
        bs.fay_herriot(
            direct, f"y ~ {term}", covariates=means.rename(term).reset_index(), domain="area"
        )
        for term in (name, "x")
    )
    pd.testing.assert_frame_equal(found.table(), expected.table())


@pytest.mark.parametrize("value", [0.0, 1e-17, 3e-9, np.nan])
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
    assert (estimate(table, unknown_se="exact").iloc[3].tolist() == [0.5, 0]) == (value < 1)
