"""What a report says first: what was estimated, how precisely, and whether the checks passed."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.tables import labels
from bayes_sae.errors import InputError, counted, silenced
from bayes_sae.results.base import COLUMNS, BaseEstimates
from bayes_sae.results.comparison import DIRECT, compare, most_precise
from bayes_sae.results.display import figure, percent
from bayes_sae.results.fit_summary import PASSING
from bayes_sae.results.intervals import unreliable
from bayes_sae.results.publishing.protection import any_aggregate

APART = ": biased?"  # marks a level that is over three standard errors from the direct one


def what_was_estimated(estimates: BaseEstimates) -> str:
    grid, sizes = estimates.grid, estimates.sizes
    text = f"{estimates.method} estimates for {grid.describe()}"
    if sizes["n"].notna().all():
        text += f", from a sample of {sizes['n'].sum():,.0f}"
        if sizes["N"].notna().all():
            text += f" among {sizes['N'].sum():,.0f} units"
        if empty := int((sizes["n"] == 0).sum()):
            text += f". {empty:,} of the {len(sizes):,} estimates have no sample of their own"
    return f"{text}."


def verdict(verdicts: Mapping[str, Any]) -> tuple[str, bool]:
    """A headline, and whether it is good news."""
    ran = [own for own, _ in verdicts.values() if own != "not run"]
    if failed := sum(own not in PASSING for own in ran):
        return f"{failed} of {counted(len(ran), 'check')} did not pass.", False
    return f"All {len(ran)} checks passed." if ran else "No check was run.", bool(ran)


def direct_beside(
    estimates: BaseEstimates, beside: Sequence[BaseEstimates]
) -> BaseEstimates | None:
    """Among the other methods, or else from an area-level model's own table."""
    if found := [other for other in beside if other.method in DIRECT]:
        return found[0]
    if (own := estimates.details.get("direct")) is None:
        return None
    point, se = (
        {estimates.indicators[0]: own[k].to_numpy(dtype=float)} for k in ("estimate", "se")
    )
    fields = {key: getattr(estimates, key) for key in ("response", "sizes", "kinds", "lines")}
    return BaseEstimates(method="direct", point=point, se=se, **fields)


def whole(estimates: BaseEstimates, level: float) -> pd.DataFrame | None:
    """All domains together, for the indicators that follow from the domains' own."""
    tables = []
    for name in estimates.indicators if len(estimates.grid.areas) > 1 else ():
        with silenced(), suppress(InputError):
            table = any_aggregate(estimates.select(name), None).table(level)
            tables.append(
                table.dropna(subset="estimate").assign(indicator=estimates.quantity(name))
            )
    if not sum(map(len, tables)):
        return None
    table = pd.concat(tables).filter(["indicator", "time", *COLUMNS[3:8]])
    return table.rename(columns={"indicator": "all domains together"})


def margins(estimates: BaseEstimates) -> Iterator[pd.DataFrame]:
    """For each crossed column, its levels' estimates and CVs, with the indicators side by side."""
    areas = estimates.grid.areas
    for column in areas[0].names if labels.are_crossed(areas) else ():
        table = {}
        for name in estimates.indicators:
            with silenced(), suppress(InputError):
                rows = any_aggregate(estimates.select(name), column).table()
                keys = [column if column in rows else "domain", *rows.filter(["time"])]
                shown = rows.estimate.map(figure) + " (" + rows.cv.map(percent) + ")"
                shown = shown.mask(rows.estimate.isna(), "–")
                table[estimates.quantity(name)] = shown.set_axis(rows.set_index(keys).index)
        if table:
            rows = pd.DataFrame(table).reset_index().astype(str)
            yield rows.rename(columns={rows.columns[0]: f"{column}, with CV"})


def _by_domain(estimates: BaseEstimates, other: BaseEstimates, name: str) -> list[pd.DataFrame]:
    with silenced():
        rows = compare(own=estimates.select(name), other=other.select(name))._rows(0.95)
    own, theirs = (rows[rows["method"] == key].set_index("domain") for key in ("own", "other"))
    return [own, theirs.reindex(own.index)]


def precision(
    estimates: BaseEstimates,
    direct: BaseEstimates | None,
    others: Sequence[BaseEstimates],
    threshold: float,
) -> pd.DataFrame:
    """A column for each indicator. The gain is over the most precise design-based estimator."""
    columns, within = {}, f"domains with a CV within {100 * threshold:g}%"
    for name in estimates.indicators:
        own = estimates.select(name).rows()
        own = own[own["suppressed"].isna()] if "suppressed" in own else own
        row = {"median CV": _percent(own["cv"].dropna()), within: _passing(own, threshold)}
        if (rival := most_precise(others, name)) is not None:
            own, other = _by_domain(estimates, rival, name)
            # A design-based standard error of zero says only that a small sample did not vary.
            known = other["se"] > 0
            change = (own["se"] / other["se"] - 1)[known].dropna()
            terms = rival.details.get("formula", "no covariates" if rival.method in DIRECT else "")
            row |= {
                "best design-based estimator": f"{rival.method}, {terms}".removesuffix(", "),
                "its median CV": _percent(other["cv"][known].dropna()),
                f"its {within}": _passing(other, threshold),
                "standard error against it, median": _percent(change, "+"),
            }
        comparable = estimates.kinds[name] != "other" and not estimates.sizes["N_excluded"].any()
        if comparable and direct is not None and name in direct.kinds:
            own, other = _by_domain(estimates, direct, name)
            per = 1 if estimates.kinds[name] == "total" else own["N"].fillna(1)
            row["level against direct, in the domains that have both"] = _level(own, other, per)
        columns[estimates.quantity(name)] = pd.Series(row)
    return pd.concat(columns, axis=1).fillna("–").reset_index(names=" ")


def _level(own: pd.DataFrame, direct: pd.DataFrame, per: Any) -> str:
    """Over the domains that have both. A model of the wrong shape may bias a rate alone."""
    gap = ((own["estimate"] - direct["estimate"]) * per).dropna()
    whole, se = (
        (direct["estimate"] * per)[gap.index].sum(),
        np.sqrt(((direct["se"] * per) ** 2).sum()),
    )
    if not (whole and se):
        return "–"
    apart = abs(gap.sum()) / se
    text = f"{gap.sum() / abs(whole):+.1%} ({apart:.1f} se)".replace("-", "−")
    return text + APART if apart > 3 else text


def _percent(values: pd.Series, sign: str = "") -> str:
    if not len(values):
        return "–"
    return f"{np.median(values):+.0%}".replace("-", "−") if sign else percent(np.median(values))


def _passing(rows: pd.DataFrame, threshold: float) -> str:
    return f"{(~unreliable(rows, threshold)).sum():,} of {len(rows):,}"
