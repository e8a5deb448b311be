"""Domains that are crossed from several columns, as one column of labels."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_sae.data.tables import columns
from bayes_sae.data.tables.labels import Crossed
from bayes_sae.errors import InputError

By: TypeAlias = str | Sequence[str]  # a column, or several that are crossed


def columns_of(by: By | None) -> list[str]:
    return [] if by is None else [*parts_of(by, "by")]


def parts_of(domain: Any, argument: str = "domain") -> tuple[str, ...]:
    """The columns that name the domains."""
    parts = tuple(domain) if isinstance(domain, list | tuple) else (domain,)
    if len(parts) != 1 and not (
        parts and all(isinstance(k, str) and parts.count(k) == 1 for k in parts)
    ):
        raise InputError(f"{argument} names one column, or lists distinct ones; got {domain!r}.")
    return parts


def name_of(domain: Any) -> str:
    parts = parts_of(domain)
    return parts[0] if len(parts) == 1 else ":".join(parts)


def with_crossed(table: pd.DataFrame, parts: Sequence[str], where: str) -> pd.DataFrame:
    """The table with the column ``name_of(parts)``, which is missing where any part is."""
    if len(parts) < 2:
        return table
    columns.require_columns(table.columns, parts, where)
    known = ~np.any([columns.is_missing(table[name]) for name in parts], axis=0)
    cell = np.zeros(int(known.sum()), dtype=np.int64)
    for name in parts:
        codes, found = pd.factorize(table[name][known])
        cell = pd.factorize(cell * len(found) + codes)[0]
    first = table[list(parts)][known].iloc[np.unique(cell, return_index=True)[1]]
    crossed = [Crossed(tuple(parts), row) for row in first.itertuples(index=False, name=None)]
    same, distinct = pd.factorize(pd.Index(crossed, dtype=object))
    whole = np.full(len(table), -1)
    whole[known] = same[cell]
    return table.assign(**{name_of(parts): pd.Categorical.from_codes(whole, distinct)})
