"""Do 90% intervals hold on real populations: clustered, curved, with outliers, or cut off?

"clusters": California schools, 120 districts at random and up to 8 schools in each; and
generated two-fold data. "panel": log y on log x in eleven real populations, of which a tenth
(60 at least) is drawn, with equal probabilities or in proportion to the root of x; and data
generated from the plain model. "student": the same panel, clean and with one value multiplied by
1,000. "census": US electric utilities in 2018, whose short form stands for the excluded units.
"""

import argparse

import numpy as np
import pandas as pd
from adaptive_panel import MODELS
from common import in_parallel, read, show
from cutoff_panel import PANELS

import bayes_sae as bs

LEVEL = 0.9
UTILITIES, COUNTIES = ("us_utilities.csv.gz", "state"), ("us_counties.csv.gz", "STATE_NAME")
ORDINARY = [*PANELS["main"], (UTILITIES, "revenue", "sales_mwh"), (COUNTIES, "PO90", "PO60")]
QUIET = {"progress": False}


def scored(draws, true):
    """Of draws × domains: coverage, the interval score relative to the truth, and the whole."""
    lower, upper = np.quantile(draws, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0)
    miss, open_ = np.maximum(lower - true, 0) + np.maximum(true - upper, 0), upper > lower
    whole = np.quantile(draws.sum(axis=1), [(1 - LEVEL) / 2, (1 + LEVEL) / 2]) / true.sum()
    score = (upper - lower + 2 / (1 - LEVEL) * miss)[open_ & (true > 0)] / true[open_ & (true > 0)]
    return {
        "covered": (miss[open_] == 0).mean(),
        "national": whole[0] <= 1 <= whole[1],
        "score": score.mean(),
        "widths": upper - lower,
    }


def fitted(model, survey, units, seed, indicator="total", **settings):
    fit = model.fit(survey, seed=seed, **QUIET, **settings)
    result = fit.predict(indicator, seed=seed, draws=1000, **QUIET)
    true = units.groupby("domain").y.agg({"total": "sum"}.get(indicator, indicator))
    return scored(result.flat_draws(indicator), true[survey.domains].to_numpy()) | {
        "converged": not any("not converged" in text for text in fit.warnings),
        "warned": any("residuals show" in text for text in fit.warnings),
    }


def linked(units, sample, **design):
    return bs.Survey(sample, units.drop(columns="y"), domain="domain", unit="unit", **design)


def generated(rng, cluster_sd=0.0):
    domain = np.repeat(np.arange(40), 150)
    cluster, x = np.arange(len(domain)) // 10, rng.lognormal(3, 0.7, len(domain))
    z = 1 + np.log(x) + rng.normal(0, 0.2, 40)[domain] + rng.normal(0, cluster_sd, 600)[cluster]
    y = np.exp(z + rng.normal(0, 0.4, len(x)))
    return pd.DataFrame(
        {"domain": domain, "cluster": cluster, "x": x, "y": y, "unit": range(len(x))}
    )


def clustered(case):
    source, seed = case
    rng, formula = np.random.default_rng(seed), "y ~ meals + stype"
    if source == "schools":
        units = read("schools.csv").merge(read("schools_districts.csv"), on="snum")
        units = units.assign(domain=units.cname, y=units.api00, unit=units.snum)
        units["cluster"] = units.groupby(["cname", "district"]).ngroup()
    else:
        units, formula = generated(rng, 0.25), "log(y) ~ log(x)"
    drawn = units[units.cluster.isin(rng.choice(units.cluster.unique(), 120, replace=False))]
    sample = drawn.sample(frac=1, random_state=seed).groupby("cluster").head(8)
    named = linked(units, sample, cluster="cluster")
    runs = {
        "ignored": (False, named),
        "named": (True, named),
        "unnamed": (True, linked(units.drop(columns="cluster"), sample, cluster="cluster")),
    }
    return [
        {"case": source, "model": name}
        | fitted(bs.NestedError(formula, clusters=clusters), survey, units, seed, "mean")
        for name, (clusters, survey) in runs.items()
    ]


def ordinary_sample(variable, design, seed):
    rng = np.random.default_rng(seed)
    if variable is None:
        units = generated(rng)
    else:
        (file, domain), response, size = variable
        units = read(file).query("year == 2018") if file == UTILITIES[0] else read(file)
        units = units[[domain, response, size]].dropna().set_axis(["domain", "y", "x"], axis=1)
        units = units[(units.x > 0) & (units.y >= 0)].assign(unit=lambda t: range(len(t)))
    chance = np.sqrt(units.x) if design == "root x" else None
    rows = rng.choice(
        len(units),
        max(60, len(units) // 10),
        False,
        chance / chance.sum() if design == "root x" else None,
    )
    name = "generated" if variable is None else f"{variable[1]} on {variable[2]}"
    options = {"transform": bs.Log(shift=float(units.y.min() <= 0))}
    return name, units, units.iloc[rows], options


def panel(case):
    name, units, sample, options = ordinary_sample(*case)
    return [
        {"case": name, "design": case[1], "model": label}
        | fitted(
            bs.NestedError("y ~ log(x)", **options, **own), linked(units, sample), units, case[2]
        )
        for label, own in MODELS.items()
    ]


def student(case):
    name, units, sample, options = ordinary_sample(*case)
    spoilt = sample.index[np.argmax(sample.y.to_numpy() > 0)]
    wrong = sample.assign(y=sample.y * np.where(sample.index == spoilt, 1000, 1))
    rows = []
    for errors in ("normal", "student"):
        model = bs.NestedError("y ~ log(x)", errors=errors, **options)
        surveys = [linked(units, table) for table in (sample, wrong)]
        clean, after = (fitted(model, survey, units, case[2], chains=1) for survey in surveys)
        others = (surveys[0].domains != sample.domain[spoilt]) & (clean["widths"] > 0)
        widened = np.median(after["widths"][others] / clean["widths"][others]) - 1
        rows.append({"case": name, "model": errors, "widened": widened} | clean)
    return rows


def utilities(year, x):
    """This year's revenue beside last year's x."""
    table = read(UTILITIES[0]).drop_duplicates(["year", "utility", "state"])
    last = table.query("year == @year - 1")[["utility", "state", x]].rename(columns={x: "x"})
    units = table.query("year == @year").merge(last).query("x > 0 and revenue > 0")
    units = units.assign(domain=units.state, y=units.revenue, included=units.form == "long")
    return units.assign(unit=range(len(units)))[["unit", "domain", "x", "y", "included"]]


def census(case):
    x, pilots = case
    units, model = utilities(2018, x), bs.NestedError("log(y) ~ log(x)")
    register = bs.Population(units.drop(columns="y"), included="included")
    survey = bs.Survey(units[units.included], register, domain="domain", unit="unit")
    fit, places = model.fit(survey, seed=1, **QUIET), {"domain": "domain", "included": "included"}
    priors = [
        ("same model", None),
        ("census", bs.ExcludedPrior.from_census(model, utilities(2017, x), **places, seed=1)),
    ]
    for seed in range(pilots):
        pilot = units[~units.included].sample(100, random_state=seed)
        priors.append(("pilot", bs.ExcludedPrior.from_pilot(fit, pilot, seed=seed)))
    true = (units.y * ~units.included).groupby(units.domain).sum()[survey.domains].to_numpy()
    totals = ((name, fit.predict("total", excluded=p, seed=1, **QUIET)) for name, p in priors)
    return [
        {"case": x, "model": name} | scored(result.flat_draws("total_parts")[..., 2], true)
        for name, result in totals
    ]


def report(title, function, cases, reference):
    rows = pd.DataFrame([row for rows in in_parallel(function, cases) for row in rows])
    table = (
        rows.drop(columns=["widths", "design"], errors="ignore").groupby(["case", "model"]).mean()
    )
    table["score"] /= table["score"].xs(reference, level="model")
    show(title, table.unstack())
    real = table.drop(index="generated", errors="ignore")
    summary = (
        real.groupby("model")
        .mean()
        .assign(
            score=np.exp(np.log(real["score"]).groupby("model").mean()),
            least_covered=real["covered"].groupby("model").min(),
            worst_score=real["score"].groupby("model").max(),
        )
    )
    if "widened" in rows:
        summary[["widened", "most_widened"]] = rows.groupby("model").widened.agg(["median", "max"])
    show("Over the real cases", summary)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["clusters", "panel", "student", "census"])
    parser.add_argument("--samples", type=int, default=5, help="of each case and design")
    parser.add_argument("--panel", choices=["ordinary", "second", "held_out"], default="ordinary")
    arguments = parser.parse_args()
    seeds, variables = range(arguments.samples), PANELS.get(arguments.panel, ORDINARY)
    designs = [(design, seed) for design in ("equal", "root x") for seed in seeds]
    if arguments.study == "clusters":
        cases = [
            (source, seed) for source in ("schools", "generated") for seed in range(4 * len(seeds))
        ]
        report("Means of domains", clustered, cases, "ignored")
    elif arguments.study == "panel":
        cases = [(v, *own) for v in variables for own in designs]
        cases += [(None, "equal", seed) for seed in range(6 * len(seeds))]
        report("Totals of domains", panel, cases, "plain")
    elif arguments.study == "student":
        report(
            "Totals of domains",
            student,
            [(v, *own) for v in variables for own in designs],
            "normal",
        )
    else:
        cases = [(x, 2 * len(seeds)) for x in ("revenue", "sales_mwh", "customers")]
        report("Excluded totals of states", census, cases, "same model")
