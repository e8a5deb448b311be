"""The calibration matrix covers every option, and a seeded slice of it holds."""

import functools
import inspect
import itertools
import re

import numpy as np
import pandas as pd
import pytest
from calibration import excuses, registry, replication, trial, verdicts, worlds
from calibration.cells import cell_of, cells

import bayes_sae as bs

WHOLE = [name for name in registry.ESTIMATORS if "," not in name]
every_estimator = pytest.mark.parametrize("name", registry.ESTIMATORS)


def arguments(function):
    return set(inspect.signature(function).parameters) - registry.NOT_OPTIONS


def test_every_estimator_is_in_the_matrix():
    public = {name: getattr(bs, name) for name in bs.__all__}
    estimators = {
        name
        for name, value in public.items()
        if (inspect.isclass(value) and callable(getattr(value, "fit", None)))
        or (inspect.isfunction(value) and value.__annotations__.get("return") is bs.Estimates)
    }
    assert estimators == set(WHOLE)
    assert {f"{name}, linked" for name in WHOLE} <= set(registry.ESTIMATORS)


@pytest.mark.parametrize("name", WHOLE)
def test_every_option_and_every_choice_has_a_level(name):
    entry, tried = registry.ESTIMATORS[name], {"indicators": set()}
    entries = [own for key, own in registry.ESTIMATORS.items() if key.split(",")[0] == name]
    for level in (
        level for own in entries for axis in own.axes.values() for level in axis.values()
    ):
        for argument, value in level.items():
            tried.setdefault(argument, set()).add(str(value))
    for function in entry.callables:
        assert arguments(function) <= set(tried)
        for argument, choices in re.findall(r"^ *(\w+) : \{(.*?)\}", function.__doc__, re.M):
            if argument not in ("indicators", *registry.NOT_OPTIONS):
                assert set(re.findall(r"\w+", choices)) <= tried[argument], argument


def test_every_way_to_declare_a_survey_is_a_design_or_a_form():
    rng, declared = np.random.default_rng(1), {"unit", "same_clusters"}
    for design in (*registry.DESIGNS, "classes", *worlds.BELIEVED):
        declared |= set(worlds.sample(rng, worlds.population(rng, design), design)[1])
    drawn = worlds.sample(rng, worlds.population(rng, "clusters"), "clusters")
    declared |= {*replication.with_replicates(*drawn, "brr", 1)[1], "replicate_scale"}
    assert arguments(bs.Survey) == declared
    assert arguments(bs.Population) == {"included", "count", "members", "covers"}


@every_estimator
@pytest.mark.slow
def test_every_pair_of_levels_has_a_cell(name):
    entry = registry.ESTIMATORS[name]
    held = {pair for cell in cells(name) for pair in itertools.combinations(cell.levels, 2)}
    levels = [(axis, level) for axis, own in entry.axes.items() for level in own]
    ruled_out = [when for when, _ in entry.refuses] + registry.SENSELESS
    for pair in itertools.combinations(levels, 2):
        if pair[0][0] != pair[1][0] and pair not in held:
            # Then every way to fill in one more axis is refused, or asks for nothing.
            filled = [dict(cell_of(name, **dict(pair) | dict([more])).levels) for more in levels]
            assert all(
                any(all(cell.get(axis) in own for axis, own in when.items()) for when in ruled_out)
                for cell in filled
                if set(pair) <= set(cell.items())
            ), pair


@every_estimator
@pytest.mark.slow
def test_what_is_refused_gives_the_reason(name):
    verdicts = pd.DataFrame([trial.judge(cell) for cell in cells(name) if cell.refusal])
    assert verdicts.empty or (verdicts.verdict == "refused").all(), verdicts.to_string()


SLICE = [
    cell_of("direct", design="clusters", indicator="poverty_rate"),
    cell_of("direct", design="two-stage", by="sector", form="members", indicator="mean"),
    cell_of("direct", design="nonresponse", method="post_stratified", view="benchmark"),
    cell_of("direct", design="PPS", indicator="gini", view="national"),
    cell_of("direct", design="simple random", response="skewed"),
    cell_of("change_ratio", design="take-all"),
    cell_of("greg", design="two-stage", calibrate="national"),
    cell_of("greg", design="zero weights", form="members", indicator="mean"),
    cell_of("regression", design="simple random", variance="v"),
    cell_of("regression", design="two-stage", method="alt", view="aggregate"),
    cell_of("composite", design="simple random", group="g", ratio_to="x"),
    cell_of("eblup", form="unlinked", cut_off="yes", view="uncertain benchmark"),
    cell_of("eblup", design="clusters"),
    cell_of("pseudo_eblup", design="PPS", form="counts", variance="v"),
    cell_of("pfeffermann_sverchkov", design="informative"),
    cell_of("ebp", transform="log", indicator="poverty_rate", view="benchmark"),
    cell_of("NestedError", design="informative", informative="True", variance="v", cut_off="yes"),
    cell_of("fay_herriot", design="clusters"),
    cell_of("FayHerriot", design="two-stage", transform="log"),
    cell_of("direct, linked", links="panel", design="clusters", view="change"),
    cell_of("direct, replicates", design="clusters", replicates="fay", indicator="rate by median"),
    cell_of("ebp, weighted", indicator="poverty_rate", transform="log"),
    pytest.param(
        cell_of("FayHerriot, linked", links="both", view="change"), marks=pytest.mark.slow
    ),
]


@pytest.mark.parametrize("cell", SLICE, ids=str)
def test_a_slice_of_the_matrix(cell):
    row = trial.judge(cell, replicates=20, more=1)
    assert row["verdict"] in ("holds", "warns"), row


def test_every_warning_of_the_matrix_has_a_bounded_excuse():
    named = {words for entry in registry.ESTIMATORS.values() for _, words in entry.limits}
    assert named == set(excuses.EXCUSES)
    for excuse in [*excuses.EXCUSES.values(), *(own for _, _, own in excuses.WIDER)]:
        assert max(map(abs, excuse.bias)) < 1 and excuse.coverage[0] >= 0.4


@pytest.mark.parametrize(
    ("cell", "plants"),
    [
        (cell_of("eblup"), ["doubled", "overconfident"]),
        (cell_of("NestedError", form="unlinked"), ["doubled", "overconfident"]),
        (cell_of("direct", cut_off="yes"), ["doubled", "overconfident"]),
        (cell_of("eblup", design="informative"), ["doubled", "overconfident"]),
        (cell_of("eblup", design="clusters"), ["doubled", "overconfident"]),
    ],
    ids=str,
)
def test_the_judge_fails_a_planted_fault_whatever_the_warnings(cell, plants, monkeypatch):
    honest = functools.cache(trial.replicate)
    monkeypatch.setattr(trial, "replicate", honest)
    assert trial.judge(cell, replicates=20, more=1)["verdict"] in ("holds", "warns")
    for plant in (getattr(verdicts, name) for name in plants):

        def planted(*arguments, plant=plant):
            rows, warnings = honest(*arguments)
            return plant(rows), warnings

        monkeypatch.setattr(trial, "replicate", planted)
        assert trial.judge(cell, replicates=20, more=2)["verdict"] == "OFF", plant
