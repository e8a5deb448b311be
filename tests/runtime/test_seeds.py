"""What a seed draws, and what it does not depend on."""

import numpy as np
import pandas as pd
import pymc as pm
from numpy.testing import assert_allclose
from support import column, flat, make_survey, make_units

import bayes_sae as bs

FAST = {"draws": 400, "chains": 1, "seed": 1}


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
