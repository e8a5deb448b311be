"""Quick measures of how chains mix, by which a sampler decides how long to go on."""

import numpy as np


def autocorrelation_time(points: np.ndarray) -> float:
    """The longest of any series, for steps × runs × series."""
    centred = points - points.mean(axis=(0, 1))
    squares = np.mean(centred**2, axis=(0, 1)) + 1e-300
    time, going = np.ones(len(squares)), np.ones(len(squares), bool)
    for lag in range(1, len(points) * 2 // 3):
        products = np.einsum("irk,irk->k", centred[lag:], centred[:-lag])
        rho = products / (centred[lag:, :, 0].size * squares)
        if not (going := going & (rho > 0.05)).any():
            break
        time += 2 * rho * going
    return float(time.max())


def with_tails(values: np.ndarray) -> np.ndarray:
    """For steps × runs × series: their bulk, its spread, and whether they are in either tail."""
    lower, middle, upper = np.quantile(values, [0.025, 0.5, 0.975], axis=(0, 1))
    bulk = np.clip(values, lower, upper) - middle
    return np.dstack([bulk, abs(bulk), values < lower, values > upper])


def slowest(values: np.ndarray) -> np.ndarray:
    """Of chains × draws × elements, the element whose batches of draws differ most."""
    values = values.reshape(*values.shape[:2], -1)
    batches = [batch for chain in values for batch in np.array_split(chain, min(5, len(chain)))]
    between = np.var([batch.mean(axis=0) for batch in batches], axis=0)
    within = np.mean([batch[::5].var(axis=0) for batch in batches], axis=0)
    return values[..., np.argmax(between / (within + 1e-300))]
