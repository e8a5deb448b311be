"""What choosing the terms costs against knowing them, and how often covariates are wrongly doubted.

Selection: 200 candidates, a quarter of them of the domains, correlated in a chain at 0.5. Ten
matter, from strong to faint. 60 domains of 150 units; 48 have a sample of 10 to 40.
"""

import time

import numpy as np
import pandas as pd
from calibration import registry, worlds
from common import in_parallel, replicates, show

import bayes_sae as bs

DOMAINS, SIZE, CANDIDATES, OF_DOMAINS = 60, 150, 200, 50
EFFECTS = {
    3: 1,
    20: -0.7,
    21: 0.5,
    60: 0.4,
    85: -0.3,
    110: 0.2,
    140: 0.1,
    155: 0.6,
    170: -0.4,
    190: 0.25,
}


def chain(rng, rows, columns):
    values = rng.normal(size=(rows, columns))
    for k in range(1, columns):
        values[:, k] = 0.5 * values[:, k - 1] + np.sqrt(0.75) * values[:, k]
    return values


def selection(number):
    rng, area = np.random.default_rng(number), np.repeat(np.arange(DOMAINS), SIZE)
    x = np.hstack(
        [chain(rng, len(area), CANDIDATES - OF_DOMAINS), chain(rng, DOMAINS, OF_DOMAINS)[area]]
    )
    y = x[:, list(EFFECTS)] @ list(EFFECTS.values()) + rng.normal(0, 0.4, DOMAINS)[area]
    units = pd.DataFrame(x).add_prefix("x").copy()
    units = units.assign(y=y + rng.normal(0, 1.5, len(area)), area=area, id=range(len(area)))
    n = rng.integers(10, 41, DOMAINS) * (np.arange(DOMAINS) % 5 > 0)
    survey = bs.Survey(units[units.id % SIZE < n[area]], units, domain="area", unit="id")
    start = time.process_time()
    chosen = bs.select_terms(survey, "y ~ " + " + ".join(units.columns[:CANDIDATES]), seed=number)
    seconds, true = time.process_time() - start, units.groupby("area").y.mean().to_numpy()
    formulas = {"true": "y ~ " + " + ".join(f"x{k}" for k in EFFECTS), "chosen": chosen.formula}
    rows = []
    for name, formula in formulas.items():
        fit = bs.NestedError(formula).fit(survey, draws=500, chains=1, seed=number)
        table = fit.predict("mean", seed=number).table(0.9)
        squares, covered = (table.estimate - true) ** 2, (table.lower < true) & (true < table.upper)
        rows.append(
            {
                "model": name,
                "rmse": squares.mean(),
                "rmse, sampled": squares[n > 0].mean(),
                "rmse, others": squares[n == 0].mean(),
                "covered, sampled": covered[n > 0].mean(),
                "covered, others": covered[n == 0].mean(),
                "terms": formula.count("+") + 1,
                "seconds": seconds * (name == "chosen"),
            }
        )
    return rows


def alarms(case):
    design, count = case
    found = []
    for number in range(count):
        units, rows, declared = worlds.drawn(design, number, cut_off=bool(number % 2))
        shifted = rows.assign(x=rows.x + 0.25 * units.x[units.inside].std())
        surveys = (worlds.survey(units, own, declared, "unlinked") for own in (rows, shifted))
        found.append([not bs.compare_covariates(s, "~ x + g + C(sector)").passed for s in surveys])
    return pd.Series(np.mean(found, axis=0), ["alike", "x a quarter sd higher"], name=design)


if __name__ == "__main__":
    count = replicates(__doc__, 60)
    rows = pd.DataFrame([row for own in in_parallel(selection, range(count)) for row in own])
    table = rows.groupby("model", sort=False).mean()
    table[table.filter(like="rmse").columns] **= 0.5
    show("Domain means, with 90% intervals", table)
    cases = [(design, count) for design in registry.DESIGNS]
    show("How often compare_covariates objects", pd.DataFrame(in_parallel(alarms, cases)))
