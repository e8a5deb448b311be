"""Direct shares of categories and of binomial cells, against rows of 0 and 1."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import QUICK, column, make_survey, make_units

import bayes_sae as bs
from bayes_sae.cli import main

UNITS = make_units(domains=6, sampled=30)
UNITS["code"] = np.searchsorted([15, 22], UNITS.y)
UNITS["status"] = np.array(["low", "middle", "high"])[UNITS.code]
FIGURES = ["estimate", "se", "lower", "upper", "n", "N"]
OPTIONS = [
    {},
    {"method": "horvitz_thompson"},
    {"method": "post_stratified", "group": "group"},
    {"by": "group"},
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_category_is_a_response_of_0_and_1(options):
    survey = make_survey(UNITS.assign(low=UNITS.code == 0), weight="w", members="persons")
    expected = bs.direct(survey, "low", **options)
    for result, name in (
        (bs.direct(survey, "status", **options), "low"),
        (bs.direct(survey, "code", categorical=True, **options), "0"),
    ):
        own = result.select(f"total_{name}", f"share_{name}")
        assert_allclose(own.table()[FIGURES], expected.table()[FIGURES])
        assert_allclose(own.aggregate().table()[FIGURES], expected.aggregate().table()[FIGURES])


def test_shares_pair_with_those_of_the_model():
    survey = make_survey(UNITS)
    model = bs.NestedError("status ~ 1", family="categorical").fit(survey, **QUICK)
    shares = bs.direct(survey, "status", indicators="mean")
    assert shares.indicators == model.predict(draws=20).indicators


def test_stray_text_does_not_make_categories():
    stray = UNITS.assign(code=UNITS.code.astype(object).mask(UNITS.id == 1, "n.a.")).assign(
        sampled=True
    )
    with pytest.raises(bs.InputError, match=r"n\.a\."):
        bs.direct(make_survey(stray), "code")


PEOPLE = UNITS.assign(y=1 * (UNITS.y > 18), w=1.0 + UNITS.area, school=UNITS.id // 6)


def counted(people, *keys):
    by_cell = people.groupby(["area", "group", "w", *keys], as_index=False)
    return by_cell.agg(y=("y", "sum"), trials=("y", "size"))


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("design", [{}, {"weight": "w", "cluster": "school"}], ids=str)
def test_binomial_cells_are_their_rows(options, design):
    sample = PEOPLE[PEOPLE.sampled]
    cells = bs.Survey(counted(sample, "school"), counted(PEOPLE), domain="area", **design)
    ours = bs.direct(cells, "y", trials="trials", **options)
    expected = bs.direct(bs.Survey(sample, PEOPLE, domain="area", **design), "y", **options)
    assert_allclose(ours.table()[FIGURES], expected.table()[FIGURES])
    assert_allclose(ours.aggregate().table()[FIGURES], expected.aggregate().table()[FIGURES])


def test_linked_rows_that_were_drawn_whole_are_clusters():
    people = PEOPLE.assign(group="a", sampled=PEOPLE.school % 2 == 0)
    schools = counted(people, "school", "sampled")
    linked = bs.Survey(schools[schools.sampled], schools, domain="area", unit="school")
    expected = bs.direct(make_survey(people, cluster="school"), "y")
    assert_allclose(column(bs.direct(linked, "y", trials="trials"), "se"), column(expected, "se"))


ANSWERS, TABLE = PEOPLE[PEOPLE.sampled].assign(trials=1), counted(PEOPLE).drop(columns="y")


def test_more_rows_than_cells_are_refused_unless_trials_are_the_units():
    survey = bs.Survey(ANSWERS, TABLE, domain="area")
    model = bs.NestedError("y ~ group", family="binomial", trials="trials")
    assert (column(model.fit(survey, **QUICK).predict("mean", draws=20), "N") == 60).all()
    for call in (
        lambda: bs.direct(survey, "y"),
        lambda: bs.direct(survey, "trials"),
        lambda: bs.change_ratio(survey, "y", "trials"),
        lambda: bs.eblup(survey, "y ~ group"),
        lambda: bs.eblup(survey, "y ~ 0 + trials"),
        lambda: bs.NestedError("y ~ group", family="bernoulli").fit(survey),
        lambda: bs.Survey(ANSWERS, TABLE.assign(trials=3), domain="area"),
    ):
        with pytest.raises(bs.InputError, match="more units than the population"):
            call()


def test_the_command_gives_direct_shares_of_trials():
    ANSWERS.to_csv("sample.csv", index=False)
    TABLE.to_csv("table.csv", index=False)
    files = "--sample sample.csv --population table.csv --domain area --out out"
    main(f"estimate {files} --formula y~1 --method hajek --trials trials --indicator mean".split())
    shares = pd.read_csv("out/estimates.csv").estimate
    assert_allclose(shares[:5], ANSWERS.groupby("area").y.mean())
