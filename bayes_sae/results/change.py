"""The change in each domain from one period to another."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayes_sae.data.tables.labels import period_text
from bayes_sae.data.tables.periods import locate_period
from bayes_sae.errors import InputError, counted, few, warn
from bayes_sae.results.aggregation import SameType
from bayes_sae.results.base import (
    ARRAYS,
    MAX_COVARIANCE,
    OF_THE_SURVEY,
    BaseEstimates,
    draws_dataset,
)

# Past these CVs of the start, the draws of a ratio have no useful mean, and its estimate is biased.
_MOST_CV = {"draws": 1 / 3, "points": 0.15}


def _rows(estimates: BaseEstimates, start: int, end: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of both periods, for the domains that have both."""
    rows = estimates.grid.spread(np.arange(len(estimates.sizes))[None])[0][:, [start, end]]
    before, after = rows[np.isfinite(rows).all(axis=1)].astype(int).T
    return before, after


def change(estimates: SameType, start: object, end: object, relative: bool) -> SameType:
    grid = estimates.grid
    estimates.require_unprotected("A change")
    if grid.periods is None:
        raise InputError("These estimates have no periods. Declare the column with time=.")
    first, last = (locate_period(period, grid.periods) for period in (start, end))
    before, after = _rows(estimates, first, last)
    if first == last or not len(before):
        raise InputError("A change needs two different periods that have some domain in common.")
    areas, warnings = grid.areas[grid.area[after]], []
    if len(left_out := grid.areas.delete(grid.area[after])):
        warnings.append(f"Not in both periods, and so left out: {few(left_out)}.")
    fields: dict[str, Any] = {key: {} for key in ARRAYS}
    if estimates.draws is None:
        fields |= _of_points(estimates, before, after, relative, warnings)
    else:
        arrays = {}
        for name in estimates.kinds:
            old, new = (estimates.flat_draws(name)[:, rows] for rows in (before, after))
            arrays[name] = (new - old) / (
                np.where(old == 0, np.nan, np.abs(old)) if relative else 1
            )
        fields["draws"] = draws_dataset(arrays, estimates.draws.sizes["chain"], areas)
    if relative:
        cv = estimates.rows()["cv"].to_numpy().reshape(len(estimates.kinds), -1)[:, before]
        most = _MOST_CV["points" if estimates.draws is None else "draws"]
        if (vague := (cv > most).any(axis=0)).any():
            warnings.append(
                f"The starting value is too uncertain in {counted(int(vague.sum()), 'domain')} "
                f"({few(areas[vague])}), so a relative change is unstable. Use the plain change."
            )
    notes = [*estimates.assumptions(), "Sample and population sizes are those of the end."]
    if estimates.sizes["N_excluded"].any() and estimates.draws is not None:
        notes.append("Excluded units are assumed to depart from the model alike in both periods.")
    span = " to ".join(period_text(grid.periods[at]) for at in (first, last))
    return replace(
        estimates,
        **fields,
        response=f"{estimates.response}: {'relative ' if relative else ''}change from {span}",
        sizes=estimates.sizes.iloc[after].reset_index(drop=True).assign(domain=areas),
        kinds=dict.fromkeys(estimates.kinds, "change"),
        lines={},
        variables={},
        ratios={},
        contributions=None,
        log_normal=False,
        logit_normal=False,
        reestimate=None,
        requested=None,
        excluded_total=None,
        details={k: v for k, v in estimates.details.items() if k in OF_THE_SURVEY},
        notes=tuple(notes),
        warnings=(*estimates.warnings, *map(warn, warnings)),
    )


def _of_points(
    estimates: BaseEstimates,
    before: np.ndarray,
    after: np.ndarray,
    relative: bool,
    warnings: list[str],
) -> dict[str, dict[str, np.ndarray]]:
    """A relative change has its error by the delta method."""
    fields: dict[str, dict[str, np.ndarray]] = {key: {} for key in ARRAYS}
    for name, values in estimates.point.items():
        old, new = values[before], values[after]
        divisor = np.where(old == 0, np.nan, np.abs(old)) if relative else 1.0
        slopes = (
            np.array(
                [new / np.where(old == 0, np.nan, old) if relative else 1 + 0 * old, 1 + 0 * old]
            )
            / divisor
        )
        sds, between = slopes * estimates.se[name][[before, after]], 0 * old
        if name in estimates.serial:
            between = estimates.serial[name][before, estimates.grid.period[after]]
        elif name in estimates.covariance:
            between = estimates.covariance[name][before, after]
        elif np.isfinite(sds).any() and not any("independent" in warning for warning in warnings):
            warnings.append(
                f"Above {MAX_COVARIANCE:,} domains and periods, the errors of two periods are "
                "taken as independent. If units recur, the error of the change is too large."
            )
        variance = (sds**2).sum(axis=0)
        # Errors that were estimated apart may by chance claim a correlation past one.
        shared, most = slopes.prod(axis=0) * between, np.abs(sds.prod(axis=0))
        shared = np.where(shared < most, shared, 0.99 * most)
        fields["point"][name] = (new - old) / divisor
        fields["se"][name] = np.sqrt(variance - 2 * shared)
        if name in estimates.df:
            fields["df"][name] = np.fmin(*estimates.df[name][[before, after]])
        if name in estimates.correction:
            fields["correction"][name] = np.fmax(*estimates.correction[name][[before, after]])
    return fields
