"""Cluster labels over time, missing members, and arguments of the wrong type."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import column, make_survey, make_units

import bayes_sae as bs

RNG = np.random.default_rng(1)
SCALE, UNITS = RNG.integers(1, 6, 500), make_units()


ROUNDS = pd.DataFrame({"village": np.tile(np.repeat(range(24), 5), 2), "id": range(240)})
ROUNDS = ROUNDS.assign(year=ROUNDS.id // 120, area=ROUNDS.village % 3, own=ROUNDS.id // 5)
ROUNDS["y"] = RNG.normal(0, 2, 24)[ROUNDS.village] + RNG.normal(20, 1, 240)


def rounds(sample=ROUNDS, cluster="village", **options):
    sizes = bs.Population(ROUNDS[["area", "year"]].drop_duplicates().assign(N=5000), count="N")
    return bs.Survey(sample, sizes, domain="area", cluster=cluster, time="year", **options)


def test_cluster_labels_that_recur_without_their_units_are_pointed_out():
    for survey in (
        rounds(),
        bs.Survey(ROUNDS, domain="area", cluster="village", time="year", unit="id"),
    ):
        (text,) = survey.warnings
        assert "'village', 24 labels" in text
    panel = ROUNDS.assign(id=ROUNDS.id % 120)
    assert not bs.Survey(panel, domain="area", cluster="village", time="year", unit="id").warnings
    assert not rounds(cluster="own").warnings


def test_saying_which_clusters_are_meant():
    def se(survey):
        assert not survey.warnings
        return column(bs.direct(survey, "y", indicators="mean").change(0, 1), "se")

    fresh, labelled = rounds(same_clusters=False), rounds(cluster="own")
    assert_allclose(se(fresh), se(labelled))
    assert (se(rounds(same_clusters=True)) < se(fresh) / 1.5).all()
    fits = [bs.eblup(survey, "y ~ 1", clusters=True, mse=None) for survey in (fresh, labelled)]
    assert_allclose(*(column(fit) for fit in fits), rtol=1e-6)


def test_members_are_dropped_like_any_other_missing_value():
    sample = UNITS[UNITS.sampled].assign(persons=lambda rows: rows.persons.mask(rows.id < 9))
    register = bs.Population(UNITS, members="persons")
    survey = bs.Survey(sample, register, domain="area", missing="drop")
    assert len(survey.sample) == sample.persons.count()


@pytest.mark.parametrize("wrong", [{"x": 1}, UNITS.x, np.array(["x", "y"])])
@pytest.mark.parametrize(
    "call",
    [
        lambda s, v: bs.direct(s, v),
        lambda s, v: bs.direct(s, "y", by=v),
        lambda s, v: bs.direct(s, "y", method="post_stratified", group=v),
        lambda s, v: bs.change_ratio(s, "y", v),
        lambda s, v: bs.composite(s, v),
        lambda s, v: bs.ebp(s, "y ~ x", by=v),
        lambda s, v: bs.composite(s, "y", ratio_to=v),
        lambda s, v: bs.regression(s, "y ~ x", variance=v),
        lambda s, v: bs.Survey(UNITS, domain="area", weight=v),
        lambda s, v: bs.Survey(UNITS, domain="area", strata=v),
    ],
)
def test_what_is_not_one_name_is_refused_in_words(call, wrong):
    with pytest.raises(bs.InputError, match="one column"):
        call(make_survey(), wrong)
