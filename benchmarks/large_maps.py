"""Time and memory of the spatial area-level model on large maps, beside the plain one.

Each fit runs in a fresh process, after a small one has loaded the libraries. The larger map is ten
copies of the US counties, in two rows of five, joined along their coasts and borders.
"""

import argparse
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
from common import read, show

import bayes_sae as bs


def counties(copies):
    table, pairs = read("us_counties.csv.gz"), read("us_counties_neighbours.csv.gz").to_numpy()
    tables, links = [], []
    for k in range(copies):
        tables.append(table.assign(FIPS=table.FIPS + 10**5 * k))
        links.append(pairs + 10**5 * k)
        for step, along, across, joined in ((1, "lat", "lon", k % 5), (5, "lon", "lat", k >= 5)):
            bands = table.sort_values(across).groupby(pd.cut(table[along], 30), observed=True).FIPS
            edges = np.column_stack([bands.first() + 10**5 * k, bands.last() + 10**5 * (k - step)])
            links += [edges] * bool(joined)
    table = pd.concat(tables, ignore_index=True)
    rng = np.random.default_rng(1)
    y = np.where(rng.random(len(table)) > 0.3, rng.normal(table.FP89, 6), np.nan)
    return table.assign(y=y, se=6.0), pd.DataFrame(np.vstack(links))


def measure(copies, spatial, draws):
    warnings.simplefilter("ignore")
    (table, pairs), model = counties(copies), bs.FayHerriot("y ~ log(PO90)")
    columns = {"domain": "FIPS", "se": "se", "seed": 1}
    model.fit(table.head(50), **columns, draws=50)
    start = time.perf_counter()
    fit = model.fit(table, **columns, neighbours=pairs if spatial else None, draws=draws)
    seconds, summary = time.perf_counter() - start, fit.summary()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    row = {
        "domains": len(table),
        "spatial": spatial,
        "draws": 4 * draws,
        "seconds": seconds,
        "GB": peak,
    }
    return row | {"least ESS": summary.ess.min(), "R-hat": summary.r_hat.max()}


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    rows = []
    for case in [
        (1, False, 1000),
        (1, True, 1000),
        (1, False, 250),
        (1, True, 250),
        (10, True, 250),
    ]:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            rows.append(pool.submit(measure, *case).result())
    show("Fits", pd.DataFrame(rows))
