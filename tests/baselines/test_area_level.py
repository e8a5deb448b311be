"""Area-level models: their scales, their inputs and what they warn of."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from support import QUICK, column, make_survey, make_units

import bayes_sae as bs

UNITS = make_units(sampled=20)

AREAS = pd.DataFrame(
    {
        "area": list("abcdefgh"),
        "y": [0.2, 0.35, 0.1, 0.5, 0.3, 0.25, 0.6, np.nan],
        "se": 0.05,
        "n": 50,
        "N": 900,
    }
)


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


COLUMNS = {"domain": "area", "se": "se"}


def rates(seed=1, domains=60):
    rng = np.random.default_rng(seed)
    n, x = rng.integers(8, 200, domains), rng.normal(size=domains)
    p = rng.binomial(n, special.expit(rng.normal(0.5 * x - 1, 0.4))) / n
    se = np.sqrt(p * (1 - p) / (n - 1))
    return pd.DataFrame({"area": range(domains), "x": x, "y": p, "se": se, "n": n})


def test_the_logit_scale_is_a_model_of_the_logits():
    table = rates().query("y > 0")
    logits = table.assign(y=special.logit(table.y), se=table.se / table.y / (1 - table.y))
    plain = bs.fay_herriot(logits, "y ~ x", **COLUMNS).table(0.9)
    result = bs.fay_herriot(table, "y ~ x", **COLUMNS, transform="logit").table(0.9)
    assert_allclose(result[["lower", "upper"]], special.expit(plain[["lower", "upper"]]), rtol=1e-5)
    fits = [
        bs.FayHerriot("y ~ x", transform=scale).fit(own, **COLUMNS, **QUICK).predict()
        for own, scale in ((table, "logit"), (logits, None))
    ]
    assert_allclose(fits[0].draws["mean"], special.expit(fits[1].draws["mean"]), rtol=1e-6)


def test_a_rate_of_zero_keeps_its_say_on_the_logit_scale():
    table = rates()
    table.loc[0, ["y", "se", "n"]] = 0, 0, 100
    with pytest.raises(bs.InputError, match="n="):
        bs.fay_herriot(table, "y ~ x", **COLUMNS, transform="logit")
    zero, absent = (
        column(bs.fay_herriot(own, "y ~ x", **COLUMNS, n="n", transform="logit"))[0]
        for own in (table, table.assign(y=table.y.mask(table.area == 0)))
    )
    assert 0 < zero < 0.5 * absent


def test_smoothing_recovers_the_variance_function():
    table, rng = rates(domains=3000), np.random.default_rng(1)
    exact = table.assign(se=0.4 * table.n**-0.4)
    noisy = exact.assign(se=exact.se * np.sqrt(rng.chisquare(table.n - 1) / (table.n - 1)))
    noisy.loc[:3, "se"] = np.nan
    known = bs.fay_herriot(exact, "y ~ x", **COLUMNS)
    smoothed = bs.fay_herriot(noisy, "y ~ x", **COLUMNS, n="n", smooth_se=True)
    assert_allclose(smoothed.details["shrinkage"], known.details["shrinkage"], rtol=0.02)
    assert not smoothed.warnings
    uneven = noisy.assign(se=noisy.se * np.exp(noisy.x))[:99]
    with pytest.warns(bs.SAEWarning, match="differ far more"):
        fit = bs.FayHerriot("y ~ x", smooth_se=True).fit(uneven, **COLUMNS, n="n", **QUICK)
    assert "smoothed" in repr(fit.predict())
    with pytest.raises(bs.InputError, match="needs sample sizes"):
        bs.fay_herriot(noisy, "y ~ x", **COLUMNS, smooth_se=True)


@pytest.mark.parametrize("line", [-4, 45])
def test_no_interval_of_a_rate_or_a_gap_leaves_its_range(line):
    units = make_units(sampled=25).eval("y = y - 12")
    survey = make_survey(units.eval("y = y + 12"))
    binary = make_survey(units.assign(y=1 * (units.y < line - 10 * (line > 0))))
    results = [bs.eblup(binary, "y ~ x", indicators="mean")]
    for measure in (bs.poverty_rate(line + 15), bs.poverty_gap((line + 15) ** (1 + (line > 0)))):
        direct = bs.direct(survey, "y", indicators=measure)
        results += [direct, bs.ebp(survey, "log(y) ~ x", measure, replicates=9, seed=1)]
        if column(direct, "se").gt(0).sum() > 3:
            results += [bs.fay_herriot(direct, "y ~ 1")]
            results += [bs.FayHerriot("y ~ 1").fit(direct, **QUICK).predict()]
    ends = [result.table(0.999) for result in results]
    assert pd.concat(ends)[["lower", "upper"]].stack().dropna().between(0, 1).all()
