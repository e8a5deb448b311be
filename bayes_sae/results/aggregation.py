"""Join domains into larger areas."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_sae.data.tables import columns, labels
from bayes_sae.data.tables.crossed_domains import name_of, parts_of
from bayes_sae.data.tables.periods import Key
from bayes_sae.errors import InputError, choose, counted, few, warn
from bayes_sae.results.base import (
    ARRAYS,
    MAX_COVARIANCE,
    OF_THE_SURVEY,
    BaseEstimates,
    draws_dataset,
)
from bayes_sae.results.intervals import ratio_bias_warnings

SameType = TypeVar("SameType", bound=BaseEstimates)
# From each domain to its group.
Grouping: TypeAlias = Mapping[Hashable, Hashable] | pd.Series | str | Sequence[str] | None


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


def names_columns(groups: object) -> bool:
    listed = isinstance(groups, list | tuple) and all(isinstance(own, str) for own in groups)
    return isinstance(groups, str) or listed


def _by_columns(estimates: BaseEstimates, names: tuple[str, ...]) -> dict[Hashable, Hashable]:
    """Each domain's group: from its own label if that is crossed, or else from the population."""
    areas = estimates.grid.areas
    crossed = areas[0].names if labels.are_crossed(areas) else ()
    if set(names) <= set(crossed):
        table = pd.DataFrame([area.parts for area in areas], columns=crossed)
        return dict(zip(areas, Key(name_of(names), parts=names).of(table, "table"), strict=True))
    if estimates.source is None:
        if crossed:
            choose("groups", next(name for name in names if name not in crossed), crossed)
        raise InputError(
            "This result does not have its population, so give the groups as a dict or a Series."
        )
    survey, own = estimates.source
    keys = Key(name_of(own), parts=parts_of(own)), Key(name_of(names), parts=names)
    needed, where, frames = [*keys[0].needs, *names], "sample", [survey.sample]
    if survey.population is not None and (
        set(needed) <= set(survey.population.columns) or not set(needed) <= set(survey.sample)
    ):
        where, frames = "population", survey.population.corrected(None).frames(needed)
    tables = []
    for frame in frames:
        columns.require_columns(frame.columns, needed, where)
        frame = frame[[*dict.fromkeys(needed)]].drop_duplicates()
        tables.append(
            pd.DataFrame({k: key.of(frame, where) for k, key in enumerate(keys)}, dtype=object)
        )
    pairs = pd.concat(tables).drop_duplicates()
    if len(split := pairs[0][pairs[0].duplicated()].unique()):
        raise InputError(
            f"{few(names)} splits {counted(len(split), 'domain')} ({few(split)}), so they cannot "
            "be joined by it. Predict or estimate with by= instead."
        )
    return dict(zip(pairs[0], pairs[1], strict=True))


def group_codes(estimates: BaseEstimates, groups: Grouping) -> tuple[np.ndarray, pd.Index]:
    """Over time, each group has a code for each period."""
    grid = estimates.grid
    codes, names = np.zeros(len(grid.areas), dtype=int), pd.Index(["all"])
    if names_columns(groups):
        groups = _by_columns(estimates, parts_of(groups, "groups"))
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
    if kind == "ratio":
        raise InputError(f"Benchmark the two totals of {name!r}, and it follows them.")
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
            "fay_herriot size=. Shares must be of the whole population."
        )
    return size / np.maximum(np.bincount(codes, size), 1e-300)[codes]


def aggregate(estimates: SameType, groups: Grouping) -> SameType:
    codes, names = group_codes(estimates, groups)
    source = (estimates.source[0], groups) if estimates.source and names_columns(groups) else None

    def joining(weights: np.ndarray) -> sparse.csr_array:
        # Sparse, so that a missing domain spoils its own group only.
        used = np.flatnonzero(weights)
        return sparse.csr_array((weights[used], (codes[used], used)), (len(names), len(codes)))

    if estimates.reestimate is not None and (
        "other" in estimates.kinds.values() or estimates.sizes["N"].isna().any()
    ):
        again = estimates.reestimate(codes, names).select(*estimates.kinds)
        return cast(SameType, replace(again, source=source))
    ratios = {k: v for k, v in estimates.ratios.items() if estimates.kinds.get(k) == "ratio"}
    joins = {
        name: joining(joining_weights(estimates, name, codes))
        for name in estimates.kinds
        if name not in ratios
    }
    add = joining(np.ones(len(codes)))
    joins |= {total: add for totals in ratios.values() for total in totals}
    counts = estimates.sizes.drop(columns="domain")
    sizes = pd.DataFrame(add @ counts.to_numpy(dtype=float), columns=counts.columns)
    sizes.insert(0, "domain", names)
    joined = replace(
        estimates,
        sizes=sizes,
        observed={name: joins[name] @ part for name, part in estimates.observed.items()},
        source=source,
        contributions=estimates.contributions
        and partial(_regrouped, estimates.contributions, codes),
        least={name: joins[name] @ floor for name, floor in estimates.least.items()},
        details={k: v for k, v in estimates.details.items() if k in OF_THE_SURVEY},
        reestimate=None,
        unrepresented=None,
        requested=None,
        serial={},
    )
    if estimates.draws is not None:
        arrays = {name: (join @ estimates.flat_draws(name).T).T for name, join in joins.items()}
        arrays |= estimates.ratios_of(arrays)
        for name in estimates.split_totals.values():
            arrays[name] = np.array([add @ part for part in estimates.flat_draws(name).T]).T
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


def _regrouped(contributions: Any, codes: np.ndarray, count: int) -> dict[str, Any]:
    return {
        name: (codes[cell], values, np.bincount(codes, sums))
        for name, (cell, values, sums) in contributions(count).items()
    }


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
            size = estimates.most(name)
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
