"""The four parts that the adaptive model adds to the flexible one, around a plain PyMC graph.

y = β0 + β1 x + β2 z + β3 context[domain] + β4 trees(x, z) + u[domain] + σe s(x, z) e

The context, the trees and the spread s are learnt first, and enter the graph as data. Afterwards e
is drawn from the sample's own residuals, and the sample measures how far the totals are still off.
The package's spread and discrepancy are more careful than these; docs/methods.md has them in full.
"""

import lightgbm
import numpy as np
import pandas as pd
import pymc as pm

DOMAINS, FOLDS = 30, 10


def generate(seed=1):
    """A generated population with a step and skewed errors. Two domains have no sample."""
    rng = np.random.default_rng(seed)
    domain = np.repeat(np.arange(DOMAINS), 100)
    level, effect = rng.normal(size=(2, DOMAINS))[:, domain]
    x, z = rng.normal(level), rng.normal(size=len(domain))
    error = (rng.gamma(4, 0.5, len(x)) - 2) * np.exp(0.2 * z)
    y = 20 + x + level + 3 * (x > 0) * (z > 0) + 0.4 * effect + error
    sampled = (rng.random(len(x)) < 0.25) & (domain < DOMAINS - 2)
    return pd.DataFrame({"domain": domain, "x": x, "z": z, "y": y, "sampled": sampled})


def learn(units):
    """Every unit's terms, and the factor of its error sd."""
    y, domain, seen = (units[name].to_numpy() for name in ("y", "domain", "sampled"))

    def fitted(terms):
        return terms @ np.linalg.lstsq(terms[seen], y[seen])[0]

    def residuals(terms):
        left = pd.Series(y - fitted(terms))[seen]
        return left - left.groupby(domain[seen]).transform("mean")

    terms = np.column_stack([np.ones(len(y)), units.x, units.z])
    context = pd.Series(fitted(terms)).groupby(domain).transform("mean")
    terms = np.column_stack([terms, context - context.mean()])
    # A unit takes the trees that never saw its domain, so their error is part of its effect.
    inputs, fold, trees = np.column_stack([terms, fitted(terms)]), domain % FOLDS, 0 * y
    settings = {"num_leaves": 8, "min_data_in_leaf": 10, "learning_rate": 0.05, "verbose": -1}
    for k in range(FOLDS):
        others = fold[seen] != k
        data = lightgbm.Dataset(inputs[seen][others], residuals(terms)[others])
        model = lightgbm.train(settings | {"extra_trees": True, "num_threads": 1}, data, 300)
        trees[fold == k] = model.predict(inputs[fold == k])
    terms = np.column_stack([terms, trees])
    size = np.abs(residuals(terms))
    return terms, np.exp(terms @ np.linalg.lstsq(terms[seen], size / size.mean() - 1)[0])


def build(units):
    (terms, spread), rows = learn(units), np.flatnonzero(units.sampled)
    with pm.Model() as model:
        beta = pm.Flat("beta", shape=terms.shape[1])
        sigma_domain = pm.HalfStudentT("sigma_domain", nu=4, sigma=1)
        sigma_unit = pm.HalfStudentT("sigma_unit", nu=4, sigma=2.5)
        u = sigma_domain * pm.Normal("u", shape=DOMAINS)
        mean, sd = pm.math.dot(terms, beta) + u[units.domain.to_numpy()], sigma_unit * spread
        pm.Normal("y", mean[rows], sd[rows], observed=units.y.to_numpy()[rows])
        pm.Deterministic("moments", pm.math.stack([mean, sd]))
    return model


def predict(units, idata):
    """Draws of each domain's total."""
    y, seen, rng = units.y.to_numpy(), units.sampled.to_numpy(), np.random.default_rng(1)
    adding, taus, totals = np.eye(DOMAINS)[units.domain], np.linspace(0, 0.3, 100)[:, None], []
    for mean, sd in idata.posterior["moments"].values.reshape(-1, 2, len(units)):
        errors, chance = ((y - mean) / sd)[seen], rng.dirichlet(np.ones(seen.sum()))
        drawn = mean + sd * rng.choice(errors, len(y), p=chance)
        # The discrepancy: each domain's relative error, shrunk, and then the nation's.
        expected = (mean + sd * (errors @ chance))[seen]
        residual, scale = (y[seen] - expected) @ adding[seen], expected @ adding[seen] + 1e-9
        precision = scale**2 / (sd[seen] ** 2 @ adding[seen] + 1e-9)
        weight = precision / (1 + taus**2 * precision)
        centre = weight @ (residual / scale) / weight.sum(axis=1)
        deviance = (weight * (residual / scale - centre[:, None]) ** 2).sum(axis=1)
        deviance += np.log1p(taus**2 * precision).sum(axis=1) + np.log(weight.sum(axis=1))
        k = np.argmax(rng.gumbel(size=len(taus)) - (deviance + (taus[:, 0] / 0.1) ** 2) / 2)
        kept = taus[k] ** 2 * weight[k]
        delta = centre[k] + kept * (residual / scale - centre[k])
        delta += rng.normal(0, taus[k] * np.sqrt(1 - kept))
        g = rng.dirichlet(np.ones(seen.sum()))
        delta += g @ (y[seen] - expected * (1 + adding[seen] @ delta)) / (g @ expected)
        totals.append(y[seen] @ adding[seen] + (1 + delta) * (drawn[~seen] @ adding[~seen]))
    return np.array(totals)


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
