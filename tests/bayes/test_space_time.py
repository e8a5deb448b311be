"""Effects over space and time, against R's answers and dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats
from support import PAIRS, QUICK, assert_same_draws, data, flat, make_survey, make_years, reference

import bayes_sae as bs
from bayes_sae.arrays import sparse_systems
from bayes_sae.bayes.algebra import NUMPY, PYTENSOR
from bayes_sae.bayes.effects.field import Field
from bayes_sae.bayes.models.unit_level import UnitLevel

YEARS = make_years()
COLUMNS = {"domain": "area", "se": "se"}


def direct_estimates(years=(2018, 2019, 2021, 2022), seed=3):
    """Nine areas, of which the last has no estimate; nor has the last year."""
    rng = np.random.default_rng(seed)
    table = pd.MultiIndex.from_product([range(1, 10), years], names=["area", "year"]).to_frame(
        False
    )
    x, se = rng.normal(size=len(table)), rng.uniform(0.4, 0.9, len(table))
    walks = rng.normal(0, 1, (9, len(years))).cumsum(axis=1).ravel()
    y = rng.normal(x + walks + 2 * np.sin(table.area / 2), se)
    return table.assign(x=x, se=se, y=np.where((table.area < 9) & (table.year < 2022), y, np.nan))


def touching():
    matrix = np.zeros((9, 9))
    matrix[PAIRS.a - 1, PAIRS.b - 1] = matrix[PAIRS.b - 1, PAIRS.a - 1] = 1
    return matrix


def field_covariance():
    laplacian, blocks = np.diag(touching().sum(axis=1)) - touching(), []
    for rows in (slice(5), slice(5, 7), slice(7, 8), slice(8, 9)):
        own = np.linalg.pinv(laplacian[rows, rows], hermitian=True)
        scale = stats.gmean(own.diagonal()) if len(own) > 1 else 1
        blocks.append(own / scale + 1 - len(own) / 9)
    return linalg.block_diag(*blocks)


def covariance(rows, v):
    """Of all effects of the Bayesian model but the units' own."""
    area, year = rows.area.to_numpy() - 1, rows.year.to_numpy()
    lasting = v["spatial_share"] * field_covariance() + (1 - v["spatial_share"]) * np.eye(9)
    fading = np.equal.outer(area, area) * v["rho_time"] ** np.abs(year - year[:, None])
    walk = np.minimum.outer(year, year) - year.min()
    return (
        v["sigma_domain"] ** 2 * lasting[np.ix_(area, area)]
        + v["sigma_time"] ** 2 * fading
        + v["sigma_period"] ** 2 * walk
    )


def restricted(z, x, v):
    """The restricted log-likelihood, the coefficients, and V⁻¹ times the residuals."""
    inverse = np.linalg.inv(v)
    beta = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ z)
    density = stats.multivariate_normal.logpdf(z, x @ beta, v)
    return density - np.linalg.slogdet(x.T @ inverse @ x)[1] / 2, beta, inverse @ (z - x @ beta)


NAMES = ["sigma_domain", "spatial_share", "sigma_time", "rho_time", "sigma_period"]
NAMES += ["sigma_unit", "sigma_lasting"]
POINTS = np.array(
    [
        [0.3, 0.5, 0.2, 0.5, 0.1, 0.2, 0.3],
        [1, 0.999, 0.01, 0.99, 1, 0.3, 0.01],
        [0.02, 0.01, 1, 0.01, 0.02, 0.1, 1],
    ]
)


def test_the_spatial_model_is_that_of_r():
    table, answer = data("grapes.csv"), reference("grapes")
    result = bs.fay_herriot(
        table.assign(se=table["var"] ** 0.5),
        answer["formula"],
        domain="municipality",
        se="se",
        neighbours=data("grapes_neighbours.csv"),
    )
    assert_allclose(result.table().estimate, answer["mean"], rtol=1e-5)
    assert_allclose(result.table().se ** 2, answer["mse"], rtol=1e-5)
    for name in ("var_domain", "rho_space"):
        assert_allclose(result.details[name], answer[name], rtol=1e-5)


def test_the_model_over_space_and_time_is_that_of_r():
    table, answer = data("spacetime.csv"), reference("spacetime")
    links = {"neighbours": data("spacetime_neighbours.csv"), "time": "Time", "replicates": 2}
    result = bs.fay_herriot(
        table.assign(se=table.Var**0.5), answer["formula"], domain="Area", se="se", **links
    )
    assert result.table()[["domain", "time"]].T.values.tolist() == [
        answer["domain"],
        answer["time"],
    ]
    assert_allclose(result.table().estimate, answer["mean"], rtol=1e-5)
    for name in ("var_domain", "rho_space", "var_time", "rho_time"):
        assert_allclose(result.details[name], answer[name], rtol=1e-4)


@pytest.mark.parametrize("neighbours", [None, PAIRS])
def test_reml_with_gaps_islands_and_a_future_period_is_dense_reml(neighbours):
    table = direct_estimates()
    area, year, seen = table.area.to_numpy() - 1, table.year.to_numpy(), table.y.notna().to_numpy()
    x, w = (
        np.column_stack([np.ones(len(table)), table.x]),
        touching() / touching().sum(1)[:, None].clip(1),
    )

    def dense(var_domain, var_time, rho_time, rho_space=0.0):
        root = np.eye(9) - rho_space * w * (neighbours is not None)
        fading = np.equal.outer(area, area) * rho_time ** np.abs(year - year[:, None])
        g = var_domain * np.linalg.inv(root.T @ root)[np.ix_(area, area)]
        g += var_time / (1 - rho_time**2) * fading
        density, beta, left = restricted(
            table.y[seen], x[seen], (g + np.diag(table.se**2))[seen][:, seen]
        )
        return density, x @ beta + g[:, seen] @ left

    result = bs.fay_herriot(
        table, "y ~ x", **COLUMNS, time="year", neighbours=neighbours, replicates=2
    )
    found = [
        result.details.get(k, 0.0) for k in ("var_domain", "var_time", "rho_time", "rho_space")
    ]
    assert_allclose(result.table().estimate, dense(*found)[1], atol=1e-8)
    bounds = [(0, 50), (0, 50), (-0.99, 0.99), (-0.99, 0.99)]
    best = optimize.minimize(lambda p: -dense(*p)[0], [1, 1, 0.3, 0.3], bounds=bounds)
    assert dense(*found)[0] > -best.fun - 1e-6
    assert any("no direct estimate" in message for message in result.warnings)


def test_a_movement_that_all_domains_share_is_warned_of():
    table = direct_estimates().dropna().eval("y = y + 6 * (year == 2019)")
    with pytest.warns(bs.SAEWarning, match="move together"):
        bs.fay_herriot(table, "y ~ x", **COLUMNS, time="year", replicates=2)
    result = bs.fay_herriot(table, "y ~ x + C(year)", **COLUMNS, time="year", replicates=2)
    assert not any("move together" in message for message in result.warnings)


@pytest.mark.parametrize("most_dense", [0, 50])
def test_the_field_has_its_covariance_by_every_route(most_dense, monkeypatch):
    monkeypatch.setattr(sparse_systems, "_MOST_DENSE", most_dense)
    field, expected = Field(PAIRS.to_numpy() - 1, 9), field_covariance()
    assert_allclose(field.root @ field.root.T, expected, atol=1e-10)
    draws = field.draw(20_000, np.random.default_rng(1))
    assert_allclose(np.cov(draws.T), expected, atol=4.5 * expected.max() * np.sqrt(2 / 20_000))
    precision = np.linalg.inv(expected)
    departure, variance = field.given_others(draws[:3])
    assert_allclose(variance, 1 / precision.diagonal())
    assert_allclose(departure, draws[:3] @ precision * variance, atol=1e-10)


@pytest.mark.parametrize("unit", ["id", None])
def test_the_collapsed_density_is_a_dense_normal(unit, monkeypatch):
    monkeypatch.setattr(sparse_systems, "_MOST_DENSE", 50 if unit else 0)
    survey = make_survey(YEARS, neighbours=PAIRS, time="year", unit=unit)
    analysis, rows = UnitLevel(bs.NestedError("log(y) ~ x", priors="flat"), survey), survey.sample
    target, x = (
        analysis.collapsed,
        np.column_stack([rows.x**0, rows.x]),
    )
    points, expected = [dict(zip(NAMES, point, strict=True)) for point in POINTS], []
    for v in points:
        own = v["sigma_lasting"] ** 2 * np.equal.outer(*[rows.id.to_numpy()] * 2) * bool(unit)
        whole = covariance(rows, v) + own + v["sigma_unit"] ** 2 * np.eye(len(rows))
        expected.append(restricted(np.log(rows.y), x, whole)[0])
    sparse = target.log_likelihood(NUMPY, dict(zip(NAMES, POINTS.T, strict=True)))
    assert_allclose(np.diff(sparse), np.diff(expected), atol=1e-6)
    graphs = [
        target.log_likelihood(PYTENSOR, {k: PYTENSOR.as_tensor(n) for k, n in v.items()})
        for v in points[:2]
    ]
    assert_allclose(
        (graphs[1] - graphs[0]).eval(mode="FAST_COMPILE"), np.diff(expected)[0], atol=1e-6
    )


def test_area_level_draws_follow_the_dense_posterior_and_leave_out_each_estimate():
    table, v = direct_estimates(), dict(zip(NAMES[:5], [1.0, 0.7, 0.8, 0.6, 0.5], strict=True))
    model = bs.FayHerriot("y ~ x", priors="flat")
    analysis = model._applied(table, **COLUMNS, time="year", neighbours=PAIRS)
    target, seen, count = analysis.collapsed, table.y.notna().to_numpy(), 4000
    _, draws = target.given(
        {k: np.full(count, n) for k, n in v.items()}, np.random.default_rng(1), True
    )
    x = np.column_stack([table.x**0, table.x])
    g = covariance(table, v) + 1e6 * x @ x.T
    inverse = np.linalg.inv(g[seen][:, seen] + np.diag(table.se[seen] ** 2))
    mean, left = g[:, seen] @ inverse @ table.y[seen], g - g[:, seen] @ inverse @ g[seen]
    exact = np.random.default_rng(2).multivariate_normal(mean, (left + left.T) / 2, count, tol=1e-3)
    ours = analysis._means(draws)
    assert_same_draws(
        *(np.column_stack([own, np.diff(own), own.sum(1)]) for own in (ours, exact)), count
    )
    # Importance sampling gives the density of each estimate, given the others.
    found = -np.log(np.exp(-analysis.log_likelihood(draws)).mean(axis=0))
    sd = inverse.diagonal() ** -0.5
    assert (
        np.median(np.abs(found - stats.norm.logpdf(inverse @ table.y[seen] * sd**2, 0, sd))) < 0.03
    )


class TestMoran:
    pairs = pd.DataFrame({"a": range(39), "b": range(1, 40)})

    def check(self, effect, **links):
        table = pd.DataFrame({"area": range(40), "y": effect, "se": 0.3})
        fit = bs.FayHerriot("y ~ 1").fit(table, **COLUMNS, **QUICK, **links)
        return fit.check(neighbours=None if links else self.pairs)["spatial correlation"]

    def test_a_pattern_names_the_remedy_which_cures_it(self):
        effect = np.random.default_rng(1).normal(np.sin(np.arange(40) / 4), 0.4)
        check, centred = self.check(effect), effect - effect.mean()
        assert (check.verdict, "neighbours=" in check.message) == ("warn", True)
        around = np.r_[centred[1], (centred[:-2] + centred[2:]) / 2, centred[-2]]
        assert_allclose(check.table().morans_i, centred @ around / (centred @ centred), atol=0.02)
        assert self.check(effect, neighbours=self.pairs).passed

    def test_noise_passes(self):
        assert self.check(np.random.default_rng(1).normal(size=40)).verdict == "pass"


def test_row_order_labels_and_the_unit_of_time_change_nothing():
    def estimates(table, pairs):
        links = {"time": "year", "neighbours": pairs}
        fit = bs.FayHerriot("y ~ x").fit(table, **COLUMNS, **links, **QUICK)
        plain = bs.fay_herriot(table, "y ~ x", **COLUMNS, **links, replicates=3, seed=1)
        return np.vstack([r.table()[["estimate", "se"]] for r in (fit.predict(), plain)])

    table = direct_estimates()
    other = table.sample(frac=1, random_state=1).eval("area = area + 100")
    other["year"] = pd.to_datetime([f"2020-{year - 2017:02}-01" for year in other.year])
    both_ways = pd.DataFrame(np.vstack([PAIRS, PAIRS.to_numpy()[::-1, ::-1]]) + 100).astype(str)
    assert_allclose(estimates(other, both_ways), estimates(table, PAIRS), rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [{"drift": "x", "informative": True}, {"zeros": True, "errors": "student"}, {"flexible": True}],
    ids=str,
)
@pytest.mark.slow
def test_other_options_compose_and_a_fit_is_saved(options, tmp_path):
    units = YEARS.assign(y=YEARS.y * (YEARS.persons > options.get("zeros", 0)))
    survey = make_survey(units, cut=True, weight="w", neighbours=PAIRS, time="year")
    # With too few draws, drift would pass to NUTS, whose gradient is slow to compile.
    draws = 400 if "drift" in options else 40
    model = bs.NestedError("log(y) ~ x", **options)
    fit = model.fit(survey, draws=draws, tune=draws, chains=1, seed=1)
    assert flat(fit, "time_effect").shape == (draws, 9, 3)
    fit.save(tmp_path / "fit.nc")
    first, second = (
        own.predict("total", excluded=bs.ExcludedPrior(domain_sd=0.1), seed=1)
        for own in (fit, bs.Fit.load(tmp_path / "fit.nc", survey))
    )
    pd.testing.assert_frame_equal(first.table(), second.table())
    assert first.total_parts.dims == ("chain", "draw", "domain", "time", "part")
    other = make_survey(units, cut=True, weight="w", neighbours=PAIRS[1:], time="year")
    with pytest.raises(bs.InputError, match="other neighbours"):
        bs.Fit.load(tmp_path / "fit.nc", other)
