"""The package's graphs against the textbook ones in models/."""

import runpy
from functools import partial

import numpy as np
import pymc as pm
import pytensor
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
    "counts": (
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


@pytest.mark.filterwarnings("ignore:The effect of Potentials")
@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_package_agrees_with_script(name, monkeypatch):
    # The fit reads a changing spread in bins, which moves spread_low by a sixth of its sd.
    monkeypatch.setattr(mixed_model, "SPREAD_BINS", 200)
    model, parameters = CASES[name]
    file = "proportions_and_counts" if name in ("proportions", "counts") else name
    script = runpy.run_path(ROOT / "models" / f"{file}.py")
    options = {"counts": True} if name == "counts" else {}
    generate, build, predict = (
        partial(script[step], **options) for step in ("generate", "build", "predict")
    )
    units = generate()
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        idata = sample_without_compiling(build(units))
        totals = predict(units, idata)

    if isinstance(model, bs.FayHerriot):
        links = {"time": "year", "neighbours": script["NEIGHBOURS"]} if "year" in units else {}
        fit = model.fit(units, domain="domain", se="se", draws=2000, seed=1, **links)
        ours = fit.predict().flat_draws("mean")
    else:
        units = units.assign(unit=units.index, size=np.exp(units.x))
        design = {key: key for key in ("weight", "domain_weight", "cluster") if key in units}
        population = bs.Population(units, included="included" if name == "cutoff" else None)
        survey = bs.Survey(units[units.sampled], population, domain="domain", unit="unit", **design)
        fit = model.fit(survey, draws=2000, seed=1)
        prior = bs.ExcludedPrior(ratio=pm.LogNormal.dist(-0.1, 0.15)) if name == "cutoff" else None
        ours = fit.predict("total", excluded=prior, seed=1).flat_draws("total")
    pairs = {own: (flat(fit, own), idata.posterior[own].values[0]) for own in parameters}
    assert_same_distributions(pairs | {"the totals": (ours, totals)})


@pytest.mark.slow
def test_a_joint_agrees_with_the_bivariate_model():
    script = runpy.run_path(ROOT / "models" / "two_responses.py")
    units = script["generate"]().assign(unit=lambda table: table.index)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        theirs = script["predict"](units, sample_without_compiling(script["build"](units)))
    survey = bs.Survey(units[units.sampled], units, domain="domain", unit="unit")
    fit = bs.Joint(bs.NestedError("y1 ~ x"), bs.NestedError("y2 ~ x + y1")).fit(survey, seed=1)
    ours = fit.predict(bs.ratio("y2", "y1"), seed=1).flat_draws("y2/y1")
    assert_same_distributions({"the ratios": (ours, theirs)})


OUTLINES = {
    "adaptive": bs.NestedError("y ~ x + z", adaptive=True, flexible=False),
    "informative_prevalence": bs.NestedError("y ~ x", family="bernoulli", informative=True),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OUTLINES)
def test_package_agrees_with_a_script_in_outline(name):
    script = runpy.run_path(ROOT / "models" / f"{name}.py")
    units = script["generate"]().assign(unit=lambda table: table.index)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        theirs = script["predict"](units, sample_without_compiling(script["build"](units), 1000))
    design = {"weight": "weight"} if "weight" in units else {}
    survey = bs.Survey(units[units.sampled], units, domain="domain", unit="unit", **design)
    fit = OUTLINES[name].fit(survey, seed=1)
    ours = fit.predict("total", seed=1).flat_draws("total")
    assert np.std((ours.mean(0) - theirs.mean(0)) / theirs.std(0)) < 0.5
    assert np.median(ours.std(0) / theirs.std(0)) == pytest.approx(1, abs=0.15)
