"""Ratio, bounded and regrouped calibration against R, and take-all units against arithmetic."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from support import ROOT, column

import bayes_sae as bs

UNITS = pd.read_csv(ROOT / "tests/fixtures/parity_units.csv")
ANSWERS = json.loads((ROOT / "tests/fixtures/calibration.json").read_text())
NATIONAL, BOUNDS = {"formula": "y ~ x", "calibrate": "national"}, (0.92, 1.08)
CASES = {
    "ratio": NATIONAL | {"formula": "y ~ 0 + x", "variance": "x"},
    "variance": NATIONAL | {"variance": "x"},
    "bounded": NATIONAL | {"bounds": BOUNDS},
    "both": NATIONAL | {"bounds": BOUNDS, "variance": "x"},
    "by_area": {"formula": "y ~ 0 + x", "variance": "x"},
}


def survey_of(sample=None, units=UNITS):
    sample = UNITS.assign(w=UNITS.stratum_units / 40)[UNITS.by_unit] if sample is None else sample
    return bs.Survey(sample, units, domain="area", unit="id", weight="w", strata="stratum")


@pytest.mark.parametrize("by", ["area", "group"])
@pytest.mark.parametrize("name", CASES)
def test_weights_totals_and_errors_are_those_of_r(name, by):
    result, expected = bs.greg(survey_of(), **CASES[name], by=by), ANSWERS[name]
    assert_allclose(result.details["weights"], expected["weights"], rtol=1e-8)
    assert_allclose(column(result), expected[by]["estimate"], rtol=1e-8)
    # Once there are bounds, R leaves the variance out of the regression behind its errors.
    assert_allclose(column(result, "se"), expected[by]["se"], rtol=0.02 if name == "both" else 1e-7)
    factors = result.details["weights"] / survey_of().sample.w
    assert "bounds" not in CASES[name] or np.isclose(abs(factors - 1), 0.08).sum() > 5


@pytest.mark.parametrize("calibrate", ["national", "domain"])
def test_take_all_units_keep_a_weight_of_one(calibrate):
    top = UNITS.stratum == 1
    sample = UNITS.assign(w=np.where(top, 1, UNITS.stratum_units / 40))[UNITS.by_unit | top]
    whole, rest = (
        bs.greg(own, "y ~ x", calibrate=calibrate, indicators="total")
        for own in (survey_of(sample), survey_of(sample.query("stratum > 1"), UNITS[~top]))
    )
    assert (whole.details["weights"][top] == 1).all()
    assert_allclose(column(whole), column(rest) + UNITS[top].groupby("area").y.sum())
    assert_allclose(column(whole, "se"), column(rest, "se"))


def test_a_ratio_needs_no_positive_size_outside_the_sample():
    units = UNITS.assign(x=UNITS.x.where(UNITS.by_unit | (UNITS.id % 5 > 0), 0))
    survey = survey_of(units=units)
    result, sample = bs.greg(survey, **CASES["ratio"]), survey.sample
    expected = units.x.sum() * (sample.w @ sample.y) / (sample.w @ sample.x)
    assert column(result).sum() == pytest.approx(expected)


def test_under_non_response_take_all_units_keep_their_raised_weights():
    top = UNITS.stratum == 1
    sample = UNITS.assign(
        w=np.where(top, 1, UNITS.stratum_units / 40), y=UNITS.y.mask(UNITS.id % 9 == 0)
    )
    design = {"domain": "area", "unit": "id", "weight": "w", "nonresponse": "stratum"}
    survey = bs.Survey(sample[UNITS.by_unit | top], UNITS, **design)
    weights = bs.greg(survey, "y ~ x", calibrate="national").details["weights"]
    np.testing.assert_allclose(weights[top], 1 / sample.y[top].notna().mean())


@pytest.mark.parametrize("seed", range(30))
def test_bounds_are_refused_just_where_no_weights_meet_them(seed):
    rng = np.random.default_rng(seed)
    units = UNITS.assign(x=rng.lognormal(0, 1.5, len(UNITS)), stratum=1)
    sample, margin = units.sample(30, random_state=seed).assign(w=20), rng.uniform(0.05, 0.6)
    terms, known = (np.array([t.x * 0 + 1, t.x, t.group == "a"], float) for t in (sample, units))
    bounds = (1 - margin, 1 + margin)
    possible = linprog(np.zeros(30), A_eq=20 * terms, b_eq=known.sum(axis=1), bounds=bounds).success
    options = {"calibrate": "national", "bounds": bounds, "mse": None}
    if possible:
        weights = bs.greg(survey_of(sample, units), "y ~ x + group", **options).details["weights"]
        assert_allclose(terms @ weights, known.sum(axis=1))
        assert (abs(weights / 20 - 1) <= margin + 1e-9).all()
    else:
        with pytest.raises(bs.InputError, match=r"No weights within bounds=.*'x'"):
            bs.greg(survey_of(sample, units), "y ~ x + group", **options)


def test_domains_that_cannot_be_calibrated_are_named_and_spoil_their_groups():
    with pytest.raises(bs.InputError, match=r"meet the totals of .* in \d domains \(1, "):
        bs.greg(survey_of(), "y ~ x", bounds=BOUNDS)
    with pytest.raises(bs.InputError, match="on either side of 1"):
        bs.greg(survey_of(), "y ~ x", bounds=(2, 3))
    units = UNITS.assign(half=UNITS.area > 4)
    survey = survey_of(survey_of().sample.query("area > 1"), units)
    with pytest.warns(bs.SAEWarning, match="no calibrated weight stands for"):
        assert column(bs.greg(survey, "y ~ x", by="half")).isna().tolist() == [True, False]
