"""The nested-error model on a Box-Cox scale, with the power estimated.

    z = ((y / g) ** power − 1) / power = β0 + β1 x + u[domain] + e

g is the sample's geometric mean. For a log model, fix z = log y and drop the Jacobian.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

DOMAINS = 14


def generate(seed=1):
    """A generated population. The last two domains have no sample."""
    rng = np.random.default_rng(seed)
    domain = np.repeat(np.arange(DOMAINS), 50)
    x, effect = rng.normal(size=len(domain)), rng.normal(size=DOMAINS)[domain]
    y = (1 + 0.3 * (6 + x + 0.4 * effect + rng.normal(size=len(x)))) ** (1 / 0.3)
    sampled = (rng.random(len(x)) < 0.25) & (domain < DOMAINS - 2)
    return pd.DataFrame({"domain": domain, "x": x, "y": y, "sampled": sampled})


def residual_sd(x, z):
    """The default priors scale with the least-squares residuals."""
    return np.std(z - np.polyval(np.polyfit(x, z, 1), x))


def build(units):
    sample = units[units.sampled]
    x, y, domain = (sample[name].to_numpy() for name in ("x", "y", "domain"))
    log_y = np.log(y) - np.log(y).mean()
    scale = residual_sd(x, log_y)
    with pm.Model() as model:
        power = pm.Uniform("power", -1, 2)
        beta = pm.Flat("beta", shape=2)
        sigma_domain = pm.HalfStudentT("sigma_domain", nu=4, sigma=scale)
        sigma_unit = pm.HalfStudentT("sigma_unit", nu=4, sigma=2.5 * scale)
        effect = pm.Deterministic(
            "domain_effect", sigma_domain * pm.Normal("standard", shape=DOMAINS)
        )
        z = pt.expm1(power * log_y) / power
        normal = pm.Normal.dist(beta[0] + beta[1] * x + effect[domain], sigma_unit)
        # The Jacobian, (power - 1) * sum(log_y), is zero because of the division by g.
        pm.Potential("y", pm.logp(normal, z).sum() + (power - 1) * log_y.sum())
    return model


def predict(units, idata):
    """Draws of each domain's total: observed values, plus a draw for every other unit."""
    sample, rest = units[units.sampled], units[~units.sampled]
    domain = rest.domain.to_numpy()
    with build(units) as model:
        mean = (
            model["beta"][0] + model["beta"][1] * rest.x.to_numpy() + model["domain_effect"][domain]
        )
        z, power = pm.Normal("z_rest", mean, model["sigma_unit"]), model["power"]
        # A draw below the transform's range stands for zero.
        y = np.exp(np.log(sample.y).mean()) * pt.maximum(1 + power * z, 1e-12) ** (1 / power)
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
