"""Small generated data, the public data sets, and comparisons within Monte Carlo error."""

import json
import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_sae as bs

ROOT = Path(__file__).parents[1]
FIXTURES = Path(__file__).parent / "fixtures"
SHARED = Path(os.environ.get("BAYES_SAE_SHARED", ROOT.parent / "shared"))
QUICK = {"draws": 300, "chains": 2, "seed": 1}


def shared(name):
    if not SHARED.is_dir():
        reason = f"The public data and R's answers are not in {SHARED}."
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return SHARED / name


def data(name):
    return pd.read_csv(shared(f"data/{name}"))


def reference(name):
    return json.loads(shared(f"reference/{name}.json").read_text())


def corn_counties():
    names = {
        "CountyIndex": "County",
        "MeanCornPixPerSeg": "CornPix",
        "MeanSoyBeansPixPerSeg": "SoyBeansPix",
    }
    return data("corn_counties.csv").rename(columns=names)


def corn_survey():
    counties = bs.Population.from_means(corn_counties(), size="PopnSegments")
    return bs.Survey(data("corn_segments.csv"), counties, domain="County")


@cache
def income_survey():
    rest = data("income_nonsampled.csv.gz").rename(columns={"domain": "prov"})
    return bs.Survey(
        data("income_sample.csv.gz"), bs.Population(rest, covers="nonsampled"), domain="prov"
    )


def make_units(seed=1, domains=12, size=60, sampled=10):
    """A population from a log-linear model, with a cut-off. The last domain has no sample."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(domains), size)
    x = rng.uniform(1, 5, len(area))
    y = np.exp(2 + 0.3 * x + rng.normal(0, 0.2, domains)[area] + rng.normal(0, 0.3, len(x)))
    units = pd.DataFrame(
        {"id": np.arange(len(x)), "area": area + 1, "x": x, "y": y, "inside": x > 1.8}
    )
    units["group"] = rng.choice(["a", "b"], len(x))
    units["persons"] = rng.integers(1, 5, len(x))
    units["w"] = rng.uniform(3, 7, len(x))
    rank = units[units.inside].groupby("area").cumcount().reindex(units.index)
    return units.assign(sampled=(rank < sampled) & (units.area < domains))


# A ring of five with a chord, a pair, and the islands 8 and 9, of which the last has no sample.
PAIRS = pd.DataFrame([(1, 2), (2, 3), (3, 4), (4, 5), (5, 1), (1, 3), (6, 7)], columns=["a", "b"])


def make_years(years=(2018, 2019, 2021), sampled=5, size=20):
    """The units of nine domains in each year. The sample is a panel, and misses the last year."""
    units, rng = make_units(domains=9, size=size, sampled=sampled), np.random.default_rng(2)
    rows = pd.concat([units.assign(year=year) for year in years], ignore_index=True)
    own = rng.normal(0, 0.15, (10, len(years)))[rows.area, np.searchsorted(years, rows.year)]
    y = rows.y * np.exp(own + rng.normal(0, 0.2, len(rows)))
    return rows.assign(y=y, sampled=rows.sampled & (rows.year < years[-1]))


def make_survey(units=None, cut=False, members=None, **options):
    units = make_units() if units is None else units
    population = bs.Population(
        units.drop(columns="y"), included="inside" if cut else None, members=members
    )
    return bs.Survey(units[units.sampled], population, **{"domain": "area", "unit": "id"} | options)


def column(result, name="estimate", indicator=None):
    table = result.table()
    return table[table.indicator == (indicator or result.indicators[0])].set_index("domain")[name]


def assert_same_draws(first, second, effective, sd_tolerance=None):
    """Means within 4.5 Monte Carlo errors, and spreads likewise, for each column of draws."""
    first, second = (np.asarray(v).reshape(len(v), -1) for v in (first, second))
    spreads = [np.subtract(*np.quantile(v, [0.9, 0.1], axis=0)) for v in (first, second)]
    error = np.sqrt((first.var(axis=0) + second.var(axis=0)) / effective)
    assert (np.abs(first.mean(axis=0) - second.mean(axis=0)) <= 4.5 * error + 1e-9).all()
    np.testing.assert_allclose(
        *spreads, rtol=sd_tolerance or 4.5 * 1.3 / np.sqrt(effective), atol=1e-9
    )


def flat(fit, name):
    values = fit.idata.posterior[name].values
    return values.reshape(-1, *values.shape[2:])


def assert_predicts_the_same_when_loaded(fit, survey):
    fit.save("fit.nc")
    loaded = bs.Fit.load("fit.nc", survey)
    assert repr(loaded.model) == repr(fit.model)
    pd.testing.assert_frame_equal(*(own.predict(seed=1).table() for own in (loaded, fit)))


def assert_calibrated(result, truth, indicator=None, least=0.6):
    """The domains' errors, over their standard errors, are like standard normal values."""
    errors = (column(result, indicator=indicator) - truth) / column(result, "se", indicator)
    assert abs(errors.mean()) < 0.6 and least < errors.std() < 1.4, errors.describe()


def slow_except(cases, *quick):
    return [pytest.param(case, marks=[] if case in quick else pytest.mark.slow) for case in cases]
