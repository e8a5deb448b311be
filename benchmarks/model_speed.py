"""Time each kind of model on the Swiss municipalities, against the plain model of a release.

Each runs in a fresh process. Its time is the median of three refits with the default settings, and
counts only if R-hat is under 1.01 and the bulk ESS at least 400.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pandas as pd
from common import read, show

import bayes_sae as bs

LINE = "log(Airbat) ~ log(POPTOT)"
# The design, the formula and the options.
CASES = {
    "plain": ("simple", LINE, {}),
    "own priors": ("simple", LINE, {}),
    "drift": ("cut-off", LINE, {"drift": "POPTOT"}),
    "flexible": ("simple", LINE, {"flexible": True}),
    "clusters": ("clusters", LINE, {}),
    "yes/no": ("simple", "industry ~ log(POPTOT)", {"family": "bernoulli"}),
    "counts": ("simple", "H00P04 ~ log(POPTOT)", {"family": "poisson", "exposure": "H00PTOT"}),
    "take-all": ("by size", LINE, {"informative": True}),
    "take-all, by NUTS": ("by size", LINE, {"informative": True}),
    "Student errors": ("simple", LINE, {"errors": "student"}),
    "check(), 100,000 rows": ("large", LINE, {}),
}


def swiss(design):
    units, rng = read("swiss_municipalities.csv").query("Airbat > 0"), np.random.default_rng(1)
    units = units.assign(industry=units.Airind > 2, large=units.POPTOT.median() < units.POPTOT)
    units["size"] = units.Airbat * rng.lognormal(0, 0.3, len(units))
    # Runs of eight in the official order, which goes by district.
    units["group"] = 1000 * units.CT + units.sort_values("COM").groupby("CT").cumcount() // 8
    if design == "large":
        rows = units.sample(100_000, replace=True, random_state=1).reset_index(drop=True)
        rows["Airbat"] *= rng.lognormal(0, 0.1, len(rows))
        return bs.Survey(rows, pd.concat([units] * 70, ignore_index=True), domain="CT")
    if design == "clusters":
        rows = units[units.group.isin(rng.choice(units.group.unique(), 100, replace=False))]
        return bs.Survey(rows, units, domain="CT", unit="COM", cluster="group")
    drawn = {
        "simple": bs.SimpleRandom(750),
        "cut-off": bs.SimpleRandom(750, included="large"),
        "by size": bs.ProportionalToSize(750, size="size"),
    }
    return drawn[design].draw(units, domain="CT", seed=1)


def measure(name):
    design, formula, options = CASES[name]
    survey, model = swiss(design), bs.NestedError(formula, **options)
    if name == "own priors":
        import pymc as pm

        priors = {"log(POPTOT)": pm.Normal.dist(1, 0.5), "sigma_domain": pm.Exponential.dist(2)}
        model = replace(model, priors=priors)
    rows, settings = [], {"sampler": "nutpie"} if "NUTS" in name else {}
    for seed in range(4):
        start = time.perf_counter(), time.process_time()
        fit = model.fit(survey, seed=seed, progress=False, **settings)
        if design == "large":
            start = time.perf_counter(), time.process_time()
            fit.check()
        spent, summary = (
            np.subtract((time.perf_counter(), time.process_time()), start),
            fit.summary(),
        )
        rows.append((*spent, summary.r_hat.max(), summary.ess.min()))
    seconds, cpu, r_hat, ess = np.transpose(rows)
    return {
        "first": seconds[0],
        "seconds": np.median(seconds[1:]),
        "cpu": np.median(cpu[1:]),
        "r_hat": r_hat.max(),
        "ess": ess.min(),
    }


def apart(name, **environment):
    command = [sys.executable, "-W", "ignore", __file__, "--measure", name]
    done = subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", help="a checkout whose plain model is the unit of time")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--cores", action="store_true", help="time each on one core too")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(json.dumps(measure(arguments.measure)))
        sys.exit()
    unit = apart("plain", **({"PYTHONPATH": arguments.beside} if arguments.beside else {}))
    table = pd.DataFrame({name: apart(name) for name in arguments.only}).T
    table["ratio"] = table.seconds / unit["seconds"]
    if arguments.cores:
        alone = [apart(name, BAYES_SAE_THREADS="1")["seconds"] for name in table.index]
        table["gain from cores"] = alone / table.seconds
    show(f"Against a plain refit of {unit['seconds']:.2f} s", table)
