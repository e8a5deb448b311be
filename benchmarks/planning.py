"""Does a plan foresee the errors that repeated sampling from the real population gives?

Today's survey cuts off the smallest 30% of the units and draws the rest in proportion to the root
of their size. From its fit alone, three cut-offs and three sample sizes are planned. Each design is
then drawn from the real population, and so is a sample in proportion to the domains' units.
"""

import argparse
import time
from functools import cache

import numpy as np
import pandas as pd
from common import in_parallel, read, show

import bayes_sae as bs

CASES = {
    "libraries": ("us_libraries.csv.gz", ["state", "expenditure", "staff"], [300, 600, 1200]),
    "municipalities": ("swiss_municipalities.csv", ["CT", "Airbat", "POPTOT"], [200, 400, 800]),
}
MODELS = {"plain": {}, "drift": {"drift": "size"}, "adaptive": {"drift": "size", "adaptive": True}}
CUT_OFFS = [0.1, 0.3, 0.6]  # as shares of the units


@cache
def population(name):
    file, columns, _ = CASES[name]
    units = read(file)[columns].set_axis(["d", "y", "size"], axis=1)
    units = units[(units.y > 0) & (units["size"] > 0)].reset_index(drop=True)
    return units.assign(
        today=units["size"] >= units["size"].quantile(0.3), root=units["size"] ** 0.5
    )


def model_of(kind):
    return bs.NestedError("log(y) ~ log(size)", **MODELS[kind])


def planned(case):
    name, kind, seed = case
    units, counts = population(name), CASES[name][2]
    today = bs.ProportionalToSize(counts[1], size="root", included="today")
    fit = model_of(kind).fit(today.draw(units, domain="d", seed=seed), seed=seed, progress=False)
    cutoffs, start = units["size"].quantile(CUT_OFFS, interpolation="lower"), time.perf_counter()
    plan = bs.plan(fit, size="size", cutoffs=cutoffs, n=counts, seed=seed, progress=False)
    return plan, time.perf_counter() - start


def sampled(case):
    name, kind, frame, design, replicates = case
    start, units = time.perf_counter(), frame.assign(y=population(name).y)
    study = bs.run_study(
        units,
        design,
        {kind: model_of(kind)},
        domain="d",
        response="y",
        replicates=replicates,
        seed=1,
        progress=False,
    )
    return study.table().relative_rmse.median(), time.perf_counter() - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", choices=list(MODELS), default="plain")
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1, help="of today's survey")
    a = parser.parse_args()
    plans = in_parallel(planned, [(name, a.model, a.seed) for name in CASES])
    for name, (plan, seconds) in zip(CASES, plans, strict=True):
        table = plan.table()[["cutoff", "n", "median_cv"]]
        frames = [plan.frame(row.cutoff, row.n) for row in table.itertuples()]
        own = bs.Stratified("stratum_n", strata="stratum", included="included")
        cases = [(name, a.model, frame, own, a.replicates) for frame in frames]
        for frame, n in zip(frames[1::3], table.n[1::3], strict=True):
            even = bs.Stratified(float(n / frame.included.sum()), included="included")
            cases.append((name, a.model, frame, even, a.replicates))
        found, times = np.array(in_parallel(sampled, cases)).T
        table = table.assign(real=found[:9], ratio=table.median_cv / found[:9])
        table["proportional"] = pd.Series(found[9:], table.index[1::3])
        show(name, table)
        print(f"Spearman: {table.median_cv.corr(table.real, method='spearman'):.2f}")
        print(f"Time: {seconds:.0f} s, or {seconds / times[:9].sum():.3f} of the sampling's")
