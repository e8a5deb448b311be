"""A newcomer's natural mistakes never pass in silence."""

import numpy as np
import pytest
from support import QUICK, make_survey, make_units

import bayes_sae as bs

UNITS = make_units()
SURVEY = make_survey(UNITS, cut=True, weight="w")
RATE = bs.poverty_rate(15)


@pytest.fixture(scope="module")
def fit():
    return bs.NestedError("log(y) ~ x").fit(SURVEY, **QUICK)


def test_a_mean_given_as_the_target_of_a_total():
    with pytest.warns(bs.SAEWarning, match="indicator="):
        bs.eblup(SURVEY, "y ~ x").benchmark(UNITS.y.mean())


def test_the_poverty_line_stays_with_the_result(fit):
    direct = bs.direct(SURVEY, "y", indicators=RATE)
    fit.predict(RATE, seed=1).aggregate().save("rates.nc")
    results = [bs.Estimates.load("rates.nc"), direct, bs.ebp(SURVEY, "y ~ x", RATE, mse=None)]
    results += [
        bs.fay_herriot(direct, "y ~ 1"),
        bs.FayHerriot("y ~ 1").fit(direct, **QUICK).predict(),
    ]
    assert all("The line of poverty_rate is 15." in result.assumptions() for result in results)
    with pytest.raises(bs.InputError, match="different lines"):
        bs.compare(direct, fit.predict(bs.poverty_rate(20)))


def test_reporting_by_a_column_outside_the_model(fit):
    assert "splits domains" in " ".join(fit.predict(by="group").warnings)
    survey = make_survey(UNITS.assign(region=UNITS.area % 2))
    for by in ("region", "group"):
        assert not bs.ebp(survey, "y ~ x + group", by=by, mse=None).warnings


def test_a_report_with_another_models_estimates(fit):
    with pytest.raises(bs.InputError, match="not from this fit"):
        fit.report("report.html", bs.eblup(SURVEY, "y ~ x"))


def test_weights_on_the_wrong_scale():
    with pytest.warns(bs.SAEWarning, match="weights add up"):
        bs.direct(
            make_survey(UNITS.eval("w = 100 * w"), weight="w"), "y", method="horvitz_thompson"
        )


def test_a_sample_that_happens_not_to_vary():
    with pytest.warns(bs.SAEWarning, match="does not vary"):
        bs.direct(SURVEY, "y", indicators=bs.poverty_rate(5))


def test_a_normal_model_of_yes_and_no():
    with pytest.warns(bs.SAEWarning, match="bernoulli"):
        bs.NestedError("y ~ x").fit(
            make_survey(UNITS.assign(y=np.where(UNITS.y > 20, "Yes", "No"))), **QUICK
        )


@pytest.mark.parametrize(
    ("terms", "hint"), [("I(x^2)", r"\*\*"), ("factor(group)", r"C\("), (".", "Name the")]
)
def test_habits_from_r(terms, hint):
    with pytest.raises(bs.InputError, match=hint):
        bs.eblup(SURVEY, f"y ~ {terms}")


def test_columns_borrowed_from_the_register_whatever_came_before():
    sample = UNITS.loc[UNITS.sampled, ["id", "area", "y", "group"]]
    survey = bs.Survey(sample, UNITS, domain="area", unit="id")
    bs.eblup(survey, "y ~ group")
    assert (
        len(bs.backtest(bs.NestedError("y ~ group"), survey, size="x", hide=0.3, **QUICK).table())
        == 1
    )
    with pytest.raises(bs.InputError, match="unit="):
        bs.eblup(bs.Survey(sample, UNITS, domain="area"), "y ~ x")
