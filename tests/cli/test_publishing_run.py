"""The command takes a publication from files to tables, and its record repeats the run."""

import hashlib
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import make_units

import bayes_sae as bs
from bayes_sae.cli import main

RUN = """estimate --sample sample.csv --population register.csv --domain area --unit id --out first
--formula 'log(y) ~ x + group' 'log(costs) ~ log(y)' --derived 'profit=y - costs'
--own costs.flexible=true --by region group --indicator total costs/y --margins
--draws 50 --chains 2 --no-checks"""


@pytest.fixture(autouse=True)
def units():
    units = make_units().assign(region=lambda t: t.area % 3, costs=lambda t: t.y * t.w / 8)
    units.loc[0, "region"] = 3
    units[units.id % 4 == 0].to_csv("sample.csv", index=False)
    units.drop(columns=["y", "costs"]).to_csv("register.csv", index=False)
    return units


def test_a_protected_table_is_repeated_from_its_record(units):
    more = "--benchmark direct --protect --ranks --exceedance costs/y=0.6 --aggregate group"
    assert main(shlex.split(f"{RUN} {more}")) == 0
    table = pd.read_csv("first/estimates.csv")
    assert {*table.indicator} == {"total_y", "total_costs", "total_profit", "costs/y"}
    assert table.query("region == '3'").estimate.isna().all() and not Path("first/fit.nc").exists()
    assert pd.read_csv("first/exceedance.csv").probability.isna().any()
    record = tomllib.loads(Path("first/run.toml").read_text())
    assert record["run"]["versions"]["bayes_sae"] == bs.__version__
    assert (
        record["run"]["sha256"]["sample"]
        == hashlib.sha256(Path("sample.csv").read_bytes()).hexdigest()
    )
    assert main(shlex.split("estimate --config first/run.toml --out second")) == 0
    pd.testing.assert_frame_equal(pd.read_csv("second/estimates.csv"), table)


@pytest.mark.slow
def test_margins_from_files_are_met(units):
    for name in "region", "group":
        units.groupby(name).y.sum().rename("total_y").to_csv(f"{name}.csv")
    assert main(shlex.split(f"{RUN} --benchmark region.csv group.csv")) == 0
    table = pd.read_csv("first/estimates.csv").query("region == 'all' and group != 'all'")
    np.testing.assert_allclose(table.estimate[:2], units.groupby("group").y.sum())
    assert "costs/y" in {*table.indicator}
    assert isinstance(bs.Estimates.load("first/estimates.nc"), bs.Estimates)


@pytest.mark.slow
def test_each_variable_may_have_its_own_file_of_targets(units):
    for name in "y", "costs":
        units.groupby("region")[name].sum().rename(f"total_{name}").to_csv(f"{name}.csv")
    assert main(shlex.split(f"{RUN} --benchmark y.csv costs.csv")) == 0
    whole = pd.read_csv("first/estimates.csv").query("region == 'all' and group == 'all'")
    np.testing.assert_allclose(whole.estimate[:2], units[["y", "costs"]].sum())
    assert main(shlex.split(f"{RUN} --benchmark y.csv y.csv")) == 2


@pytest.mark.slow
def test_each_response_may_have_its_own_prior_for_nonrespondents(units):
    sample = units[units.id % 4 == 0]
    sample.assign(costs=sample.costs.mask(sample.id % 8 == 0)).to_csv("sample.csv", index=False)
    assert main(shlex.split(f"{RUN} --nonresponse group --nonrespondents costs.ratio=0")) == 0
    whole = pd.read_csv("first/estimates.csv").query("region == 'all' and group == 'all'")
    np.testing.assert_allclose(whole.estimate[:2], units[["y", "costs"]].sum() / [1, 2], rtol=0.06)


@pytest.mark.slow
def test_a_register_with_births_movers_and_dead_units_needs_no_repair(units):
    units = units.assign(last=units.x.mask(units.id % 10 == 4), closed=units.id % 11 == 0)
    sample = units[units.id % 4 == 0].assign(area=lambda t: t.area.mask(t.id == 8, 5))
    sample.loc[sample.closed, ["y", "costs"]] = np.nan
    sample.to_csv("sample.csv", index=False)
    units.drop(columns=["y", "costs", "closed"]).to_csv("register.csv", index=False)
    rules = " --strata area group --reclassified sample --dead closed"
    run = RUN.replace("~ x", "~ last") + " --fallback 'y ~ group' --zeros" + rules
    assert main(shlex.split(run)) == 0
    table = pd.read_csv("first/estimates.csv").query("region == 'all' and group == 'all'")
    true = units[~units.closed][["y", "costs"]].sum()
    assert (abs(table.estimate[:2].values - true) < 3 * table.se[:2].values).all()
    run = RUN.partition("\n")[0] + " --formula 'y ~ 0 + x' --method lcaln --variance x --by group"
    assert main(shlex.split(f"{run} --bounds 0.5 2{rules}")) == 0
    design = {"strata": ["area", "group"], "reclassified": "sample", "dead": "closed"}
    survey = bs.Survey(sample, units, domain="area", unit="id", **design)
    ratio = bs.greg(survey, "y ~ 0 + x", calibrate="national", variance="x", by="group")
    np.testing.assert_allclose(pd.read_csv("first/estimates.csv").se, ratio.table().se)


@pytest.mark.parametrize(
    ("text", "message"), [("sede = 1", "Did you mean 'seed'"), ("seed 1", "is not TOML")]
)
def test_a_bad_file_of_options_is_refused(text, message, capsys):
    Path("options.toml").write_text(text)
    assert main(["estimate", "--config", "options.toml"]) == 2
    assert message in capsys.readouterr().err
