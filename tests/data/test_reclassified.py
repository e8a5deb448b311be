"""A register's strata, movers and dead units give what tables repaired by hand would."""

import numpy as np
import pandas as pd
import pytest
from support import QUICK, column, make_units, make_years

import bayes_sae as bs

UNITS = make_units().assign(large=lambda t: t.x > 3)
DRAWN = UNITS[UNITS.sampled].assign(w=4.0)
MOVERS, SHRUNK = DRAWN.id.iloc[[3, 25]], DRAWN.id.iloc[[40]]
REPORTED = DRAWN.assign(area=DRAWN.area.mask(DRAWN.id.isin(MOVERS), 12))
REGISTER = UNITS.assign(inside=UNITS.inside & ~UNITS.id.isin(SHRUNK)).drop(columns="y")
ESTIMATORS = [
    lambda s: bs.direct(s, "y"),
    lambda s: bs.greg(s, "y ~ x", calibrate="national"),
    lambda s: bs.eblup(s, "y ~ x"),
    lambda s: bs.NestedError("y ~ x").fit(s, **QUICK).predict(seed=1),
]
every_estimator = pytest.mark.parametrize("estimate", ESTIMATORS)


def survey_of(sample, register, **options):
    population = bs.Population(register, included="inside")
    return bs.Survey(
        sample, population, **{"domain": "area", "unit": "id", "weight": "w"} | options
    )


def assert_same(estimate, *surveys):
    found, expected = map(estimate, surveys)
    pd.testing.assert_frame_equal(found.table(), expected.table())
    return " ".join(found.assumptions())


def test_strata_are_crossed():
    by_hand = DRAWN.assign(both=DRAWN.group + DRAWN.large.astype(str))
    surveys = (survey_of(by_hand, UNITS, strata=own) for own in (["group", "large"], "both"))
    assert_same(ESTIMATORS[0], *surveys)


def test_without_the_option_the_refusal_names_it():
    for sample, register in (REPORTED, UNITS), (DRAWN, REGISTER):
        with pytest.raises(bs.InputError, match="reclassified='sample' or 'register'"):
            survey_of(sample, register)


@pytest.mark.parametrize(
    "estimate",
    [*ESTIMATORS[:3], lambda s: bs.NestedError("y ~ x").fit(s, **QUICK).predict("gini", seed=1)],
)
def test_believing_the_sample_corrects_the_register(estimate):
    repaired = UNITS.assign(area=UNITS.area.mask(UNITS.id.isin(MOVERS), 12))
    survey = survey_of(REPORTED, REGISTER, strata=["area", "group"], reclassified="sample")
    by_hand = survey_of(REPORTED.assign(drawn=DRAWN.area), repaired, strata=["drawn", "group"])
    with pytest.warns(bs.SAEWarning, match="non-sampled units will have moved"):
        notes = assert_same(estimate, survey, by_hand)
    result = estimate(survey)
    total = column(result).sum() if "total" in result.indicators else 4 * DRAWN.y.sum()
    share = DRAWN.y[MOVERS].sum() / total
    assert f"domain of 2 sampled units, counted in their own. They hold {share:.1%}" in notes
    assert "1 sampled unit below the cut-off, counted as included" in notes


def test_a_protected_result_does_not_say_what_one_unit_holds():
    result = bs.direct(survey_of(DRAWN, REGISTER, reclassified="sample"), "y")
    assert "They hold" in " ".join(result.notes)
    notes = " ".join(result.protect().notes)
    assert "1 sampled unit below the cut-off" in notes and "They hold" not in notes


@every_estimator
def test_believing_the_register_corrects_the_sample(estimate):
    by_hand = DRAWN.assign(id=DRAWN.id.mask(DRAWN.id.isin(SHRUNK)))
    survey = survey_of(REPORTED, REGISTER, reclassified="register")
    notes = assert_same(estimate, survey, survey_of(by_hand, REGISTER, missing="drop"))
    assert "counted in the register's" in notes and "counted as excluded" in notes


def test_a_mover_keeps_the_weight_that_its_drawn_domain_implies():
    survey = survey_of(REPORTED, REGISTER, weight=None, reclassified="sample")
    totals = bs.direct(survey, "y", method="horvitz_thompson", indicators="total")
    weights = DRAWN.area.map(UNITS.groupby("area").inside.sum()) / 10
    np.testing.assert_allclose(column(totals), (DRAWN.y * weights).groupby(REPORTED.area).sum())


@pytest.mark.parametrize("form", ["file", "dask", "categories"])
def test_any_form_of_register_is_corrected(form):
    register = REGISTER.assign(inside=np.where(REGISTER.inside, "yes", "no"))
    register.to_csv("register.csv", index=False)
    table = {
        "file": lambda: "register.csv",
        "dask": lambda: pytest.importorskip("dask.dataframe").from_pandas(register, npartitions=3),
        "categories": lambda: register.astype({"area": "category", "inside": "category"}),
    }[form]()
    options = {"domain": ["area", "group"], "reclassified": "sample"}
    sample = REPORTED.assign(area=REPORTED.area.replace(12, 13))
    survey = survey_of(sample.astype({"area": str}), table, **options)
    sizes = bs.eblup(survey, "y ~ x", indicators="total").table()
    assert sizes.N[sizes.area.astype(int) == 13].sum() == 2 and sizes.N.sum() == len(UNITS)
    assert sizes.N_excluded.sum() == (~UNITS.inside).sum()


def test_a_domain_that_the_register_lacks_is_not_known_in_full():
    sample = DRAWN.assign(area=DRAWN.area.mask(DRAWN.id.isin(MOVERS), 13))
    with pytest.warns(bs.SAEWarning, match="has no unit in 13"):
        survey = survey_of(sample, UNITS, reclassified="sample")
    result = bs.greg(survey, "y ~ x", calibrate="national")
    assert column(result)[13] == pytest.approx((result.details["weights"] * DRAWN.y)[MOVERS].sum())


@pytest.mark.parametrize("domain", ["area", ["area", "group"]])
@pytest.mark.parametrize(
    ("written", "reason"),
    [
        (lambda area: area.mask(DRAWN.id.isin(MOVERS), area.str.upper()), "Spell them alike"),
        (lambda area: area + " district", "in common"),
    ],
)
def test_another_spelling_is_not_a_move(written, reason, domain):
    sample, register = (t.assign(area="area " + t.area.astype(str)) for t in (DRAWN, UNITS))
    sample = sample.assign(area=written(sample.area))
    with pytest.raises(bs.InputError, match=reason):
        survey_of(sample, register, reclassified="sample", domain=domain)


def test_non_respondents_do_not_count_as_having_stayed():
    sample = REPORTED.assign(y=REPORTED.y.where(REPORTED.id.isin(MOVERS) | (REPORTED.id % 2 == 0)))
    survey = survey_of(sample, UNITS, reclassified="sample", nonresponse="group")
    assert f"About {2 / sample.y.count():.1%} of" in " ".join(ESTIMATORS[3](survey).notes)


def test_dead_units_take_blank_covariates_from_the_register_and_are_never_dropped():
    closed = DRAWN.id % 9 == 0
    whole = DRAWN.assign(
        y=DRAWN.y.mask(closed), closed=closed, big=(DRAWN.y > 20).astype("boolean")
    )
    blank = whole.assign(x=whole.x.mask(closed), big=whole.big.mask(closed))
    assert_same(ESTIMATORS[2], *(survey_of(own, UNITS, dead="closed") for own in (blank, whole)))
    assert column(bs.direct(survey_of(blank, UNITS, dead="closed"), "big")).count() == 11
    with pytest.raises(bs.InputError, match="would make totals too high"):
        survey_of(whole.assign(area=whole.area.mask(closed)), UNITS, dead="closed", missing="drop")


def test_a_unit_moves_in_one_period_alone():
    rows = make_years()
    sample = rows[rows.sampled].reset_index(drop=True)
    sample.loc[0, "area"] = 2
    survey = bs.Survey(sample, rows, domain="area", unit="id", time="year", reclassified="sample")
    sizes = bs.direct(survey, "y", indicators="total").table().query("domain == 2").N
    assert sizes.tolist() == [21, 20, 20]


@every_estimator
def test_dead_units_count_as_zero_and_not_as_silent(estimate):
    closed, silent = DRAWN.id % 9 == 0, DRAWN.id % 9 == 1
    by_hand = DRAWN.assign(y=DRAWN.y.mask(silent).mask(closed, 0))
    sample = by_hand.assign(y=by_hand.y.mask(closed), closed=closed.astype(float).mask(silent))
    survey = survey_of(sample, UNITS, nonresponse="group", dead="closed")
    notes = assert_same(estimate, survey, survey_of(by_hand, UNITS, nonresponse="group"))
    assert f"{closed.sum()} sampled units had closed, standing for {closed.mean():.1%}" in notes
