"""Spend a sample on domains and size classes, where it lowers the domains' relative errors most.

A unit with error sd s, in a domain whose figure is T, adds s²(1/π − 1)/T² to that domain's squared
CV. The sum over domains is least when π is proportional to s/T (Bankier 1988), and units for which
that exceeds 1 are taken for certain. The model alone would favour the largest units only, but then
nothing would test it among the small ones.
"""

import numpy as np
import pandas as pd
from scipy.optimize import brentq, isotonic_regression

from bayes_sae.arrays.by_group import rows_by_group

TAKE_ALL = "take-all"
_MOST_CLASSES, _UNITS_PER_CLASS = 4, 3


def worth_of(
    sd: np.ndarray, size: np.ndarray, domain: np.ndarray, figure: np.ndarray
) -> np.ndarray:
    """s/T, smoothed so that within a domain it rises with size, by which the strata are cut."""
    _, kind, count = np.unique(size, return_inverse=True, return_counts=True)
    smooth = np.sqrt(isotonic_regression(np.bincount(kind, sd**2) / count, weights=count).x)[kind]
    smooth = np.maximum(smooth, 1e-3 * smooth.mean() + 1e-300)
    own = (np.bincount(domain, sd) + 1e-3 * np.bincount(domain, smooth)) / np.bincount(
        domain, smooth
    ).clip(1e-300)
    figure = np.abs(figure)
    return smooth * (own / np.where(figure > 0, figure, np.inf).clip(max=figure.max() or 1))[domain]


def _chances(worth: np.ndarray, n: float) -> np.ndarray:
    if n >= len(worth):
        return np.ones(len(worth))
    logs = np.log(worth)
    ends = -logs.max() + np.log(n / len(worth)) - 1, -logs.min()
    return np.exp(
        np.minimum(logs + brentq(lambda k: np.exp((logs + k).clip(max=0)).sum() - n, *ends), 0)
    )


def _rounded(wanted: np.ndarray, most: np.ndarray, n: int) -> np.ndarray:
    """Whole numbers that add up to n, with at least one everywhere if n allows."""
    least = 1 * (n >= len(wanted))
    taken = np.floor(wanted + 1e-9).clip(least, most).astype(int)
    while (step := np.sign(n - taken.sum())) != 0:
        possible = taken < most if step > 0 else taken > least
        # What one unit more gains, or one fewer loses, in a variance of wanted² / taken.
        merit = wanted**2 / np.maximum(taken * (taken + step), 1e-9)
        taken[np.argmax(np.where(possible, step * merit, -np.inf))] += step
    return taken


def strata(worth: np.ndarray, size: np.ndarray, domain: np.ndarray, n: int) -> pd.DataFrame:
    """For each included unit: its ``size_class``, its ``stratum`` and that stratum's ``n``."""
    chance, classes = _chances(worth, n), np.zeros(len(size), dtype=int)
    for rows in rows_by_group(domain, domain.max() + 1):
        if len(rows := rows[chance[rows] < 1]):
            # Classes of about equal samples, which keep units of one size together.
            kind = np.unique(size[rows], return_inverse=True)[1]
            own = np.bincount(kind, chance[rows])
            count = np.clip(own.sum() // _UNITS_PER_CLASS, 1, _MOST_CLASSES)
            cuts = ((own.cumsum() - own / 2) / own.sum() * count).astype(int)
            classes[rows] = 1 + np.unique(cuts, return_inverse=True)[1][kind]
    order = np.where(classes == 0, _MOST_CLASSES + 1, classes)
    stratum = np.unique(domain * (_MOST_CLASSES + 2) + order, return_inverse=True)[1]
    taken, whole = np.bincount(stratum), np.bincount(stratum, classes) == 0
    left = min(n, len(size)) - taken[whole].sum()
    taken[~whole] = _rounded(np.bincount(stratum, chance)[~whole], taken[~whole], left)
    names = np.where(classes == 0, TAKE_ALL, classes.astype(str))
    return pd.DataFrame({"size_class": names, "stratum": stratum, "stratum_n": taken[stratum]})
