"""The collapsed densities against dense algebra, and the sampler's translation against PyTensor."""

import dataclasses

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.compile import Mode
from scipy import stats
from scipy.special import boxcox
from support import PAIRS, QUICK, column, flat, make_survey, make_units, make_years

import bayes_sae as bs
from bayes_sae.bayes.algebra import NUMPY, PYTENSOR
from bayes_sae.bayes.effects.drift import KNOTS_BELOW
from bayes_sae.bayes.models.unit_level import UnitLevel
from bayes_sae.bayes.priors.base import Default

UNITS = make_units(domains=6, sampled=7)
SURVEY = make_survey(UNITS, cut=True, weight="w")
SAMPLE = SURVEY.sample
X = np.column_stack([np.ones(len(SAMPLE)), SAMPLE.x])
SAME = np.equal.outer(*[SAMPLE.area.to_numpy()] * 2)


def dense(z, x, covariance):
    """A multivariate normal's log-density, integrated over flat coefficients."""
    information = x.T @ np.linalg.solve(covariance, x)
    beta = np.linalg.solve(information, x.T @ np.linalg.solve(covariance, z))
    return (
        stats.multivariate_normal.logpdf(z, x @ beta, covariance)
        - np.linalg.slogdet(information)[1] / 2
    )


def target(model, survey=SURVEY):
    analysis = UnitLevel(model, survey)
    return analysis.target(analysis.regressions[0])


def likelihood_at(model, points, survey=SURVEY):
    """The collapsed likelihood, at points given on their natural scale."""
    values = {name: np.array([point[name] for point in points]) for name in points[0]}
    return target(model, survey).log_likelihood(NUMPY, values)


def assert_equal_but_for_a_constant(first, second, tolerance=1e-7):
    assert_allclose(np.diff(first), np.diff(second), atol=tolerance)


POINTS = [{"sigma_domain": u, "sigma_unit": e} for u, e in ((0.2, 0.3), (0.01, 0.5), (1.5, 0.2))]


@pytest.mark.parametrize("variance", [None, "x"])
def test_density_is_a_dense_normal(variance):
    factor = np.diag(SAMPLE.x if variance else np.ones(len(X)))
    expected = [
        dense(np.log(SAMPLE.y), X, p["sigma_domain"] ** 2 * SAME + p["sigma_unit"] ** 2 * factor)
        for p in POINTS
    ]
    assert_equal_but_for_a_constant(
        likelihood_at(bs.NestedError("log(y) ~ x", variance=variance), POINTS), expected
    )


def test_density_given_the_coefficients():
    points = [
        p | {"beta_given": np.array(b)}
        for p, b in zip(POINTS, ([2, 0.3], [1.5, 0.4], [2.2, 0.1]), strict=True)
    ]
    covariances = [
        p["sigma_domain"] ** 2 * SAME + p["sigma_unit"] ** 2 * np.eye(len(X)) for p in points
    ]
    expected = [
        stats.multivariate_normal.logpdf(np.log(SAMPLE.y), X @ p["beta_given"], c)
        for p, c in zip(points, covariances, strict=True)
    ]
    model = bs.NestedError("log(y) ~ x", priors={"beta": pm.Normal.dist([0, 0], 5)})
    assert_equal_but_for_a_constant(likelihood_at(model, points), expected)


def test_density_with_an_estimated_power():
    model, expected = bs.NestedError("y ~ x", transform="boxcox"), []
    series = target(model).regression.power
    powers = np.interp([0.1, 0.5, 0.93], [0, 1], [series.low, series.high])
    points = [p | {"power": power} for p, power in zip(POINTS, powers, strict=True)]
    for p in points:
        z = boxcox(SAMPLE.y / stats.gmean(SAMPLE.y), p["power"])
        expected.append(
            dense(z, X, p["sigma_domain"] ** 2 * SAME + p["sigma_unit"] ** 2 * np.eye(len(X)))
        )
    assert_equal_but_for_a_constant(likelihood_at(model, points), expected)


def test_density_with_drift():
    # Few distinct sizes, so that binning them for the error variance is exact.
    survey = make_survey(UNITS.assign(size=np.ceil(UNITS.x * 2)), cut=True)
    model = bs.NestedError("log(y) ~ log(size)", drift="size")
    scale = UnitLevel(model, survey).components[1].scale
    log_size = np.log(survey.sample["size"].to_numpy())
    t, knots = (log_size - scale.origin) / scale.sd, scale.knots[KNOTS_BELOW:]
    between = np.column_stack([np.interp(t, knots, row) for row in np.eye(len(knots))])
    near, far = np.minimum.outer(knots, knots), np.maximum.outer(knots, knots)
    extras = [(0.1, 0.2, 0.05, 0.1), (0.5, 0.01, 0.3, -0.3), (0.02, 1.0, 0.01, 0.0)]
    points = [
        p | dict(zip(("drift_walk", "drift_bend", "sigma_slope", "kappa"), e, strict=True))
        for p, e in zip(POINTS, extras, strict=True)
    ]
    expected = []
    for p in points:
        curve = p["drift_walk"] ** 2 * near + p["drift_bend"] ** 2 * near**2 * (3 * far - near) / 6
        domains = SAME * (
            p["sigma_domain"] ** 2 + p["sigma_slope"] ** 2 * np.outer(t - t.mean(), t - t.mean())
        )
        errors = np.diag((p["sigma_unit"] * np.exp(p["kappa"] * t)) ** 2)
        expected.append(
            dense(
                np.log(SAMPLE.y),
                np.column_stack([X[:, 0], log_size]),
                between @ curve @ between.T + domains + errors,
            )
        )
    assert_equal_but_for_a_constant(likelihood_at(model, points, survey), expected)


YEARS = (
    make_years().eval("y = y // 8 + 1").eval("village = id // 4").eval("wave = id // 4 * 10 + year")
)
OVER_TIME = {"neighbours": PAIRS, "time": "year"}
# Between them they take every path of the elimination.
STRUCTURES = {
    "plain": ("y ~ x", {}, SURVEY),
    "flexible, in clusters": (
        "y ~ x",
        {"flexible": True},
        make_survey(YEARS, cluster="village", unit=None),
    ),
    "crossed groups": ("y ~ x + (x | persons)", {}, SURVEY),
    "own priors": ("y ~ x", {"priors": {"beta": pm.Normal.dist([0, 0], 50)}}, SURVEY),
    "space and time": ("y ~ x", {}, make_survey(YEARS, **OVER_TIME, unit=None)),
    "a panel": ("y ~ x + (x | persons)", {}, make_survey(YEARS, **OVER_TIME)),
    "new clusters each year": (
        "y ~ x",
        {},
        make_survey(YEARS, time="year", cluster="wave", unit=None),
    ),
}


def near_the_mode(own, count):
    mode, rng = own.modes[0], np.random.default_rng(1)
    return mode.centre + rng.normal(size=(count, len(mode.centre))) @ mode.root.T


@pytest.mark.parametrize("name", [*STRUCTURES, "everything"])
def test_numpy_gives_the_density_of_the_graph(name):
    options = {"transform": "boxcox", "drift": "x", "informative": True}
    options["priors"] = {"x": pm.HalfNormal.dist(1)}
    formula, options, survey = STRUCTURES.get(name, ("y ~ x", options, SURVEY))
    own, graphs = target(bs.NestedError(formula, **options), survey), []
    for point in (points := near_the_mode(own, 3)):
        values, prior = own.space.log_prior(PYTENSOR, pt.as_tensor(point))
        graphs.append((prior + own.log_likelihood(PYTENSOR, values)).eval(mode=Mode("py", None)))
    assert_equal_but_for_a_constant(own.log_densities(points), graphs, 1e-6)
    assert_equal_but_for_a_constant(own.draws(points, np.random.default_rng(1))[0], graphs, 1e-6)


@pytest.mark.parametrize("name", STRUCTURES)
def test_whitened_effects_have_their_dense_normal_distribution(name):
    """The map from noise is linear, so its mean and covariance can be compared exactly."""
    formula, options, survey = STRUCTURES[name]
    own = target(bs.NestedError(formula, errors="student", **options), survey)
    mixed, size = own.mixed, own.noise_size
    state = own.state(np.tile(near_the_mode(own, 1), (size + 1, 1)), np.eye(size + 1, size, -1))
    mean, *moved = own.predictor(state.conditional, state.noise)
    values = {name: drawn[:1] for name, drawn in state.conditional.values.items()}
    coefficients, q = mixed.regression.coefficients, mixed.regression.layout.q
    prior = 1e7 * q[:, : coefficients.free] @ q[:, : coefficients.free].T
    for term in mixed.terms:
        effect, cells = term.effect, mixed.regression.cells
        root = np.eye(effect.levels) if effect.field is None else effect.field.root
        one = effect.scaled(NUMPY, values, np.eye(term.width)[None])[0]
        columns, codes = effect.columns(cells) @ one.T, effect.codes(cells)
        prior += (root @ root.T)[codes][:, codes] * (columns @ columns.T)
    known = q[:, coefficients.free :] @ coefficients.own(NUMPY, values).ravel()
    gain = np.linalg.solve(prior + np.diag(1 / own._weight), prior).T
    sd = np.linalg.norm(moved - mean, axis=0).min()
    assert_allclose(mean, known + gain @ (own._z - known), atol=1e-3 * sd)
    assert_allclose((moved - mean).T @ (moved - mean), gain / own._weight, atol=1e-3 * sd**2)


TAKE_ALL = make_survey(UNITS.assign(w=np.maximum(UNITS.w * 6 / UNITS.y, 1)), weight="w")
LIKELIHOODS = {
    **{k: (f, o | {"errors": "student"}, s) for k, (f, o, s) in STRUCTURES.items()},
    "take-all": ("log(y) ~ x", {"informative": True, "variance": "x"}, TAKE_ALL),
    "counts": ("y ~ x", {"family": "poisson"}, STRUCTURES["space and time"][2]),
    "yes/no": ("y ~ x", {"family": "bernoulli"}, make_survey(UNITS.assign(y=UNITS.y > 20))),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_force_is_the_slope_of_the_density(name):
    formula, options, survey = LIKELIHOODS[name]
    own = target(bs.NestedError(formula, **options), survey)
    noise, way = np.random.default_rng(1).normal(size=(2, 3, own.noise_size))
    given = own.state(near_the_mode(own, 3), noise).conditional
    up, down = (own.departure(given, noise + step * way) for step in (1e-5, -1e-5))
    assert_allclose(np.vecdot(own.force(given, noise), way), (up - down) / 2e-5, 1e-5, 1e-5)


@pytest.mark.parametrize(
    "prior",
    [
        Default(pm.Normal, mu=1, sigma=2),
        Default(pm.HalfNormal, sigma=2),
        Default(pm.HalfStudentT, nu=4, sigma=0.3),
        Default(pm.Gamma, mu=2, sigma=0.7),
        Default(pm.Beta, alpha=1, beta=3),
    ],
)
def test_default_priors_have_pymcs_densities(prior):
    at = np.array([0.01, 0.4, 0.9])
    expected = prior.log_density(PYTENSOR, pt.as_tensor(at)).eval(mode="FAST_COMPILE")
    assert_allclose(prior.log_density(NUMPY, at), expected, atol=1e-6)


def test_five_thousand_domains():
    survey = make_survey(make_units(domains=5000, size=8, sampled=3))
    fit = bs.NestedError("log(y) ~ x").fit(survey, **QUICK)
    assert_allclose(
        [flat(fit, name).mean() for name in ("sigma_domain", "sigma_unit")], [0.2, 0.3], atol=0.015
    )


@pytest.mark.parametrize(
    "options", [{}, {"transform": "log"}, {"transform": "boxcox"}, {"informative": True}]
)
def test_default_priors_scale_with_the_data(options):
    model = bs.NestedError("y ~ x", **options)
    small, large = (
        model.fit(make_survey(UNITS.assign(y=UNITS.y * k), weight="w"), **QUICK).predict(
            "total", seed=1
        )
        for k in (1, 1e6)
    )
    assert (np.abs(column(large) / 1e6 - column(small)) < 0.25 * column(small, "se")).all()


def test_own_priors_are_followed_and_left_untouched():
    priors = {
        "x": pm.Normal.dist(0.1, 0.001),
        "sigma_domain": pm.Normal.dist(1, 0.01),
        "Intercept": pm.Uniform.dist(3, 4),
    }
    fit = bs.NestedError("log(y) ~ x", priors=priors).fit(SURVEY, **QUICK)
    assert_allclose(
        [flat(fit, "beta")[:, 1].mean(), flat(fit, "sigma_domain").mean()], [0.1, 1], atol=0.004
    )
    assert flat(fit, "beta")[:, 0].min() > 3
    assert all(prior.name is None for prior in priors.values())
    assert_allclose(
        fit.extend("log_prior").log_prior["beta_1"].values.ravel(),
        stats.norm.logpdf(flat(fit, "beta")[:, 1], 0.1, 0.001),
        atol=1e-5,
    )
    with pytest.raises(bs.InputError, match="sigma_domain"):
        bs.NestedError("y ~ x", priors={"sigma_domian": pm.HalfNormal.dist(1)}).fit(SURVEY)


def test_idata_works_in_arviz():
    fit = bs.NestedError("log(y) ~ x").fit(SURVEY, **QUICK)
    idata = fit.extend()
    assert {"beta[x]", "sigma_unit", "domain_effect[6]"} <= set(az.summary(idata).index)
    az.plot_trace(idata, var_names=["beta", "sigma_domain"])
    az.plot_forest(idata, var_names=["domain_effect"])
    mean = flat(fit, "beta") @ X.T + flat(fit, "domain_effect")[:, SAMPLE.area - 1]
    expected = stats.lognorm.logpdf(SAMPLE.y, flat(fit, "sigma_unit")[:, None], scale=np.exp(mean))
    assert_allclose(idata.log_likelihood["y"].values.reshape(expected.shape), expected)
    assert idata.prior_predictive["y"].shape == (1, 500, len(X))
    assert (
        abs(np.log(idata.posterior_predictive["y"].values).mean() - np.log(SAMPLE.y).mean()) < 0.02
    )
    other = bs.NestedError("y ~ 1").fit(SURVEY, **QUICK).extend("log_likelihood")
    assert az.compare({"log": idata, "plain": other}).index[0] == "log"


def test_model_is_an_immutable_description():
    model = bs.NestedError("log(y + 1) ~ x")
    assert model.transform == bs.Log(shift=1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.formula = "y ~ 1"
