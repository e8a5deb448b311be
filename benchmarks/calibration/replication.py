"""Replicate weights for a generated sample, as an office would make them."""

import numpy as np
import pandas as pd
from scipy.linalg import hadamard

GROUPS = 40  # of clusters, that a jackknife drops in turn


def _factors(kind, stratum, rng):
    """Clusters × replicates, for clusters in order of stratum."""
    count, rank = len(stratum), pd.Series(stratum).groupby(stratum).cumcount().to_numpy()
    size = np.bincount(stratum)[stratum]
    if kind == "jk1":
        return (np.arange(count)[:, None] % GROUPS != np.arange(GROUPS)) * GROUPS / (GROUPS - 1)
    if kind == "jkn":
        groups = np.minimum(size, max(6, GROUPS // (stratum.max() + 1)))
        _, first, own = np.unique(GROUPS * stratum + rank % groups, True, True)
        raised = np.where(stratum[:, None] == stratum[first], (groups / (groups - 1))[:, None], 1)
        return raised * (own[:, None] != np.arange(len(first)))
    if kind == "jk2":
        # Successive clusters are pairs, and every so many pairs share a replicate.
        pair, sign = np.arange(count) // 2, 1 - 2 * (np.arange(count) % 2)
        return 1 + sign[:, None] * (pair[:, None] % GROUPS == np.arange(min(GROUPS, count // 2)))
    if kind == "bootstrap":
        draws = [rng.multinomial(n - 1, np.full(n, 1 / n), 100).T for n in np.bincount(stratum)]
        return np.vstack(draws) * (size / (size - 1))[:, None]
    signs = hadamard(64)[1:]
    if kind == "sdr":
        return 1 + 2**-1.5 * (signs[np.arange(count) % 63] - signs[(np.arange(count) + 1) % 63])
    moved = signs[np.arange(count) // 2 % 63] * (1 - 2 * (np.arange(count) % 2))[:, None]
    return 1 + moved * (1 if kind == "brr" else 0.5)


def with_replicates(rows, declared, kind, seed):
    """The sample with its replicate weights, and a declaration that names no strata."""
    rng = np.random.default_rng(seed)
    cluster = pd.factorize(rows[declared.get("cluster", "id")])[0]
    stratum = np.zeros(cluster.max() + 1, dtype=int)
    stratum[cluster] = pd.factorize(rows[declared["strata"]])[0] if "strata" in declared else 0
    order = np.lexsort([rng.random(len(stratum)), stratum])
    factors = _factors(kind, stratum[order], rng)[np.argsort(order)][cluster]
    weights = pd.DataFrame(factors * rows[["w"]].to_numpy(), rows.index).add_prefix("w")
    declared = {k: v for k, v in declared.items() if k not in ("strata", "cluster")}
    declared |= {"replicate_weights": list(weights), "replicate_type": kind}
    return pd.concat([rows, weights], axis=1), declared
