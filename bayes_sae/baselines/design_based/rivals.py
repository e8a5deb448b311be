"""The design-based estimators against which a report measures a model's gain.

A direct estimator ignores the register, so a gain over it flatters any model. The fair rival is the
most precise design-based estimator that has the model's covariates too.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.baselines.design_based.direct import direct
from bayes_sae.baselines.design_based.greg import greg
from bayes_sae.baselines.design_based.regression import regression_estimates
from bayes_sae.data.formula.parse import parse_formula, quoted
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.data.sample.survey import Survey
from bayes_sae.data.tables import columns
from bayes_sae.errors import InputError, silenced
from bayes_sae.indicators.base import Ratio
from bayes_sae.results.comparison import DIRECT, most_precise
from bayes_sae.results.estimates import Estimates


def _regression(survey: Survey, formula: str, wanted: Any, variance: str | None = None) -> Any:
    return regression_estimates(ModelMatrix.of(survey, formula, variance=variance), "alt", wanted)


def assisted(survey: Survey, formula: str, indicators: Sequence[Any]) -> Iterator[Estimates]:
    """Regressions on the model's terms and on its raw columns; a ratio and LCAL on the best one."""
    parsed = parse_formula(formula)
    response, numeric = quoted(parsed.response), []
    sample = survey.with_columns(parsed.variables, parsed.response).sample
    for name in parsed.variables:
        if name not in parsed.factors and columns.holds_numbers(sample[name]):
            numeric.append(name)
    raw = [quoted(v) if v in numeric else f"C({quoted(v)})" for v in parsed.variables]
    wanted = [i for i in indicators if i.additive and not i.relative and i.column is None]
    calls: list[tuple[str, Any]] = [
        (terms, partial(_regression, wanted=wanted))
        for terms in dict.fromkeys([parsed.free_right, " + ".join(raw)] if raw and wanted else [])
    ]
    if numeric and (linear := [i for i in wanted if i.linear]):
        y = pd.Series(columns.response(sample[parsed.response]), sample.index)
        with np.errstate(all="ignore"):
            likeness = sample[numeric].astype(float).corrwith(y)
        best = likeness.abs().fillna(0).idxmax()
        calls.append((f"0 + {quoted(best)}", partial(_regression, wanted=linear, variance=best)))
        calls.append((quoted(best), partial(greg, indicators=linear)))
    for terms, call in calls:
        # One that the data refuse, as a ratio to a negative covariate, is no rival.
        with suppress(InputError):
            result = call(survey, own := f"{response} ~ {terms}")
            yield replace(result, details={**result.details, "formula": own})


def direct_of_several(
    survey: Survey, names: Sequence[str], estimates: Estimates
) -> list[Estimates]:
    """What a report sets beside the result of a Joint."""
    pairs = ([name.removeprefix("total_") for name in own] for own in estimates.ratios.values())
    wanted: list[Any] = ["total", "mean", *(Ratio(*own) for own in pairs if {*own} <= {*names})]
    with silenced(), suppress(InputError):
        if estimates.source is not None:
            found = direct(survey, names, indicators=wanted, by=estimates.source[1])
            shared = [name for name in found.kinds if name in estimates.kinds]
            return [found.select(*shared)] if shared else []
    return []


def rivals(
    survey: Survey | None, formula: str, estimates: Estimates, others: Sequence[Estimates]
) -> list[Estimates]:
    """What a report adds to the ``others``: direct estimates, and the best of each indicator."""
    if survey is None or estimates.requested is None:
        return []
    requested, by = estimates.requested
    wanted, found = [i for i in requested if i.name in estimates.kinds and i.kind != "rate"], []
    # A design that gives no variance is no reason to have no report.
    with silenced(), suppress(InputError):
        if not any(result.method in DIRECT for result in others):
            own = direct(survey, estimates.response, indicators=wanted, by=by)
            if any((se > 0).any() for se in own.se.values()):
                found.append(own)
        tried = [*assisted(survey, formula, wanted)] if survey.breakdown(by) is None else []
        best = {i.name: most_precise([*others, *found, *tried], i.name) for i in wanted}
        for result in tried:
            if names := [name for name, winner in best.items() if winner is result]:
                found.append(result.select(*names))
    return found
