"""Where each domain stands: against a threshold, and among the others."""

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from bayes_sae.errors import finite_number, probability
from bayes_sae.results.base import BaseEstimates
from bayes_sae.runtime.streams import Stream, stream

_DRAWS = 4000


def _draws(estimates: BaseEstimates, name: str) -> np.ndarray:
    """Without a posterior: values whose quantiles are the ends of the result's own intervals."""
    if estimates.draws is not None:
        return estimates.flat_draws(name)
    rng, count = stream(0, Stream.RANKS), len(estimates.sizes)
    normal = rng.standard_normal((_DRAWS, count))
    if (covariance := estimates.covariance.get(name)) is not None:
        normal = normal @ correlation_power(np.nan_to_num(covariance), 0.5)
    return estimates.quantiles(name, normal)


def correlation_power(covariance: np.ndarray, power: float) -> np.ndarray:
    """The symmetric one, which keeps each variable nearest to itself."""
    sd = np.sqrt(covariance.diagonal().clip(1e-300))
    correlation = covariance / np.outer(sd, sd)
    np.fill_diagonal(correlation, 1)
    values, vectors = np.linalg.eigh(correlation)
    return vectors * values.clip(1e-6) ** power @ vectors.T


def exceedance(estimates: BaseEstimates, threshold: float, name: str) -> pd.DataFrame:
    draws = _draws(estimates, name)
    above = (draws > finite_number("threshold", threshold)).mean(axis=0)
    above[np.isnan(draws).any(axis=0)] = np.nan
    return estimates.sizes[["domain"]].assign(indicator=name, probability=above)


def ranks(estimates: BaseEstimates, name: str, level: float) -> pd.DataFrame:
    draws, tail = _draws(estimates, name), (1 - probability("level", level)) / 2
    point, table = (
        estimates.select(name).rows()["estimate"].to_numpy(),
        np.full((3, draws.shape[1]), np.nan),
    )
    known, periods = ~np.isnan(draws).any(axis=0), estimates.grid.period
    for rows in (known & (periods == period) for period in np.unique(periods[known])):
        # Tied domains could hold any of their places.
        lower, upper = (
            np.quantile(
                rankdata(draws[:, rows], ties, axis=1), share, axis=0, method="inverted_cdf"
            )
            for ties, share in (("min", tail), ("max", 1 - tail))
        )
        table[:, rows] = rankdata(point[rows], "min"), lower, upper
    columns = dict(
        zip(("rank", "lower", "upper"), table.astype(int) if known.all() else table, strict=True)
    )
    return estimates.sizes[["domain"]].assign(indicator=name, **columns)
