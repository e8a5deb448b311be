"""Join domains into larger areas."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_sae.data.tables import labels
from bayes_sae.errors import InputError, choose, counted, few, warn
from bayes_sae.results.base import ARRAYS, MAX_COVARIANCE, BaseEstimates, draws_dataset
from bayes_sae.results.intervals import ratio_bias_warnings

SameType = TypeVar("SameType", bound=BaseEstimates)
# From each domain to its group.
Grouping: TypeAlias = Mapping[Hashable, Hashable] | pd.Series | str | None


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


def group_codes(estimates: BaseEstimates, groups: Grouping) -> tuple[np.ndarray, pd.Index]:
    """Over time, each group has a code for each period."""
    grid = estimates.grid
    codes, names = np.zeros(len(grid.areas), dtype=int), pd.Index(["all"])
    if isinstance(groups, str) and labels.are_crossed(grid.areas):
        choose("groups", groups, crossed := grid.areas[0].names)
        groups = {area: area.parts[crossed.index(groups)] for area in grid.areas}
    if groups is not None:
        codes, names = labels.encode(by_label(groups, grid.areas, "groups", "domain"))
    if grid.periods is None:
        return codes, names
    own = zip(names[codes[grid.area]], estimates.sizes["domain"], strict=True)
    return labels.encode(pd.Series([replace(label, domain=group) for group, label in own]))


def joining_weights(estimates: BaseEstimates, name: str, codes: np.ndarray) -> np.ndarray:
    """What each domain counts for in its group."""
    kind = estimates.kinds[name]
    if kind == "change":
        raise InputError("Join or benchmark the domains first, and then take the change.")
    if kind == "other":
        raise InputError(
            f"{name!r} of joined domains does not follow from the domains' own values. Predict "
            "or estimate it for the larger areas with by=, a column of the population."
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


def aggregate(estimates: SameType, groups: Grouping) -> SameType:
    codes, names = group_codes(estimates, groups)

    def joining(weights: np.ndarray) -> sparse.csr_array:
        # Sparse, so that a missing domain spoils its own group only.
        used = np.flatnonzero(weights)
        return sparse.csr_array((weights[used], (codes[used], used)), (len(names), len(codes)))

    if estimates.reestimate is not None and (
        "other" in estimates.kinds.values() or estimates.sizes["N"].isna().any()
    ):
        return cast(SameType, estimates.reestimate(codes, names).select(*estimates.kinds))
    joins = {name: joining(joining_weights(estimates, name, codes)) for name in estimates.kinds}
    add = joining(np.ones(len(codes)))
    counts = estimates.sizes.drop(columns="domain")
    sizes = pd.DataFrame(add @ counts.to_numpy(dtype=float), columns=counts.columns)
    sizes.insert(0, "domain", names)
    joined = replace(
        estimates,
        sizes=sizes,
        observed={name: joins[name] @ part for name, part in estimates.observed.items()},
        least={name: joins[name] @ floor for name, floor in estimates.least.items()},
        details={k: v for k, v in estimates.details.items() if k in ("fit_seed", "survey")},
        reestimate=None,
        unrepresented=None,
        requested=None,
        serial={},
    )
    if estimates.draws is not None:
        arrays = {name: (join @ estimates.flat_draws(name).T).T for name, join in joins.items()}
        if "total_parts" in estimates.draws:
            parts = estimates.flat_draws("total_parts").T
            arrays["total_parts"] = np.array([add @ part for part in parts]).T
        return replace(joined, draws=draws_dataset(arrays, estimates.draws.sizes["chain"], names))

    covariance = {name: joins[name] @ c @ joins[name].T for name, c in estimates.covariance.items()}
    se = {name: np.full(len(names), np.nan) for name in joins}
    for name, own in covariance.items():
        # A domain with no se of its own may add a known variance, but cannot give its group one.
        shown = (add @ np.isnan(estimates.se[name]) == 0) | (add @ (estimates.se[name] > 0) > 0)
        se[name] = np.where(shown, np.sqrt(np.maximum(np.diag(own), 0)), np.nan)
    joined = replace(
        joined,
        point={name: join @ estimates.point[name] for name, join in joins.items()},
        se=se,
        covariance=covariance,
        ratio_bias={name: joins[name] @ b for name, b in estimates.ratio_bias.items()},
        excluded_total=None if estimates.excluded_total is None else add @ estimates.excluded_total,
        **_for_intervals(estimates, joins),
    )
    if estimates.reestimate is not None and (rows := add @ estimates.unrepresented > 0).any():
        joined = _with_rows(joined, estimates.reestimate(codes, names), rows)
    with estimates.once.applied():
        warnings = _gaps(estimates, joined)
        warnings += ratio_bias_warnings(
            joined.method, joined.response, joined.ratio_bias, joined.se
        )
    return replace(joined, warnings=(*joined.warnings, *warnings))


def _for_intervals(estimates: BaseEstimates, joins: Mapping[str, Any]) -> dict[str, Any]:
    """Join what design-based intervals rest on, by Satterthwaite's (1946) rule."""
    df, correction, effective_n = {}, {}, {}
    with np.errstate(divide="ignore", invalid="ignore"):
        for name, own in estimates.df.items():
            squares, variance = joins[name].power(2), estimates.se[name] ** 2
            if name in estimates.covariance:
                variance = estimates.covariance[name].diagonal()
            unbiased = variance * np.nan_to_num(estimates.correction.get(name, 1.0), nan=1.0)
            whole = squares @ unbiased
            correction[name] = whole / (squares @ variance)
            own = np.where(np.isnan(own), np.inf, own)
            pooled = whole**2 / (squares.power(2) @ (unbiased**2 / own))
            df[name] = np.fmin(pooled, estimates.design_df or np.inf)
        for name, units in estimates.effective_n.items():
            size = estimates.sizes["N"].to_numpy(dtype=float) ** (estimates.kinds[name] == "total")
            spread = joins[name].power(2) @ np.nan_to_num(size**2 / units)
            effective_n[name] = (joins[name] @ size) ** 2 / spread
    return {"df": df, "correction": correction, "effective_n": effective_n}


def _with_rows(joined: SameType, pooled: BaseEstimates, rows: np.ndarray) -> SameType:
    """Take some groups from the estimates that were made from the groups' whole samples."""
    fields: dict[str, Any] = {
        key: {
            n: np.where(rows, getattr(pooled, key)[n], a) for n, a in getattr(joined, key).items()
        }
        for key in ARRAYS
        if key not in ("covariance", "serial")
    }
    # Two estimators of one group go together closely enough to share their correlations.
    covariance = {}
    for name in joined.kinds.keys() & pooled.covariance.keys():
        factor = fields["se"][name] / np.where(pooled.se[name] > 0, pooled.se[name], np.inf)
        covariance[name] = np.nan_to_num(pooled.covariance[name] * np.outer(factor, factor))
        np.fill_diagonal(covariance[name], fields["se"][name] ** 2)
    note = (
        "A group that holds a domain with no sample, or only take-all units, is estimated from "
        "its own whole sample."
    )
    warnings = tuple(dict.fromkeys([*joined.warnings, *pooled.warnings]))
    return replace(
        joined, **fields, covariance=covariance, notes=(*joined.notes, note), warnings=warnings
    )


def _gaps(estimates: BaseEstimates, joined: BaseEstimates) -> list[str]:
    advice = "For larger areas, use direct(by=)."
    if any(np.isnan(values).any() for values in joined.point.values()):
        return [warn(f"A group that holds a domain with no estimate has none itself. {advice}")]
    if len(estimates.sizes) > MAX_COVARIANCE and not estimates.covariance:
        return [warn(f"Above {MAX_COVARIANCE:,} domains, joined estimates have no error.")]
    if estimates.df and any(np.isnan(se).any() for se in joined.se.values()):
        return [warn(f"A group that holds a domain with no standard error has none. {advice}")]
    return []
