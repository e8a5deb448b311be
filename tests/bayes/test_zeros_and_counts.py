"""Zeros, proportions and counts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from support import QUICK, column, flat, make_survey, make_units

import bayes_sae as bs

UNITS = make_units(sampled=20)
REGIONS = {area: "north" if area < 6 else "south" for area in range(1, 13)}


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
        {"exposure": "w"},
        *[
            {"family": "poisson", name: value}
            for name, value in {
                "transform": "log",
                "variance": "x",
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
