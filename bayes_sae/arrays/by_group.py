"""Sums, ratios and rows by group, on plain arrays."""

import numpy as np


def divide(numerator: np.ndarray | float, denominator: np.ndarray) -> np.ndarray:
    return numerator / np.where(denominator == 0, np.nan, denominator)


def domain_sums(codes: np.ndarray, values: np.ndarray, domains: int) -> np.ndarray:
    """Add up the rows of a vector or matrix by domain."""
    if values.ndim == 1:
        return np.bincount(codes, values, domains)
    sums = [np.bincount(codes, column, domains) for column in values.T]
    return np.array(sums).reshape(values.shape[1], domains).T


def rows_by_group(codes: np.ndarray, groups: int) -> list[np.ndarray]:
    """The rows of each group, in their own order."""
    # NumPy sorts 16-bit integers by radix, several times faster.
    order = np.argsort(codes.astype(np.uint16) if groups < 2**16 else codes, kind="stable")
    return np.split(order, np.cumsum(np.bincount(codes, minlength=groups))[:-1])
