"""The default samplers on posteriors that are hard, and what they say of themselves."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from oracle import assert_same_posterior
from scipy import stats
from support import QUICK, flat, make_survey, make_units

import bayes_sae as bs
from bayes_sae.bayes.inference import independence, stepwise
from bayes_sae.bayes.inference.modes import Mode
from bayes_sae.bayes.inference.proposal import Proposal
from bayes_sae.runtime import execution

UNITS = make_units(domains=9, size=40, sampled=12).eval("village = id // 5")
SURVEY = make_survey(UNITS, cluster="village")
NORMAL, STUDENT = (bs.NestedError("log(y) ~ x", errors=law) for law in ("normal", "student"))


def unconverged(fit):
    return next((message for message in fit.warnings if "not converged" in message), "")


def test_a_proposal_has_the_density_of_its_draws():
    modes = [
        Mode(np.array([0.0, 0.0]), np.array([[1.0, 0], [0.8, 0.5]]), 0.0),
        Mode(np.array([6.0, 1.0]), np.diag([0.3, 2.0]), -1.0),
    ]
    exact, rng = stats.multivariate_normal([3, 0.5], [4, 1]), np.random.default_rng(1)
    proposal = Proposal.about(modes, lambda x: -np.abs(x[:, 0]) - x[:, 1] ** 2 / 2)
    proposal = proposal.fitted(points := rng.gamma(2, 2, (900, 2)), 1 + points[:, 0], rng)
    points = proposal.draw(400_000, rng)
    # Its density leaves out a normal's constant.
    weights = np.exp(exact.logpdf(points) - proposal.log_density(points)) * 2 * np.pi
    assert_allclose(weights.mean(), 1, atol=4 * weights.std() / np.sqrt(len(weights)))


@pytest.mark.parametrize("model", [NORMAL, STUDENT], ids=["normal", "student"])
def test_statistics_are_the_samplers_own(model):
    fit = model.fit(SURVEY, **QUICK)
    fit.save("fit.nc")
    expected = {"diverging", "acceptance_rate", "lp"}
    if model is STUDENT:
        expected |= {"energy", "step_size", "n_steps"}
    name = "split Hamiltonian" if model is STUDENT else "independence Metropolis"
    for idata in (fit.idata, bs.Fit.load("fit.nc", SURVEY).idata):
        statistics = idata.sample_stats
        assert set(statistics) == expected
        assert statistics.attrs["sampler"].startswith(name)
        assert idata.posterior.attrs["sampler"] == statistics.attrs["sampler"]
    if model is STUDENT:
        # What the energy has beyond the density is the momentum's.
        assert statistics["step_size"].min() > 0 and (statistics.energy + statistics.lp).min() > 0


def test_a_higher_target_takes_shorter_steps():
    fits = (STUDENT.fit(SURVEY, **QUICK, target_accept=own) for own in (None, 0.995))
    usual, careful = (float(fit.idata.sample_stats["n_steps"].mean()) for fit in fits)
    assert careful > usual


@pytest.mark.parametrize("model", [NORMAL, STUDENT], ids=["normal", "student"])
def test_draws_are_the_same_on_any_number_of_cores(model, monkeypatch):
    monkeypatch.setattr(stepwise, "_WORK_AT_ONCE", 300)
    monkeypatch.setattr(stepwise, "_MOST_WINDOWS", 3)
    monkeypatch.setattr(execution, "_VALUES_AT_ONCE", 300)
    found = []
    for threads in "12":
        monkeypatch.setenv("BAYES_SAE_THREADS", threads)
        found.append(flat(model.fit(SURVEY, draws=20, chains=2, seed=1), "cluster_effect"))
    assert_allclose(*found, rtol=1e-7)


def test_where_no_proposal_fits_a_chain_goes_step_by_step(monkeypatch):
    usual = NORMAL.fit(SURVEY, seed=1)
    monkeypatch.setattr(independence, "efficiency", lambda weights: 0.0)
    fit = NORMAL.fit(SURVEY, seed=1)
    assert fit.idata.sample_stats.attrs["sampler"].startswith("Metropolis")
    assert_same_posterior(fit, usual)


def test_a_run_that_meets_a_great_weight_is_kept_and_warned_of(monkeypatch):
    """The proposal is made to understate the density of its own far draws, in the last run."""
    honest, sizes = Proposal.log_density, []

    def thin_tailed(self, points):
        sizes.append(len(points))
        own = honest(self, points)
        return own - 3 * (own.max() - own) * (len(points) > 2000)

    monkeypatch.setattr(Proposal, "log_density", thin_tailed)
    with pytest.warns(bs.SAEWarning, match="a tail that the proposal seldom reaches"):
        fit = NORMAL.fit(SURVEY, seed=1)
    assert sum(size > 2000 for size in sizes) == 1
    assert "seldom reaches" in fit.check()["convergence"].message


def test_many_priors_of_terms_need_no_other_sampler():
    rng = np.random.default_rng(1)
    x = pd.DataFrame(rng.normal(size=(400, 30))).add_prefix("x")
    sample = x.assign(area=x.index % 20, y=rng.normal(x.sum(axis=1) / 10))
    model = bs.NestedError("y ~ " + " + ".join(x), priors={"beta": pm.Normal.dist(0, 100)})
    fit = model.fit(survey := bs.Survey(sample, domain="area"), seed=1)
    flat_fit = bs.NestedError(model.formula).fit(survey, seed=1)
    ours, theirs = flat(fit, "beta"), flat(flat_fit, "beta")
    assert not unconverged(fit)
    assert (np.abs(ours.mean(0) - theirs.mean(0)) < 0.15 * theirs.std(0)).all()


@pytest.mark.slow
def test_a_prior_with_two_humps_keeps_both():
    """The data lie halfway between the humps, which by symmetry then hold half each."""
    noise = np.random.default_rng(1).normal(size=100)
    sample = pd.DataFrame({"area": np.arange(200) // 10, "y": np.r_[noise, noise]})
    sample["x"] = np.r_[np.sin(range(100)), -np.sin(range(100))]
    humps = pm.NormalMixture.dist([0.5, 0.5], [-0.1, 0.1], [0.005, 0.005])
    fit = bs.NestedError("y ~ x", priors={"x": humps}).fit(bs.Survey(sample, domain="area"), seed=1)
    assert (flat(fit, "beta")[:, 1] > 0).mean() == pytest.approx(0.5, abs=0.04)


def test_a_prior_in_conflict_with_counts_is_found_in_its_greater_mode():
    """The intercept keeps near its prior, and the domains' sd of about 6 takes up the rest."""
    counts = np.random.default_rng(1).poisson(np.exp(9), 10)
    model = bs.NestedError("y ~ 1", family="poisson", priors={"Intercept": pm.Normal.dist(0, 0.5)})
    fit = model.fit(
        bs.Survey(pd.DataFrame({"area": range(10), "y": counts}), domain="area"), seed=1
    )
    assert not unconverged(fit) and 5 < flat(fit, "sigma_domain").mean() < 10


def test_rounding_makes_no_mode():
    """With an effect's sd 1e30 times the errors', the sum of squares once came out negative."""
    own = NORMAL.fit(make_survey(UNITS), **QUICK)._analysis.collapsed
    far = own.modes[0].centre + np.outer(np.arange(5, 100), [1, 0.2])
    assert (np.diff(own.log_densities(far).clip(-1e300)) <= 0).all()


@pytest.mark.slow
def test_student_errors_that_collapse_onto_ties_say_so():
    tied = make_survey(UNITS.assign(y=UNITS.y * (UNITS.id % 3 == 0)))
    with pytest.warns(bs.SAEWarning, match=r"collapsed onto tied values, such as 0 \(6"):
        bs.NestedError("y ~ 1", errors="student").fit(tied, draws=50, chains=1, seed=1)
    fit = bs.NestedError("y ~ 1", errors="student", zeros=True).fit(tied, seed=1)
    assert not unconverged(fit) and not any("collapsed" in message for message in fit.warnings)
