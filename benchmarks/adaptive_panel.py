"""Does the adaptive model's 90% interval hold on real populations with many covariates?

Each population of the panel gives simple random samples, linked by id. The model is log y on every
covariate. The indicators are the mean, and the share below the population's lower quartile. They
are judged in domains of ten units or more, with the mean's errors relative to the truth. The score
is the interval's width plus 20 times its miss. The settings were chosen on the first three
populations. `--models` also takes the plain EBP, and GPBoost if that is installed.
"""

import argparse
import time
from functools import cache

import numpy as np
import pandas as pd
from common import in_parallel, read, show

import bayes_sae as bs

SIZES = {"consumption": 2400, "pay": 1500, "libraries": 900}
HELD_OUT = {"houses": 1400, "colleges": 600, "trucks": 1500}
MODELS = {"plain": {}, "flexible": {"flexible": True}, "adaptive": {"adaptive": True}}
PEERS = ["ebp", "gpboost"]
QUIET = {"progress": False}


@cache
def population(name):
    if name != "generated":
        return read(f"panel/{name}.csv.gz")
    rng, d = np.random.default_rng(1), np.repeat(range(60), 200)
    x = pd.DataFrame(rng.standard_normal((len(d), 10))).add_prefix("x")
    return x.assign(id=x.index, d=d, y=np.nan)


def with_response(units, rng):
    """Afresh from the plain model, if the population has none."""
    if units.y.notna().all():
        return units
    mean = units.filter(like="x") @ np.linspace(0.02, 0.2, 10) + rng.normal(0, 0.2, 60)[units.d]
    return units.assign(y=rng.lognormal(mean, 0.5))


def figures_of(result, level=0.9):
    """For each indicator: estimates and intervals by domain, and the interval of the whole."""
    for name in result.indicators:
        own = result.select(name)
        whole = own.aggregate().table(level).iloc[0]
        yield own.table(level).set_index("domain"), (whole.lower, whole.upper)


def judged(figures, units, line, members=None):
    persons = 1 + 0 * units.y if members is None else units[members]
    large = units.groupby("d").size() >= 10
    terms = {"mean": units.y, "rate": units.y < line}
    for (name, term), (table, whole) in zip(terms.items(), figures, strict=True):
        true = ((term * persons).groupby(units.d).sum() / persons.groupby(units.d).sum())[large]
        table, unit = table.loc[true.index], true if name == "mean" else 1.0
        miss = (table.lower - true - 1e-12).clip(0) + (true - table.upper - 1e-12).clip(0)
        yield {
            "indicator": name,
            "covered": (miss == 0).mean(),
            "national": whole[0] <= np.average(term, weights=persons) <= whole[1],
            "squares": (((table.estimate - true) / unit) ** 2).mean(),
            "score": ((table.upper - table.lower + 20 * miss) / unit).mean(),
        }


def boosted(units, sample, line, seed, draws=400):
    """GPBoost with a domain effect and normal errors. A fifth of the sample sets its rounds."""
    import gpboost

    x = pd.get_dummies(units.drop(columns=["id", "d", "y"]), dtype=float).to_numpy(float)
    z, rng = np.log(units.y.to_numpy()), np.random.default_rng(seed)
    (codes, names), rows = pd.factorize(units.d), units.index.get_indexer(sample.index)
    settings = {"learning_rate": 0.05, "num_leaves": 8, "min_data_in_leaf": 10, "verbose": -1}

    def trained(rows, rounds, held=None):
        model, data = gpboost.GPModel(group_data=codes[rows]), gpboost.Dataset(x[rows], z[rows])
        stopping = {}
        if held is not None:
            model.set_prediction_data(group_data_pred=codes[held])
            valid = gpboost.Dataset(x[held], z[held], reference=data)
            stopping = {"valid_sets": valid, "early_stopping_rounds": 30, "verbose_eval": False}
        return gpboost.train(settings, data, rounds, model, **stopping), model

    held, kept = np.split(rows, [len(rows) // 5])
    trees, model = trained(rows, trained(kept, 1000, held)[0].best_iteration)
    found = trees.predict(x, group_data_pred=codes, predict_var=True, pred_latent=True)
    sd = np.sqrt(np.ravel(model.get_cov_pars())[0])
    effects = rng.standard_normal((draws, len(names)))[:, codes] * found["random_effect_cov"] ** 0.5
    mean = found["fixed_effect"] + found["random_effect_mean"] + effects
    y = np.exp(rng.normal(mean, sd))
    y[:, rows] = sample.y
    for term in (y, y < line):
        means = pd.DataFrame(term.T).groupby(names[codes]).mean()
        table = means.quantile([0.05, 0.95], axis=1).T.set_axis(["lower", "upper"], axis=1)
        yield table.assign(estimate=means.mean(axis=1)), np.quantile(term.mean(1), [0.05, 0.95])


def one_sample(case):
    name, model, seed, draws = case
    units = with_response(population(name), np.random.default_rng(seed))
    sample = units.sample((SIZES | HELD_OUT).get(name, 1200), random_state=seed)
    formula = "log(y) ~ " + " + ".join(units.columns.drop(["id", "d", "y"]))
    line, start = 1.0001 * units.y.quantile(0.25), time.process_time()
    survey = bs.Survey(sample, units.drop(columns="y"), domain="d", unit="id")
    indicators, options = ["mean", bs.poverty_rate(line)], {"seed": seed, **QUIET}
    if model == "gpboost":
        figures = [*boosted(units, sample, line, seed)]
    elif model == "ebp":
        figures = figures_of(bs.ebp(survey, formula, indicators, **options))
    else:
        fit = bs.NestedError(formula, **MODELS[model]).fit(survey, draws=draws // 4, **options)
        figures = figures_of(fit.predict(indicators, **options))
    known = {"population": name, "model": model, "seconds": time.process_time() - start}
    return [known | row for row in judged(figures, units, line)]


COVARIATES = (
    "urban + log(hhsize) + children + workers + literate + rooms + head_educ + gas + toilet"
)


@cache
def households():
    """With each village's means of the covariates, as a census without unit records would give."""
    units = read("pakistan_households.csv.gz").query("cons_pc > 0")
    units = units.assign(id=units.unit, d=units.area, y=units.cons_pc)
    means = units.groupby("psu")[["hhsize", "children", "literate", "rooms", "gas"]].transform(
        "mean"
    )
    return units.join(means.add_prefix("village_"))


def two_stage(case):
    """Thirty villages in town and country of each province, and eight households in each."""
    name, model, seed, draws = case
    units, rng, start = households(), np.random.default_rng(seed), time.process_time()
    villages = units.groupby("psu")[["province", "urban"]].first().sample(frac=1, random_state=rng)
    strata = villages.groupby(["province", "urban"])
    villages = villages.assign(stratum=strata.ngroup(), first=strata.urban.transform("size"))
    villages = villages[strata.cumcount() < 30]
    rows = units.join(villages[["stratum", "first"]], on="psu", how="inner").sample(
        frac=1, random_state=rng
    )
    rows["w"] = (rows["first"] / 30).clip(1) * (rows.groupby("psu").y.transform("size") / 8).clip(1)
    register = bs.Population(units.drop(columns="y"), members="hhsize")
    design = {"weight": "w", "strata": "stratum", "cluster": "psu"}
    survey = bs.Survey(rows.groupby("psu").head(8), register, domain="d", unit="id", **design)
    terms = (
        COVARIATES
        if name == "households"
        else " + ".join(["urban", *units.filter(like="village_")])
    )
    fit = bs.NestedError(f"log(y) ~ {terms}", **MODELS[model]).fit(
        survey, draws=draws // 4, seed=seed, **QUIET
    )
    line = 1.0001 * units.y.quantile(0.25)
    result = fit.predict(["mean", bs.poverty_rate(line)], seed=seed, **QUIET)
    known = {"population": name, "model": model, "seconds": time.process_time() - start}
    return [known | row for row in judged(figures_of(result), units, line, "hhsize")]


def summarised(rows, against):
    """By population, with the RMSE, the score and the time as ratios to one model's."""
    table = pd.DataFrame(rows).groupby(["model", "indicator", "population"], sort=False).mean()
    table["rmse"] = np.sqrt(table.pop("squares"))
    ratios = ["rmse", "score", "seconds"]
    table[ratios] = (
        table[ratios] / table.loc[against, ratios].reindex(table.index.droplevel(0)).values
    )
    return table.sort_index()


def overall(table):
    def geometric(ratios):
        return np.exp(np.log(ratios).mean())

    return table.groupby(["model", "indicator"]).agg(
        covered=("covered", "mean"),
        least_covered=("covered", "min"),
        national=("national", "mean"),
        score=("score", geometric),
        rmse=("rmse", geometric),
        worst_rmse=("rmse", "max"),
        most_seconds=("seconds", "max"),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--draws", type=int, default=4000)
    parser.add_argument("--only", nargs="+", default=[*SIZES, *HELD_OUT, "generated"])
    parser.add_argument("--models", nargs="+", choices=[*MODELS, *PEERS], default=list(MODELS))
    parser.add_argument("--two-stage", action="store_true", help="weighted samples of households")
    a = parser.parse_args()
    if a.two_stage:
        names = "households", "villages"
        cases = [(n, m, k, a.draws) for n in names for m in a.models for k in range(a.replicates)]
        rows = [row for own in in_parallel(two_stage, cases) for row in own]
        raise SystemExit(show("By the level of the covariates", summarised(rows, a.models[0])))
    cases = [(n, m, k, a.draws) for n in a.only for m in a.models for k in range(a.replicates)]
    rows = pd.DataFrame([row for own in in_parallel(one_sample, cases) for row in own])
    real = rows[rows.population != "generated"]
    if len(real):
        show("Against flexible=True", table := summarised(real, "flexible"))
        for title, names in (
            ("Tuned on", SIZES),
            ("Held out", HELD_OUT),
            ("All", SIZES | HELD_OUT),
        ):
            show(title, overall(table[table.index.isin(names, level="population")]))
    if len(real) < len(rows):
        show("Generated, against the plain model", summarised(rows.drop(real.index), "plain"))
