"""The shift of a log, estimated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import QUICK, column, flat, make_survey, make_units

import bayes_sae as bs

UNITS = make_units(sampled=25).eval("y = y - 12")
ESTIMATED = bs.Log(shift="estimate")


def test_the_shift_has_the_highest_dense_likelihood():
    survey = make_survey(UNITS)
    rows = survey.sample
    x, same = np.column_stack([rows.x**0, rows.x]), np.equal.outer(*[rows.area.to_numpy()] * 2)

    def deviance(p):
        z = np.log(rows.y - rows.y.min() + np.exp(p[0]))
        v = np.exp(p[1]) * same + np.exp(p[2]) * np.eye(len(z))
        beta = np.linalg.solve(x.T @ np.linalg.solve(v, x), x.T @ np.linalg.solve(v, z))
        return z.sum() - stats.multivariate_normal.logpdf(
            z, x @ beta, stats.Covariance.from_cholesky(np.linalg.cholesky(v))
        )

    best = np.exp(optimize.minimize(deviance, [1.5, -3, -2.5]).x[0]) - rows.y.min()
    result = bs.ebp(survey, "y ~ x", transform=ESTIMATED, method="ml", replicates=5, seed=1)
    assert result.details["shift"] == pytest.approx(best, rel=1e-3)
    fixed = bs.ebp(survey, "y ~ x", transform=bs.Log(best), method="ml", mse=None)
    assert_allclose(column(result), column(fixed), rtol=1e-3)


def test_the_posterior_of_the_shift_follows_the_response():
    model = bs.NestedError("y ~ x", transform=ESTIMATED)
    surveys = [make_survey(units) for units in (UNITS, UNITS.eval("y = 1000 * y + 5e4"))]
    first, second = (model.fit(survey, **QUICK) for survey in surveys)
    assert np.quantile(flat(first, "shift"), 0.005) < 12 < np.quantile(flat(first, "shift"), 0.995)
    assert_allclose(flat(second, "shift"), 1000 * flat(first, "shift") - 5e4, rtol=1e-4)
    second.save("fit.nc")
    moved = bs.Fit.load("fit.nc", surveys[1]).predict(["mean", bs.poverty_rate(5e4)], seed=1)
    result = first.predict(["mean", bs.poverty_rate(0)], seed=1)
    assert_allclose(column(moved), 1000 * column(result) + 5e4, rtol=1e-4)
    assert_allclose(moved.flat_draws("poverty_rate"), result.flat_draws("poverty_rate"), atol=0.02)
    known = bs.NestedError("log(y + 12) ~ x").fit(surveys[0], **QUICK)
    assert bs.compare_fits(first, known).difference.abs().max() < 3


def test_a_shift_that_runs_to_many_zeros_is_refused():
    survey = make_survey(UNITS.assign(y=UNITS.y.clip(8) - 8))
    with pytest.raises(bs.InputError, match="zeros=True"):
        bs.ebp(survey, "y ~ x", transform=ESTIMATED)
    with pytest.raises(bs.InputError, match="zeros=True"):
        bs.NestedError("y ~ x", transform=ESTIMATED).fit(survey)
