"""Against R's survey and lme4, on generated data, from the stored output of fixtures/parity.R."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import FIXTURES, column

import bayes_sae as bs

UNITS = pd.read_csv(FIXTURES / "parity_units.csv")
ANSWERS = json.loads((FIXTURES / "parity.json").read_text())
ESTIMATORS = {
    "horvitz_thompson": lambda s: bs.direct(s, "y", method="horvitz_thompson"),
    "hajek": lambda s: bs.direct(s, "y", indicators="mean"),
    "national": lambda s: bs.greg(s, "y ~ x", calibrate="national"),
    "domain": lambda s: bs.greg(s, "y ~ x"),
    "ratio": lambda s: bs.change_ratio(s, "y", "before"),
    "overall": lambda s: bs.direct(s, "y", method="horvitz_thompson").aggregate(),
    "overall_national": lambda s: bs.greg(s, "y ~ x", calibrate="national").aggregate(),
}


def survey(design):
    weight = UNITS.stratum_units / 40 if design == "by_unit" else UNITS.stratum_clusters / 8
    sample, cluster = (
        UNITS.assign(w=weight)[UNITS[design]],
        None if design == "by_unit" else "cluster",
    )
    return bs.Survey(
        sample, UNITS, domain="area", unit="id", weight="w", strata="stratum", cluster=cluster
    )


@pytest.mark.parametrize("design", ["by_unit", "by_cluster"])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_design_based(design, name):
    result = ESTIMATORS[name](survey(design))
    for quantity, expected in ANSWERS[design][name].items():
        assert_allclose(column(result, quantity), expected, rtol=1e-8)


@pytest.mark.parametrize("design", ["by_unit", "by_cluster"])
def test_a_direct_ratio_is_svyratio(design):
    result = bs.direct(survey(design), ["y", "before"], indicators=bs.ratio("y", "before"))
    for quantity, expected in ANSWERS[design]["ratio"].items():
        assert_allclose(column(result, quantity), expected, rtol=1e-8)


@pytest.mark.parametrize("clusters", [False, True])
@pytest.mark.parametrize(
    ("name", "options"), [("reml", {}), ("ml", {"method": "ml"}), ("weighted", {"variance": "x"})]
)
def test_mixed_model(name, options, clusters):
    data, expected = survey("by_unit"), (ANSWERS["two_fold"] if clusters else ANSWERS)[name]
    if clusters:
        units = UNITS.assign(village=10 * UNITS.area + UNITS.cluster % 7)
        units["y"] += (2 * np.sin(units.village**2)).round(3)
        sample = units[(units.id % 2 == 0) & (units.village % 5 != 0)]
        data = bs.Survey(sample, units, domain="area", unit="id", cluster="village")
    result = bs.eblup(data, "y ~ x + group", **options, clusters=clusters, mse=None)
    assert_allclose(result.details["coefficients"], expected["beta"], rtol=1e-6)
    assert_allclose(column(result), expected["total"], rtol=1e-7)
    for variance in expected.keys() - {"beta", "total"}:
        assert_allclose(result.details[variance], expected[variance], rtol=1e-5)


LARGE = UNITS.assign(w=1e7 * (1 + UNITS.cluster % 3))
CLUSTERED = {"domain": "area", "weight": "w", "strata": "stratum", "cluster": "cluster"}


def assert_totals_and_means(survey, expected, rtol, **options):
    for name, method in (("total", "horvitz_thompson"), ("mean", "hajek")):
        result = bs.direct(survey, "y", method=method, indicators=name, **options)
        for quantity, values in expected[name].items():
            assert_allclose(column(result, quantity), values, rtol=rtol)


@pytest.mark.parametrize("gap", [{"w": 0.0}, {"y": None}, {"area": None}, {"w": None}], ids=str)
def test_rows_without_a_value_stay_in_the_design(gap):
    """Whole clusters are lost, and all but one of the first stratum's."""
    kept = LARGE.eval("cluster % 4 != 0 and id % 7 != 0 and (stratum > 1 or cluster == 1)")
    sample = LARGE.assign(**{name: LARGE[name].where(kept, value) for name, value in gap.items()})
    options = {"missing": "drop"} if None in gap.values() else {}
    assert_totals_and_means(bs.Survey(sample, **CLUSTERED, **options), ANSWERS["subset"], 1e-6)


def test_a_single_cluster_is_measured_from_zero():
    sample = LARGE.assign(stratum=LARGE.stratum.mask(LARGE.cluster == 5, 9))
    survey = bs.Survey(sample, **CLUSTERED, single_cluster="centre")
    assert_totals_and_means(survey, ANSWERS["lonely"], 1e-6)


@pytest.mark.parametrize(
    ("indicator", "of_estimate", "of_se"),
    [
        (bs.poverty_gap(18), 1e-8, 1e-6),
        ("median", 1e-8, 0.03),
        (bs.quantile(0.2), 1e-8, 0.03),
        ("gini", 1e-8, 0.02),
        # Laeken gives the units at a quintile's edge to one side; we split them.
        ("quintile_share", 0.03, 0.05),
    ],
    ids=str,
)
def test_direct_poverty_quantiles_and_inequality(indicator, of_estimate, of_se):
    result = bs.direct(bs.Survey(LARGE, **CLUSTERED), "y", indicators=indicator, by="group")
    expected = ANSWERS["ranks"][result.indicators[0]]
    assert_allclose(column(result), expected["estimate"], rtol=of_estimate)
    assert_allclose(column(result, "se"), expected["se"], rtol=of_se)


def test_estimates_across_domains_count_both_stages():
    size = UNITS.groupby("area").y.transform("size")
    sample = UNITS.assign(first=8 / 5, size=size).query("area <= 5 and id % 3 == 0")
    sample["w"] = sample["first"] * sample["size"] / sample.groupby("area").y.transform("size")
    survey = bs.Survey(sample, UNITS, domain="area", unit="id", weight="w", domain_weight="first")
    assert_totals_and_means(survey, ANSWERS["two_stage"], 1e-8, by="group")
    overall = bs.direct(survey, "y", indicators="mean").aggregate()
    for quantity, expected in ANSWERS["two_stage"]["overall"].items():
        assert_allclose(column(overall, quantity), expected, rtol=1e-8)
