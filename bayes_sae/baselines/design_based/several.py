"""Direct estimates of several responses, and of ratios of their totals."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.arrays.by_group import divide
from bayes_sae.data.sample.survey import Survey
from bayes_sae.data.tables import columns
from bayes_sae.design.estimators import expanded
from bayes_sae.design.reporting_domains import Breakdown
from bayes_sae.design.small_samples import Weighting
from bayes_sae.design.variance import DesignVariance
from bayes_sae.errors import InputError, warn
from bayes_sae.indicators.base import Additive
from bayes_sae.indicators.variables import named_for
from bayes_sae.results.base import ARRAYS
from bayes_sae.results.estimates import Estimates
from bayes_sae.results.from_arrays import Observed, assemble

RATIO = "ratio"


def ratio_of_totals(
    survey: Survey, names: tuple[str, str], assumed: str, breakdown: Breakdown
) -> Estimates:
    """Of the survey's rows that have both. ``assumed`` is what it takes of any excluded units."""
    design, codes = DesignVariance(survey, breakdown), breakdown.codes
    # The ratio in a domain observed in full is known, whatever the weights.
    in_full = np.isin(codes, np.flatnonzero(breakdown.in_full))
    plain = Weighting(np.where(in_full, 1, breakdown.weights))
    values = np.array([columns.response(survey.sample[name]) for name in names])
    top, bottom = (expanded(breakdown, own, plain) for own in values)
    # A unit's error grows with its size, so the large units carry the variance.
    ratio = top.over(bottom, codes, Weighting.about_mean(np.abs(bottom.own), breakdown))
    if design.replication is not None:
        factors = 1 + design.replication.moves
        sums = [breakdown.sums((factors * part.own).T).T for part in (top, bottom)]
        ratio = replace(ratio, replicated=divide(*sums))
    errors = design.errors(ratio, fewest=2).times(1.0 * ~breakdown.in_full)
    warnings = [*survey.warnings, *design.warnings(names[0])]
    if survey.N_excluded.any():
        warnings.append(
            warn(
                f"Units excluded by the cut-off are assumed to {assumed} as the included ones do. "
                "The standard error leaves out the doubt."
            )
        )

    def again(group: np.ndarray, labels: pd.Index) -> Estimates:
        return ratio_of_totals(survey, names, assumed, breakdown.joined(survey, group, labels))

    def largest(count: int) -> Mapping[str, Any]:
        totals = (Additive(name, "total") for name in names)
        parts = (
            Observed([total], own, codes, None, weights=plain.weights)
            for total, own in zip(totals, values, strict=True)
        )
        return ChainMap(*(own.contributions(breakdown.reported, count) for own in parts))

    return assemble(
        "ratio of change",
        " to ".join(map(str, names)),
        breakdown.sizes,
        {RATIO: "other"},
        [(ratio.value[: breakdown.reported], errors)],
        never_negative=bool(values.min() >= 0),
        warnings=warnings,
        details=survey.details(),
        design_df=design.df,
        reestimate=again,
        contributions=largest,
    )


def together(method: str, response: str, results: Mapping[str, Estimates]) -> Estimates:
    """One result, from those of each response and of each ratio."""
    first, every = next(iter(results.values())), results.values()
    if not all(own.sizes["domain"].equals(first.sizes["domain"]) for own in every):
        raise InputError("The responses have values in different domains. Declare a population.")
    names = {
        (variable, name): variable if name == RATIO else named_for(name, variable)
        for variable, own in results.items()
        for name in own.kinds
    }
    fields: dict[str, Any] = {
        key: {
            new: held[name]
            for (variable, name), new in names.items()
            if name in (held := getattr(results[variable], key))
        }
        for key in ("kinds", "lines", *ARRAYS)
    }
    for key in ("notes", "warnings"):
        fields[key] = tuple(dict.fromkeys(text for own in every for text in getattr(own, key)))
    lacking = [own.unrepresented for own in every if own.unrepresented is not None]
    can_join = all(own.reestimate for own in every)
    return replace(
        first,
        **fields,
        method=method,
        details=dict(ChainMap(*(dict(own.details) for own in every))),
        response=response,
        sizes=first.sizes.assign(n=np.min([own.sizes["n"] for own in every], axis=0)),
        variables={new: variable for (variable, _), new in names.items()},
        unrepresented=np.any(lacking, axis=0) if lacking else None,
        reestimate=partial(_again, method, response, results) if can_join else None,
        contributions=partial(_contributions, results),
    )


def _again(method: str, response: str, results: Mapping[str, Any], *groups: Any) -> Estimates:
    return together(method, response, {k: own.reestimate(*groups) for k, own in results.items()})


def _contributions(results: Mapping[str, Estimates], count: int) -> dict[str, Any]:
    return {
        named_for(name, variable): own
        for variable, result in results.items()
        for name, own in (result.contributions(count) if result.contributions else {}).items()
    }
