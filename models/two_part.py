"""A response with many exact zeros: whether it is zero, and if not, its log.

logit P(y > 0) = a0 + a1 x + v[domain]
log y | y > 0  = β0 + β1 x + u[domain] + e
"""

import numpy as np
import pandas as pd
import pymc as pm

DOMAINS = 14


def generate(seed=1):
    """A generated population. The last two domains have no sample."""
    rng = np.random.default_rng(seed)
    domain = np.repeat(np.arange(DOMAINS), 50)
    x, effect = rng.normal(size=len(domain)), rng.normal(size=DOMAINS)[domain]
    positive = rng.logistic(size=len(x)) < 0.5 + x + rng.normal(0, 0.7, DOMAINS)[domain]
    y = positive * np.exp(2 + 0.5 * x + 0.3 * effect + rng.normal(0, 0.5, len(x)))
    sampled = (rng.random(len(x)) < 0.25) & (domain < DOMAINS - 2)
    return pd.DataFrame({"domain": domain, "x": x, "y": y, "sampled": sampled})


def residual_sd(x, z):
    """The default priors scale with the least-squares residuals."""
    return np.std(z - np.polyval(np.polyfit(x, z, 1), x))


def build(units):
    sample = units[units.sampled]
    x, y, domain = (sample[name].to_numpy() for name in ("x", "y", "domain"))
    above = y > 0
    scale = residual_sd(x[above], np.log(y[above]))
    with pm.Model() as model:
        # The prior is on the intercept at the mean of x, and on the slope per sd of x.
        level = pm.Normal("level", pm.math.logit(above.mean()), 2.5)
        slope = pm.Normal("slope", 0, 2.5 / x.std())
        odds = pm.Deterministic("nonzero_beta", pm.math.stack([level - slope * x.mean(), slope]))
        spread = pm.HalfStudentT("nonzero_sigma_domain", nu=4, sigma=1)
        chance = pm.Deterministic("nonzero_effect", spread * pm.Normal("nonzero", shape=DOMAINS))
        pm.Bernoulli("above", logit_p=odds[0] + odds[1] * x + chance[domain], observed=above)

        beta = pm.Flat("beta", shape=2)
        sigma_domain = pm.HalfStudentT("sigma_domain", nu=4, sigma=scale)
        sigma_unit = pm.HalfStudentT("sigma_unit", nu=4, sigma=2.5 * scale)
        effect = pm.Deterministic(
            "domain_effect", sigma_domain * pm.Normal("standard", shape=DOMAINS)
        )
        mean = beta[0] + beta[1] * x[above] + effect[domain[above]]
        pm.LogNormal("y", mean, sigma_unit, observed=y[above])
    return model


def predict(units, idata):
    """Draws of each domain's total: observed values, plus a draw for every other unit."""
    sample, rest = units[units.sampled], units[~units.sampled]
    domain = rest.domain.to_numpy()
    with build(units) as model:
        mean = (
            model["beta"][0] + model["beta"][1] * rest.x.to_numpy() + model["domain_effect"][domain]
        )
        odds = model["nonzero_beta"][0] + model["nonzero_beta"][1] * rest.x.to_numpy()
        above = pm.Bernoulli("above_rest", logit_p=odds + model["nonzero_effect"][domain])
        y = above * pm.LogNormal("y_rest", mean, model["sigma_unit"])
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
