"""A yes/no response under informative sampling, in outline.

    in the sample:    logit P(y = 1) = β0 + β1 x + u[domain]
    unit weights:     E(w − 1) = k[domain] exp(a x + b y)

A unit that was not selected then has the sample's log-odds plus b. The weights are given a gamma
law here. The package assumes none, and lets b vary with the unit's predictor and by domain.
"""

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import expit

DOMAINS = 20


def generate(seed=1):
    """A generated population, in which those who say yes are less often sampled."""
    rng = np.random.default_rng(seed)
    domain = np.repeat(np.arange(DOMAINS), 300)
    x = rng.normal(size=len(domain))
    y = 1 * (rng.random(len(x)) < expit(0.6 * x + rng.normal(0, 0.5, DOMAINS)[domain]))
    weight = 1 + 4 * np.exp(y + rng.normal(0, 0.3, len(x)))
    sampled = rng.random(len(x)) < 1 / weight
    return pd.DataFrame({"domain": domain, "x": x, "y": y, "weight": weight, "sampled": sampled})


def build(units):
    sample = units[units.sampled]
    x, y, domain, weight = (sample[name].to_numpy() for name in ("x", "y", "domain", "weight"))
    with pm.Model() as model:
        beta, sigma = pm.Normal("beta", 0, 2.5, shape=2), pm.Gamma("sigma_domain", alpha=2, beta=1)
        effect = pm.Deterministic("domain_effect", sigma * pm.Normal("standard", shape=DOMAINS))
        pm.Bernoulli("y", logit_p=beta[0] + beta[1] * x + effect[domain], observed=y)

        log_k, a = pm.Normal("log_k", 1, 3, shape=DOMAINS), pm.Normal("a", 0, 1)
        tilt, shape = pm.Normal("tilt", 0, 2.5), pm.LogNormal("shape", 2, 1)
        mean = pm.math.exp(log_k[domain] + a * x + tilt * y)
        pm.Gamma("others", alpha=shape, beta=shape / mean, observed=weight - 1)
    return model


def predict(units, idata, seed=1):
    """Draws of each domain's total."""
    rng, rest = np.random.default_rng(seed), units[~units.sampled]
    arrays = (idata.posterior[name].values for name in ("beta", "domain_effect", "tilt"))
    beta, effect, tilt = (v.reshape(v.shape[0] * v.shape[1], -1) for v in arrays)
    log_odds = beta[:, :1] + beta[:, 1:] * rest.x.to_numpy() + effect[:, rest.domain] + tilt
    predicted = rng.binomial(1, expit(log_odds)) @ np.eye(DOMAINS)[rest.domain]
    return predicted + units[units.sampled].groupby("domain").y.sum().to_numpy()


if __name__ == "__main__":
    units = generate()
    with build(units):
        idata = pm.sample(nuts_sampler="nutpie", random_seed=1)
    totals = predict(units, idata)
    true = units.groupby("domain").y.sum()
    print(pd.DataFrame({"true": true, "estimate": totals.mean(0), "sd": totals.std(0)}).round(1))
