"""Priors for the excluded units that are measured on an earlier census, or on a pilot."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import QUICK, make_survey, make_units

import bayes_sae as bs

MODEL, PLACES = bs.NestedError("log(y) ~ x"), {"domain": "area", "included": "inside", "seed": 1}
RATIOS = 0.6 * np.exp(np.random.default_rng(1).normal(0, 0.3, 26))


def period(seed):
    """Excluded units fall short of the model, by a lasting ratio in each domain."""
    units = make_units(seed, domains=25, size=200, sampled=100)
    return units.assign(y=units.y * np.where(units.inside, 1, RATIOS[units.area]))


NOW, EARLIER = period(1), period(2)
TRUE = (NOW.y * ~NOW.inside).groupby(NOW.area).sum().to_numpy()


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(make_survey(NOW, cut=True), **QUICK)


@pytest.fixture(scope="module")
def prior():
    return bs.ExcludedPrior.from_census(MODEL, EARLIER[EARLIER.area > 1], **PLACES)


def excluded_totals(fit, prior):
    return fit.predict("total", excluded=prior, seed=1).flat_draws("total_parts")[..., 2]


def test_a_census_carries_each_domain_forward(fit, prior):
    draws = excluded_totals(fit, prior)
    assert 0.5 < np.sqrt(np.mean(((draws.mean(axis=0) - TRUE) / draws.std(axis=0)) ** 2)) < 1.4
    cv = draws.std(axis=0) / draws.mean(axis=0)
    assert np.median(cv) < 0.1
    # The census lacks the first domain, which gets the spread between domains.
    assert_allclose(cv[0], 0.3, atol=0.1)


def test_a_pilot_corrects_the_whole(fit):
    pilot = NOW[~NOW.inside].sample(150, random_state=1)
    whole = excluded_totals(fit, bs.ExcludedPrior.from_pilot(fit, pilot, seed=1)).sum(axis=1)
    assert abs(whole.mean() - TRUE.sum()) < 3 * whole.std() < 0.25 * TRUE.sum()
    assert excluded_totals(fit, None).sum(axis=1).min() > 1.3 * TRUE.sum()


def test_a_pilot_is_said_to_be_on_the_wide_side(fit, prior):
    pilot = bs.ExcludedPrior.from_pilot(fit, NOW[~NOW.inside].sample(150, random_state=1), seed=1)
    for own, doubted in ((pilot, True), (prior, False)):
        result = fit.predict("total", excluded=own, seed=1)
        assert any("on the wide side" in message for message in result.warnings) == doubted


def test_the_order_of_a_pilot_changes_nothing(fit):
    pilot = NOW[~NOW.inside].sample(60, random_state=1)
    first, second = (bs.ExcludedPrior.from_pilot(fit, p, seed=1) for p in (pilot, pilot[::-1]))
    assert_allclose(excluded_totals(fit, first), excluded_totals(fit, second))


def test_a_pilot_of_included_units_is_refused(fit):
    with pytest.raises(bs.InputError, match="'inside' is true"):
        bs.ExcludedPrior.from_pilot(fit, NOW[:100])


@pytest.mark.slow
def test_the_error_of_the_earlier_fit_counts():
    """Few included units make it most of the error, and today's fit errs independently."""
    settings, errors = {"draws": 200, "chains": 1, "seed": 1}, []
    for seed in range(40):
        now, earlier = (make_units(s, size=200, sampled=8) for s in (seed, seed + 100))
        fit = MODEL.fit(make_survey(now, cut=True), **settings)
        prior = bs.ExcludedPrior.from_census(MODEL, earlier.query("sampled or ~inside"), **PLACES)
        draws, true = excluded_totals(fit, prior), (now.y * ~now.inside).groupby(now.area).sum()
        errors.append((draws.sum(axis=1).mean() - true.sum()) / draws.sum(axis=1).std())
    assert np.sqrt(np.mean(np.square(errors))) < 1.25


def test_it_is_an_ordinary_prior(fit, prior, tmp_path):
    result = fit.predict("total", excluded=prior, seed=1)
    result.save(tmp_path / "result.nc")
    bs.Estimates.load(tmp_path / "result.nc").report(tmp_path / "report.html")
    assert prior.source in repr(prior)
    assert prior.source in (tmp_path / "report.html").read_text(encoding="utf-8")
    scenario = fit.sensitivity("total", priors={"census": prior}, seed=1)["census"]
    pd.testing.assert_frame_equal(scenario.table(), result.table())
    assert prior.source in prior.plot().get_title("left")
    with pytest.warns(bs.SAEWarning, match="measured on totals"):
        fit.predict("gini", excluded=prior, draws=20)


def test_a_yes_no_response_is_shifted():
    rng = np.random.default_rng(1)
    units = NOW.assign(y=rng.random(len(NOW)) < np.where(NOW.inside, 0.5, 0.2))
    model = bs.NestedError("y ~ 1", family="bernoulli")
    fit = model.fit(make_survey(units, cut=True), draws=200, tune=100, chains=1, seed=1)
    prior = bs.ExcludedPrior.from_pilot(fit, units[~units.inside][::2], seed=1)
    whole = excluded_totals(fit, prior).sum(axis=1)
    assert abs(whole.mean() - units.y[~units.inside].sum()) < 3 * whole.std() < 100


@pytest.mark.parametrize(
    ("census", "reason"),
    [
        (EARLIER[EARLIER.inside], "both sides"),
        (EARLIER.drop(columns="x"), "In the census.*'x'"),
        (pd.concat([EARLIER[EARLIER.inside], EARLIER[~EARLIER.inside][:5]]), "too few"),
        (EARLIER.assign(area=EARLIER.area + 100), "none of the survey's"),
    ],
)
def test_a_census_that_does_not_serve(fit, census, reason):
    with pytest.raises(bs.InputError, match=reason):
        fit.predict(excluded=bs.ExcludedPrior.from_census(MODEL, census, **PLACES))
