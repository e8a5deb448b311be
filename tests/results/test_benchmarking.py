"""Making estimates agree with published figures."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from support import FIXTURES, column, make_survey, make_units

import bayes_sae as bs

UNITS = make_units(sampled=20)
REGIONS = {area: "north" if area < 6 else "south" for area in range(1, 13)}
# The first domain is observed but for two units.
NEARLY = UNITS.assign(sampled=UNITS.sampled | (UNITS.id < 58))
SEEN = NEARLY.y[NEARLY.sampled].groupby(NEARLY.area)


@pytest.fixture(scope="module")
def fit():
    return bs.NestedError("log(y) ~ x").fit(make_survey(UNITS, cut=True), seed=1)


def test_benchmarked_totals_add_up(fit):
    targets = UNITS.groupby(UNITS.area.map(REGIONS)).y.sum()
    before = fit.predict(seed=1)
    after = before.benchmark(targets, REGIONS)
    assert_allclose(
        after.aggregate(REGIONS).flat_draws("total"), np.tile(targets, (4000, 1)), rtol=1e-12
    )
    assert_allclose(
        after.flat_draws("total_parts")[..., 0], before.flat_draws("total_parts")[..., 0]
    )
    assert_allclose(after.draws["mean"] * 60, after.draws["total"])
    joined = bs.eblup(fit.survey, "y ~ x").benchmark(targets, REGIONS).aggregate(REGIONS)
    assert_allclose(joined.table()[["estimate", "se"]][:2].T, [targets, [0, 0]], atol=1e-4)
    area_level = bs.fay_herriot(bs.direct(fit.survey, "y"), "y ~ 1").benchmark(22)
    assert column(area_level).mean() == pytest.approx(22)


@pytest.mark.parametrize("bayesian", [True, False])
def test_an_uncertain_target_is_weighed_by_precision(fit, bayesian):
    before = (
        fit.predict("total", seed=1)
        if bayesian
        else bs.eblup(fit.survey, "y ~ x", indicators="total")
    )
    own, se = before.aggregate().table().loc[0, ["estimate", "se"]]
    after = before.benchmark(own + 2 * se, se=se).aggregate().table()
    assert_allclose([after.estimate[0], after.se[0]], [own + se, se / np.sqrt(2)], atol=0.04 * se)


@pytest.mark.parametrize("se", [0, 300, 1000])
def test_a_known_total_updates_the_ratio(fit, se):
    known = (UNITS.y * np.where(UNITS.inside, 1, 0.7)).sum()
    before = fit.predict(
        "total", excluded=bs.ExcludedPrior(ratio=pm.LogNormal.dist(0, 0.4)), seed=1
    )
    after = before.benchmark(known, se=se)
    prior, posterior = (row for _, row in after.excluded_prior().iterrows())
    assert posterior.lower < 0.7 < posterior.upper
    # By brute force: weigh each prior draw of the ratio by the density of the total under it.
    parts, ratio = (
        fit.predict("total", seed=1).flat_draws("total_parts").sum(axis=1),
        np.random.default_rng(1).lognormal(0, 0.4, 3000),
    )
    totals = parts[:, :2].sum(axis=1) + ratio[:, None] * parts[:, 2]
    weight = np.exp(-0.5 * ((totals - known) / max(se, 20)) ** 2).sum(axis=1)
    mean = np.average(ratio, weights=weight)
    assert_allclose(
        [posterior["mean"], posterior.sd],
        [mean, np.sqrt(np.cov(ratio, aweights=weight))],
        atol=0.02,
    )
    # And likewise each total, whose spread shows whether the target was counted once.
    weight = np.exp(-0.5 * ((totals - known) / max(se, 20)) ** 2).ravel()
    overall = after.aggregate().table().iloc[0]
    assert overall.estimate == pytest.approx(
        np.average(totals.ravel(), weights=weight), abs=0.1 * se + 2
    )
    assert overall.se == pytest.approx(
        np.sqrt(np.cov(totals.ravel(), aweights=weight)) * (se > 0), abs=0.08 * se + 1e-6
    )
    assert posterior.sd < prior.sd / 1.1
    assert after.plot_excluded_prior().get_legend()


def test_uncertain_targets_in_turn_add_their_precision(fit):
    before = fit.predict("total", seed=1)
    own, se = before.aggregate().table().loc[0, ["estimate", "se"]]
    after = before.benchmark(own, se=se).benchmark(own, se=se).benchmark(own, se=se)
    assert after.aggregate().table().se[0] == pytest.approx(se / 2, rel=0.05)


@pytest.fixture(scope="module")
def nearly_whole():
    survey = make_survey(NEARLY)
    return survey, bs.NestedError("log(y) ~ x").fit(survey, draws=200, seed=1)


ESTIMATORS = {
    "bayes": lambda survey, fit, wanted: fit.predict(wanted, seed=1),
    "ebp": lambda survey, _, wanted: bs.ebp(survey, "log(y) ~ x", wanted, replicates=20, seed=1),
    "eblup": lambda survey, _, wanted: bs.eblup(survey, "y ~ x", indicators=wanted),
    "mre": lambda survey, _, wanted: bs.regression(survey, "y ~ x", indicators=wanted),
}


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize(("indicator", "size"), [("total", 1), ("mean", 60)])
def test_only_what_was_predicted_moves(nearly_whole, name, indicator, size):
    before = ESTIMATORS[name](*nearly_whole, indicator)
    before.save("before.nc")
    after = bs.Estimates.load("before.nc").benchmark(0.8 * column(before.aggregate())["all"])
    predicted = [
        (size * column(result)).sub(SEEN.sum(), fill_value=0) for result in (before, after)
    ]
    factor = predicted[1].sum() / predicted[0].sum()
    assert factor < 0.75
    assert_allclose(predicted[1] / predicted[0], factor, rtol=0.02)


@pytest.mark.parametrize("name", ["bayes", "ebp"])
@pytest.mark.parametrize("target", [0.15, 0.3, 0.7])
def test_a_share_stays_within_what_the_sample_allows(nearly_whole, name, target):
    after = ESTIMATORS[name](*nearly_whole, bs.poverty_rate(15)).benchmark(target)
    values = after.flat_draws("poverty_rate") if name == "bayes" else column(after).to_numpy()
    least = np.append(SEEN.agg(lambda y: (y < 15).sum()), 0) / 60
    most = least + 1 - np.append(SEEN.size(), 0) / 60
    assert ((least - 1e-12 <= values) & (values <= most + 1e-12)).all()
    assert_allclose(values.mean(axis=-1), target)


def test_a_share_that_the_sample_rules_out_is_refused(nearly_whole):
    rates = ESTIMATORS["bayes"](*nearly_whole, bs.poverty_rate(15))
    with pytest.raises(bs.InputError, match="observed units put the poverty_rate"):
        rates.benchmark(0.01)
    with pytest.raises(bs.InputError, match="between 0 and 1"):
        rates.benchmark(33)


@pytest.mark.parametrize("name", ["bayes", "eblup"])
@pytest.mark.parametrize("indicator", ["total", "mean"])
def test_a_later_benchmark_withdraws_only_the_claims_that_it_breaks(nearly_whole, name, indicator):
    parity = {area: area % 2 for area in REGIONS}
    measure = "sum" if indicator == "total" else "mean"
    regions, halves = (UNITS.y.groupby(UNITS.area.map(g)).agg(measure) for g in (REGIONS, parity))

    def claims(result):
        broken = sum("no longer met" in text for text in result.warnings)
        return sum(text.startswith("Benchmarked") for text in result.notes), broken

    national = ESTIMATORS[name](*nearly_whole, indicator).benchmark(UNITS.y.agg(measure))
    national.benchmark(regions, REGIONS).save("nested.nc")
    nested = bs.Estimates.load("nested.nc")
    assert claims(nested) == (2, 0)
    crossed = nested.benchmark(halves, parity)
    assert claims(crossed) == (2, 1)
    assert f"{regions.iloc[0]:,.10g}" in crossed.warnings[-1]
    again = crossed.benchmark(regions, REGIONS)
    assert claims(again) == (2, 1)
    assert_allclose(column(again.aggregate(REGIONS)), regions)


def test_a_result_saved_without_its_observed_part_says_so():
    saved = bs.Estimates.load(FIXTURES / "format_1" / "eblup.nc")
    target = 1.01 * column(saved.aggregate())["all"]
    with pytest.warns(bs.SAEWarning, match="without its observed part"):
        assert column(saved.benchmark(target)).sum() == pytest.approx(target)
