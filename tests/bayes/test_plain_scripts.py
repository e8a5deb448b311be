"""The package's graphs against the textbook ones in models/."""

import runpy
from functools import partial
from unittest import mock

import numpy as np
import pymc as pm
import pytest
from oracle import assert_same_distributions, sample_without_compiling
from support import ROOT, flat

import bayes_sae as bs
from bayes_sae.bayes.inference import mixed_model

CASES = {
    "nested_error": (
        bs.NestedError("y ~ x"),
        ["beta", "sigma_domain", "sigma_unit", "domain_effect"],
    ),
    "transformed_response": (
        bs.NestedError("y ~ x", transform="boxcox"),
        ["beta", "power", "sigma_domain", "sigma_unit"],
    ),
    "cutoff": (
        bs.NestedError("log(y) ~ x", drift="size"),
        ["beta", "sigma_domain", "sigma_unit", "kappa", "drift_walk", "drift_bend", "sigma_slope"],
    ),
    "informative_sampling": (
        bs.NestedError("y ~ x", informative=True),
        ["beta", "alpha", "tilt", "weight_sd", "sigma_domain", "sigma_unit"],
    ),
    "two_part": (
        bs.NestedError("log(y) ~ x", zeros=True),
        ["beta", "sigma_unit", "nonzero_beta", "nonzero_sigma_domain"],
    ),
    "proportions": (
        bs.NestedError("y ~ x", family="bernoulli"),
        ["beta", "sigma_domain", "domain_effect"],
    ),
    "proportions_and_counts": (
        bs.NestedError("y ~ x", family="poisson", exposure="exposure"),
        ["beta", "sigma_domain", "domain_effect"],
    ),
    "clusters_and_groups": (
        bs.NestedError("y ~ x + (x | sector)"),
        ["beta", "sigma_domain", "sigma_cluster", "sigma_1|sector", "sigma_x|sector"],
    ),
    "flexible": (
        bs.NestedError("y ~ x", flexible=True),
        ["beta", "sigma_unit", "sigma_curve", "sigma_slopes", "spread_low", "spread_top"],
    ),
    "student_errors": (
        bs.NestedError("log(y) ~ x", errors="student"),
        ["beta", "sigma_domain", "sigma_unit", "nu"],
    ),
    "fay_herriot": (bs.FayHerriot("y ~ x"), ["beta", "sigma_domain"]),
    "space_and_time": (
        bs.FayHerriot("y ~ x"),
        ["beta", "sigma_domain", "spatial_share", "sigma_time", "rho_time", "sigma_period"],
    ),
}


def run(name):
    """As a user runs it, but for longer. Gives the script's variables."""
    if name == "proportions":  # the script leaves only the counts behind
        script = runpy.run_path(ROOT / "models" / "proportions_and_counts.py")
        units = script["generate"]()
        idata = sample_without_compiling(script["build"](units))
        return {"units": units, "idata": idata, "totals": script["predict"](units, idata)}
    with mock.patch.object(pm, "sample", partial(pm.sample, draws=2000, chains=2)):
        return runpy.run_path(ROOT / "models" / f"{name}.py", run_name="__main__")


@pytest.mark.filterwarnings("ignore:The effect of Potentials")
@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_package_agrees_with_script(name, monkeypatch):
    # The fit reads a changing spread in bins, which moves spread_low by a sixth of its sd.
    monkeypatch.setattr(mixed_model, "SPREAD_BINS", 200)
    model, parameters = CASES[name]
    script = run(name)
    if isinstance(model, bs.FayHerriot):
        units, totals = script["areas"], script["means"]
        links = {"time": "year", "neighbours": script["NEIGHBOURS"]} if "year" in units else {}
        fit = model.fit(units, domain="domain", se="se", draws=2000, seed=1, **links)
        ours = fit.predict().flat_draws("mean")
    else:
        units, totals = script["units"], script["totals"]
        units = units.assign(unit=units.index, size=np.exp(units.x))
        design = {key: key for key in ("weight", "domain_weight", "cluster") if key in units}
        population = bs.Population(units, included="included" if name == "cutoff" else None)
        survey = bs.Survey(units[units.sampled], population, domain="domain", unit="unit", **design)
        fit = model.fit(survey, draws=2000, seed=1)
        prior = bs.ExcludedPrior(ratio=pm.LogNormal.dist(-0.1, 0.15)) if name == "cutoff" else None
        ours = fit.predict("total", excluded=prior, seed=1).flat_draws("total")
    theirs = script["idata"].posterior
    pairs = {own: (flat(fit, own), np.concatenate(theirs[own].values)) for own in parameters}
    assert_same_distributions(pairs | {"the totals": (ours, totals)})


@pytest.mark.slow
def test_a_joint_agrees_with_the_bivariate_model():
    script = run("two_responses")
    units, theirs = script["units"].assign(unit=lambda table: table.index), script["ratios"]
    survey = bs.Survey(units[units.sampled], units, domain="domain", unit="unit")
    fit = bs.Joint(bs.NestedError("y1 ~ x"), bs.NestedError("y2 ~ x + y1")).fit(survey, seed=1)
    ours = fit.predict(bs.ratio("y2", "y1"), seed=1).flat_draws("y2/y1")
    assert_same_distributions({"the ratios": (ours, theirs)})


OUTLINES = {
    "adaptive": bs.NestedError("y ~ x + z", adaptive=True, flexible=False),
    "informative_prevalence": bs.NestedError("y ~ x", family="bernoulli", informative=True),
}


def test_every_script_is_run():
    scripts = {path.stem for path in (ROOT / "models").glob("*.py")}
    assert scripts <= {*CASES, *OUTLINES, "two_responses"}


@pytest.mark.slow
@pytest.mark.parametrize("name", OUTLINES)
def test_package_agrees_with_a_script_in_outline(name):
    script = run(name)
    units, theirs = script["units"].assign(unit=lambda table: table.index), script["totals"]
    design = {"weight": "weight"} if "weight" in units else {}
    survey = bs.Survey(units[units.sampled], units, domain="domain", unit="unit", **design)
    fit = OUTLINES[name].fit(survey, seed=1)
    ours = fit.predict("total", seed=1).flat_draws("total")
    assert np.std((ours.mean(0) - theirs.mean(0)) / theirs.std(0)) < 0.5
    assert np.median(ours.std(0) / theirs.std(0)) == pytest.approx(1, abs=0.15)
