"""Yes/no values by logistic regression, and counts by Poisson regression with an exposure.

logit P(y = 1)         = β0 + β1 x + u[domain]
log (E y / exposure)   = β0 + β1 x + u[domain]
"""

import numpy as np
import pandas as pd
import pymc as pm

DOMAINS = 14


def generate(seed=1, counts=False):
    """A generated population. The last two domains have no sample."""
    rng = np.random.default_rng(seed)
    domain = np.repeat(np.arange(DOMAINS), 50)
    x, effect = rng.normal(size=len(domain)), rng.normal(size=DOMAINS)[domain]
    exposure, predictor = rng.uniform(0.5, 3, len(x)), -0.5 + 0.7 * x + 0.6 * effect
    y = (
        rng.poisson(exposure * np.exp(predictor))
        if counts
        else rng.logistic(size=len(x)) < predictor
    )
    sampled = (rng.random(len(x)) < 0.25) & (domain < DOMAINS - 2)
    return pd.DataFrame(
        {"domain": domain, "x": x, "y": 1 * y, "sampled": sampled, "exposure": exposure}
    )


def response(name, units, predictor, counts, **options):
    if counts:
        return pm.Poisson(name, units.exposure.to_numpy() * pm.math.exp(predictor), **options)
    return pm.Bernoulli(name, logit_p=predictor, **options)


def build(units, counts=False):
    sample = units[units.sampled]
    x, y, domain = (sample[name].to_numpy() for name in ("x", "y", "domain"))
    overall = np.log(y.sum() / (sample.exposure.sum() if counts else (1 - y).sum()))
    with pm.Model() as model:
        # The prior is on the intercept at the mean of x, and on the slope per sd of x.
        level, slope = pm.Normal("level", overall, 2.5), pm.Normal("slope", 0, 2.5 / x.std())
        beta = pm.Deterministic("beta", pm.math.stack([level - slope * x.mean(), slope]))
        sigma_domain = pm.HalfStudentT("sigma_domain", nu=4, sigma=1)
        effect = pm.Deterministic(
            "domain_effect", sigma_domain * pm.Normal("standard", shape=DOMAINS)
        )
        response("y", sample, beta[0] + beta[1] * x + effect[domain], counts, observed=y)
    return model


def predict(units, idata, counts=False):
    """Draws of each domain's total: observed values, plus a draw for every other unit."""
    sample, rest = units[units.sampled], units[~units.sampled]
    domain = rest.domain.to_numpy()
    with build(units, counts) as model:
        mean = (
            model["beta"][0] + model["beta"][1] * rest.x.to_numpy() + model["domain_effect"][domain]
        )
        y = response("y_rest", rest, mean, counts)
        observed = np.bincount(sample.domain, sample.y, DOMAINS)
        pm.Deterministic("total", observed + y @ np.eye(DOMAINS)[domain])
        drawn = pm.sample_posterior_predictive(idata, var_names=["total"], random_seed=1)
    return drawn.posterior_predictive["total"].values.reshape(-1, DOMAINS)


if __name__ == "__main__":
    for counts in (False, True):
        units = generate(counts=counts)
        with build(units, counts):
            idata = pm.sample(nuts_sampler="nutpie", target_accept=0.9, random_seed=1)
        totals = predict(units, idata, counts)
        summary = {
            "true": units.groupby("domain").y.sum(),
            "estimate": totals.mean(0),
            "sd": totals.std(0),
        }
        print(pd.DataFrame(summary).round(1))
