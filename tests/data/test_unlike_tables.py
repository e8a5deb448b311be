"""Values, labels and sizes that would make a prediction wrong are named or refused."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import column, make_survey, make_units

import bayes_sae as bs

FAST = {"draws": 400, "chains": 1, "seed": 1}


@pytest.mark.parametrize("value", [60, 9999])
@pytest.mark.parametrize("method", ["poisson", "log", "ebp", "gini"])
def test_a_register_value_that_makes_a_prediction_absurd_is_named(method, value):
    units = make_units().assign(y=lambda t: t.y.round())
    units.loc[units.index[(units.area == 3) & ~units.sampled][0], "x"] = value
    survey = make_survey(units)
    if method == "ebp":
        result = bs.ebp(survey, "log(y) ~ x", "mean", replicates=10, seed=1)
    elif method == "gini":
        result = bs.ebp(survey, "log(y) ~ x", ["gini", "total"], mse=None, simulations=10, seed=1)
    else:
        formula, family = ("y ~ x", "poisson") if method == "poisson" else ("log(y) ~ x", "normal")
        result = bs.NestedError(formula, family=family).fit(survey, **FAST).predict("mean", seed=1)
    assert sum("1 domain (3), the population's 'x'" in text for text in result.warnings) == 1
    assert column(result).isna().tolist() == [value == 9999 and d == 3 for d in range(1, 13)]


@pytest.mark.parametrize("covers", ["all", "nonsampled"])
def test_levels_of_a_group_that_the_tables_word_differently_are_named(covers):
    units = make_units().assign(age=lambda t: np.array(["young", "middle", "65+"])[t.id % 3])
    model = bs.NestedError("y ~ x + (1 | age)")

    def said(register):
        rows = register if covers == "all" else register[~register.sampled]
        population = bs.Population(rows.drop(columns="y"), covers=covers)
        survey = bs.Survey(units[units.sampled], population, domain="area")
        result = model.fit(survey, draws=20, chains=1, seed=1).predict("mean", seed=1)
        return [text for text in result.warnings if "word them alike" in text]

    (message,) = said(units.replace({"age": {"65+": "old"}}))
    assert "only the sample has '65+' and only the population has 'old'" in message
    assert not said(units.assign(age=units.age.where(units.sampled | (units.id % 7 > 0), "new")))


def test_a_category_that_one_of_the_regressions_lacks_is_named():
    units = make_units().assign(status=lambda t: np.array(["paid", "own", "retired"])[t.id % 3])
    zeros = make_survey(units.assign(y=units.y * (units.status != "retired")))
    with pytest.raises(bs.InputError, match="'status' is never 'retired' among the units above"):
        bs.NestedError("log(y) ~ x + status", zeros=True).fit(zeros)
    answers = np.where(units.status == "retired", "a", np.array([*"abc"])[units.id // 3 % 3])
    with pytest.raises(bs.InputError, match="'status' is never 'retired' among the units of"):
        bs.NestedError("y ~ status", family="categorical").fit(make_survey(units.assign(y=answers)))


@pytest.mark.parametrize("terms", ["x + persons", "x * group"])
def test_a_covariate_may_be_named_intercept(terms):
    units = make_units()
    expected = bs.eblup(make_survey(units), f"y ~ {terms}")
    survey = make_survey(units.rename(columns={"x": "Intercept"}))
    found = bs.eblup(survey, "y ~ " + terms.replace("x", "Intercept"))
    assert_allclose(found.table().estimate, expected.table().estimate)
    assert {"Intercept", "I(Intercept)"} <= set(found.details["coefficients"].index)


def test_ranks_of_huge_cells_are_refused_before_any_work():
    units = make_units()
    cells = bs.Population(units.drop(columns="y").assign(k=10**8), count="k")
    survey = bs.Survey(units[units.sampled], cells, domain="area")
    fit = bs.NestedError("y ~ x").fit(survey, draws=20, chains=1, seed=1)
    for call in (lambda: fit.predict("median"), lambda: bs.ebp(survey, "y ~ x", "gini")):
        with pytest.raises(bs.InputError, match="limit is 50,000,000"):
            call()
