"""``bayes-sae estimate`` gives what the library gives, and one message for bad input."""

from pathlib import Path

import pandas as pd
import pytest
from support import make_units

import bayes_sae as bs
from bayes_sae.cli import main


@pytest.fixture
def command():
    units = make_units()
    units[units.sampled].to_csv("sample.csv", index=False)
    units.drop(columns="y").to_csv("register.csv", index=False)
    files = (
        "estimate --sample sample.csv --population register.csv --domain area --unit id "
        "--included inside --weight w --out out --seed 1"
    )
    return [*files.split(), "--formula", "y ~ x"]


def library_survey():
    return bs.Survey(
        "sample.csv",
        bs.Population("register.csv", included="inside"),
        domain="area",
        unit="id",
        weight="w",
    )


def test_estimate_is_the_library(command):
    options = (
        "--transform log --informative --draws 100 --indicator total "
        "poverty_rate:15 --excluded ratio=0.8 slope_shift[x]=0.1"
    )
    assert (
        main(
            [
                *command,
                *options.split(),
                "--sensitivity",
                "shift=0,0.1",
                "--compare",
                "hajek",
                "ebp",
                "--replicates",
                "5",
            ]
        )
        == 0
    )
    fit = bs.NestedError("y ~ x", transform="log", informative=True).fit(
        library_survey(), draws=100, seed=1
    )
    prior = bs.ExcludedPrior(ratio=0.8, slope_shift={"x": 0.1})
    pd.testing.assert_frame_equal(
        pd.read_csv("out/estimates.csv"),
        fit.predict(["total", bs.poverty_rate(15)], excluded=prior, seed=1).table(),
    )
    assert pd.read_csv("out/sensitivity.csv").scenario.unique().tolist() == ["shift=0", "shift=0.1"]
    assert pd.read_csv("out/comparison.csv").method.unique().tolist() == [
        "Bayesian",
        "Hájek",
        "EBP",
    ]
    assert bs.Fit.load("out/fit.nc", library_survey()).seed == 1


@pytest.mark.parametrize("source", ["census", "pilot"])
def test_estimate_takes_the_effects_and_a_measured_prior(command, source):
    earlier = make_units(seed=2)
    earlier[~earlier.inside | (source == "census")].to_csv("earlier.csv", index=False)
    options = f"--flexible --cluster group --no-clusters --{source} earlier.csv --compare ebp"
    formula = ["--formula", "log(y) ~ s(x)", "--replicates", "5"]
    assert main([*command, *formula, *options.split(), "--draws", "50", "--no-checks"]) == 0
    notes = " ".join(bs.Estimates.load("out/estimates.nc").notes)
    assert "flexible=True, clusters=False" in notes
    assert f"{source} {'sample ' * (source == 'pilot')}of {(~earlier.inside).sum()} " in notes


def test_estimate_lists_outliers(command):
    sample = pd.read_csv("sample.csv")
    sample.loc[7, "y"] *= 1000
    sample.to_csv("sample.csv", index=False)
    options = "--transform log --errors student --draws 100 --chains 1 --no-checks"
    assert main([*command, *options.split()]) == 0
    assert pd.read_csv("out/outliers.csv")["index"].tolist() == [7]


def test_estimate_reaches_every_baseline(command):
    others = (
        "horvitz_thompson post_stratified lcal lcaln synthetic reg alt mre "
        "composite pseudo_eblup pfeffermann_sverchkov"
    )
    assert (
        main(
            [
                *command,
                "--method",
                "eblup",
                "--group",
                "group",
                "--replicates",
                "5",
                "--compare",
                *others.split(),
            ]
        )
        == 0
    )
    assert pd.read_csv("out/comparison.csv").method.nunique() == 12
    pd.testing.assert_frame_equal(
        pd.read_csv("out/estimates.csv"), bs.eblup(library_survey(), "y ~ x").table()
    )


@pytest.mark.parametrize(
    "bad",
    [
        "--domain areas",
        "--sample none.csv",
        "--method eblup --drift x",
        "--excluded ratio=big",
        "--excluded rate=1",
        "--indicator poverty_rate",
        "--out sample.csv",
        "--shift 1",
        "--clusters",
        "--pilot-weight w",
        "--level 95",
    ],
)
def test_bad_input_gives_one_message(command, bad, capsys):
    assert main([*command, *bad.split()]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1
    assert not Path("out").exists()
