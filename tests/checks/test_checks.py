"""The checks catch planted faults, and pass sound models."""

import numpy as np
import pymc as pm
import pytest
from support import make_survey, make_units

import bayes_sae as bs

UNITS = make_units(domains=25, sampled=20)


def failing(fit):
    return {check.name for check in fit.check() if not check.passed}


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_sound_model_passes(seed):
    checks = (
        bs.NestedError("log(y) ~ x")
        .fit(make_survey(make_units(seed, 25, sampled=20), cut=True), seed=seed)
        .check()
    )
    assert set(checks.table().verdict) == {"pass"}


def test_a_wrong_transform():
    survey = make_survey(UNITS)
    wrong, right = (
        bs.NestedError(formula).fit(survey, seed=1) for formula in ("y ~ x", "log(y) ~ x")
    )
    assert {"residual shape", "residual pattern"} <= failing(wrong)
    ranking = bs.compare_fits(wrong=wrong, right=right)
    assert ranking.model[0] == "right"
    assert ranking.difference[1] > 4 * ranking.difference_se[1]


def test_an_outlying_domain():
    units = UNITS.assign(y=UNITS.y * np.where(UNITS.area == 7, 4, 1))
    check = bs.NestedError("log(y) ~ x").fit(make_survey(units), seed=1).check()["domain effects"]
    assert check.verdict == "fail"
    assert check.table().query("outlying").domain.tolist() == [7]


def test_a_stray_chain():
    fit = bs.NestedError("log(y) ~ x").fit(make_survey(UNITS), seed=1)
    fit.idata.posterior["sigma_domain"].values[0] *= 1.5
    assert "R-hat" in fit.check()["convergence"].message
    assert "convergence" in failing(fit)


def test_an_unconverged_fit_warns_and_so_does_every_result():
    with pytest.warns(bs.SAEWarning, match="not converged"):
        fit = bs.NestedError("log(y) ~ x").fit(
            make_survey(UNITS, cut=True), draws=20, tune=0, seed=1
        )
    fit.save("fit.nc")
    for made in (
        fit,
        fit.predict().aggregate(),
        fit.sensitivity("total", ratio=[1, 2]),
        bs.Fit.load("fit.nc", fit.survey).predict(),
    ):
        assert "not converged" in repr(made)
    with pytest.warns(bs.SAEWarning, match="not converged"):
        fit.predict()


def test_a_prior_that_fights_the_data():
    fit = bs.NestedError("log(y) ~ x", priors={"x": pm.Normal.dist(0.2, 0.02)}).fit(
        make_survey(UNITS), seed=1
    )
    assert "priors" in failing(fit)


def test_ignored_informative_sampling_disagrees_with_direct_estimates():
    assert "direct estimates" in failing(
        bs.NestedError("y ~ x").fit(bs.example_survey("informative"), seed=1)
    )


def test_unequal_spreads_fail_the_predictive_check():
    line = np.exp(2 + 0.3 * UNITS.x)
    units = UNITS.assign(y=line * (UNITS.y / line) ** np.where(UNITS.area % 2, 0.2, 3))
    assert "predictive" in failing(bs.NestedError("log(y) ~ x").fit(make_survey(units), seed=1))
