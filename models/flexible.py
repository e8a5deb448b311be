"""A curve, a slope for each domain, and an error sd that changes with the mean.

y = β0 + β1 x + f(x) + u[domain] + b[domain] t + e,    sd(e) = σe exp(κ′h(x))

t is x standardised and held within the sample's bulk, and h a broken line in the fitted value.
Beyond the sample's range f and h stay level. s(x) in a formula is f alone, with more knots.
"""

import numpy as np
import pandas as pd
import pymc as pm

DOMAINS, KNOTS, SHAPES = 14, 13, 6


def generate(seed=1):
    """A generated population. The last two domains have no sample."""
    rng = np.random.default_rng(seed)
    domain = np.repeat(np.arange(DOMAINS), 60)
    x, (effect, slope) = rng.normal(size=len(domain)), rng.normal(size=(2, DOMAINS))[:, domain]
    y = 20 + 3 * x + 0.7 * x**2 + effect + 0.5 * slope * x + rng.normal(0, 2 * np.exp(0.2 * x))
    sampled = (rng.random(len(x)) < 0.3) & (domain < DOMAINS - 2)
    return pd.DataFrame({"domain": domain, "x": x, "y": y, "sampled": sampled})


def curve_columns(x, seen):
    """The main shapes of an integrated random walk, less their lines through the sample."""
    shares = np.linspace(0, 1, 20 * KNOTS)
    along = np.quantile(np.unique(x[seen]), shares)
    halfway = (shares + (along - along[0]) / np.ptp(along)) / 2
    knots = np.interp(np.linspace(0, 1, KNOTS), halfway, along)
    t, at = (knots - knots[0]) / np.ptp(knots), np.clip((x - knots[0]) / np.ptp(knots), 0, 1)
    hinges = np.maximum(at[:, None] - t[1:-1], 0) * np.sqrt(t[2:] - t[:-2])
    line = np.column_stack([np.ones(len(x)), at])
    hinges -= line @ np.linalg.lstsq(line[seen], hinges[seen])[0]
    squares, shapes = np.linalg.eigh(hinges[seen].T @ hinges[seen] / seen.sum())
    return hinges @ shapes[:, -SHAPES:] / np.sqrt(squares[-SHAPES:].sum())


def held(x, seen, shares):
    t = np.clip(x, *np.quantile(x[seen], shares)) / x[seen].std()
    return t - t[seen].mean()


def build(units):
    x, y, domain, seen = (units[name].to_numpy() for name in ("x", "y", "domain", "sampled"))
    line = np.polyfit(x[seen], y[seen], 1)
    scale, fitted = np.std((y - np.polyval(line, x))[seen]), held(line[0] * x, seen, [0.02, 1])
    top = np.quantile(fitted[seen], 0.9)
    pieces = np.clip(fitted[:, None], [-np.inf, 0, top], [0, top, np.inf])
    with pm.Model() as model:
        beta = pm.Flat("beta", shape=2)
        sigma_domain = pm.HalfStudentT("sigma_domain", nu=4, sigma=scale)
        sigma_unit = pm.HalfStudentT("sigma_unit", nu=4, sigma=2.5 * scale)
        u = sigma_domain * pm.Normal("u", shape=DOMAINS)
        b = pm.HalfNormal("sigma_slopes", 0.3 * scale) * pm.Normal("b", shape=DOMAINS)
        f = pm.HalfNormal("sigma_curve", 0.5 * scale) * pm.Normal("f", shape=SHAPES)
        mean = beta[0] + beta[1] * x + curve_columns(x, seen) @ f + u[domain]
        mean += b[domain] * held(x, seen, [0.02, 0.98])
        sds = {"spread_low": 0.3, "spread_high": 0.1, "spread_top": 0.4}
        kappa = pm.math.stack([pm.Normal(name, 0, sd) for name, sd in sds.items()])
        sd = sigma_unit * pm.math.exp((pieces - pieces[seen].mean(axis=0)) @ kappa)
        rows = np.flatnonzero(seen)
        pm.Normal("y", mean[rows], sd[rows], observed=y[rows])
        pm.Deterministic("moments", pm.math.stack([mean, sd]))
    return model


def predict(units, idata):
    """Draws of each domain's total: observed values, plus a draw for every other unit."""
    mean, sd = idata.posterior["moments"].values.reshape(-1, 2, len(units)).swapaxes(0, 1)
    y = np.where(units.sampled, units.y, np.random.default_rng(1).normal(mean, sd))
    return y @ np.eye(DOMAINS)[units.domain]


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
