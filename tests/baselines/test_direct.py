"""Design-based errors and intervals, and direct estimates of other areas than the domains."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import column, make_survey, make_units

import bayes_sae as bs

UNITS = make_units(sampled=20).assign(village=lambda u: u.id // 12, one=1)
SAMPLE = UNITS[UNITS.sampled]
OWN_FIT = {
    "hajek": lambda s: bs.direct(s, "y"),
    "post_stratified": lambda s: bs.direct(s, "y", method="post_stratified", group="group"),
    "lcal": lambda s: bs.greg(s, "y ~ x"),
    "reg": lambda s: bs.regression(s, "y ~ x", method="reg"),
    "mre": lambda s: bs.regression(s, "y ~ x"),
    "composite": lambda s: bs.composite(s, "y"),
    "gini": lambda s: bs.direct(s, "y", indicators="gini"),
    "change": lambda s: bs.change_ratio(s, "y", "x"),
}
with_own_fit = pytest.mark.parametrize("name", OWN_FIT)


@with_own_fit
def test_a_domain_in_one_cluster_has_no_standard_error(name):
    units = UNITS.assign(village=UNITS.village.mask(UNITS.area == 1, -1))
    se = column(OWN_FIT[name](make_survey(units, weight="w", cluster="village")), "se")
    assert np.isnan(se[1])
    assert (se[1:11] > 0).all()


def test_terms_that_use_up_the_clusters_leave_no_standard_error():
    units = UNITS.assign(group=UNITS.village % 2, sampled=UNITS.id % 60 < 24)
    survey = make_survey(units, weight="w", cluster="village")
    assert column(bs.greg(survey, "y ~ group"), "se").isna().all()
    # A term that varies within the clusters leaves the variance of the weighted residuals.
    result, rows = bs.greg(survey, "y ~ x"), units[units.sampled]
    fits = {k: np.polyfit(own.x, own.y, 1, w=np.sqrt(own.w)) for k, own in rows.groupby("area")}
    slope, intercept = np.transpose([fits[area] for area in rows.area])
    residual = (rows.y - intercept - slope * rows.x) * result.details["weights"] / rows.w
    residuals = make_survey(units.assign(y=residual), weight="w", cluster="village")
    expected = bs.direct(residuals, "y", method="horvitz_thompson")
    np.testing.assert_allclose(column(result, "se"), column(expected, "se"), equal_nan=False)


@with_own_fit
def test_weights_of_one_do_not_make_a_census(name):
    with pytest.warns(bs.SAEWarning, match="not taken for inverse probabilities"):
        result = OWN_FIT[name](make_survey(UNITS, weight="one"))
    assert (column(result, "se")[:11] > 0).all()


def test_scaled_weights_give_the_error_of_sampling_with_replacement():
    expected = SAMPLE.groupby("area").y.sem()
    for population in (None, UNITS):
        survey = bs.Survey(SAMPLE, population, domain="area", weight="one", strata="area")
        assert_allclose(column(bs.direct(survey, "y", indicators="mean"), "se")[:11], expected)
    census = bs.Survey(UNITS, UNITS, domain="area", weight="one")
    assert not bs.direct(census, "y").warnings


@with_own_fit
def test_a_domain_known_by_its_take_all_units_alone_has_no_standard_error(name):
    survey = make_survey(UNITS.assign(w=np.where(UNITS.area == 1, 1, 3)), weight="w")
    with pytest.warns(bs.SAEWarning, match=r"1 domain \(1\) every sampled unit is take-all"):
        assert np.isnan(column(OWN_FIT[name](survey), "se")[1])


def test_values_lost_from_a_take_all_stratum_leave_an_error():
    units = UNITS.assign(w=np.where(UNITS.area == 1, 1, 3), sampled=UNITS.sampled | (UNITS.id < 60))
    units["y"] = units.y.mask(units.id < 15)
    result = bs.direct(make_survey(units, weight="w", strata="area", missing="drop"), "y")
    expected = 60 * np.sqrt((1 / 45 - 1 / 60) * units.y[:60].var())
    assert column(result, "se")[1] == pytest.approx(expected, rel=0.005)


def test_the_interval_of_a_stratum_is_students():
    table, by = bs.direct(make_survey(UNITS), "y").table(0.9)[:11], SAMPLE.groupby("area").y
    se = 60 * by.sem() * np.sqrt(1 - 20 / 60)
    assert_allclose([table.lower, table.upper], stats.t.interval(0.9, 19, 60 * by.mean(), se))
    overall = bs.direct(make_survey(UNITS[UNITS.area < 12]), "y").aggregate().table(0.9).iloc[0]
    df = (se**2).sum() ** 2 / (se**4 / 19).sum()
    assert overall.upper - overall.estimate == pytest.approx(stats.t.ppf(0.95, df) * overall.se)


@pytest.mark.parametrize(
    ("design", "formula"),
    [({"strata": "area", "cluster": "village"}, "y ~ 1"), ({}, "y ~ 1"), ({}, "y ~ x")],
)
def test_intervals_hold_in_domains_of_six_units(design, formula):
    """Normal quantiles cover 65% to 80% here."""
    rng, area = np.random.default_rng(1), np.repeat(np.arange(1500), 6)
    sample = pd.DataFrame(
        {"area": area, "village": np.arange(9000) // 3, "x": rng.normal(size=9000)}
    )
    sample["y"], sample["w"] = sample.x + rng.normal(size=9000), 1e4 * rng.uniform(1, 2, 9000)
    means = bs.Population.from_means(
        pd.DataFrame({"area": range(1500), "x": 0, "N": 9e4}), size="N"
    )
    survey = bs.Survey(sample, means, domain="area", weight="w", **design)
    table = bs.greg(survey, formula, indicators="mean").table(0.9)
    # Satterthwaite's rule errs on the wide side with so few degrees of freedom.
    assert 0.88 < ((table.lower < 0) & (table.upper > 0)).mean() < 0.945


def test_the_interval_of_a_proportion_is_wilsons():
    sample = pd.DataFrame({"area": np.repeat([0, 1, 2, 3], 400), "w": 1e9})
    sample["y"] = np.tile(np.arange(400), 4) < np.repeat([0, 2, 130, 400], 400)
    survey = bs.Survey(sample, domain="area", weight="w", strata="area")
    table = bs.direct(survey, "y", indicators="mean").table()
    expected = [stats.binomtest(k, 400).proportion_ci(method="wilson") for k in (0, 2, 130, 400)]
    assert_allclose(table[["lower", "upper"]], expected, rtol=0.003, atol=1e-12)


@pytest.mark.parametrize("name", ["hajek", "post_stratified", "lcal", "reg", "mre", "composite"])
def test_shares_and_counts_of_a_rare_outcome_keep_to_their_range(name):
    result = OWN_FIT[name](make_survey(UNITS.assign(y=UNITS.y > 45), weight="w"))
    for view in (result, result.aggregate({area: area % 2 for area in range(1, 13)})):
        table = view.table().dropna(subset="se")
        most = np.where(table.indicator == "total", table.N, 1)
        assert ((table.lower >= 0) & (table.lower < table.upper) & (table.upper <= most)).all()


def test_only_a_constant_sample_is_called_constant():
    assert not bs.direct(bs.Survey(SAMPLE, domain="area", weight="w"), "x").warnings
    units = UNITS.assign(y=UNITS.y.mask(UNITS.area == 4, 0.1))
    for name in ("hajek", "post_stratified", "lcal"):
        with pytest.warns(bs.SAEWarning, match=r"does not vary in 1 domain \(4\)"):
            assert column(OWN_FIT[name](make_survey(units, weight="w")), "se")[4] == 0


def test_skewed_values_and_small_samples_are_warned_of():
    with pytest.warns(bs.SAEWarning, match="too skewed"):
        bs.direct(make_survey(UNITS.assign(y=UNITS.y**4)), "y")
    with pytest.warns(bs.SAEWarning, match="too small for a direct gini"):
        bs.direct(make_survey(UNITS), "y", indicators="gini")


@pytest.mark.parametrize("weight", [3.0, 2.5])
def test_an_indicator_of_ones_own_counts_the_weights(weight):
    indicators = [
        bs.Indicator("weighted", lambda y, weights: weights @ y),
        bs.Indicator("sum", np.sum),
        bs.Indicator("largest", np.max),
    ]
    result = bs.direct(make_survey(UNITS.assign(w=weight), weight="w"), "y", indicators=indicators)
    by = SAMPLE.groupby("area").y
    expected = [*weight * by.sum(), *weight * by.sum(), *by.max()]
    assert_allclose(result.table().estimate.dropna(), expected)


@pytest.mark.parametrize("method", ["hajek", "horvitz_thompson"])
@pytest.mark.parametrize("form", ["linked", "unlinked", "nonsampled"])
def test_by_a_column_is_a_survey_with_that_domain(method, form):
    rows = UNITS[~UNITS.sampled] if form == "nonsampled" else UNITS
    covers = "nonsampled" if form == "nonsampled" else "all"
    population = bs.Population(rows, members="persons", included="inside", covers=covers)
    design = {"unit": "id" if form == "linked" else None, "weight": "w", "cluster": "village"}
    sample = SAMPLE.drop(columns="group") if form == "linked" else SAMPLE
    found, expected = (
        bs.direct(
            bs.Survey(rows, population, domain=domain, **design), "y", method=method, by="group"
        )
        for rows, domain in ((sample, "area"), (SAMPLE, "group"))
    )
    pd.testing.assert_frame_equal(found.table(), expected.table())


def test_joining_direct_estimates_when_a_domain_has_no_sample():
    units = UNITS.assign(region=UNITS.area // 7)
    survey, regions = make_survey(units, weight="w"), units.groupby("area").region.first()
    result = bs.direct(survey, "y", indicators="mean")
    joined, whole = (
        result.aggregate(regions),
        bs.direct(survey, "y", indicators="mean", by="region"),
    )
    assert column(joined)[0] == pytest.approx(column(result)[:6].mean())
    pd.testing.assert_series_equal(joined.table().iloc[1], whole.table().iloc[1])
    national = column(result.aggregate())["all"]
    assert national == pytest.approx(np.average(SAMPLE.y, weights=SAMPLE.w))
    gini = bs.direct(survey, "y", indicators="gini").aggregate()
    assert column(gini)["all"] == pytest.approx(
        column(bs.direct(survey, "y", indicators="gini", by="one"))[1]
    )


def test_a_domain_that_no_weight_stands_for_is_pointed_out():
    with pytest.warns(bs.SAEWarning, match="no weight stands for the 60 units"):
        bs.direct(make_survey(UNITS), "y").aggregate()
    with pytest.warns(bs.SAEWarning, match="every other domain takes a share"):
        bs.greg(make_survey(UNITS), "y ~ x", calibrate="national")


def test_the_ratio_of_a_domain_observed_in_full_is_exact():
    units = UNITS.assign(sampled=UNITS.sampled | (UNITS.area == 1))
    sums = units[units.area == 1][["y", "x"]].sum()
    found = bs.change_ratio(make_survey(units, weight="w"), "y", "x")
    assert (column(found)[1], column(found, "se")[1]) == (pytest.approx(sums.y / sums.x), 0)


def test_a_result_that_is_passed_on_leaves_the_sample_behind():
    result = bs.direct(make_survey(UNITS, weight="w"), "y")
    content = pickle.dumps(result)
    assert SAMPLE.y.to_numpy()[:2].tobytes() not in content
    with pytest.warns(bs.SAEWarning, match=r"direct\(by=\)"):
        pickle.loads(content).aggregate()


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"method": "post_stratified", "group": "group", "by": "one"}, "within domains"),
        ({"empty": "zero", "indicators": "median"}, "empty='missing'"),
        ({"by": "grop"}, "Did you mean 'group'"),
    ],
)
def test_options_that_do_not_combine(options, reason):
    with pytest.raises(bs.InputError, match=reason):
        bs.direct(make_survey(UNITS), "y", **options)
