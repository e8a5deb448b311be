"""Two responses of the same units, with errors that are correlated.

    (y1, y2) = B′(1, x) + u[domain] + e,     e ~ N(0, Σ),     u ~ N(0, Ω)

A ``Joint`` writes this as y1 ~ x, and y2 ~ x + y1. That is the same model if y2 follows y1 by one
slope within domains and between them, as here; ``derived`` then gives y2 − y1, say, for each unit.
"""

import numpy as np
import pandas as pd
import pymc as pm

DOMAINS = 20


def generate(seed=1):
    """A generated population, of which 15 units in each domain are sampled."""
    rng = np.random.default_rng(seed)
    domain = np.repeat(np.arange(DOMAINS), 100)
    x, effects = (
        rng.normal(size=len(domain)),
        rng.normal(0, [[1.0], [0.5]], (2, DOMAINS))[:, domain],
    )
    y1 = 20 + 2 * x + effects[0] + rng.normal(0, 2, len(x))
    y2 = 3 - x + 0.7 * y1 + effects[1] + rng.normal(0, 1, len(x))
    sampled = np.arange(len(x)) % 100 < 15
    return pd.DataFrame({"domain": domain, "x": x, "y1": y1, "y2": y2, "sampled": sampled})


def build(units):
    sample = units[units.sampled]
    y, x, domain = sample[["y1", "y2"]].to_numpy(), sample[["x"]].to_numpy(), sample.domain
    with pm.Model() as model:
        intercept, beta = pm.Normal("intercept", y.mean(0), 20), pm.Normal("beta", 0, 20, shape=2)
        # Σ and Ω by their Cholesky factors, which share the slope of the second on the first.
        slope = pm.Normal("slope", 0, 10)
        mixing = pm.math.stack([[1.0, 0.0], [slope, 1.0]])
        sigma_unit = pm.HalfStudentT("sigma_unit", nu=4, sigma=[5, 3], shape=2)
        sigma_domain = pm.HalfStudentT("sigma_domain", nu=4, sigma=[2, 1], shape=2)
        standard = pm.Normal("standard", shape=(DOMAINS, 2))
        effect = pm.Deterministic("effect", (standard * sigma_domain) @ mixing.T)
        root = pm.Deterministic("root", mixing * sigma_unit)
        pm.MvNormal("y", intercept + x * beta + effect[domain], chol=root, observed=y)
    return model


def predict(units, idata, seed=1):
    """Draws of each domain's ratio of the second total to the first."""
    rng, rest = np.random.default_rng(seed), units[~units.sampled]
    arrays = (idata.posterior[name].values for name in ("intercept", "beta", "effect", "root"))
    intercept, beta, effect, root = (v.reshape(-1, *v.shape[2:]) for v in arrays)
    mean = intercept[:, None] + rest[["x"]].to_numpy() * beta[:, None] + effect[:, rest.domain]
    y = mean + rng.standard_normal(mean.shape) @ root.swapaxes(1, 2)
    observed = units[units.sampled].groupby("domain")[["y1", "y2"]].sum().to_numpy()
    totals = np.eye(DOMAINS)[rest.domain].T @ y + observed
    return totals[..., 1] / totals[..., 0]


if __name__ == "__main__":
    units = generate()
    with build(units):
        idata = pm.sample(nuts_sampler="nutpie", target_accept=0.9, random_seed=1)
    ratios, sums = predict(units, idata), units.groupby("domain").sum()
    summary = {"true": sums.y2 / sums.y1, "estimate": ratios.mean(0), "sd": ratios.std(0)}
    print(pd.DataFrame(summary).round(3))
