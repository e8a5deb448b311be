"""Hide the figures that would disclose a unit, and keep nothing from which they follow."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.arrays.by_group import rows_by_group
from bayes_sae.data.sample.reclassification import HOLDING
from bayes_sae.data.tables.crossed_domains import parts_of
from bayes_sae.errors import InputError, counted, few, probability, whole_number
from bayes_sae.results.aggregation import (
    Grouping,
    SameType,
    aggregate,
    group_codes,
    joining_weights,
    names_columns,
)
from bayes_sae.results.base import ARRAYS, BENCHMARKED, OF_THE_SURVEY, BaseEstimates, draws_dataset
from bayes_sae.results.comparison import is_design_based
from bayes_sae.results.fit_summary import Diagnosis
from bayes_sae.results.publishing.margins import groupings, joined
from bayes_sae.results.publishing.suppression import secondary

_KEPT = ("point", "se", "df", "correction", "effective_n")


def _units(estimates: BaseEstimates) -> np.ndarray:
    """Those behind each figure. A design-based estimate may be of its sampled units alone."""
    sizes = estimates.sizes
    own = sizes["n"] if is_design_based(estimates) else sizes["N"].fillna(sizes["n"])
    return own.to_numpy(dtype=float)


def disclosure_warnings(estimates: BaseEstimates) -> list[str]:
    # In a Joint, n leaves out the units that gave only some responses.
    seen = np.any([estimates.sizes["n"] > 0, *map(np.nan_to_num, estimates.observed.values())], 0)
    exposed = (_units(estimates) <= 2) & seen
    if estimates.suppressed is not None or not exposed.any():
        return []
    names = estimates.sizes["domain"][exposed]
    return [
        f"The figures of {counted(len(names), 'domain')} ({few(names)}) are those of one or two "
        "observed units, which they disclose. Before you publish them, use protect()."
    ]


def _magnitudes(estimates: BaseEstimates, name: str) -> np.ndarray:
    """The size of each cell's total. A median, since a few draws can inflate a mean."""
    sizes, kind = estimates.sizes, estimates.kinds[name]
    size = sizes["exposure"] if kind == "rate" else sizes["N"].fillna(sizes["n"])
    values = estimates.select(name).rows(point="median")["estimate"].abs()
    return (values * (1 if kind == "total" else size)).fillna(0).to_numpy()


def _dominated(estimates: BaseEstimates, levels: list[np.ndarray], rule: Any) -> np.ndarray:
    """``levels`` hold each cell's code: in the table itself, and in each margin."""
    if not (isinstance(rule, tuple | list) and len(rule) == 2):
        raise InputError(f"dominance is a number of units and a share, or None; not {rule!r}.")
    count, most = whole_number("dominance[0]", rule[0]), probability("dominance[1]", rule[1])
    if estimates.contributions is None:
        raise InputError(
            "The rule of dominance needs the units' values, which a saved result, a change or an "
            "area-level result lacks. Protect a result before you save it, or give dominance=None."
        )
    found = [np.zeros(codes.max() + 1, dtype=bool) for codes in levels]
    for name, (cell, values, sums) in estimates.contributions(count).items():
        whole = sums
        if name in estimates.kinds and not is_design_based(estimates):
            whole = np.maximum(_magnitudes(estimates, name), sums)
        cell, values = (own[np.argsort(-values)] for own in (cell, values))
        for dominated, codes in zip(found, levels, strict=True):
            group = codes[cell]
            first = pd.Series(group).groupby(group).cumcount().to_numpy() < count
            largest = np.bincount(group, values * first, len(dominated))
            dominated |= largest > most * np.bincount(codes, whole)
    return np.concatenate(found)


def _at_what_was_observed(estimates: BaseEstimates, levels: list[np.ndarray]) -> np.ndarray:
    """The figures of which some draw adds nothing to the sampled units' values."""
    found = [np.zeros(codes.max() + 1, dtype=bool) for codes in levels]
    for name in estimates.kinds.keys() & estimates.observed.keys() - estimates.lines.keys():
        if estimates.draws is None or estimates.kinds[name] == "share":
            continue
        seen = estimates.observed[name]
        same = np.isclose(estimates.flat_draws(name), seen, 1e-6, 0)
        for own, codes in zip(found, levels, strict=True):
            for group, rows in enumerate(rows_by_group(codes, len(own))):
                own[group] |= seen[rows].any() and same[:, rows].all(axis=1).any()
    return np.concatenate(found)


def _with_secondary(
    estimates: BaseEstimates, levels: list[np.ndarray], primary: np.ndarray, least: int
) -> np.ndarray:
    """Why each cell and margin is hidden, if it is."""
    units, count = _units(estimates), len(estimates.sizes)
    figures = [own for codes in levels for own in rows_by_group(codes, codes.max() + 1)]
    sums = [name for name, kind in estimates.kinds.items() if kind in ("total", "average", "share")]
    sums.sort(key=lambda name: estimates.kinds[name] != "total")
    sizes = [_magnitudes(estimates, name) for name in sums] or [units]
    # Margins come before cells, and large figures before small ones.
    size = np.array([sizes[0][own].sum() for own in figures])
    order = np.lexsort([-size, np.arange(len(size)) < count])
    # Two cells cannot cover each other if one is a single unit, which knows its own value.
    pairs = (own[primary[own]] for own in figures[count:])
    pairs = (own for own in pairs if len(own) == 2 and units[own].min() == 1 < least)
    guarded = [*figures, *pairs]
    protected = np.r_[primary, np.ones(len(guarded) - len(figures), dtype=bool)]
    hidden = np.zeros(len(guarded), dtype=bool)
    # That a cell is empty is no secret, and a margin can show that hidden ones are zero. So neither
    # covers another; but a zero may itself need cover.
    for unknown in (units > 0) & np.all(sizes, axis=0), units > 0:
        cells = [own[unknown[own]].tolist() for own in guarded]
        hidden |= secondary(cells, protected, order[~hidden[order]])
    return np.where(primary, "primary", np.where(hidden[: len(figures)], "secondary", ""))


def _reestimated(estimates: BaseEstimates, margin: BaseEstimates, codes: np.ndarray) -> np.ndarray:
    """The groups that are not sums of their cells, but were estimated anew from the sample."""
    name = margin.indicators[0]
    if estimates.reestimate is None:
        return np.zeros(len(margin.sizes), dtype=bool)
    with suppress(InputError):
        terms = np.nan_to_num(estimates.point[name] * joining_weights(estimates, name, codes))
        return ~np.isclose(margin.point[name], np.bincount(codes, terms), 1e-9, 0)
    return np.ones(len(margin.sizes), dtype=bool)


def protect(estimates: SameType, min_units: int, dominance: Any) -> SameType:
    estimates.require_unprotected("protect")
    least, count = whole_number("min_units", min_units), len(estimates.sizes)
    margins = [groups for _, groups in groupings(estimates)]
    levels = [np.arange(count), *(group_codes(estimates, groups)[0] for groups in margins)]

    def summed(values: np.ndarray) -> np.ndarray:
        return np.concatenate([np.bincount(codes, values) for codes in levels])

    if np.isnan(units := summed(_units(estimates))).any():
        raise InputError("Protection needs the domains' sizes. Give fay_herriot size=.")
    primary = (units > 0) & (units < least)
    if dominance is not None:
        primary |= _dominated(estimates, levels, dominance)
    few_sampled = summed(estimates.sizes["n"].to_numpy(dtype=float)) < least
    primary |= few_sampled & _at_what_was_observed(estimates, levels)
    reasons = _with_secondary(estimates, levels, primary, least)
    own, *others = np.split(reasons, np.cumsum([codes.max() + 1 for codes in levels[:-1]]))
    rules = f"fewer than {least} units"
    if dominance is not None:
        rules += f", or {dominance[0]} that make up over {100 * dominance[1]:g}% of a total"
    note = (
        f"Suppressed, of {len(reasons):,} cells and margins: {primary.sum():,} with {rules}, and "
        f"{(reasons == 'secondary').sum():,} from which those would follow."
    )
    result, published = _hidden(estimates, own), []
    for groups, codes, hidden in zip(margins, levels[1:], others, strict=True):
        for margin in joined(estimates, groups):
            # One that weighs its hidden cells otherwise would be a further equation in them.
            telling = _reestimated(estimates, margin, codes) & (np.bincount(codes, own != "") > 0)
            published.append(
                _hidden(margin, np.where(telling & (hidden == ""), "secondary", hidden))
            )
    return replace(result, margins=tuple(published), notes=(*result.notes, note))


def _hidden(estimates: SameType, reasons: np.ndarray) -> SameType:
    """A new result, of only what is known to be safe.

    The observed parts must go even where they are shown: less those of a margin, they would give
    a hidden cell's away. Warnings and checks may quote values, so they are only counted or named.
    """
    shown = np.where(reasons == "", 1.0, np.nan)
    fields: dict[str, Any] = {
        key: {name: values * shown for name, values in getattr(estimates, key).items()}
        for key in ARRAYS.keys() & _KEPT
    }
    fields["least"] = dict.fromkeys(estimates.least, 0 * shown)
    if (draws := estimates.draws) is not None:
        arrays = {name: estimates.flat_draws(name) * shown for name in estimates.kinds}
        fields["draws"] = draws_dataset(arrays, draws.sizes["chain"], estimates.sizes["domain"])
    if (diagnosis := estimates.diagnosis) is not None:
        see = "See the result before protection."
        verdicts = {name: (verdict, see) for name, (verdict, _) in diagnosis.verdicts.items()}
        fields["diagnosis"] = Diagnosis(diagnosis.coefficients[:0], {}, verdicts=verdicts)
    if warnings := estimates.warnings:
        fields["warnings"] = (
            f"The result had {counted(len(warnings), 'warning')} before protection.",
        )
    notes = (
        f"{BENCHMARKED}given figures." if BENCHMARKED in k and any(map(str.isdigit, k)) else k
        for k in (note.partition(HOLDING)[0] for note in estimates.notes)
    )
    same = ("method", "response", "sizes", "kinds", "lines", "variables", "seed", "design_df")
    return type(estimates)(
        **{name: getattr(estimates, name) for name in (*same, "log_normal", "logit_normal")},
        **fields,
        notes=tuple(dict.fromkeys(notes)),
        details={k: v for k, v in estimates.details.items() if k in OF_THE_SURVEY},
        suppressed=tuple(reasons.tolist()),
    )


def any_aggregate(estimates: SameType, groups: Grouping) -> SameType:
    """As ``aggregate``. A protected result has only the margins that it published."""
    if estimates.suppressed is None:
        return aggregate(estimates, groups)
    every = [kept for kept, _ in groupings(estimates)]
    wanted = () if groups is None else parts_of(groups) if names_columns(groups) else None
    if wanted not in every or not estimates.margins:
        estimates.require_unprotected("Joining other groups than its margins")
    each = len(estimates.margins) // len(every)
    parts = estimates.margins[every.index(wanted or ()) * each :][:each]
    names = group_codes(estimates, groups)[1]
    fields: dict[str, Any] = {
        key: {name: own for part in parts for name, own in getattr(part, key).items()}
        for key in ("kinds", "lines", *ARRAYS)
    }
    if estimates.draws is not None:
        arrays = {name: part.flat_draws(name) for part in parts for name in part.kinds}
        fields["draws"] = draws_dataset(arrays, estimates.draws.sizes["chain"], names)
    sizes, hidden = parts[0].sizes.assign(domain=names), parts[0].suppressed
    return replace(estimates, **fields, sizes=sizes, suppressed=hidden, margins=())
