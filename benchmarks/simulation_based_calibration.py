"""Simulation-based calibration of every default route (Talts et al. 2018).

Parameters are drawn from their priors, a response from the model, and the truth is ranked among the
posterior's draws. Under an exact sampler the ranks are uniform. The default priors follow the data,
so each scalar is given a prior of its own. The coefficients keep theirs, which is flat or nearly
so, and are drawn from a narrower one.
"""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
from common import in_parallel, replicates, show
from scipy import stats

import bayes_sae as bs
from bayes_sae.bayes.inference import compat

AREAS, KEPT = 12, 99
RING = pd.DataFrame({"a": range(AREAS), "b": (np.arange(AREAS) + 1) % AREAS})
PRIORS = {
    "sigma_unit": pm.Gamma.dist(8, 10),
    "nu": pm.Gamma.dist(4, 0.5),
    "spatial_share": pm.Beta.dist(1, 1),
    "rho_time": pm.Beta.dist(1, 1),
}
SD = pm.HalfNormal.dist(0.5)
BOTH = {"neighbours": RING, "time": "year"}
MANY = [f"x{j}" for j in range(20)]
# The formula, the model's options and the survey's.
ROUTES = {
    "normal": ("y ~ x0", {}, {}),
    "normal, clusters and slopes": ("y ~ x0 + (x0 | area)", {}, {"cluster": "village"}),
    "normal, a curve": ("y ~ s(x0)", {}, {}),
    "normal, space and time": ("y ~ x0", {}, BOTH),
    "normal, 20 priors of terms": ("y ~ " + " + ".join(MANY), {}, {}),
    "yes/no, clusters": ("y ~ x0", {"family": "bernoulli"}, {"cluster": "village"}),
    "yes/no, a curve": ("y ~ s(x0)", {"family": "bernoulli"}, {}),
    "trials": ("y ~ x0", {"family": "binomial", "trials": "m"}, {}),
    "counts, space and time": ("y ~ x0", {"family": "poisson"}, BOTH),
    "zeros": ("log(y) ~ x0", {"zeros": True}, {}),
    "Student errors, clusters": ("y ~ x0", {"errors": "student"}, {"cluster": "village"}),
    "take-all": ("y ~ x0", {"informative": True}, {"weight": "w"}),
}


def rows(count, rng):
    table = pd.DataFrame(rng.standard_normal((count, len(MANY))), columns=MANY)
    unit = np.arange(count)
    return table.assign(area=unit % AREAS, village=unit % (4 * AREAS), year=unit // 60 % 4, m=5)


@cache
def template(name):
    """The model with its priors, and a fit to arbitrary values that can draw from them."""
    formula, options, design = ROUTES[name]
    rng = np.random.default_rng(0)
    table = rows(240, rng).assign(y=rng.integers(2, size=240), w=1 + rng.exponential(5, 240))
    if "family" not in options:
        table["y"] = rng.lognormal(size=240) * (table.y if "zeros" in options else 1)
    survey, quick = bs.Survey(table, domain="area", **design), {"draws": 20, "chains": 1, "seed": 0}
    drawn = bs.NestedError(formula, **options).fit(survey, **quick).idata.posterior
    scalars = [k for k in drawn.data_vars if drawn[k].ndim == 2 and k not in ("tilt", "weight_sd")]
    priors = {scalar: PRIORS.get(scalar, SD) for scalar in scalars}
    if "priors of terms" in name:
        priors |= dict.fromkeys(MANY, pm.Normal.dist(0, 0.3))
    model = bs.NestedError(formula, **options, priors=priors)
    return model, model.fit(survey, **quick), table


def selected(truth, rng):
    """A Poisson sample whose log weight falls with the response, so that a quarter is certain."""
    table = rows(900, rng)
    intercept, slope = truth["beta"]
    effects = truth["domain_effect"][table.area]
    error = rng.normal(0, truth["sigma_unit"], len(table))
    table["y"] = intercept + slope * table.x0 + effects + error
    truth["tilt"] = rng.normal(-1, 0.15)
    log_weight = 1.2 + truth["tilt"] * (error + slope * table.x0) + rng.normal(0, 0.3, len(table))
    table["w"] = np.exp(log_weight.clip(0))
    # The fit's coefficients are the sample's, which selection has shifted.
    truth["beta"] = truth["beta"] - [truth["tilt"] * truth["sigma_unit"] ** 2, 0]
    return table[rng.random(len(table)) < 1 / table.w]


def ranks(task):
    """Of each scalar, the first coefficients and each effect's first value, among 99 draws."""
    name, seed = task
    (model, fit, table), rng = template(name), np.random.default_rng(seed)
    drawn = compat.groups_of(fit.extend("prior", seed=seed))["prior"].isel(draw=[0])
    for key in (key for key in drawn.data_vars if key.endswith("beta")):
        drawn[key] = drawn[key].copy(data=rng.normal(0, 0.3, drawn[key].shape))
    truth = {key: drawn[key].values[0, 0] for key in drawn.data_vars}
    if name == "take-all":
        table = selected(truth, rng)
    else:
        twice = drawn.isel(draw=[0, 0]).assign_coords(draw=[0, 1])
        world = model.from_draws(fit.survey, compat.make_idata({"posterior": twice}))
        again = world.extend("posterior_predictive", seed=seed).posterior_predictive
        table = table.assign(y=again["y"].values[0, 0])
    survey = bs.Survey(table, domain="area", **ROUTES[name][2])
    found = model.fit(survey, draws=4 * KEPT, chains=1, seed=seed, progress=False).idata.posterior
    result = {}
    for key, value in truth.items():
        below = (found[key].values[0, 3::4] < value).reshape(KEPT, -1).sum(axis=0)
        result |= {f"{key}[{k}]": below[k] for k in range(2 if key.endswith("beta") else 1)}
    return result


def judged(table):
    """The least p-value of a shift or a wrong spread of the ranks, times the number of tests."""
    scores = stats.norm.ppf((np.arange(KEPT + 1) + 0.5) / (KEPT + 1))
    tests = [
        (own[table.to_numpy()].mean(axis=0) - own.mean()) / own.std() * np.sqrt(len(table))
        for own in (scores, np.abs(scores))
    ]
    worst = np.abs(tests).max(axis=0)
    return {
        "quantities": table.shape[1],
        "90% intervals cover": table.map(lambda rank: 5 <= rank < 95).to_numpy().mean(),
        "worst": table.columns[worst.argmax()],
        "its z": worst.max(),
        "p": min(1, 2 * stats.norm.sf(worst.max()) * np.size(tests)),
    }


if __name__ == "__main__":
    count = replicates(__doc__, 200)
    found = in_parallel(ranks, [(name, seed) for name in ROUTES for seed in range(count)])
    parts = (pd.DataFrame(found[k * count : (k + 1) * count]) for k in range(len(ROUTES)))
    show(f"Over {count} replicates", pd.DataFrame(map(judged, parts), list(ROUTES)))
