"""Cut-off sampling: a regression that drifts with size, and a prior for the excluded units.

    log y = β0 + β1 x + walk(t) + bend(t) + u[domain] + slope[domain] (t − t̄) + e

x is log size, and t is x measured from the cut-off in sds of the included units. The walk is a
random walk in t, and the bend an integrated one. Both start from zero at the cut-off, so no data
bear on them below it. The error sd grows with t. An excluded unit's y is multiplied by `ratio`.
"""

import numpy as np
import pandas as pd
import pymc as pm

DOMAINS = 14


def generate(seed=1):
    """A generated population, whose smallest units can never be sampled."""
    rng = np.random.default_rng(seed)
    domain = np.repeat(np.arange(DOMAINS), 50)
    x, effect = rng.normal(size=len(domain)), rng.normal(size=DOMAINS)[domain]
    y = np.exp(3 + x - 0.05 * x**2 + 0.2 * effect + rng.normal(0, 0.3, len(x)))
    sampled = (rng.random(len(x)) < 0.5) & (x > -0.3) & (domain < DOMAINS - 2)
    return pd.DataFrame(
        {"domain": domain, "x": x, "y": y, "sampled": sampled, "included": x > -0.3}
    )


def residual_sd(x, z):
    """The default priors scale with the least-squares residuals."""
    return np.std(z - np.polyval(np.polyfit(x, z, 1), x))


def position(units):
    included = units.x[units.included]
    return ((units.x - included.min()) / included.std(ddof=0)).to_numpy()


def curve(name, t, distance, sds):
    """The walk plus the bend on one side of the cut-off, linear between knots at `distance`."""
    near, far = np.minimum.outer(distance, distance), np.maximum.outer(distance, distance)
    roots = [np.linalg.cholesky(k) for k in (near, near**2 * (3 * far - near) / 6)]
    steps = pm.Normal(name, shape=(2, len(distance)))
    at_knots = sds[0] * (roots[0] @ steps[0]) + sds[1] * (roots[1] @ steps[1])
    between = [np.interp(t, np.r_[0, distance], np.r_[0, row]) for row in np.eye(len(distance))]
    return at_knots @ np.array(between)


def error_sd(model, t):
    """Far below the cut-off, the sd stops changing."""
    return model["sigma_unit"] * pm.math.exp(
        model["kappa"] * np.where(t < 0, 2 * np.tanh(t / 2), t)
    )


def build(units):
    t, rows = position(units), units.sampled.to_numpy()
    x, z, domain = units.x.to_numpy(), np.log(units.y[rows].to_numpy()), units.domain.to_numpy()
    scale = residual_sd(x[rows], z)
    with pm.Model() as model:
        beta = pm.Flat("beta", shape=2)
        sigma_domain = pm.HalfStudentT("sigma_domain", nu=4, sigma=scale)
        pm.HalfStudentT("sigma_unit", nu=4, sigma=2.5 * scale)
        effect = pm.Deterministic(
            "centred_effect", sigma_domain * pm.Normal("standard", shape=DOMAINS)
        )
        sds = (
            pm.Gamma("drift_walk", 3, 3 / (0.2 * scale)),
            pm.Gamma("drift_bend", 3, 3 / (0.5 * scale)),
        )
        slope = pm.HalfNormal("sigma_slope", 0.1 * scale) * pm.Normal("slopes", shape=DOMAINS)
        pm.Normal("kappa", 0, 0.5)
        above = curve("above", t, t.max() * np.linspace(0, 1, 13)[1:] ** 1.5, sds)
        line = beta[0] + beta[1] * x + effect[domain] + slope[domain] * (t - t[rows].mean())
        mean = pm.Deterministic("mean", line + above)
        pm.Normal("z", mean[np.flatnonzero(rows)], error_sd(model, t[rows]), observed=z)
    return model


def predict(units, idata):
    """Draws of each domain's total: observed values, plus a draw for every other unit."""
    sample, rest = units[units.sampled], units[~units.sampled]
    domain = rest.domain.to_numpy()
    with build(units) as model:
        t, sds = position(units)[rest.index], (model["drift_walk"], model["drift_bend"])
        below = curve("below", -t, -t.min() * np.linspace(0, 1, 18)[1:] ** 1.5, sds)
        z = pm.Normal("z_rest", model["mean"][rest.index.to_numpy()] + below, error_sd(model, t))
        ratio = pm.LogNormal("ratio", -0.1, 0.15)
        y = pm.math.exp(z) * pm.math.switch(rest.included.to_numpy(), 1, ratio)
        observed = np.bincount(sample.domain, sample.y, DOMAINS)
        pm.Deterministic("total", observed + y @ np.eye(DOMAINS)[domain])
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
