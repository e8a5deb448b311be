"""A table of direct estimates, checked and put on the scale of an area-level model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from bayes_sae.data.areas import assumption_warnings, sampling_variances
from bayes_sae.data.areas.from_direct import OWN, distinct_domains, from_estimates, modelled
from bayes_sae.data.areas.sampling_variances import SampleSizes
from bayes_sae.data.areas.scales import AREA_SCALES, AreaScale
from bayes_sae.data.formula.effect_inputs import Input
from bayes_sae.data.formula.encoder import Encoder, require_full_rank
from bayes_sae.data.formula.parse import parse_formula
from bayes_sae.data.sample.code_matching import domain_label_warnings, read_by_domain
from bayes_sae.data.sample.domain_periods import Grid
from bayes_sae.data.sample.neighbours import Neighbours
from bayes_sae.data.sample.survey import refuse_crossed_neighbours
from bayes_sae.data.tables import columns, labels, missing_codes, value_labels
from bayes_sae.data.tables.crossed_domains import name_of, parts_of
from bayes_sae.data.tables.periods import Key, Periods
from bayes_sae.errors import InputError, choose, counted, few, warn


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
    lines: dict[str, float | str] = field(default_factory=dict)
    # What the model's effects read of each domain, and the labels of those that are codes.
    inputs: np.ndarray | None = None
    levels: list[list[str] | None] = field(default_factory=list)
    neighbours: np.ndarray | None = None
    se: np.ndarray | None = None  # as given
    share: bool = False  # whether the direct result was of one
    smoothed: bool = False

    @property
    def transform(self) -> AreaScale:
        return AREA_SCALES[self.scale]

    @property
    def grid(self) -> Grid:
        return Grid.of(self.sizes["domain"], self.neighbours)

    @property
    def used(self) -> np.ndarray:
        return np.isfinite(self.variance) & ~self.exact

    @property
    def kind(self) -> str:
        share = self.share or self.transform.for_shares or self.indicator == "poverty_rate"
        return "share" if share else "average"

    @property
    def details(self) -> dict[str, pd.DataFrame]:
        table = {"estimate": self.y, "se": self.se}
        return {} if self.se is None else {"direct": pd.DataFrame(table, self.sizes["domain"])}

    @property
    def note(self) -> str:
        how = "smoothed by a function of n, and " if self.smoothed else ""
        return f"Sampling variances are {how}taken as known."

    def in_range(self, values: np.ndarray) -> np.ndarray:
        """A rate or a poverty measure stays between 0 and 1."""
        bounded = (self.kind == "share" or self.lines) and np.nanmax(self.y) <= 1
        return np.clip(values, 0, 1) if bounded else values

    @property
    def slope(self) -> np.ndarray:
        """Of the response against the model's scale, at each direct estimate."""
        return self.transform.slope(self.transform.inverse(self.z))


def read_areas(
    table: Any,
    formula: str,
    scale: str | None,
    *,
    domain: Any = None,
    se: str | None = None,
    n: str | None = None,
    size: str | None = None,
    covariates: Any = None,
    unknown_se: str | None = None,
    neighbours: Neighbours = None,
    time: str | None = None,
    inputs: Sequence[Input] | None = None,
    smooth_se: bool = False,
) -> Areas:
    choose("unknown_se", unknown_se, [None, "pool", "predict", "exact"])
    if smooth_se not in (True, False):
        raise InputError(f"smooth_se is True or False, not {smooth_se!r}.")
    parsed, where, warnings = parse_formula(formula), "table", []
    from_result, parts = hasattr(table, "kinds"), parts_of(domain)
    if from_result and domain is None and labels.are_crossed(table.grid.areas):
        parts = table.grid.areas[0].names
    domain = name_of(parts)
    refuse_crossed_neighbours(parts, neighbours)
    if inputs is None:
        parsed.require_no_effects(domain)
    needs = [*parsed.variables, *(name for source in inputs or () for name in source.needs)]
    if from_result:
        if parsed.response not in (table.response, "estimate", *table.kinds):
            raise InputError(
                f"The direct estimates are of {table.response!r}, not {parsed.response!r}."
            )
        warnings += table.warnings
        response, source = table.response, table
        named, time = (
            domain or "domain",
            time or ("time" if table.grid.periods is not None else None),
        )
        if covariates is None and (
            needs := [k for k in needs if k != time and k not in parts[len(parts) < 2 :]]
        ):
            raise InputError(f"Give {few(needs)} as covariates=, a table with one row per domain.")
        table, notes = from_estimates(
            table, parsed.response, covariates, parts if domain else named, time
        )
        domain, se = OWN["domain"], OWN["se"]
        # n= and size= name columns of the covariates, or else of the result.
        n, size = (k if k in table else OWN.get(k, k) for k in (n or OWN["n"], size or OWN["N"]))
    elif domain is None or se is None or covariates is not None:
        raise InputError(
            "With a table, name its columns domain= and se=, and put the covariates in it."
        )
    else:
        (table, notes), response = read_by_domain(table, where, parts), parsed.response
        named = domain
    optional = [name for name in (n, size, time) if name is not None]
    columns.require_columns(table.columns, [domain, se, parsed.response, *needs, *optional], where)
    key = Key(domain, None if from_result or time is None else Periods.of(table[time]))
    codes, names = distinct_domains(key.of(table, where), where)
    table = table.iloc[np.argsort(codes)]
    warnings += notes
    warnings += [
        warn(text) for text in domain_label_warnings(names, where, None) if text not in warnings
    ]
    if not from_result and (answers := value_labels.of(table).get(response)):
        warnings += map(
            warn, value_labels.warnings_as_number(table[response], answers, response=True)
        )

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
    transform = AREA_SCALES[scale]
    variance = sampling_variances.without_rounding(y, variance, transform.relative)
    given, samples = np.sqrt(variance), SampleSizes(count, count, count - 1, np.ones(len(count)))
    sizes = pd.DataFrame(
        {"domain": names, "n": count, "N": units, "N_excluded": 0.0, "persons": units}
    )
    if from_result:
        clusters, df, correction = (read(OWN[k], True) for k in ("clusters", "df", "correction"))
        replicated = "replicate weights" in source.details.get("survey", "")
        samples = SampleSizes(count, clusters, df, correction, replicated)
        sizes["N_excluded"] = read(OWN["N_excluded"])
        persons = read(OWN["persons"])
        sizes["persons"] = np.where(np.isnan(persons), units, persons)
    exact = np.isfinite(y) & ((count == units) | ((variance == 0) & (unknown_se == "exact")))
    z, variance = transform.forward(np.where(exact, np.nan, y), variance, table[parsed.response])
    if (ends := np.isinf(z)).any():
        warnings.append(_off_the_ends(z, variance, y, count, names))
    unknown = np.isfinite(z) & ~(variance > 0)
    if smooth_se:
        own = np.where(np.isnan(z) | ends, np.nan, variance)
        variance, more = sampling_variances.smoothed(own, samples, units)
        warnings, unknown = warnings + more, unknown & (unknown_se == "predict")
        unknown |= np.isfinite(z) & ~(variance > 0)
    variance = np.where(unknown | np.isnan(z), np.nan, variance)
    if unknown.any():
        warnings.append(
            sampling_variances.fill_unknown(variance, unknown, samples, unknown_se, names)
        )
    encoder = Encoder(parsed, table, where)
    warnings += encoder.warnings
    numeric = [name for name in parsed.variables if name not in encoder.levels]
    numeric += [] if from_result else [response, se]
    warnings += map(warn, missing_codes.in_table(table, numeric, "table"))
    areas = Areas(
        response,
        scale,
        sizes,
        encoder.terms,
        encoder.sample_matrix,
        y,
        z,
        variance,
        exact,
        warnings,
    )
    pairs = areas.grid.with_neighbours(neighbours, named).neighbours
    areas = replace(areas, neighbours=pairs, se=given, smoothed=bool(smooth_se))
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
    used = areas.used
    warnings += assumption_warnings.scale_bias(transform, y[used], variance[used])
    warnings += [] if smooth_se else assumption_warnings.noisy_variances(samples.df[used])
    if from_result:
        name, first_stage = modelled(source), read(OWN["domain_weight"])
        warnings += assumption_warnings.selected_domains(areas.x[used], z[used], first_stage[used])
        warnings += assumption_warnings.recurring_units(source.grid, source.covariance.get(name))
        if name in source.ratio_bias:
            bias, error = source.ratio_bias[name], source.se[name]
            if transform.relative:
                # The log of an unbiased estimate is too low by half its squared CV.
                bias = bias - error**2 / np.where(error > 0, 2 * source.point[name], np.nan)
            warnings += assumption_warnings.summed_bias(bias, error)
        lines, share = dict(source.select(name).lines), source.kinds[name] == "share"
        return replace(areas, indicator=name, lines=lines, share=share)
    warnings += assumption_warnings.undeclared_clusters(y[used], given[used], count[used])
    return areas


def _off_the_ends(
    z: np.ndarray, variance: np.ndarray, y: np.ndarray, n: np.ndarray, names: pd.Index
) -> str:
    """Give rates of 0 and 1 a logit and its variance, in place, and say how.

    Adding half a unit instead would give 0 of 100 so large a variance that it counted for nothing.
    """
    ends = np.isinf(z)
    found = f"The rate is 0 or 1 in {counted(int(ends.sum()), 'domain')} ({few(names[ends])})"
    if not (n[ends] > 0).all():
        raise InputError(
            f"{found}, which has no logit. Name the column of sample sizes with n=, or use "
            "transform='arcsine'."
        )
    inside = np.isfinite(z) & (variance > 0) & (n > 0)
    effect = np.median((variance * n * y * (1 - y))[inside]) if inside.any() else 1.0
    known, size = np.isfinite(y) & (n > 0), n[ends] / effect
    mean = np.clip(np.average(y[known], weights=n[known]), 1e-6, 1 - 1e-6)
    # How alike the domains are, as a share of one unit's variance; by moments.
    alike = np.mean((y[known] - mean) ** 2 / (mean * (1 - mean)) - effect / n[known])
    prior_size = 1 / np.clip(alike, 0.002, 0.5) - 1
    near = (size * y[ends] + prior_size * mean) / (size + prior_size)
    spread = near * (1 - near)
    z[ends], variance[ends] = logit(near) + (y[ends] - near) / spread, 1 / (size * spread)
    return warn(f"{found}, which has no logit. It is linearised about a shrunken rate instead.")
