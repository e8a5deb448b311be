"""Errors with heavy tails, so that an outlying value does not move the fit.

log y = β0 + β1 x + u[domain] + σe t,    t ~ Student(ν)

exp(t) has no mean. So the other units take their errors from the sample's residuals, less the
outlying ones, by a smoothed Bayesian bootstrap (Rubin 1981).
"""

import numpy as np
import pandas as pd
import pymc as pm

DOMAINS = 14


def generate(seed=1):
    """A generated population. The last two domains have no sample; one value is 1,000 times off."""
    rng = np.random.default_rng(seed)
    domain = np.repeat(np.arange(DOMAINS), 60)
    x, effect = rng.normal(size=len(domain)), rng.normal(0, 0.2, DOMAINS)[domain]
    y = np.exp(3 + 0.5 * x + effect + rng.normal(0, 0.3, len(x)))
    sampled = (rng.random(len(x)) < 0.25) & (domain < DOMAINS - 2)
    y[np.argmax(sampled)] *= 1000
    return pd.DataFrame({"domain": domain, "x": x, "y": y, "sampled": sampled})


def build(units):
    sample = units[units.sampled]
    x, z, domain = sample.x.to_numpy(), np.log(sample.y.to_numpy()), sample.domain.to_numpy()
    residual = z - np.polyval(np.polyfit(x, z, 1), x)
    reach = 6 * np.median(np.abs(residual - np.median(residual)))  # four robust sds
    scale = np.clip(residual, -reach, reach).std()
    with pm.Model() as model:
        beta = pm.Flat("beta", shape=2)
        sigma_domain = pm.HalfStudentT("sigma_domain", nu=4, sigma=scale)
        sigma_unit = pm.HalfStudentT("sigma_unit", nu=4, sigma=2.5 * scale)
        nu = pm.Gamma("nu", alpha=2, beta=0.1)
        effect = pm.Deterministic(
            "domain_effect", sigma_domain * pm.Normal("standard", shape=DOMAINS)
        )
        mean = beta[0] + beta[1] * x + effect[domain]
        pm.StudentT("z", nu=nu, mu=mean, sigma=sigma_unit, observed=z)
    return model


def predict(units, idata):
    """Draws of each domain's total: observed values, plus a draw for every other unit."""
    beta, effect, sd = (
        np.concatenate(idata.posterior[name].values)
        for name in ("beta", "domain_effect", "sigma_unit")
    )
    mean = beta[:, :1] + beta[:, 1:] * units.x.to_numpy() + effect[:, units.domain]
    residuals = ((np.log(units.y.to_numpy()) - mean) / sd[:, None])[:, units.sampled]
    # The package also sets aside those beyond 5 that a gap parts from the rest.
    residuals, rng = residuals[:, np.abs(residuals.mean(axis=0)) < 15], np.random.default_rng(1)
    errors = [rng.choice(own, len(units), p=rng.dirichlet(0 * own + 1)) for own in residuals]
    y = np.exp(mean + sd[:, None] * rng.normal(errors, 0.3))
    return np.where(units.sampled, units.y, y) @ np.eye(DOMAINS)[units.domain]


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
