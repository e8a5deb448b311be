"""Do intervals hold on real populations when their smallest units are cut off?

Nine variables, each with its smallest 30%, 50% and 70% of units excluded, and 40% of the rest
sampled (all of them where 400 or fewer remain). The priors of drift were chosen on the
panels "main" and "second"; "held_out" had no part in that choice.
"""

import argparse
import time

import numpy as np
import pandas as pd
from common import in_parallel, read, show

import bayes_sae as bs

SWISS, SWEDEN = ("swiss_municipalities.csv", "CT"), ("sweden_municipalities.csv", "REG")
SCHOOLS = ("schools.csv", "cname")
PANELS = {
    "main": [
        *[(SWISS, y, "POPTOT") for y in ("Airbat", "H00P01", "Pop65P", "Airind", "H00P04")],
        *[(SWEDEN, y, "P75") for y in ("RMT85", "ME84", "REV84")],
        (SCHOOLS, "api.stu", "enroll"),
    ],
    "second": [
        *[(SWISS, y, "H00PTOT") for y in ("Pop020", "Pop2040", "H00P02")],
        *[(SWISS, y, "HApoly") for y in ("Surfacesbois", "POPTOT")],
        (SWEDEN, "SS82", "P85"),
        (SWEDEN, "P85", "P75"),
        (SWEDEN, "ME84", "REV84"),
        (SCHOOLS, "api00", "enroll"),
    ],
    "held_out": [
        *[(SWISS, y, "POPTOT") for y in ("H00P03", "Pop4065", "H00PTOT")],
        (SWISS, "Surfacescult", "HApoly"),
        (SWISS, "Airind", "Airbat"),
        (SWEDEN, "CS82", "P75"),
        (SWEDEN, "S82", "P85"),
        (SWEDEN, "RMT85", "REV84"),
        (SCHOOLS, "enroll", "api.stu"),
    ],
}
LEVEL = 0.9
MODELS = {
    "same": {},
    "drift": {"drift": "size"},
    "adaptive": {"drift": "size", "adaptive": True},
}


def cut_off_survey(source, response, size, share, seed):
    units = read(source[0])[[source[1], response, size]].dropna()
    units.columns = ["domain", "y", "size"]
    units = units.assign(
        unit=range(len(units)), included=units["size"] > units["size"].quantile(share)
    )
    sample = units[units.included]
    sample = sample if len(sample) <= 400 else sample.sample(frac=0.4, random_state=seed)
    register = bs.Population(units.drop(columns="y"), included="included")
    return units, bs.Survey(sample, register, domain="domain", unit="unit")


def score(units, survey, options, seed, **settings):
    transform = bs.Log(shift=float(units.y.min() <= 0))
    model = bs.NestedError("y ~ log(size)", transform=transform, **options)
    start = time.perf_counter()
    fit = model.fit(survey, seed=seed, progress=False, **settings)
    seconds = time.perf_counter() - start
    totals = fit.predict("total", seed=seed, progress=False)
    table = totals.table(LEVEL).query("N_excluded > 0")
    true = units.groupby("domain").y.sum()[table.domain].to_numpy()
    miss = np.maximum(table.lower - true, 0) + np.maximum(true - table.upper, 0)
    excluded = totals.total_parts.sel(part="excluded").sum("domain")
    low, high = np.quantile(excluded, [(1 - LEVEL) / 2, (1 + LEVEL) / 2])
    return {
        "covered": (miss == 0).mean(),
        "overall": low <= units.y[~units.included].sum() <= high,
        "width": high - low,
        "score": ((table.upper - table.lower + 2 / (1 - LEVEL) * miss) / true).mean(),
        "r_hat": fit.summary().r_hat.max(),
        "divergences": int(fit.idata.sample_stats["diverging"].sum()),
        "seconds": seconds,
    }


def run(case):
    _, response, size, share, seed = case
    units, survey = cut_off_survey(*case)
    labels = {"variable": f"{response} on {size}", "excluded": share}
    return [
        labels | {"model": name} | score(units, survey, options, seed)
        for name, options in MODELS.items()
    ]


def cases(panel, seed):
    return [(*variable, share, seed) for variable in PANELS[panel] for share in (0.3, 0.5, 0.7)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panel", choices=PANELS, default="main")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    results = pd.DataFrame(
        [row for rows in in_parallel(run, cases(arguments.panel, arguments.seed)) for row in rows]
    )
    wide = results.pivot(index=["variable", "excluded"], columns="model")
    show("By case", wide[["covered", "overall", "width", "score"]])
    measures = {
        "covered": "mean",
        "overall": "sum",
        "r_hat": "max",
        "divergences": "max",
        "seconds": "median",
    }
    summary = results.groupby("model").agg(measures)
    for measure in ("score", "width"):
        ratios = wide[measure].div(wide[measure]["same"], axis=0)
        summary[f"{measure}_ratio"] = np.exp(np.log(ratios).mean())
    show("Over the 27 cases, 90% intervals", summary)
