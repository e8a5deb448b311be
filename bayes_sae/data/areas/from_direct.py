"""Join a result of ``direct`` to a table of covariates, for an area-level model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.sample.code_matching import comparable, read_by_domain
from bayes_sae.data.tables import columns, labels, value_labels
from bayes_sae.data.tables.crossed_domains import name_of
from bayes_sae.data.tables.periods import Key, Periods
from bayes_sae.errors import InputError, counted, few

# The columns of a direct result, under names that no covariate has.
OWN = {
    name: f"direct: {name}"
    for name in (
        *("domain", "se", "n", "N", "N_excluded", "persons"),
        *("clusters", "df", "correction", "domain_weight"),
    )
}
_WHERE = "table of covariates"


def modelled(result: Any) -> str:
    """The one indicator of a direct result that is a mean over units."""
    candidates = [name for name, kind in result.kinds.items() if kind in ("average", "share")]
    if not candidates:
        raise InputError("An area-level model takes means: ask direct for indicators='mean'.")
    if len(candidates) > 1:
        raise InputError(f"The result holds {few(candidates)}. Choose one with its select().")
    return str(candidates[0])


def distinct_domains(values: pd.Series, where: str) -> tuple[np.ndarray, pd.Index]:
    codes, names = labels.encode(values)
    advice = "Give one row per domain, of one indicator, and name any column of periods with time=."
    columns.refuse_rows(pd.Index(codes).duplicated(keep=False), values, where, "repeats", advice)
    return codes, names


def from_estimates(
    result: Any, response: str, covariates: Any, domain: Any, time: str | None
) -> tuple[pd.DataFrame, list[str]]:
    """The means of a direct result beside the user's covariates, and warnings about their join."""
    name, sizes, grid, label = modelled(result), result.sizes, result.grid, OWN["domain"]
    if time is not None and grid.periods is None:
        raise InputError("These direct estimates have no periods. Declare time= on their Survey.")
    own = result.select(name).rows()
    stated = result.df.get(name, np.inf)
    df = np.fmin(stated, sizes["n"] - 1)
    # One cluster gives no standard error, and 1 degree of freedom or, by replicates, the design's.
    single = own["se"].isna() & ((stated == 1) | (stated == result.design_df))
    own = own.assign(
        persons=sizes["persons"],
        clusters=np.where(single, 1, df + 1),
        df=df,
        correction=np.nan_to_num(result.correction.get(name, 1.0), nan=1.0),
        domain_weight=np.asarray(result.details.get("domain_weights", 1.0)),
    )
    own = own[["estimate", *OWN]].rename(columns={"estimate": response, **OWN})
    if covariates is None:
        if labels.are_crossed(grid.areas):
            parts = [area.parts for area in grid.areas[grid.area]]
            own[list(grid.areas[0].names)] = pd.DataFrame(parts)
        return own if time is None else own.assign(**{time: grid.periods[grid.period]}), []
    table, notes = read_by_domain(covariates, _WHERE, domain)
    domain = name_of(domain)
    columns.require_columns(table.columns, [domain], _WHERE)
    codes = value_labels.of(sizes).get("domain"), value_labels.of(table).get(domain)
    if time is not None and time not in table and not table[domain].duplicated().any():
        # Covariates that do not change serve every period.
        table = table.merge(pd.DataFrame({time: grid.periods}), how="cross")
    columns.require_columns(table.columns, [] if time is None else [time], _WHERE)
    areas, domains, warnings = comparable(pd.Series(grid.areas), codes[0], table[domain], codes[1])
    spelt = areas.iloc[grid.area].array
    own[label] = (
        spelt
        if time is None
        else [replace(d, domain=a) for d, a in zip(own[label], spelt, strict=True)]
    )
    key = Key(domain, None if time is None else Periods.beside(table[time], sizes["domain"]))
    domains = key.of(table.assign(**{domain: domains}), _WHERE)
    rows, names = distinct_domains(domains, _WHERE)
    position = labels.locate(own[label], names)
    if (position < 0).any():
        absent = own[label][position < 0]
        raise InputError(f"The covariates lack {counted(len(absent), 'domain')}: {few(absent)}.")
    own = own.set_axis(position).reindex(rows).set_axis(table.index)
    known, given = columns.plain(own[label]).astype(object), domains.astype(object)
    own[label] = known.where(known.notna(), given) if time is None else given
    own = own.fillna({OWN["n"]: 0, OWN["N_excluded"]: 0})
    return table.assign(**{name: own[name] for name in own}), [*notes, *warnings]
