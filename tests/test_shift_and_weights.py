"""An estimated shift, the weighted EBP, and the further options of area-level models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from support import QUICK, column, flat, make_survey, make_units

import bayes_sae as bs

UNITS = make_units(sampled=25).eval("y = y - 12")
ESTIMATED = bs.Log(shift="estimate")
COLUMNS = {"domain": "area", "se": "se"}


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


@pytest.mark.parametrize("options", [{"weight": "w"}, {"weight": "w", "cut": True, "unit": None}])
def test_the_weighted_ebp_of_a_total_is_the_pseudo_eblup(options):
    survey, shared = make_survey(UNITS, **options), {"variance": "x", "mse": None}
    ours, linear = (
        bs.ebp(survey, "y ~ x", weighted=True, **shared),
        bs.pseudo_eblup(survey, "y ~ x", **shared),
    )
    assert_allclose(column(ours), column(linear), rtol=1e-10)
    pd.testing.assert_frame_equal(ours.diagnosis.coefficients, linear.diagnosis.coefficients)


def rates(seed=1, domains=60):
    rng = np.random.default_rng(seed)
    n, x = rng.integers(8, 200, domains), rng.normal(size=domains)
    p = rng.binomial(n, special.expit(rng.normal(0.5 * x - 1, 0.4))) / n
    se = np.sqrt(p * (1 - p) / (n - 1))
    return pd.DataFrame({"area": range(domains), "x": x, "y": p, "se": se, "n": n})


def test_the_logit_scale_is_a_model_of_the_logits():
    table = rates().query("y > 0")
    logits = table.assign(y=special.logit(table.y), se=table.se / table.y / (1 - table.y))
    plain = bs.fay_herriot(logits, "y ~ x", **COLUMNS).table(0.9)
    result = bs.fay_herriot(table, "y ~ x", **COLUMNS, transform="logit").table(0.9)
    assert_allclose(result[["lower", "upper"]], special.expit(plain[["lower", "upper"]]), rtol=1e-5)
    fits = [
        bs.FayHerriot("y ~ x", transform=scale).fit(own, **COLUMNS, **QUICK).predict()
        for own, scale in ((table, "logit"), (logits, None))
    ]
    assert_allclose(fits[0].draws["mean"], special.expit(fits[1].draws["mean"]), rtol=1e-6)


def test_a_rate_of_zero_keeps_its_say_on_the_logit_scale():
    table = rates()
    table.loc[0, ["y", "se", "n"]] = 0, 0, 100
    with pytest.raises(bs.InputError, match="n="):
        bs.fay_herriot(table, "y ~ x", **COLUMNS, transform="logit")
    zero, absent = (
        column(bs.fay_herriot(own, "y ~ x", **COLUMNS, n="n", transform="logit"))[0]
        for own in (table, table.assign(y=table.y.mask(table.area == 0)))
    )
    assert 0 < zero < 0.5 * absent


def test_smoothing_recovers_the_variance_function():
    table, rng = rates(domains=3000), np.random.default_rng(1)
    exact = table.assign(se=0.4 * table.n**-0.4)
    noisy = exact.assign(se=exact.se * np.sqrt(rng.chisquare(table.n - 1) / (table.n - 1)))
    noisy.loc[:3, "se"] = np.nan
    known = bs.fay_herriot(exact, "y ~ x", **COLUMNS)
    smoothed = bs.fay_herriot(noisy, "y ~ x", **COLUMNS, n="n", smooth_se=True)
    assert_allclose(smoothed.details["shrinkage"], known.details["shrinkage"], rtol=0.02)
    assert not smoothed.warnings
    uneven = noisy.assign(se=noisy.se * np.exp(noisy.x))[:99]
    with pytest.warns(bs.SAEWarning, match="differ far more"):
        fit = bs.FayHerriot("y ~ x", smooth_se=True).fit(uneven, **COLUMNS, n="n", **QUICK)
    assert "smoothed" in repr(fit.predict())
    with pytest.raises(bs.InputError, match="needs sample sizes"):
        bs.fay_herriot(noisy, "y ~ x", **COLUMNS, smooth_se=True)


@pytest.mark.parametrize("line", [-4, 45])
def test_no_interval_of_a_rate_or_a_gap_leaves_its_range(line):
    survey = make_survey(UNITS.eval("y = y + 12"))
    binary = make_survey(UNITS.assign(y=1 * (UNITS.y < line - 10 * (line > 0))))
    results = [bs.eblup(binary, "y ~ x", indicators="mean")]
    for measure in (bs.poverty_rate(line + 15), bs.poverty_gap((line + 15) ** (1 + (line > 0)))):
        direct = bs.direct(survey, "y", indicators=measure)
        results += [direct, bs.ebp(survey, "log(y) ~ x", measure, replicates=9, seed=1)]
        if column(direct, "se").gt(0).sum() > 3:
            results += [bs.fay_herriot(direct, "y ~ 1")]
            results += [bs.FayHerriot("y ~ 1").fit(direct, **QUICK).predict()]
    ends = [result.table(0.999) for result in results]
    assert pd.concat(ends)[["lower", "upper"]].stack().dropna().between(0, 1).all()
