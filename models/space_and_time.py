"""Direct estimates over space and time: BYM2 (Riebler et al. 2016) and an AR(1) in each domain.

mean = β0 + β1 x + σu (√share field + √(1 − share) own) + AR(1) + a common random walk
"""

import numpy as np
import pandas as pd
import pymc as pm

DOMAINS, YEARS = 12, np.array([2019, 2020, 2022, 2023])
NEIGHBOURS = pd.DataFrame({"a": range(DOMAINS - 1), "b": range(1, DOMAINS)})  # along a coast


def generate(seed=1):
    """Generated direct estimates. The last year has none."""
    rng = np.random.default_rng(seed)
    domain, year = np.repeat(range(DOMAINS), len(YEARS)), np.tile(YEARS, DOMAINS)
    x, se = rng.normal(size=len(year)), rng.uniform(0.8, 1.5, len(year))
    walks = rng.normal(0, 0.7, (DOMAINS, len(YEARS))).cumsum(axis=1).ravel()
    true = 10 + 2 * x + 2 * np.sin(domain / 2) + walks
    y = np.where(year < YEARS[-1], rng.normal(true, se), np.nan)
    return pd.DataFrame({"domain": domain, "year": year, "x": x, "y": y, "se": se, "true": true})


def field_root():
    """Turns standard normals into an intrinsic autoregression of typical variance one."""
    steps = np.eye(DOMAINS)[NEIGHBOURS.a] - np.eye(DOMAINS)[NEIGHBOURS.b]
    root = np.linalg.pinv(steps)
    return root / np.exp(np.log((root**2).sum(axis=1)).mean() / 2)


def build(areas):
    seen, gaps = areas.dropna(), np.diff(YEARS)
    residual = seen.y - np.polyval(np.polyfit(seen.x, seen.y, 1), seen.x)
    scale = max(residual.std(ddof=0), seen.se.median())
    with pm.Model() as model:
        beta = pm.Flat("beta", shape=2)
        sigma_domain = pm.HalfStudentT("sigma_domain", nu=4, sigma=scale)
        share = pm.Beta("spatial_share", 1, 1)
        field = field_root() @ pm.Normal("field", shape=DOMAINS - 1)
        own = pm.Normal("own", shape=DOMAINS)
        lasting = sigma_domain * (share**0.5 * field + (1 - share) ** 0.5 * own)

        sigma_time = pm.HalfStudentT("sigma_time", nu=4, sigma=scale)
        rho = pm.Beta("rho_time", 1, 1)
        fresh = pm.Normal("fresh", shape=(len(YEARS), DOMAINS))
        chain = [fresh[0]]
        for k, gap in enumerate(gaps):
            chain.append(rho**gap * chain[-1] + (1 - rho ** (2 * gap)) ** 0.5 * fresh[k + 1])

        sigma_period = pm.HalfStudentT("sigma_period", nu=4, sigma=scale / 2)
        steps = np.tri(len(YEARS), len(gaps), -1) * np.sqrt(gaps)
        walk = (steps - steps[:-1].mean(axis=0)) @ pm.Normal("steps", shape=len(gaps))

        effects = lasting[:, None] + sigma_time * pm.math.stack(chain).T + sigma_period * walk
        mean = pm.Deterministic("mean", beta[0] + beta[1] * areas.x.to_numpy() + effects.ravel())
        pm.Normal("y", mean[seen.index.to_numpy()], seen.se.to_numpy(), observed=seen.y.to_numpy())
    return model


def predict(areas, idata):
    """Draws of each domain's mean in each year."""
    return idata.posterior["mean"].values.reshape(-1, len(areas))


if __name__ == "__main__":
    areas = generate()
    with build(areas):
        idata = pm.sample(nuts_sampler="nutpie", target_accept=0.9, random_seed=1)
    means = predict(areas, idata)
    print(areas.assign(estimate=means.mean(0), sd=means.std(0)).round(2))
