"""Weighted pilots, and backtests that hide a whole class."""

import numpy as np
import pandas as pd
import pytest
from support import make_survey, make_units

import bayes_sae as bs

FAST = {"draws": 400, "chains": 1, "seed": 1}


def frame(domains, size, seed=1):
    area = np.repeat(range(domains), size)
    return pd.DataFrame({"id": range(len(area)), "area": area}), area, np.random.default_rng(seed)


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


def test_a_backtest_joins_a_wholly_hidden_class_to_the_next():
    units = make_units(size=120, sampled=40)
    units["band"] = pd.cut(units.x, [0, 2.2, 3.5, 9], labels=["small", "medium", "large"])
    joined = units.assign(band=units.band.mask(units.band == "small", "medium"))
    model, options = bs.NestedError("log(y) ~ x + band"), {"size": "x", "hide": 0.3, **FAST}
    found, expected = (bs.backtest(model, make_survey(own), **options) for own in (units, joined))
    pd.testing.assert_frame_equal(found.table(), expected.table())
    assert "'band'" in found.message and "'band'" not in expected.message
