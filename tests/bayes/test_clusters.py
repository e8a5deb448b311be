"""Clusters that the population does not name, and those of one row."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import expit
from support import column, flat, make_survey

import bayes_sae as bs

FAST = {"draws": 400, "chains": 1, "seed": 1}


def frame(domains, size, seed=1):
    area = np.repeat(range(domains), size)
    return pd.DataFrame({"id": range(len(area)), "area": area}), area, np.random.default_rng(seed)


def linked(units, rows, **design):
    return bs.Survey(
        rows, units.drop(columns="y", errors="ignore"), domain="area", unit="id", **design
    )


@pytest.mark.parametrize("informative", [False, True])
def test_unnamed_clusters_give_a_unit_their_variance_once(informative):
    units, area, rng = frame(30, 48)
    village = units.id // 12
    error = rng.normal(0, 0.4, len(area))
    units["y"] = np.exp(rng.normal(0, 0.2, 30)[area] + rng.normal(0, 0.7, 120)[village] + error)
    rows = units.assign(village=village, w=np.exp(0.7 + 1e-3 * rng.normal(size=len(area))))
    survey = linked(units, rows[village % 4 < 2], cluster="village", weight="w")
    fit = bs.NestedError("log(y) ~ 1", informative=informative).fit(
        survey, **FAST | {"draws": 2000}
    )
    variance = flat(fit, "sigma_unit") ** 2 + flat(fit, "sigma_cluster") ** 2
    each = np.exp(flat(fit, "beta") + flat(fit, "domain_effect") + variance[:, None] / 2)
    rest = fit.predict("total", seed=1).total_parts.sel(part="nonsampled")
    assert float(rest.mean()) == pytest.approx(24 * each.mean(), rel=0.012)


def test_the_sum_over_unnamed_clusters_varies_as_that_over_whole_clusters():
    units, area, rng = frame(30, 48)
    village = units.id // 12
    units["y"] = rng.normal(0, 2, 120)[village] + rng.normal(0, 1, len(area))
    survey = linked(units, units.assign(village=village)[village % 4 < 2], cluster="village")
    fit = bs.NestedError("y ~ 1").fit(survey, **FAST | {"draws": 2000})
    rest = fit.predict("total", seed=1).flat_draws("total_parts")[..., 1]
    noise = rest - 24 * (flat(fit, "beta") + flat(fit, "domain_effect"))
    exact = 24 * flat(fit, "sigma_unit") ** 2 + 2 * 12**2 * flat(fit, "sigma_cluster") ** 2
    assert noise.var() == pytest.approx(exact.mean(), rel=0.03)


def test_binomial_rows_are_as_their_trials_whether_or_not_clusters_are_named():
    rng, area = np.random.default_rng(1), np.repeat(range(10), 20)
    cells = pd.DataFrame({"area": area, "village": range(200), "n": 20})
    sample = (
        cells.assign(y=rng.binomial(20, expit(rng.normal(-0.5, 1, 200)))).groupby("area").head(4)
    )
    trials = cells.loc[cells.index.repeat(20)].drop(columns="n")
    model = bs.NestedError("y ~ 1", family="binomial", trials="n")
    fit = model.fit(bs.Survey(sample, cells, domain="area", cluster="village"), **FAST)
    assert flat(fit, "sigma_cluster").mean() == pytest.approx(1, abs=0.35)

    def error(population):
        survey = bs.Survey(sample, population, domain="area", cluster="village")
        means = model.from_draws(survey, fit.idata, seed=1).predict("mean", seed=1)
        return column(means, "se").mean()

    assert error(cells) == pytest.approx(error(trials), rel=0.06)
    whole = cells.groupby("area", as_index=False).n.sum().loc[lambda t: t.index.repeat(4)]
    assert error(whole.assign(n=100)) == pytest.approx(error(trials[["area"]]), rel=0.06)


def test_a_cluster_of_one_count_keeps_its_effect_and_is_saved_as_a_unit_record():
    units, area, rng = frame(8, 20)
    units["y"], units["village"] = rng.poisson(np.exp(rng.normal(3, 0.6, len(area)))), units.id
    model = bs.NestedError("y ~ 1", family="poisson")
    fit = model.fit(linked(units, units[::3], cluster="village"), draws=200, chains=1, seed=1)
    assert flat(fit, "sigma_cluster").mean() == pytest.approx(0.6, abs=0.2)
    fit.save("fit.nc")
    assert xr.load_dataset("fit.nc").attrs["holds_unit_records"] == "yes"


@pytest.mark.parametrize(("term", "declared"), [("(1 | id)", "yes"), ("(1 | group)", "no")])
def test_a_saved_fit_says_whether_it_has_effects_of_single_units(term, declared):
    model = bs.NestedError(f"y ~ x + {term}")
    model.fit(make_survey(), draws=20, chains=1, seed=1).save("fit.nc")
    assert xr.load_dataset("fit.nc").attrs["holds_unit_records"] == declared
