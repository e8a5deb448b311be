"""Time fits and predictions at a national survey's size, on generated data, beside lme4's glmer.

Each task runs in a fresh process with the default settings, and its first call is timed, without
imports. A fit counts only if R-hat is under 1.01 and the bulk ESS at least 400. glmer needs Rscript
and lme4.
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import show
from scipy.special import expit

import bayes_sae as bs

GLMER = """
suppressMessages(library(lme4)); rows <- read.csv(commandArgs(TRUE)[1])
took <- system.time(
  fit <- glmer(y ~ x0 + x1 + x2 + x3 + x4 + (1 | area) + (1 | cluster), rows, binomial)
)
cat(took[["elapsed"]], sqrt(VarCorr(fit)$cluster))
"""
RESPONSES = {
    "yes/no": (
        lambda mean, rng: 1 * (rng.random(len(mean)) < expit(mean)),
        {"family": "bernoulli"},
    ),
    "counts": (lambda mean, rng: rng.poisson(np.exp(mean)), {"family": "poisson"}),
    "zeros": (
        lambda mean, rng: rng.lognormal(mean) * (rng.random(len(mean)) < expit(mean + 1)),
        {"zeros": True, "transform": "log"},
    ),
    "Student errors": (
        lambda mean, rng: mean + rng.standard_t(4, len(mean)),
        {"errors": "student"},
    ),
    "normal": (lambda mean, rng: rng.normal(mean), {}),
}


def clustered(response, rows, covariates=5):
    """For each 20,000 rows there are 1,500 clusters of unequal size, in 300 domains."""
    rng, clusters = np.random.default_rng(1), rows * 3 // 40
    cluster, x = rng.integers(clusters, size=rows), rng.standard_normal((rows, covariates))
    table = pd.DataFrame(x).add_prefix("x").assign(cluster=cluster, area=cluster // 5)
    mean = x @ rng.normal(0, 0.7 / np.sqrt(covariates), covariates) - 0.5
    mean += rng.normal(0, 0.5, clusters)[cluster] + rng.normal(0, 0.4, clusters)[table.area]
    return table.assign(y=RESPONSES[response][0](mean, rng))


def fitted(table, options, **design):
    formula = "y ~ " + " + ".join(table.filter(regex=r"^x\d").columns)
    model, start = bs.NestedError(formula, **options), time.perf_counter()
    fit = model.fit(bs.Survey(table, domain="area", **design), seed=1, progress=False)
    seconds, summary = time.perf_counter() - start, fit.summary().set_index("parameter")
    sd = summary["mean"].get("sigma_cluster", np.nan)
    return {"seconds": seconds, "r_hat": summary.r_hat.max(), "ess": summary.ess.min(), "sd": sd}


def two_fold(response, rows, covariates=5, flexible=False):
    options = RESPONSES[response][1] | {"flexible": flexible}
    return fitted(clustered(response, rows, covariates), options, cluster="cluster")


def glmer():
    if not shutil.which("Rscript"):
        return {}
    with tempfile.TemporaryDirectory() as folder:
        clustered("yes/no", 20_000).to_csv(path := Path(folder) / "rows.csv")
        done = subprocess.run(["Rscript", "-e", GLMER, path], stdout=subprocess.PIPE, check=True)
    return dict(zip(("seconds", "sd"), map(float, done.stdout.split()), strict=True))


def many_domains(domains=5000):
    table = clustered("normal", 4 * domains, 10)
    return fitted(table.assign(area=table.index % domains).sample(frac=0.85, random_state=1), {})


def periods(response, count=60):
    """Fifty domains, with about ten units in each period."""
    rng, rows = np.random.default_rng(1), 500 * count
    table = pd.DataFrame(rng.standard_normal((rows, 5))).add_prefix("x")
    table = table.assign(area=rng.integers(50, size=rows), t=rng.integers(count, size=rows))
    paths = rng.normal(0, 0.15, (count, 50))
    for t in range(1, count):
        paths[t] += 0.8 * paths[t - 1]
    paths += rng.normal(0, 0.4, 50) + rng.normal(0, 0.05, (count, 1)).cumsum(axis=0)
    draw, options = RESPONSES[response]
    y = draw(0.5 * table.x0.to_numpy() + paths[table.t, table.area], rng)
    return fitted(table.assign(y=y), options, time="t")


def counts_on_a_map(side=55):
    """A count for each cell of a square grid, whose neighbours share an edge."""
    rng, grid = np.random.default_rng(1), np.arange(side**2).reshape(side, side)
    pairs = [np.column_stack([own[1:].ravel(), own[:-1].ravel()]) for own in (grid, grid.T)]
    row, column = np.divmod(grid.ravel(), side)
    table = pd.DataFrame({"area": grid.ravel(), "x0": rng.standard_normal(side**2)})
    mean = 2 + 0.3 * table.x0 + 0.5 * np.sin(row / 6) * np.cos(column / 9)
    table["y"] = rng.poisson(np.exp(rng.normal(mean, 0.2)))
    return fitted(table, {"family": "poisson"}, neighbours=pd.DataFrame(np.vstack(pairs)))


def cells(adults):
    """A poststratification table of 240 kinds of person in each of 50 domains."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"area": np.repeat(range(50), 240), "kind": np.tile(range(240), 50)})
    table = table.assign(age=table.kind % 6, school=table.kind // 6 % 5, x=table.kind // 30)
    share = rng.dirichlet(np.full(len(table), 2))
    sample = table.sample(10_000, replace=True, weights=share, random_state=1, ignore_index=True)
    mean = 0.2 * sample.age - 0.3 * sample.school + rng.normal(0, 0.3, 50)[sample.area]
    sample["y"] = 1 * (rng.random(len(sample)) < expit(mean))
    population = bs.Population(table.assign(n=rng.multinomial(adults, share)), count="n")
    model = bs.NestedError("y ~ C(age) + C(school) + x", family="bernoulli")
    fit = model.fit(bs.Survey(sample, population, domain="area"), seed=1, progress=False)
    start = time.perf_counter()
    fit.predict("mean", seed=1, progress=False)
    return {"seconds": time.perf_counter() - start}


# Each task, and the one whose time is its unit.
TASKS = {
    "glmer": (glmer, None),
    "yes/no": (lambda: two_fold("yes/no", 20_000), "glmer"),
    "yes/no, ten times": (lambda: two_fold("yes/no", 200_000), "yes/no"),
    "counts": (lambda: two_fold("counts", 20_000), "yes/no"),
    "zeros": (lambda: two_fold("zeros", 20_000), "yes/no"),
    "Student errors": (lambda: two_fold("Student errors", 20_000), "yes/no"),
    "plain, 5,000": (lambda: two_fold("normal", 5000, 30), None),
    "flexible, 5,000": (lambda: two_fold("normal", 5000, 30, True), "plain, 5,000"),
    "plain, 50,000": (lambda: two_fold("normal", 50_000, 30), None),
    "flexible, 50,000": (lambda: two_fold("normal", 50_000, 30, True), "plain, 50,000"),
    "5,000 domains": (many_domains, None),
    "60 periods": (lambda: periods("normal"), None),
    "60 periods, yes/no": (lambda: periods("yes/no"), "60 periods"),
    "counts on a map": (counts_on_a_map, None),
    "cells of a million": (lambda: cells(10**6), None),
    "cells of 200 million": (lambda: cells(2 * 10**8), "cells of a million"),
}


def apart(name, checkout=None):
    command = [sys.executable, "-W", "ignore", __file__, "--measure", name]
    environment = os.environ | ({"PYTHONPATH": checkout} if checkout else {})
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--beside", help="another checkout, to be timed on the same tasks")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        row = TASKS[arguments.measure][0]()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(json.dumps(row | {"peak_gb": peak / (1e9 if sys.platform == "darwin" else 1e6)}))
        sys.exit()
    table = pd.DataFrame({name: apart(name) for name in arguments.only}).T
    table["against"] = [TASKS[name][1] for name in table.index]
    table["ratio"] = table.seconds / table.against.map(table.seconds)
    if arguments.beside:
        table["beside"] = [apart(name, arguments.beside)["seconds"] for name in table.index]
    show("Generated surveys of national size", table)
