"""Replicate weights, against R's svrepdesign as stored by fixtures/replicates.R."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import FIXTURES, column
from validation.test_r_parity import ESTIMATORS, UNITS

import bayes_sae as bs

ANSWERS = json.loads((FIXTURES / "replicates.json").read_text())
SAMPLE = UNITS[UNITS.by_cluster].eval("w = stratum_clusters / 8")


def survey(kind, sample=SAMPLE, calibrated=False, **options):
    factors = np.array(ANSWERS[kind]["by_cluster"])[pd.factorize(sample.cluster)[0]]
    factors = factors * np.random.default_rng(1).normal(1, 0.02 * calibrated, factors.shape)
    weights = pd.DataFrame(factors * sample[["w"]].to_numpy(), sample.index).add_prefix("r")
    design = {"weight": "w", "replicate_weights": list(weights), "replicate_type": kind} | options
    return bs.Survey(sample.join(weights), UNITS, domain="area", unit="id", **design)


@pytest.mark.parametrize("kind", ANSWERS)
@pytest.mark.parametrize("name", ["horvitz_thompson", "hajek", "national", "ratio", "overall"])
def test_errors_are_those_of_r(kind, name):
    result = ESTIMATORS[name](survey(kind))
    for figure in ("estimate", "se"):
        assert_allclose(column(result, figure), ANSWERS[kind][name][figure], rtol=1e-8)
    assert result.design_df == ANSWERS[kind]["freedom"]


@pytest.mark.parametrize(
    "estimate",
    [
        lambda s: bs.direct(s, "y", indicators="gini"),
        lambda s: bs.direct(s, "y", indicators=bs.poverty_rate(bs.share_of_median(0.9))),
        lambda s: bs.regression(s, "y ~ x", method="reg"),
        lambda s: bs.composite(s, "y", ratio_to="x"),
    ],
)
def test_to_first_order_the_jackknife_is_the_variance_with_replacement(estimate):
    scaled = SAMPLE.assign(w=SAMPLE.w / 100)  # not inverse probabilities, so no correction
    declared = {"domain": "area", "unit": "id", "weight": "w"}
    linearised = bs.Survey(scaled, UNITS, **declared, strata="stratum", cluster="cluster")
    ours, theirs = (column(estimate(own), "se") for own in (survey("jkn", scaled), linearised))
    assert_allclose(ours, theirs, rtol=0.1)


def test_the_scale_may_be_given_and_for_fay_as_the_coefficient():
    def se(kind, **options):
        return column(bs.direct(survey(kind, **options), "y"), "se")

    assert_allclose(se("brr", replicate_scale=4 / 16), 2 * se("brr"))
    assert_allclose(se("jkn", replicate_scale=[7 / 8] * 24), se("jkn"))
    for scale in (0.3, 1 / (16 * 0.7**2)):
        assert_allclose(se("fay", replicate_scale=scale), se("fay"))
        assert_allclose(se("fay", replicate_scale=scale, calibrated=True), se("fay"), rtol=0.1)


def se_of(kind, **options):
    result = bs.direct(survey(kind, **options), "y", method="horvitz_thompson")
    assert not [text for text in result.warnings if "replicate" in text]
    return column(result, "se")


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("sdr", {"replicate_type": "fay", "replicate_scale": 0.5}),
        ("sdr", {"replicate_type": "fay"}),
        ("jk2", {"replicate_type": "jkn"}),
        *((kind, {}) for kind in ANSWERS),
    ],
)
def test_weights_declared_as_their_users_do_give_the_errors_of_r(kind, options):
    assert_allclose(se_of(kind, **options), ANSWERS[kind]["horvitz_thompson"]["se"], rtol=1e-8)


@pytest.mark.parametrize(
    ("kind", "options", "words"),
    [
        ("jk2", {"replicate_type": "brr"}, "3.5 times too small"),
        ("sdr", {"replicate_type": "brr"}, "2.0 times too small"),
        ("brr", {"replicate_type": "jk2"}, "4.0 times too large"),
        ("sdr", {"replicate_scale": 0.5}, "1.7 times too large"),
    ],
)
def test_a_type_or_a_scale_that_the_weights_belie_is_pointed_out(kind, options, words):
    assert words in " ".join(survey(kind, **options).warnings)


def redeclared(sample, kind, **options):
    names = list(sample.filter(regex=r"^r\d*$"))
    design = {"weight": "w", "replicate_weights": names, "replicate_type": kind}
    return bs.Survey(sample, domain="area", **design, **options)


@pytest.mark.parametrize("stray", ["1", "0", "id", "1.5 * w", "1 * (x > x.median())"])
@pytest.mark.parametrize("kind", ["sdr", "jk2", "bootstrap"])
def test_a_column_that_is_no_replicate_is_named(kind, stray):
    sample = survey(kind).sample.eval(f"r = {stray}", engine="python")
    (said,) = redeclared(sample, kind).warnings
    assert "include 'r', whose" in said


def test_blank_replicate_weights_get_advice_that_works():
    whole = survey("bootstrap").sample
    names = list(whole.filter(regex=r"^r\d+$"))
    sparse = whole.replace({name: {0: np.nan} for name in names})
    with pytest.raises(bs.InputError, match="fill the blanks with 0"):
        redeclared(sparse, "bootstrap", missing="drop")
    whole.loc[whole.index[:2], names] = np.nan
    with pytest.raises(bs.InputError, match="missing='drop'"):
        redeclared(whole, "bootstrap")
    assert len(redeclared(whole, "bootstrap", missing="drop").sample) == len(whole) - 2


def test_a_domain_within_one_cluster_has_no_error():
    alone = SAMPLE[
        (SAMPLE.area != 1) | (SAMPLE.cluster == SAMPLE.query("area == 1").cluster.mode()[0])
    ]
    se = column(bs.direct(survey("fay", alone), "y"), "se")
    assert se.isna().tolist() == [True] + [False] * 7


def test_a_model_warns_of_clusters_that_only_the_replicates_show():
    alike = SAMPLE.assign(y=SAMPLE.y + np.random.default_rng(1).normal(0, 5, 101)[SAMPLE.cluster])
    for sample, warned in ((SAMPLE, False), (alike, True)):
        doubts = bs.eblup(survey("fay", sample), "y ~ x + group").warnings
        assert any("move together" in text for text in doubts) == warned


@pytest.mark.parametrize(
    ("kind", "options", "words"),
    [
        ("fay", {"calibrated": True}, "do not show Fay's"),
        ("jkn", {"calibrated": True}, "do not show each replicate's stratum"),
        ("brr", {"replicate_type": None}, "replicate_type=None is not an option"),
        ("brr", {"replicate_scale": [1, 2]}, "one for each of the 16"),
        ("brr", {"weight": "stratum_units"}, "multiply them"),
        ("brr", {"weight": None}, "beside the full weight"),
        ("brr", {"replicate_weights": ["r0", "r99"]}, "no column 'r99'"),
        ("brr", {"domain_weight": "w"}, "does not combine"),
    ],
)
def test_what_is_refused(kind, options, words):
    with pytest.raises(bs.InputError, match=words):
        survey(kind, **options)


def test_a_group_with_a_domain_that_has_no_sample_is_estimated_whole():
    own = survey("fay", SAMPLE[SAMPLE.area > 1])
    joined = bs.direct(own, "y", indicators="mean").aggregate()
    assert_allclose(
        column(joined, "se"), column(bs.direct(own, "y", by="by_cluster"), "se", "mean")[True]
    )
