"""A table of direct estimates, checked and put on the scale of an area-level model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data import area_doubts, columns, labels, value_labels
from bayes_sae.data.direct_results import OWN, distinct_domains, from_estimates, modelled
from bayes_sae.data.formula import Encoder, parse_formula, require_full_rank
from bayes_sae.data.grid import Grid
from bayes_sae.data.inputs import Input
from bayes_sae.data.neighbours import Neighbours
from bayes_sae.data.pairing import doubts_of_domains, read_by_domain
from bayes_sae.data.periods import Key, Periods
from bayes_sae.errors import InputError, choose, counted, few, warn
from bayes_sae.transforms import Log

AREA_SCALES = [None, "log", "arcsine"]
# A standard error this far below the largest is a zero but for rounding.
_ROUNDING = 1e-6


def area_scale(formula: str, transform: Any) -> str | None:
    written = parse_formula(formula).transform
    transform = "log" if transform == Log() else transform
    choose("transform", transform, AREA_SCALES)
    if written.is_identity:
        return transform
    if written != Log() or transform == "arcsine":
        raise InputError("An area-level model takes one transform: 'log' (unshifted) or 'arcsine'.")
    return "log"


@dataclass(frozen=True)
class Areas:
    """Direct estimates ``z`` and their sampling variances, missing where a domain has none."""

    response: str
    scale: str | None
    sizes: pd.DataFrame
    terms: list[str]
    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    variance: np.ndarray
    exact: np.ndarray  # known without error: reported as given, and left out of the fit
    warnings: list[str]
    indicator: str = "mean"
    lines: dict[str, float] = field(default_factory=dict)
    # What the model's effects read of each domain, and the labels of those that are codes.
    inputs: np.ndarray | None = None
    levels: list[list[str] | None] = field(default_factory=list)
    neighbours: np.ndarray | None = None

    @property
    def grid(self) -> Grid:
        return Grid.of(self.sizes["domain"], self.neighbours)

    @property
    def used(self) -> np.ndarray:
        return np.isfinite(self.variance) & ~self.exact

    @property
    def kind(self) -> str:
        return "share" if self.scale == "arcsine" or self.indicator == "poverty_rate" else "average"

    def to_response(self, z: np.ndarray) -> np.ndarray:
        if self.scale == "arcsine":
            return np.sin(np.clip(z, 0, np.pi / 2)) ** 2
        return np.exp(z) if self.scale == "log" else z


def read_areas(
    table: Any,
    formula: str,
    scale: str | None,
    *,
    domain: str | None = None,
    se: str | None = None,
    n: str | None = None,
    size: str | None = None,
    covariates: Any = None,
    unknown_se: str | None = None,
    neighbours: Neighbours = None,
    time: str | None = None,
    inputs: Sequence[Input] | None = None,
) -> Areas:
    choose("unknown_se", unknown_se, [None, "pool", "predict", "exact"])
    parsed, where, doubts = parse_formula(formula), "table", []
    if inputs is None:
        parsed.require_no_effects(domain)
    needs = [*parsed.variables, *(name for source in inputs or () for name in source.needs)]
    from_result = hasattr(table, "kinds")
    if from_result:
        if parsed.response not in (table.response, "estimate", *table.kinds):
            raise InputError(
                f"The direct estimates are of {table.response!r}, not {parsed.response!r}."
            )
        doubts += table.warnings
        response, source = table.response, table
        named, time = (
            domain or "domain",
            time or ("time" if table.grid.periods is not None else None),
        )
        if covariates is None and (needs := [name for name in needs if name != time]):
            raise InputError(f"Give {few(needs)} as covariates=, a table with one row per domain.")
        table, notes = from_estimates(table, parsed.response, covariates, named, time)
        domain, se = OWN["domain"], OWN["se"]
        # n= and size= name columns of the covariates, or else of the result.
        n, size = (k if k in table else OWN.get(k, k) for k in (n or OWN["n"], size or OWN["N"]))
    elif domain is None or se is None or covariates is not None:
        raise InputError(
            "With a table, name its columns domain= and se=, and put the covariates in it."
        )
    else:
        (table, notes), response = read_by_domain(table, where, domain), parsed.response
        named = domain
    optional = [name for name in (n, size, time) if name is not None]
    columns.require_columns(table.columns, [domain, se, parsed.response, *needs, *optional], where)
    key = Key(domain, None if from_result or time is None else Periods.of(table[time]))
    codes, names = distinct_domains(key.of(table, where), where)
    table = table.iloc[np.argsort(codes)]
    doubts += notes
    doubts += [warn(text) for text in doubts_of_domains(names, where, None) if text not in doubts]
    if not from_result and (answers := value_labels.of(table).get(response)):
        doubts += map(warn, value_labels.doubts_as_number(table[response], answers, response=True))

    def read(name: str | None, signed: bool = False) -> np.ndarray:
        if name is None:
            return np.full(len(table), np.nan)
        values = columns.numbers(table[name], where, gaps=True)
        bad = np.isinf(values) | ((values < 0) & (not signed))
        columns.refuse_rows(
            bad,
            table[name],
            where,
            "is infinite" if signed else "is negative or infinite",
            "Correct it.",
        )
        return values

    y, variance, count, units = read(parsed.response, True), read(se) ** 2, read(n), read(size)
    variance = _without_rounding(y, variance, scale)
    sizes = pd.DataFrame(
        {"domain": names, "n": count, "N": units, "N_excluded": 0.0, "persons": units}
    )
    if from_result:
        sizes["N_excluded"] = read(OWN["N_excluded"])
        persons = read(OWN["persons"])
        sizes["persons"] = np.where(np.isnan(persons), units, persons)
    exact = np.isfinite(y) & ((count == units) | ((variance == 0) & (unknown_se == "exact")))
    z, variance = _on_scale(np.where(exact, np.nan, y), variance, scale, table[parsed.response])
    unknown = np.isfinite(z) & ~(variance > 0)
    variance = np.where(unknown | np.isnan(z), np.nan, variance)
    if unknown.any():
        doubts.append(_fill_variances(variance, unknown, count, unknown_se, names))
    encoder = Encoder(parsed, table, where)
    doubts += encoder.warnings
    areas = Areas(
        response, scale, sizes, encoder.terms, encoder.sample_matrix, y, z, variance, exact, doubts
    )
    areas = replace(areas, neighbours=areas.grid.with_neighbours(neighbours, named).neighbours)
    if readers := [source.reader(table) for source in inputs or ()]:
        areas = replace(
            areas,
            inputs=np.column_stack([own.read(table, "sample") for own in readers]),
            levels=[None if r.levels is None else [*map(labels.key, r.levels)] for r in readers],
        )
    require_full_rank(areas.x[areas.used], areas.terms, "the domains with a direct estimate")
    if areas.used.sum() <= len(areas.terms):
        raise InputError(
            f"{counted(int(areas.used.sum()), 'direct estimate')} and "
            f"{counted(len(areas.terms), 'term')} leave nothing to estimate the domain variance."
        )
    used, freedom = areas.used, read(OWN["freedom"], True) if from_result else count - 1
    doubts += area_doubts.scale_bias(scale, y[used], variance[used])
    doubts += area_doubts.noisy_variances(freedom[used])
    if from_result:
        name, first_stage = modelled(source), read(OWN["domain_weight"])
        doubts += area_doubts.selected_domains(areas.x[used], z[used], first_stage[used])
        doubts += area_doubts.recurring_units(source.grid, source.covariance.get(name))
        if name in source.ratio_bias:
            bias, error = source.ratio_bias[name], source.se[name]
            if scale == "log":
                # The log of an unbiased estimate is too low by half its squared CV.
                bias = bias - error**2 / np.where(error > 0, 2 * source.point[name], np.nan)
            doubts += area_doubts.summed_bias(bias, error)
        return replace(areas, indicator=name, lines=dict(source.select(name).lines))
    return areas


def _without_rounding(y: np.ndarray, variance: np.ndarray, scale: str | None) -> np.ndarray:
    """Sampling variances, with zero for those that only rounding keeps from it."""
    se = np.sqrt(variance)
    relative = se / np.where(y == 0, np.nan, np.abs(y))
    size = relative if scale == "log" else se
    largest = np.max(size, where=np.isfinite(size), initial=0)
    return np.where((size <= _ROUNDING * largest) | (relative < 1e-14), 0, variance)


def _on_scale(
    y: np.ndarray, variance: np.ndarray, scale: str | None, column: pd.Series
) -> tuple[np.ndarray, np.ndarray]:
    """Estimates and their variances on the model's scale, by the delta method."""
    if scale == "log":
        columns.refuse_rows(
            y <= 0, column, "table", "is not positive", "It has no log: drop the transform."
        )
        return np.log(y), variance / y**2
    if scale == "arcsine":
        advice = "The arcsine scale is for proportions."
        y = np.where(np.abs(y - np.rint(y)) < 1e-12, np.rint(y), y)
        columns.refuse_rows((y < 0) | (y > 1), column, "table", "is outside 0 to 1", advice)
        slope = 4 * y * (1 - y)
        return np.arcsin(np.sqrt(y)), variance / np.where(slope > 0, slope, np.nan)
    return y, variance


def _fill_variances(
    variance: np.ndarray, unknown: np.ndarray, n: np.ndarray, policy: str | None, names: pd.Index
) -> str:
    """Treat the sampling variances that are zero or missing, in place, and say how."""
    known = np.isfinite(variance) & (n > 0)
    can_pool = known.any() and bool((n[unknown] > 0).all())
    if policy == "pool" and not can_pool:
        raise InputError(
            "unknown_se='pool' needs each domain's sample size: name its column with n=."
        )
    found = (
        f"The standard error is zero or missing in {counted(int(unknown.sum()), 'domain')} "
        f"({few(names[unknown])}). "
    )
    if can_pool and policy != "predict":
        pooled = np.average(variance[known] * n[known], weights=np.maximum(n[known] - 1, 1))
        variance[unknown] = pooled / n[unknown]
        return warn(found + "They get the other domains' pooled unit variance over their own n.")
    return warn(
        found + "Their direct estimates are set aside, and they are predicted as if not sampled. "
        "Give sample sizes with n= to pool the variance, or unknown_se='exact' for a census."
    )
