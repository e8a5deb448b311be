"""Hold each indicator of a unit-level model against its own direct estimate.

The evidence is the weighted mean, over the whole sample, of how far each unit lies from the model's
figure for its group. That needs no variance within a group, so groups of one cluster count too.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.arrays.by_group import divide, rows_by_group
from bayes_sae.checks.agreement import Gap, agreement, not_run
from bayes_sae.checks.result import Check
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.design.estimators import hajek, plug_in
from bayes_sae.design.reporting_domains import Breakdown
from bayes_sae.design.variance import DesignVariance
from bayes_sae.design.weight_model import BIASED
from bayes_sae.errors import InputError, silenced
from bayes_sae.indicators.base import Indicator, Quantile
from bayes_sae.runtime.streams import Stream, stream

REPLICATES = 20
_FEWEST_BEYOND = 10  # sampled units of a group, on the nearer side of a quantile


@dataclass(frozen=True)
class GroupedSample:
    """The sampled units in the reported groups. A code past the last is of no such group."""

    matrix: ModelMatrix
    sizes: pd.DataFrame
    codes: np.ndarray
    by_domain: bool

    def _plan(self, sizes: pd.DataFrame, codes: np.ndarray, across: bool) -> DesignVariance:
        survey = self.matrix.survey
        weights = survey.weights if across else survey.within_weights
        return DesignVariance(survey, Breakdown(sizes, codes, weights, across))

    @cached_property
    def by_group(self) -> DesignVariance:
        return self._plan(self.sizes, self.codes, not self.by_domain)

    @cached_property
    def whole(self) -> DesignVariance:
        sizes = self.sizes[["N", "N_excluded", "persons"]].sum().to_frame().T
        return self._plan(sizes.assign(domain="all"), 1 * (self.codes >= len(self.sizes)), True)

    def _terms(self, indicator: Any, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's value and what it counts for, so that the indicator is a weighted mean."""
        matrix, cells = self.matrix, self.matrix.sample
        if indicator.relative:
            survey, line = matrix.survey, np.empty(len(cells))
            periods = survey.period_codes
            for rows in filter(len, rows_by_group(periods, periods.max() + 1)):
                persons = (survey.weights * cells.or_ones("members"))[rows]
                line[rows] = np.quantile(y[rows], 0.5, weights=persons, method="inverted_cdf")
            indicator = indicator.at(indicator.relative * line)
        term = 1.0 * indicator.among(cells).term(y)
        if indicator.kind == "rate" or "trials" in matrix.roles:
            return term / cells.or_ones("exposure").clip(1e-300), cells.or_ones("exposure")
        return term, cells.counts_for(indicator.by_members)

    def _pooled(
        self, values: np.ndarray, size: np.ndarray, model: np.ndarray
    ) -> tuple[float, float, float]:
        """The mean of the model less the values, its variance, and the mean of the values."""
        survey, design = self.matrix.survey, self.whole
        expected = np.append(model.mean(axis=0), np.nan)[np.minimum(self.codes, len(self.sizes))]
        size, apart = size * np.isfinite(expected), np.nan_to_num(expected - values)
        gap = hajek(survey, design.breakdown).mean(apart, size)
        shares = divide(survey.weights * size, survey.weights @ size)
        variance = design.variance(gap).variance[0]
        if survey.census:
            # The model predicts sampled units afresh, so a large sample does not pin it down.
            variance += shares**2 @ ((apart - gap.value[0]) ** 2 / survey.weights)
        if len(model) > 1:
            by_group = np.bincount(self.codes, shares, len(self.sizes))[: len(self.sizes)]
            variance += (np.nan_to_num(model) @ by_group).var(ddof=1) / len(model)
        return gap.value[0], variance, shares @ values

    def _of_mean(self, indicator: Any, model: np.ndarray, y: np.ndarray) -> Gap:
        design, (values, size) = self.by_group, self._terms(indicator, y)
        mean = hajek(self.matrix.survey, design.breakdown).mean(values, size)
        direct, se = mean.value[: len(self.sizes)], design.variance(mean).variance ** 0.5
        units = design.breakdown.included[: len(direct)] if indicator.kind == "total" else 1
        shown = units * direct, units * se, units * model.mean(axis=0)
        pooled = self._pooled(values, size, model)
        return Gap(indicator.name, self.sizes["domain"], *shown, *pooled, self.whole.df)

    def _of_ranks(self, indicator: Indicator, model: np.ndarray, y: np.ndarray) -> Gap:
        """Such a direct estimate is biased, so only large samples count, with an allowance."""
        design, own, n = self.by_group, model.mean(axis=0), self.sizes["n"].to_numpy(dtype=float)
        direct, errors, _ = plug_in(self.matrix.survey, indicator, y, design)
        beyond = min(indicator.q, 1 - indicator.q) if isinstance(indicator, Quantile) else 1 / 3
        used = (n * beyond >= _FEWEST_BEYOND) & np.isfinite(own) & (errors.variance > 0)
        variance = errors.variance[used].sum() + model[:, used].sum(axis=1).var() / len(model)
        bias = 2 * np.sqrt(errors.variance[used] / n[used]).sum()
        shown = indicator.name, self.sizes["domain"], direct, errors.variance**0.5, own
        pooled = (own - direct)[used].sum(), variance, direct[used].sum()
        return Gap(*shown, *pooled, design.df, bias)

    def gap(self, indicator: Indicator, model: np.ndarray, y: np.ndarray) -> Gap:
        return (self._of_mean if indicator.additive else self._of_ranks)(indicator, model, y)


def against_direct(
    sample: GroupedSample,
    indicators: Sequence[Indicator],
    model: Mapping[str, np.ndarray],
    warnings: Sequence[str],
    remedy: Callable[[], str],
    replicated: Callable[[np.random.Generator], np.ndarray],
) -> Check:
    """``model`` holds draws × groups of each indicator, over the units that could be sampled.

    There a total is given per unit. A warning of bias explains a gap better than ``remedy`` does.
    ``replicated`` gives replicates × units of the model's own values for the sampled units. They
    show how much of a gap comes of a sample whose covariates are unlike the population's.
    """
    survey, gaps = sample.matrix.survey, []
    lacks_members = survey.members is None and survey.population.members is not None
    try:
        with silenced(), np.errstate(all="ignore"):
            for indicator in indicators:
                # These have no part of their own for the included units.
                if (indicator.relative or not indicator.additive) and survey.N_excluded.any():
                    continue
                if lacks_members and indicator.of_persons:
                    continue
                gap_of = partial(sample.gap, indicator, model[indicator.name])
                gap = gap_of(sample.matrix.y)
                if gap.measurable and gap.plain:
                    expected = np.mean(
                        [gap_of(y).size for y in replicated(stream(0, Stream.DIRECT_CHECK))]
                    )
                    gap = replace(gap, explained=bool(expected / gap.size > 0.5))
                gaps.append(gap)
    except InputError as error:
        return not_run(str(error))
    causes = [text for text in warnings if BIASED in text]
    return agreement(gaps, lambda: causes[-1] if causes else remedy(), survey.weight is not None)
