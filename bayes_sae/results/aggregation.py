"""Join domains into larger areas."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_sae.data import labels
from bayes_sae.errors import InputError, counted, few, warn
from bayes_sae.results.estimates import MAX_COVARIANCE, Estimates, draws_dataset


def by_label(given: Any, wanted: pd.Index, name: str, noun: str) -> pd.Series:
    """A user's mapping, in the order of the wanted labels."""
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(f"{name} must be a dict or a Series with an entry for each {noun}.")
    pairs = pd.DataFrame(list(given.items()), columns=["key", "value"], dtype=object)
    if any(isinstance(value, list | tuple | set) for value in pairs["value"]):
        raise InputError(f"{name} maps each {noun} to one value, not to a list.")
    pairs = pairs.dropna().drop_duplicates()
    if (twice := pairs["key"].map(labels.key).duplicated()).any():
        raise InputError(f"{name} gives several values for {few(pairs['key'][twice])}.")
    position = labels.lookup(wanted, pd.Index(list(pairs["key"]), tupleize_cols=False))
    if (position < 0).any():
        absent = wanted[position < 0]
        raise InputError(f"{name} has no entry for {counted(len(absent), noun)}: {few(absent)}.")
    return pairs["value"].iloc[position]


def group_codes(estimates: Estimates, groups: Any) -> tuple[np.ndarray, pd.Index]:
    if groups is None:
        return np.zeros(len(estimates.sizes), dtype=int), pd.Index(["all"])
    return labels.encode(by_label(groups, pd.Index(estimates.sizes["domain"]), "groups", "domain"))


def joining_weights(estimates: Estimates, name: str, codes: np.ndarray) -> np.ndarray:
    """What each domain counts for in its group."""
    kind = estimates.kinds[name]
    if kind == "other":
        raise InputError(
            f"{name!r} of joined domains does not follow from the domains' own values. Predict "
            "it for the larger areas with by=, a column of the population."
        )
    if kind == "total":
        return np.ones(len(codes))
    size = estimates.sizes["exposure" if kind == "rate" else "persons"].to_numpy(dtype=float)
    if np.isnan(size).any():
        raise InputError(
            f"Joining {name!r} needs the domains' sizes: declare a population, or give "
            "fay_herriot size=."
        )
    return size / np.maximum(np.bincount(codes, size), 1e-300)[codes]


def aggregate(estimates: Estimates, groups: Any) -> Estimates:
    codes, names = group_codes(estimates, groups)

    def joining(weights: np.ndarray) -> Any:
        # Sparse, so that a missing domain spoils its own group only.
        used = np.flatnonzero(weights)
        return sparse.csr_array((weights[used], (codes[used], used)), (len(names), len(codes)))

    joins = {name: joining(joining_weights(estimates, name, codes)) for name in estimates.kinds}
    add = joining(np.ones(len(codes)))
    counts = estimates.sizes.drop(columns="domain")
    sizes = pd.DataFrame(add @ counts.to_numpy(dtype=float), columns=counts.columns)
    sizes.insert(0, "domain", names)
    kept = {k: v for k, v in estimates.details.items() if k in ("fit_seed", "survey")}
    joined = replace(estimates, sizes=sizes, details=kept)
    if estimates.draws is not None:
        arrays = {name: (join @ estimates.flat_draws(name).T).T for name, join in joins.items()}
        if "total_parts" in estimates.draws:
            parts = estimates.flat_draws("total_parts").T
            arrays["total_parts"] = np.array([add @ part for part in parts]).T
        return replace(joined, draws=draws_dataset(arrays, estimates.draws.sizes["chain"], names))

    point = {name: join @ estimates.point[name] for name, join in joins.items()}
    covariance = {name: joins[name] @ c @ joins[name].T for name, c in estimates.covariance.items()}
    se = {name: np.full(len(names), np.nan) for name in joins}
    se |= {name: np.sqrt(np.maximum(np.diag(c), 0)) for name, c in covariance.items()}
    doubts = []
    if any(np.isnan(values).any() for values in point.values()):
        doubts.append(
            warn(
                "A group that holds a domain with no estimate has none itself. For a direct "
                "estimate of larger areas, declare a Survey whose domain is that column."
            )
        )
    elif len(codes) > MAX_COVARIANCE and not covariance:
        doubts.append(warn(f"Above {MAX_COVARIANCE:,} domains, joined estimates have no error."))
    excluded = None if estimates.excluded_total is None else add @ estimates.excluded_total
    warnings = (*estimates.warnings, *doubts)
    return replace(
        joined,
        point=point,
        se=se,
        covariance=covariance,
        excluded_total=excluded,
        warnings=warnings,
    )
