"""Find the distinct rows of a large table by hashing, so that no other need be encoded."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

_MANY, _PROBE, _CACHED = 20_000, 2000, 32_768  # rows


def _as_numbers(column: np.ndarray | pd.Series) -> np.ndarray:
    plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
    return np.asarray(column) if plain else pd.factorize(column)[0]


def _keys(columns: Sequence[np.ndarray]) -> np.ndarray:
    keys, factors = np.zeros(len(columns[0])), np.random.default_rng(0).uniform(1, 2, len(columns))
    with np.errstate(all="ignore"):
        for first in range(0, len(keys), _CACHED):
            for column, factor in zip(columns, factors, strict=True):
                keys[first : first + _CACHED] += column[first : first + _CACHED] * factor
    return keys


def _packed(columns: Sequence[np.ndarray]) -> np.ndarray | None:
    """Codes and indicators fit side by side in one integer, which needs no check for collisions."""
    if any(own.dtype.kind not in "bi" for own in columns):
        return None
    unions = [int(np.bitwise_or.reduce(own)) for own in columns]
    if min(unions) < 0 or sum(union.bit_length() for union in unions) > 63:
        return None
    keys = np.zeros(len(columns[0]), dtype=np.int64)
    for first in range(0, len(keys), _CACHED):
        run = keys[first : first + _CACHED]
        for column, union in zip(columns, unions, strict=True):
            run <<= union.bit_length()
            run |= column[first : first + _CACHED]
    return keys


def like_rows(columns: Sequence[np.ndarray | pd.Series]) -> tuple[np.ndarray, np.ndarray] | None:
    """One row of each kind, and every row's kind; or None if that would gain little."""
    if (size := len(columns[0])) < _MANY:
        return None
    probe = _keys([_as_numbers(own.take(np.arange(0, size, size // _PROBE))) for own in columns])
    if len(pd.unique(probe)) > len(probe) / 2:
        return None
    numbers = [*map(_as_numbers, columns)]
    exact = _packed(numbers)
    keys = _keys(numbers) if exact is None else exact
    kind, found = pd.factorize(keys, use_na_sentinel=False, size_hint=_PROBE)
    some = np.empty(len(found), dtype=np.int64)
    some[kind] = np.arange(size)
    for first in range(0, size if exact is None else 0, _CACHED):
        run = slice(first, first + _CACHED)
        if not all(np.array_equal(own[some].take(kind[run]), own[run]) for own in numbers):
            return None
    return some, kind
