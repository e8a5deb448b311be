"""Do 90% intervals hold 90% of the truths, over populations generated from the model?

Each population has 40 domains of 150 units with a log-normal response. Ten domains have no
sample, and the rest 3, 10 or 25 units.
"""

import numpy as np
import pandas as pd
from common import in_parallel, replicates, show

import bayes_sae as bs

INDICATORS = ["total", bs.poverty_rate(15), "gini"]


def run(seed):
    rng, domain = np.random.default_rng(seed), np.repeat(np.arange(40), 150)
    x = rng.standard_normal(len(domain))
    y = np.exp(3 + 0.4 * x + rng.normal(0, 0.25, 40)[domain] + rng.normal(0, 0.5, len(x)))
    units = pd.DataFrame({"unit": range(len(x)), "domain": domain, "x": x, "y": y})
    sample = units[units.unit % 150 < np.array([0, 3, 10, 25])[domain % 4]]
    fit = bs.NestedError("log(y) ~ x").fit(
        bs.Survey(sample, units, domain="domain", unit="unit"), draws=500, chains=2, seed=seed
    )
    table = fit.predict(INDICATORS, seed=seed).table(0.9)
    values = y.reshape(40, 150)
    gini = np.abs(values[:, :, None] - values[:, None]).mean(axis=(1, 2)) / 2 / values.mean(axis=1)
    true = np.concatenate([values.sum(axis=1), (values < 15).mean(axis=1), gini])
    covered = (table.lower <= true + 1e-12) & (true - 1e-12 <= table.upper)
    return covered.groupby(
        [table.indicator, np.where(table.n > 0, "sampled", "not sampled")]
    ).mean()


if __name__ == "__main__":
    results = pd.DataFrame(in_parallel(run, range(replicates(__doc__, 300))))
    show(f"Coverage over {len(results)} populations", results.agg(["mean", "sem"]).T)
