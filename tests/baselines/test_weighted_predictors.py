"""The weighted EBP and the pseudo-EBLUP."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import column, make_survey, make_units

import bayes_sae as bs

UNITS = make_units(sampled=25).eval("y = y - 12")


@pytest.mark.parametrize("options", [{"weight": "w"}, {"weight": "w", "cut": True, "unit": None}])
def test_the_weighted_ebp_of_a_total_is_the_pseudo_eblup(options):
    survey, shared = make_survey(UNITS, **options), {"variance": "x", "mse": None}
    ours, linear = (
        bs.ebp(survey, "y ~ x", weighted=True, **shared),
        bs.pseudo_eblup(survey, "y ~ x", **shared),
    )
    assert_allclose(column(ours), column(linear), rtol=1e-10)
    pd.testing.assert_frame_equal(ours.diagnosis.coefficients, linear.diagnosis.coefficients)


def frame(domains, size, seed=1):
    area = np.repeat(range(domains), size)
    return pd.DataFrame({"id": range(len(area)), "area": area}), area, np.random.default_rng(seed)


def linked(units, rows, **design):
    return bs.Survey(
        rows, units.drop(columns="y", errors="ignore"), domain="area", unit="id", **design
    )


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
