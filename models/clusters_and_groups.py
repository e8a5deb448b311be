"""Clusters within domains, and an intercept and a slope for each level of a crossed column.

y = β0 + β1 x + u[domain] + v[cluster] + a[sector] + b[sector] (x − mean x) + e

The slopes turn about the sample's mean. A cluster with no sample has its effect from the prior.
"""

import numpy as np
import pandas as pd
import pymc as pm

DOMAINS, CLUSTERS, SECTORS = 12, 72, 8


def generate(seed=1):
    """A generated population. Half of the clusters are drawn, and half of the units in those."""
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(CLUSTERS), 10)
    domain, sector = cluster % DOMAINS, rng.integers(0, SECTORS, len(cluster))
    x = rng.normal(size=len(cluster))
    y = 20 + 3 * x + rng.normal(size=DOMAINS)[domain] + rng.normal(0, 1.5, CLUSTERS)[cluster]
    y += rng.normal(size=SECTORS)[sector] + rng.normal(size=SECTORS)[sector] * x
    sampled = (rng.random(CLUSTERS) < 0.5)[cluster] & (rng.random(len(x)) < 0.5)
    levels = {"domain": domain, "cluster": cluster, "sector": sector}
    return pd.DataFrame(levels | {"x": x, "y": y + rng.normal(0, 2, len(x)), "sampled": sampled})


def mean_of(rows, model, centre):
    x, sector = rows.x.to_numpy(), rows.sector.to_numpy()
    line = model["beta"][0] + model["beta"][1] * x
    nested = model["u"][rows.domain.to_numpy()] + model["v"][rows.cluster.to_numpy()]
    return line + nested + model["a"][sector] + model["b"][sector] * (x - centre)


def build(units):
    sample = units[units.sampled]
    x, y = sample.x.to_numpy(), sample.y.to_numpy()
    scale = np.std(y - np.polyval(np.polyfit(x, y, 1), x))
    with pm.Model() as model:
        pm.Flat("beta", shape=2)
        for name, sd_name, levels, size in (
            ("u", "sigma_domain", DOMAINS, scale),
            ("v", "sigma_cluster", CLUSTERS, scale),
            ("a", "sigma_1|sector", SECTORS, scale),
            ("b", "sigma_x|sector", SECTORS, scale / x.std()),
        ):
            sd = pm.HalfStudentT(sd_name, nu=4, sigma=size)
            pm.Deterministic(name, sd * pm.Normal(f"{name}_standard", shape=levels))
        sigma_unit = pm.HalfStudentT("sigma_unit", nu=4, sigma=2.5 * scale)
        pm.Normal("y", mean_of(sample, model, x.mean()), sigma_unit, observed=y)
    return model


def predict(units, idata):
    """Draws of each domain's total: observed values, plus a draw for every other unit."""
    sample, rest = units[units.sampled], units[~units.sampled]
    with build(units) as model:
        y = pm.Normal("y_rest", mean_of(rest, model, sample.x.mean()), model["sigma_unit"])
        observed = np.bincount(sample.domain, sample.y, DOMAINS)
        pm.Deterministic("total", observed + y @ np.eye(DOMAINS)[rest.domain])
        drawn = pm.sample_posterior_predictive(idata, var_names=["total"], random_seed=1)
    return drawn.posterior_predictive["total"].values.reshape(-1, DOMAINS)


if __name__ == "__main__":
    units = generate()
    with build(units):
        idata = pm.sample(nuts_sampler="nutpie", target_accept=0.9, random_seed=1)
    totals = predict(units, idata)
    summary = {
        "true": units.groupby("domain").y.sum(),
        "estimate": totals.mean(0),
        "sd": totals.std(0),
    }
    print(pd.DataFrame(summary).round(1))
