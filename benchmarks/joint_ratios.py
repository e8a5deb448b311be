"""Do the intervals of a Joint's ratios, of benchmarked groups and of ranks hold?

"ratios": simple random samples of two real populations, and the ratio of two totals in domains of
ten units or more. The score is relative to that of two separate models, whose draws are divided.
"tables": generated populations, for groups that were benchmarked to direct estimates, and ranks.
"""

import argparse
from functools import cache

import numpy as np
import pandas as pd
from common import in_parallel, read, show

import bayes_sae as bs

LIBRARIES = "us_libraries.csv.gz", "state", ["staff", "borrowers"], [], 900
HOUSEHOLDS = (
    "pakistan_households.csv.gz",
    "area",
    ["hhsize"],
    ["rooms", "literate", "workers"],
    2400,
)
RATIOS = {
    ("expenditure", "revenue"): LIBRARIES,
    ("circulation", "visits"): LIBRARIES,
    ("food", "nondurable"): HOUSEHOLDS,
}
QUIET = {"progress": False}


@cache
def population(names):
    file, domain, logged, others, n = RATIOS[names]
    units = read(file)[[domain, *names, *logged, *others]].dropna().rename(columns={domain: "d"})
    units = units[(units[[*names, *logged]] > 0).all(axis=1)]
    return units.assign(id=units.index), " + ".join([*(f"log({k})" for k in logged), *others]), n


def ratios(case):
    (top, bottom), seed, options = case
    units, terms, n = population((top, bottom))
    register = units.drop(columns=[top, bottom])
    survey = bs.Survey(units.sample(n, random_state=seed), register, domain="d", unit="id")
    sums = units.groupby("d")[[top, bottom]].sum()[units.groupby("d").size() >= 10]
    true, rows = sums[top] / sums[bottom], []
    for name, further in (("separate", ""), ("chain", f" + log({bottom})")):
        formulas = f"log({bottom}) ~ {terms}", f"log({top}) ~ {terms}{further}"
        joint = bs.Joint(*(bs.NestedError(own, **options) for own in formulas))
        fit = joint.fit(survey, draws=100, seed=seed, **QUIET)
        result = fit.predict(bs.ratio(top, bottom), seed=seed, **QUIET)
        table = result.table(0.9).set_index("domain").loc[true.index]
        miss = (table.lower - true).clip(0) + (true - table.upper).clip(0)
        score = (table.upper - table.lower + 20 * miss) / true
        rows.append((f"{top}/{bottom}", name, (miss < 1e-12).mean(), score.mean()))
    return rows


def tables(seed):
    rng, d = np.random.default_rng(seed), np.repeat(np.arange(40), 200)
    x = rng.standard_normal(len(d))
    y = np.exp(0.3 * x + rng.normal(0, 0.2, 40)[d] + rng.normal(0, 0.4, len(d)))
    units = pd.DataFrame({"d": d, "region": d % 5, "x": x, "y": y, "id": range(len(d))})
    survey = bs.Survey(
        units.groupby("d").sample(15, random_state=rng), units, domain="d", unit="id"
    )
    fit = bs.NestedError("log(y) ~ x").fit(survey, draws=250, seed=seed, **QUIET)
    wanted = ["mean", bs.poverty_rate(0.7)]
    result, direct = (
        fit.predict(wanted, seed=seed),
        bs.direct(survey, "y", indicators=wanted, by="region"),
    )
    values = units.assign(mean=y, poverty_rate=y < 0.7)[result.indicators]

    def covered(own, by):
        table = own.table(0.9)
        true = values.groupby(units[by]).mean().unstack().to_numpy()
        return ((table.lower <= true) & (true <= table.upper)).mean()

    met, ranks = result.benchmark(direct), result.ranks(level=0.9)
    return {
        "regions, direct": covered(direct, "region"),
        "regions, benchmarked": covered(met.aggregate("region"), "region"),
        "domains, benchmarked": covered(met, "d"),
        "ranks": units.groupby("d").y.mean().rank().between(ranks.lower, ranks.upper).mean(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["ratios", "tables"])
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--adaptive", action="store_true")
    a = parser.parse_args()
    if a.study == "tables":
        found = pd.DataFrame(in_parallel(tables, range(5 * a.replicates)))
        show("Covered at 90%", found.mean())
    else:
        cases = [
            (own, seed, {"adaptive": a.adaptive}) for own in RATIOS for seed in range(a.replicates)
        ]
        rows = [row for own in in_parallel(ratios, cases) for row in own]
        table = pd.DataFrame(rows, columns=["ratio", "model", "covered", "score"])
        table = table.groupby(["model", "ratio"]).mean()
        show("Ratios", table.assign(score=table.score / table.score["separate"]))
