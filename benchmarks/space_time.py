"""What neighbours and other periods gain on real truths, and cost where there is no pattern.

A direct estimate is the truth plus normal noise, and three in ten are missing. For no pattern,
what the covariates leave of the truth is shuffled among domains and periods.
"""

from itertools import pairwise

import numpy as np
import pandas as pd
from common import in_parallel, read, replicates, show

import bayes_sae as bs

OHIO_VALLEY, SOUTH = ["Ohio", "Kentucky", "Tennessee", "West Virginia"], ["Texas", "Oklahoma"]


def counties(states, truths):
    table = read("us_counties.csv.gz").query("STATE_NAME in @states")
    pairs = read("us_counties_neighbours.csv.gz")
    rows = [
        pd.DataFrame(
            {"area": table.FIPS, "year": year, "true": table[name], "x": np.log(table[f"PO{year}"])}
        )
        for year, name in truths.items()
    ]
    links = {"neighbours": pairs[pairs.isin(table.FIPS.tolist()).all(axis=1)]}
    return pd.concat(rows, ignore_index=True), links | ({"time": "year"} if len(rows) > 1 else {})


def districts():
    schools = read("michigan_schools.csv.gz").dropna(subset=["math4", "lunch"])
    table = schools.groupby(["distid", "year"]).agg(
        true=("math4", "mean"), x=("lunch", "mean"), k=("lunch", "size")
    )
    return table.query("k >= 3").rename_axis(["area", "year"]).reset_index(), {"time": "year"}


CASES = {
    "poverty": (lambda: counties(OHIO_VALLEY, {90: "FP89"}), 6),
    "unemployment": (lambda: counties(SOUTH, {90: "UE90"}), 2),
    "pass rates": (districts, 8),
    "poverty, three censuses": (
        lambda: counties(OHIO_VALLEY, {70: "FP69", 80: "FP79", 90: "FP89"}),
        6,
    ),
}


def covered(table, true):
    return ((table.lower.to_numpy() <= true) & (true <= table.upper.to_numpy())).mean()


def replicate(task):
    name, pattern, number = task
    (table, links), noise = CASES[name][0](), CASES[name][1]
    table = table.sort_values(["area", "year"], ignore_index=True)
    rng, formula = (
        np.random.default_rng([list(CASES).index(name), number]),
        "y ~ x" + " + C(year)" * ("time" in links),
    )
    if not pattern:
        x = np.column_stack([table.x, pd.get_dummies(table.year)]).astype(float)
        line = x @ np.linalg.lstsq(x, table.true)[0]
        table["true"] = line + rng.permutation(table.true - line)
    seen, true = rng.random(len(table)) > 0.3, table.true.to_numpy()
    table = table.assign(
        y=np.where(seen, rng.normal(true, noise), np.nan), se=noise, row=table.index
    )
    model, settings = bs.FayHerriot(formula), {"se": "se", "seed": number, "draws": 250}
    results = {
        "plain": model.fit(table, domain="row", **settings).predict(),
        "Bayesian": model.fit(table, domain="area", **links, **settings).predict(),
    }
    if pattern and number < 5:
        results["REML"] = bs.fay_herriot(
            table, formula, domain="area", se="se", seed=number, replicates=100, **links
        )
    rows = []
    for method, result in results.items():
        own = result.table(0.9)
        squares = (own.estimate - true) ** 2
        row = {"case": name, "pattern": pattern, "method": method, "covered": covered(own, true)}
        row |= {
            "all": squares.mean(),
            "with": squares[seen].mean(),
            "without": squares[~seen].mean(),
        }
        if "time" in own:
            wide = table.pivot(index="area", columns="year", values="true")
            years = list(wide)
            for column, spans in (
                ("next", pairwise(years)),
                ("whole", [(years[0], years[-1])]),
            ):
                shares = [
                    covered(result.change(a, b).table(0.9), (wide[b] - wide[a]).dropna().to_numpy())
                    for a, b in spans
                ]
                row[f"change covered, {column}"] = np.mean(shares)
        rows.append(row)
    return rows


if __name__ == "__main__":
    count = replicates(__doc__, 20)
    tasks = [
        (name, pattern, k) for name in CASES for pattern in (True, False) for k in range(count)
    ]
    rows = pd.DataFrame([row for own in in_parallel(replicate, tasks) for row in own])
    table = rows.groupby(["pattern", "case", "method"], sort=False).mean()
    table[["all", "with", "without"]] **= 0.5
    show("RMSE, with and without a direct estimate, and coverage at 90%", table)
