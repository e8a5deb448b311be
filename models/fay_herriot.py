"""The area-level model of Fay and Herriot (1979).

mean = β0 + β1 x + u,    u ~ N(0, σu²),    direct estimate ~ N(mean, se²)
"""

import numpy as np
import pandas as pd
import pymc as pm

DOMAINS = 25


def generate(seed=1):
    """Generated direct estimates. The last two domains have none."""
    rng = np.random.default_rng(seed)
    x, se = rng.normal(size=DOMAINS), rng.uniform(0.5, 2, DOMAINS)
    true = 10 + 2 * x + rng.normal(size=DOMAINS)
    y = np.where(np.arange(DOMAINS) < DOMAINS - 2, rng.normal(true, se), np.nan)
    return pd.DataFrame({"domain": range(DOMAINS), "x": x, "y": y, "se": se, "true": true})


def build(areas):
    seen = areas.dropna()
    residual = seen.y - np.polyval(np.polyfit(seen.x, seen.y, 1), seen.x)
    scale = max(residual.std(ddof=0), seen.se.median())
    with pm.Model() as model:
        beta = pm.Flat("beta", shape=2)
        sigma_domain = pm.HalfStudentT("sigma_domain", nu=4, sigma=scale)
        effect = sigma_domain * pm.Normal("standard", shape=DOMAINS)
        mean = pm.Deterministic("mean", beta[0] + beta[1] * areas.x.to_numpy() + effect)
        pm.Normal("y", mean[seen.domain.to_numpy()], seen.se.to_numpy(), observed=seen.y.to_numpy())
    return model


def predict(areas, idata):
    """Draws of each domain's mean."""
    return idata.posterior["mean"].values.reshape(-1, len(areas))


if __name__ == "__main__":
    areas = generate()
    with build(areas):
        idata = pm.sample(nuts_sampler="nutpie", target_accept=0.9, random_seed=1)
    means = predict(areas, idata)
    print(areas.assign(estimate=means.mean(0), sd=means.std(0)).round(2))
