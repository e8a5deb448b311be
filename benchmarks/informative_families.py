"""Does informative=True remove the bias of selection for a response that is not normal?

Samples are Poisson ones, linked by id, and 90% intervals of the domains' means are judged. A
generated case draws a new population for each sample, of which it takes about 1,200 units in 40
domains: once with chances that follow the response, and once with chances that are only noise.
In a real case the chances follow a variable that the model does not have.
"""

import argparse
from functools import cache

import numpy as np
import pandas as pd
from common import in_parallel, read, show
from scipy.special import expit, softmax

import bayes_sae as bs

GENERATED = {
    "yes/no": ("y ~ x", {"family": "bernoulli"}),
    "binomial": ("y ~ x", {"family": "binomial", "trials": "trials"}),
    "categories": ("y ~ x", {"family": "categorical"}),
    "Poisson": ("y ~ x", {"family": "poisson"}),
    "negative binomial": ("y ~ x", {"family": "negative_binomial"}),
    "zeros": ("log(y) ~ x", {"zeros": True}),
    "Student": ("y ~ x", {"errors": "student"}),
    "learned": ("y ~ x", {"errors": "learned"}),
    "adaptive": ("log(y) ~ x", {"adaptive": True}),
}
REAL = {
    "vote": ("y ~ age + collegeed", {"family": "bernoulli"}),
    "poverty": ("y ~ log(hhsize) + urban", {"family": "bernoulli"}),
    "visits": ("y ~ age + lnhhexp + insurance", {"family": "negative_binomial"}),
}


def generated(name, rng):
    """The units, and what their log weight owes to the response."""
    d = np.repeat(np.arange(40), 500)
    x, trials, size = rng.standard_normal(len(d)), rng.integers(1, 9, len(d)), len(d)
    mean, other = (slope * x + rng.normal(0, 0.4, 40)[d] for slope in (0.5, -0.3))
    normal = rng.standard_normal(size)
    match name:
        case "yes/no":
            y = selected = 1 * (rng.random(size) < expit(mean - 0.5))
        case "binomial":
            selected = 0.3 * (y := rng.binomial(trials, expit(mean - 0.5)))
        case "categories":
            chances = softmax(np.column_stack([mean, other, 0 * x]), axis=1).cumsum(axis=1)
            y = (rng.random((size, 1)) > chances).sum(axis=1)
            selected = np.array([0.7, 0, -0.5])[y]
        case "Poisson":
            selected = -0.2 * (y := rng.poisson(np.exp(0.6 * mean)))
        case "negative binomial":
            selected = 0.2 * (y := rng.poisson(np.exp(mean + 0.5) * rng.gamma(2, 0.5, size)))
        case "zeros":
            above, z = rng.random(size) < expit(0.5 + other), 0.5 * mean + 0.6 * normal
            y, selected = above * np.exp(z), above * (0.6 * z + 0.4)
        case "Student":
            selected = 0.3 * (y := mean + rng.standard_t(6, size))
        case "learned":
            selected = 0.4 * (y := mean + rng.gamma(4, 0.5, size))
        case _:
            y, selected = np.exp(z := 0.5 * mean + 0.6 * normal), 0.6 * z
    return pd.DataFrame({"d": d, "x": x, "trials": trials, "y": y}), selected, 1200


@cache
def real(name):
    if name == "vote":
        units = read("cces_2016.csv.gz")
        return units.assign(d=units.state, y=units.votetrump), units.pid7na / 4, 2000
    if name == "visits":
        units = read("vietnam_persons.csv.gz")
        return units.assign(d=units.commune, y=units.pharvis), -units.illness.clip(0, 3) / 2, 3000
    units = read("pakistan_households.csv.gz")
    rank = units.cons_pc.rank(pct=True)
    selected = units.rooms.clip(0, 6) / 4 - 1.5 * (rank <= 0.4)
    return units.assign(d=units.area, y=1 * (rank <= 0.25)), selected, 2400


def one_sample(case):
    name, follows, seed, extra = case
    rng = np.random.default_rng(seed)
    units, log_weight, n = real(name) if name in REAL else generated(name, rng)
    if name not in REAL:
        noise = rng.standard_normal(len(units))
        log_weight = 0.2 * units.x + (log_weight + 0.3 * noise if follows else 0.5 * noise)
    chance = np.minimum(n * softmax(-np.asarray(log_weight)), 1)
    units = units.assign(id=units.index, w=1 / chance)
    sample, (formula, options) = units[rng.random(len(units)) < chance], (GENERATED | REAL)[name]
    survey = bs.Survey(sample, units.drop(columns="y"), domain="d", unit="id", weight="w")
    true = units.assign(y=units.y == 0 if name == "categories" else units.y).groupby("d")
    true = true.y.sum() / (true.trials.sum() if name == "binomial" else true.size())
    for informative in (False, True):
        model = bs.NestedError(formula, informative=informative, **options, **extra)
        fit = model.fit(survey, draws=400, chains=1, seed=seed, progress=False)
        result = fit.predict("mean", seed=seed, progress=False)
        table = result.select(result.indicators[0]).table(0.9).set_index("domain")
        error = table.estimate - true
        covered = true.between(table.lower - 1e-12, table.upper + 1e-12)[table.N >= 10]
        yield name, follows, informative, error.mean(), (error**2).mean(), covered.mean()


def rows_of(case):
    return [*one_sample(case)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=30)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--only", nargs="+", default=[*GENERATED, *REAL])
    parser.add_argument("--adaptive", action="store_true")
    a = parser.parse_args()
    cases = [
        (name, follows, a.first + seed, {"adaptive": True} if a.adaptive else {})
        for name in a.only
        for follows in ([True] if name in REAL else [True, False])
        for seed in range(a.replicates)
    ]
    names = ["case", "informative weights", "corrected", "bias", "rmse", "covered"]
    rows = pd.DataFrame([row for own in in_parallel(rows_of, cases) for row in own], columns=names)
    table = rows.groupby(names[:3], sort=False).mean()
    show("Means of domains", table.assign(rmse=table.rmse**0.5).unstack(sort=False), 4)
