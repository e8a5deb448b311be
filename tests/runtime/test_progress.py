"""Slow work shows a bar to someone at a terminal or in a notebook, and quick work shows none."""

import sys
from contextlib import contextmanager

import pytest
from support import QUICK, make_survey, make_units

import bayes_sae as bs
from bayes_sae.runtime import progress

UNITS = make_units()


@pytest.fixture
def bars(monkeypatch):
    """The shares that each bar went through, by its label."""
    shown = {}

    @contextmanager
    def record(label):
        yield shown.setdefault(label, []).append

    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(progress, "_text_bar", record)
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    return shown


def work(**options):
    survey = make_survey(UNITS)
    bs.select_terms(survey, "log(y) ~ x + persons", seed=1, **options)
    fit = bs.NestedError("log(y) ~ x").fit(survey, **QUICK | {"progress": True} | options)
    fit.check(**options)
    fit.predict(seed=1, **options)
    bs.ebp(survey, "log(y) ~ x", replicates=3, seed=1, **options)


def test_each_step_has_a_bar_that_only_moves_on(bars):
    work()
    steps = "Searching", "Sampling", "Checking", "Predicting", "Bootstrap"
    assert set(bars) == set(steps)
    assert all(own == sorted(own) and 0.5 < own[-1] <= 1 for own in bars.values())


def test_none_shows_when_turned_off_or_for_quick_work(bars, monkeypatch):
    work(progress=False)
    monkeypatch.setattr(progress, "_PATIENCE", 1e6)
    work()
    assert not bars


def test_a_pass_over_a_streamed_population_has_one(bars):
    frame = pytest.importorskip("dask.dataframe").from_pandas(UNITS.drop(columns="y"), 4)
    bs.Survey(make_survey(UNITS).sample, frame, domain="area")
    assert bars == {"Reading the population": [0.25, 0.5, 0.75, 1]}


def test_the_terminal_s_bar_is_drawn(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setenv("TERM", "xterm")
    with progress.progress_bar("Working", 4) as advance:
        advance(1)
    assert "25%" in capsys.readouterr().err
