"""The timed work of speed.py. Each task runs in a fresh process, in its own environment."""

import json
import resource
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
from common import read

INCOME = "age2 + age3 + age4 + age5 + nat1 + educ1 + educ3 + labor1 + labor2"
COVARIATES = [f"x{j}" for j in range(1, 6)]
FORMULA, LINE, DRAWS = f"log(y) ~ {' + '.join(COVARIATES)}", 12.0, 200


def timed(work, calls=3):
    """Seconds of the first call, the median of later ones, and the last answer."""
    seconds = []
    for call in range(calls):
        start = time.perf_counter()
        answer = work(call)
        seconds.append(time.perf_counter() - start)
    return {"first": seconds[0], "later": float(np.median(seconds[1:] or np.nan))}, answer


def census_part(units, seed, domains=200):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.standard_normal((units, 5)), columns=COVARIATES)
    return x.assign(area=rng.integers(domains, size=units))


def census_sample(units=10_000, domains=200):
    rng, sample = np.random.default_rng(0), census_part(units, 1, domains)
    mean = 3 + sample[COVARIATES] @ [0.2, -0.1, 0.15, 0.05, 0.1]
    return sample.assign(
        y=np.exp(mean + rng.normal(0, 0.15, domains)[sample.area] + rng.normal(0, 0.5, units))
    )


def income(copies=1):
    return pd.concat([read("income_sample.csv.gz")] * copies).eval("z = log(income + 3600)")


def _posterior(times, idata, names, slope):
    import arviz as az

    ess = az.ess(idata, var_names=names)
    return times | {
        "ess": min(float(ess[name].min()) for name in names),
        "answer": [float(slope.mean())],
    }


def our_fit(copies="1", domains=None):
    import bayes_sae as bs

    table = income(int(copies))
    if domains:
        table["prov"] = np.arange(len(table)) % int(domains)
    model = bs.NestedError(f"z ~ {INCOME}")
    times, fit = timed(lambda call: model.fit(bs.Survey(table, domain="prov"), seed=call), 6)
    names = ["beta", "sigma_domain", "sigma_unit", "domain_effect"]
    return _posterior(times, fit.idata, names, fit.idata.posterior["beta"].sel(term="educ3"))


def bambi_fit():
    import bambi

    table = income()

    def work(call):
        model = bambi.Model(f"z ~ {INCOME} + (1 | prov)", table)
        return model.fit(
            draws=1000, chains=4, inference_method="nutpie", random_seed=call, progressbar=False
        )

    times, idata = timed(work, 2)
    return _posterior(times, idata, list(idata.posterior.data_vars), idata.posterior["educ3"])


def two_fold(clusters):
    """Generated: ten units in each cluster, and a hundred clusters in each domain."""
    rng, cluster = np.random.default_rng(1), np.repeat(np.arange(clusters), 10)
    table = census_part(len(cluster), 1).assign(cluster=cluster, area=cluster // 100)
    effects = rng.normal(0, 0.3, clusters)[cluster] + rng.normal(0, 0.2, clusters)[table.area]
    return table.assign(y=rng.normal(1 + 0.5 * table.x1 + effects))


def our_two_fold(clusters="10000"):
    import bayes_sae as bs

    table, model = two_fold(int(clusters)), bs.NestedError("y ~ x1")
    times, fit = timed(
        lambda call: model.fit(bs.Survey(table, domain="area", cluster="cluster"), seed=call)
    )
    names = ["beta", "sigma_domain", "sigma_cluster", "sigma_unit"]
    return _posterior(times, fit.idata, names, fit.idata.posterior["beta"].sel(term="x1"))


def bambi_two_fold():
    import bambi

    bambi.config["SPARSE_DOT"] = True
    model = bambi.Model("y ~ x1 + (1 | area) + (1 | cluster)", two_fold(10_000))
    settings = {"draws": 1000, "chains": 4, "inference_method": "nutpie", "progressbar": False}
    times, idata = timed(lambda call: model.fit(**settings, random_seed=call), 1)
    names = ["Intercept", "x1", "1|area_sigma", "1|cluster_sigma", "sigma"]
    return _posterior(times, idata, names, idata.posterior["x1"])


def our_income_ebp():
    import bayes_sae as bs

    sample, rest = income(), read("income_nonsampled.csv.gz").rename(columns={"domain": "prov"})
    formula, wanted = f"log(income + 3600) ~ {INCOME}", ["mean", bs.poverty_rate(6477.484)]

    def work(call):
        survey = bs.Survey(sample, bs.Population(rest, covers="nonsampled"), domain="prov")
        return bs.ebp(survey, formula, wanted, mse=None)

    times, result = timed(work, 15)
    return times | {"answer": _averages(result)}


def our_reml():
    import bayes_sae as bs

    table = income()
    means = table.groupby("prov")[INCOME.split(" + ")].mean().assign(size=10**6).reset_index()

    def work(call):
        survey = bs.Survey(table, bs.Population.from_means(means, size="size"), domain="prov")
        return bs.eblup(survey, f"z ~ {INCOME}", mse=None)

    times, result = timed(work, 9)
    survey = bs.Survey(table, bs.Population.from_means(means, size="size"), domain="prov")
    times["declared"] = timed(lambda call: bs.eblup(survey, f"z ~ {INCOME}", mse=None), 9)[0][
        "later"
    ]
    return times | {"answer": [result.details["var_domain"], result.details["var_unit"]]}


def mixedlm_reml():
    from statsmodels.formula.api import mixedlm

    table = income()
    times, result = timed(lambda call: mixedlm(f"z ~ {INCOME}", table, groups="prov").fit(), 5)
    times["declared"] = timed(lambda call: result.model.fit(), 5)[0]["later"]
    return times | {"answer": [float(result.cov_re.iloc[0, 0]), float(result.scale)]}


def _our_indicators(ranked):
    import bayes_sae as bs

    return ["mean", bs.poverty_rate(LINE), *["gini", "median", "quintile_share"] * ranked]


def _averages(result):
    return result.table().groupby("indicator", sort=False).estimate.mean().tolist()


def our_prediction(kind="additive", units="1000000"):
    import bayes_sae as bs

    population = units if units.endswith(".parquet") else census_part(int(units), 2)
    fit = bs.NestedError(FORMULA).fit(bs.Survey(census_sample(), population, domain="area"), seed=1)
    indicators, calls = _our_indicators(kind == "ranked"), 1 if isinstance(population, str) else 3
    times, result = timed(lambda call: fit.predict(indicators, draws=DRAWS, seed=call), calls)
    return times | {"answer": _averages(result)}


def our_bootstrap(replicates):
    import bayes_sae as bs

    sample, population = census_sample(), census_part(10**6, 2)

    def work(call):
        survey = bs.Survey(sample, population, domain="area")
        return bs.ebp(
            survey, FORMULA, _our_indicators(False), replicates=int(replicates), seed=call
        )

    times, result = timed(work)
    return times | {"answer": _averages(result), "se": result.table().se[:200].mean()}


def svy_sae(kind, replicates="0"):
    import polars as pl
    from svy_sae import Indicator, UnitLevel

    sample, population = pl.from_pandas(census_sample()), pl.from_pandas(census_part(10**6, 2))
    wanted = [Indicator.MEAN, Indicator.POVERTY_HEADCOUNT]
    wanted += [Indicator.GINI, Indicator.MEDIAN, Indicator.QSR] * (kind == "ranked")
    options = {
        "x": COVARIATES,
        "area": "area",
        "pop_data": population,
        "transformation": "log",
        "threshold": LINE,
    }

    def work(call):
        return UnitLevel(sample).ebp(
            "y", **options, indicators=wanted, n_mc=DRAWS, n_reps=int(replicates), rstate=call
        )

    times, result = timed(work, 3 if kind == "additive" and not int(replicates) else 2)
    rows = pd.DataFrame(
        [(str(p.indicator), p.pred, p.mse) for p in result.prediction],
        columns=["name", "estimate", "mse"],
    )
    rows = rows.astype({"mse": float}).groupby("name")
    names = [str(indicator) for indicator in wanted]
    return times | {
        "answer": rows.estimate.mean()[names].tolist(),
        "se": float(np.sqrt(rows.get_group(names[0]).mse).mean()),
    }


def numpy_normals():
    def half(seed):
        rng, block = np.random.default_rng(seed), np.empty(100_000, np.float32)
        for _ in range(10**6 * DRAWS // 2 // len(block)):
            rng.standard_normal(out=block, dtype=np.float32)

    with ThreadPoolExecutor(2) as pool:
        return timed(lambda call: list(pool.map(half, [1, 2])))[0]


def our_sensitivity():
    import bayes_sae as bs

    fit = bs.NestedError("sqrt(sales) ~ sqrt(purchases)").fit(bs.example_survey(), seed=1)
    one = timed(lambda call: fit.predict("total", seed=call).table(), 5)[0]
    grid = timed(
        lambda call: fit.sensitivity("total", ratio=np.linspace(0.5, 1.5, 20), seed=call).table(), 5
    )[0]
    return grid | {"one": one["later"]}


def our_income_prediction():
    import bayes_sae as bs

    rest = bs.Population(
        read("income_nonsampled.csv.gz").rename(columns={"domain": "prov"}), covers="nonsampled"
    )
    fit = bs.NestedError(f"log(income + 3600) ~ {INCOME}").fit(
        bs.Survey(income(), rest, domain="prov"), seed=1
    )
    return timed(lambda call: fit.predict(["mean", bs.poverty_rate(6477.484)], seed=1), 1)[0]


def write_parquet(path, units):
    import pyarrow
    import pyarrow.parquet

    parts = (pyarrow.table(census_part(10**6, seed)) for seed in range(2, 2 + int(units) // 10**6))
    first = next(parts)
    with pyarrow.parquet.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for part in parts:
            writer.write_table(part)
    return {}


if __name__ == "__main__":
    measured = globals()[sys.argv[1]](*sys.argv[2:])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(json.dumps(measured | {"peak_gb": peak / 1e9}))
