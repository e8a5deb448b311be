"""Informative sampling of domains and of units (Pfeffermann and Sverchkov).

    in the sample:  y = β0 + β1 x + α log W + u[domain] + e,     W the domain's weight
    unit weights:   log w = k[domain] + a x + b y + noise

The population is then the sample's normal moved by b σe², and a unit that was not selected
follows that density times 1 − min(1, 1/w).
"""

import numpy as np
import pandas as pd
import pymc as pm

from bayes_sae import SampleComplement

DOMAINS = 20


def generate(seed=1):
    """A generated population, sampled so that low values and low domains are favoured."""
    rng = np.random.default_rng(seed)
    domain, effect = np.repeat(np.arange(DOMAINS), 80), rng.normal(0, 2, DOMAINS)
    x = rng.normal(size=len(domain))
    y = 20 + 2 * x + effect[domain] + rng.normal(0, 4, len(x))
    size = np.exp(-0.1 * y + rng.normal(0, 0.2, len(y)))
    chance = 12 * size / np.bincount(domain, size)[domain]
    first = np.minimum(0.7 * np.exp(-effect / 8 + rng.normal(0, 0.2, DOMAINS)), 1)
    sampled = (rng.random(len(y)) < chance) & (rng.random(DOMAINS) < first)[domain]
    weights = {"weight": 1 / (chance * first[domain]), "domain_weight": 1 / first[domain]}
    return pd.DataFrame({"domain": domain, "x": x, "y": y, "sampled": sampled, **weights})


def first_stage(sample):
    """The sampled domains' weights, and their centred logs."""
    weights = sample.groupby("domain").domain_weight.first()
    return weights, np.log(weights) - np.log(weights).mean()


def build(units):
    sample = units[units.sampled]
    x, y, domain = (sample[name].to_numpy() for name in ("x", "y", "domain"))
    logs, code = first_stage(sample)[1], np.unique(domain, return_inverse=True)[1]
    terms = np.column_stack([np.ones(len(x)), x, logs[domain]])
    scale = np.std(y - terms @ np.linalg.lstsq(terms, y)[0])
    with pm.Model() as model:
        beta, alpha = pm.Flat("beta", shape=2), pm.Flat("alpha")
        sigma_domain = pm.Gamma("sigma_domain", alpha=2, beta=1 / scale)
        sigma_unit = pm.HalfStudentT("sigma_unit", nu=4, sigma=2.5 * scale)
        effect = pm.Deterministic("own_effect", sigma_domain * pm.Normal("standard", shape=DOMAINS))
        pm.Normal(
            "y",
            beta[0] + beta[1] * x + alpha * terms[:, 2] + effect[domain],
            sigma_unit,
            observed=y,
        )

        k, a = pm.Flat("k", shape=len(logs)), pm.Flat("a")
        tilt = pm.Normal("tilt", 0, 2.5 / scale)
        noise = pm.Deterministic("weight_sd", pm.math.exp(pm.Flat("log_weight_sd")))
        within = np.log(sample.weight / sample.domain_weight).to_numpy()
        pm.Normal("log_weight", k[code] + a * x + tilt * (y - y.mean()), noise, observed=within)
    return model


def predict(units, idata, seed=1):
    """Draws of each domain's total. Only a non-sampled unit of a sampled domain is a complement."""
    rng, sample = np.random.default_rng(seed), units[units.sampled]
    names = ("beta", "alpha", "own_effect", "sigma_unit", "a", "tilt", "weight_sd")
    arrays = (idata.posterior[name].values for name in names)
    beta, alpha, effect, sigma, a, b, noise = (
        v.reshape(v.shape[0] * v.shape[1], -1) for v in arrays
    )
    weights, logs = first_stage(sample)
    # Non-sampled domains resemble sampled ones in proportion to W - 1, by a Bayesian bootstrap.
    shares = (weights.to_numpy() - 1) * rng.dirichlet(np.ones(len(logs)), len(b))
    totals = []
    for domain, own in units.groupby("domain"):
        x, rest = own.x.to_numpy(), ~own.sampled.to_numpy()
        mean = beta[:, :1] + beta[:, 1:] * x + effect[:, [domain]]
        if rest.all():
            borrowed = [[rng.choice(logs, p=row / row.sum())] for row in shares]
            law = pm.Normal.dist(mean + alpha * borrowed + b * sigma**2, sigma)
        else:
            mean = mean + alpha * logs[domain]
            # k makes the domain's expected inclusion probabilities sum to its sample size.
            chance = np.exp(-a * x - b * mean - (b * sigma) ** 2 / 2 + noise**2 / 2)
            log_k = np.log(chance.sum(axis=1, keepdims=True) / (~rest).sum())
            law = SampleComplement.dist(mean[:, rest], sigma, b, log_k + a * x[rest], noise)
        totals.append(
            own.y[~rest].sum() + pm.draw(law, random_seed=rng, mode="FAST_COMPILE").sum(axis=1)
        )
    return np.column_stack(totals)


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
