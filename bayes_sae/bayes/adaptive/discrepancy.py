"""``discrepancy=True``: the sample measures how far the model is off, for each indicator.

An indicator sums h(y) over units. In each posterior draw a sampled unit has a model mean m and
variance v of h, and a residual r = h(y) − m. Its scale s is m for a positive response,
√(m (1 − m)) for a share, and else √v. With design weights a:

1. In a group, Σ a r / Σ a s measures δ with variance Σ a² v / (Σ a s)². Each δ is drawn under
   δ ~ N(μ, τ²), with μ flat. The prior of τ is a half-normal over √τ, which keeps it near zero
   where a few groups cannot tell.
2. With g a Bayesian bootstrap of the design, Σ g (r − δ s) / Σ g s is added to every δ of a period.
   That makes the national figure a design-based difference estimator, with its variance.
3. The group's non-sampled units gain δ Σ s.

m is what a non-sampled unit would be given. So as far as those lie in other clusters, a sampled
unit's cluster effect is drawn afresh, and with it the variance of step 1 is simulated.

Under a true model τ is near zero. As a group's sample grows, its estimate tends to the design-based
one. Excluded units had no chance to be sampled, so nothing is measured or moved for them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_sae.arrays.by_group import divide
from bayes_sae.bayes.adaptive.fresh_effects import FreshEffects
from bayes_sae.data.matrix.reporting_groups import ReportingGroups
from bayes_sae.data.sample.domain_periods import with_key_columns
from bayes_sae.data.sample.office_weights import restored_weights
from bayes_sae.design.bayesian_bootstrap import BayesianBootstrap
from bayes_sae.predict.parameters import Departure, Parameters
from bayes_sae.predict.simulated import Simulated
from bayes_sae.predict.units import Block, blocks, simulate_units
from bayes_sae.runtime.execution import run_tasks
from bayes_sae.runtime.streams import Stream, stream

_REPLICATES = 8  # of the sample in each draw, whose mean stands for m
_SCALE_DRAWS = 64  # from which s and v are taken
_SD_DRAWS = 4  # for the s of the non-sampled units
_VALUES_AT_ONCE = 150_000
# The grid of τ over its prior scale.
_TAUS = np.r_[0, np.geomspace(0.03, 5, 24)]
_TAU_SCALES = {"positive": 0.1, "share": 0.2, "any": 0.2}


def can_correct(indicator: Any) -> bool:
    return indicator.additive and not indicator.relative


@dataclass(frozen=True)
class _Measure:
    """What the sample shows of one indicator. Its other arrays are by sampled unit."""

    indicator: Any
    kind: str
    observed: np.ndarray
    counts_for: np.ndarray
    scale: np.ndarray
    variance: np.ndarray  # of each group's weighted sum


class Discrepancy:
    def __init__(
        self,
        groups: ReportingGroups,
        parameters: Parameters,
        indicators: Sequence[Any],
        seed: int,
        threads: int | None,
    ) -> None:
        matrix, survey = groups.matrix, groups.matrix.survey
        self.groups, self.parameters, self.seed = groups, parameters, seed
        # In an order that the values fix, so that row order changes nothing.
        rows, codes = np.lexsort([*matrix.x.T, matrix.y]), groups.of_sampled("The discrepancy")
        self.rows = rows = rows[codes[rows] < len(groups)]
        self.codes, self.cells = codes[rows], matrix.sample.take(rows)
        within, restored = restored_weights(survey)
        weights = within * survey.domain_weights[survey.codes] if restored else survey.weights
        self.weights, self.bootstrap = weights[rows], BayesianBootstrap(survey, rows)
        selection = parameters.selection or parameters.tilt
        if parameters.tilt is not None or (selection and (survey.selection_weights > 1).all()):
            # The model corrects for selection already. Weights that follow the response would add
            # a ratio's bias in every domain, so the sample is held to the sample's own model.
            self.parameters, domain = parameters.of_sample(), self.cells.domain
            included = np.append(survey.N - survey.N_excluded, 0)[domain.clip(max=survey.reported)]
            self.weights = included / survey.n[domain] * survey.domain_weights[domain]
            self.weights *= survey.selection_weights[rows] > 1
        elif selection is None and not survey.census:
            self.weights = (self.weights - 1).clip(0)  # a sampled unit need not stand for itself
        self.fresh = FreshEffects(groups, self.parameters, self.cells, self.codes)
        self.trials = self.cells.or_ones("exposure") if parameters.family.counts_trials else 1.0
        self.by_group = sparse.csr_array(
            (np.ones(len(rows)), (self.codes, np.arange(len(rows)))), (len(groups), len(rows))
        )
        self.at = [k for k, own in enumerate(indicators) if can_correct(own) and self.weights.any()]
        self.measures = self._measures([indicators[k] for k in self.at]) if self.at else []
        step = max(1, _VALUES_AT_ONCE // max(len(rows), 1))
        runs = [(slice(first, first + step),) for first in range(0, len(parameters), step)]
        found = run_tasks(self._drawn, runs if self.at else [], threads=threads)
        # For each corrected indicator: draws × groups of δ, and draws of τ.
        self.drawn = [
            [*map(np.concatenate, zip(*own, strict=True))] for own in zip(*found, strict=True)
        ]

    def _terms(
        self, indicators: Sequence[Any], draws: Any, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """For each indicator, replicates × draws × units of h, as the model would have it."""
        parameters, block = self.parameters.take(draws), Block.of(self.cells)
        with np.errstate(over="ignore"):
            afresh = (self.fresh.drawn(parameters, rng) for _ in range(_REPLICATES))
            y = np.array([next(simulate_units(block, own, [], rng)) for own in afresh])
        return [own.among(self.cells).term(y) for own in indicators]

    def _measures(self, indicators: Sequence[Any]) -> list[_Measure]:
        family, y = self.parameters.family, self.groups.matrix.y[self.rows]
        draws = np.arange(_SCALE_DRAWS) * len(self.parameters) // _SCALE_DRAWS
        trials = self.trials
        rng, measures = stream(self.seed, Stream.DISCREPANCY, 0), []
        moments = np.zeros((len(indicators), 2, len(y)))
        weights = [self.weights * self.cells.counts_for(own.by_members) for own in indicators]
        of_sums = np.zeros((len(indicators), len(self.groups)))
        for some in np.array_split(draws, 8):
            terms = self._terms(indicators, some, rng)
            moments += np.array([[h.mean((0, 1)), h.var(0, ddof=1).mean(0)] for h in terms]) / 8
            for k, h in enumerate(terms if self.fresh.staying else ()):
                sums = self._sums((weights[k] * h).reshape(-1, len(y)))
                of_sums[k] += sums.reshape(*h.shape[:2], -1).var(0, ddof=1).mean(0) / 8
        for k, (indicator, (mean, variance)) in enumerate(zip(indicators, moments, strict=True)):
            observed = 1.0 * indicator.among(self.cells).term(y)
            # With negative values, a poverty gap can exceed one.
            if family.is_share or (not indicator.linear and max(observed.max(), mean.max()) <= 1):
                least = 0.5 / (_SCALE_DRAWS * _REPLICATES)
                share = np.clip(mean / np.maximum(trials, 1), least, 1 - least)
                kind, scale = "share", trials * np.sqrt(share * (1 - share))
                variance = np.maximum(variance, least)
            elif y.min() >= 0 and mean.min() >= 0:
                kind, scale = "positive", mean
            else:
                kind, scale = "any", np.sqrt(variance)
            variance = np.maximum(self._sums(weights[k] ** 2 * variance), of_sums[k])
            counts_for = self.cells.counts_for(indicator.by_members)
            measures.append(_Measure(indicator, kind, observed, counts_for, scale, variance))
        return measures

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return (self.by_group @ values.T).T

    def _drawn(self, run: slice) -> list[tuple[np.ndarray, np.ndarray]]:
        """All indicators share their random numbers, so that a total and its mean agree."""
        rng, periods = stream(self.seed, Stream.DISCREPANCY, 1, run.start), self.groups.periods
        terms, found = self._terms([own.indicator for own in self.measures], run, rng), []
        count, by_period = terms[0].shape[1], 1.0 * (periods[:, None] == np.unique(periods))
        factors = self.bootstrap.factors(count, rng)
        noise = rng.random((count, 1)), rng.standard_normal((count, 1 + len(self.groups)))
        for measure, h in zip(self.measures, terms, strict=True):
            weight = self.weights * measure.counts_for
            residual = np.nan_to_num(
                weight * (measure.observed - h.mean(axis=0)), posinf=0, neginf=0
            )
            scale = self._sums(weight * measure.scale)
            variance = measure.variance * (1 + 1 / _REPLICATES)
            precision = np.nan_to_num(divide(scale**2, variance))
            measured = np.nan_to_num(divide(self._sums(residual), scale))
            delta, tau = _shrunk(measured, precision, _TAU_SCALES[measure.kind], *noise)
            scales = self._sums(factors * (weight * measure.scale))
            left = (self._sums(factors * residual) - delta * scales) @ by_period
            found.append(
                (delta + np.nan_to_num(divide(left, scales @ by_period)) @ by_period.T, tau)
            )
        return found

    def _unit_sds(self, indicator: Any) -> np.ndarray:
        """The mean of √v over each group's non-sampled units."""
        rng, sds = stream(self.seed, Stream.DISCREPANCY, 2), np.zeros((len(self.groups), 2))
        parameters = self.parameters.take(np.arange(_SD_DRAWS) * len(self.parameters) // _SD_DRAWS)
        parameters = parameters.take(np.repeat(np.arange(_SD_DRAWS), _REPLICATES))
        for group, cells in enumerate(self.groups):
            for block in blocks(cells.take(~cells.excluded), parameters, expand=False):
                h = indicator.among(block.cells).term(
                    next(simulate_units(block, parameters, [], rng))
                )
                sd = np.sqrt(h.reshape(_SD_DRAWS, _REPLICATES, -1).var(axis=1, ddof=1).mean(axis=0))
                units = block.cells.count * block.cells.counts_for(indicator.by_members)
                sds[group] += sd @ units, units.sum()
        return np.nan_to_num(divide(*sds.T))

    def corrected(self, simulated: Simulated) -> Simulated:
        rest = simulated.nonsampled.copy()
        for k, measure, (delta, _) in zip(self.at, self.measures, self.drawn, strict=True):
            part, whole = rest[k], self.groups.nonsampled_share(measure.indicator)
            weight = self.weights * measure.counts_for
            if measure.kind == "positive":
                part *= np.maximum(1 + delta, 0)
            elif measure.kind == "any":
                part += delta * whole * self._unit_sds(measure.indicator)
                part.clip(-np.inf if measure.indicator.linear else 0, None, out=part)
            else:
                share = np.nan_to_num(divide(part.mean(axis=0), whole)).clip(1e-3, 1 - 1e-3)
                # The units' scales are unknown. Their mean is taken to go with the group's own.
                scale = np.sqrt(share * (1 - share))
                scale *= weight @ measure.scale / np.sum(weight * self.trials * scale[self.codes])
                part[:] = np.clip(part + delta * whole * scale, 0, whole)
        if self.parameters.family.has_categories:
            kinds = np.array([own.indicator.kind for own in self.measures])
            for own in (kinds == kind for kind in set(kinds)):
                rest[own] *= np.nan_to_num(
                    divide(simulated.nonsampled[own].sum(0), rest[own].sum(0))
                )
        return replace(simulated, nonsampled=rest)

    def of_units(self) -> Departure:
        """That of the one indicator, a total by domain, as a change to each unit's value."""
        if not self.at:
            return Departure()
        measure, domains = self.measures[0], len(self.groups.matrix.survey.labels)
        delta = np.pad(self.drawn[0][0], [(0, 0), (0, domains - len(self.groups))])
        if measure.kind == "positive":
            # Never quite zero, since a later model may take its log.
            return Departure(domain_ratio=np.maximum(1 + delta, 1e-3))
        sds = np.pad(self._unit_sds(measure.indicator), (0, domains - len(self.groups)))
        return Departure(domain_shift=delta * sds)

    def details(self, before: Simulated, after: Simulated) -> dict[str, pd.DataFrame]:
        """Its size for each indicator, and in each group, with how far that shifts the estimate."""
        sizes, tables = [], []
        for k, measure, (delta, tau) in zip(self.at, self.measures, self.drawn, strict=True):
            name, moved = measure.indicator.name, after.nonsampled[k] - before.nonsampled[k]
            scale = self._sums(self.weights * measure.counts_for * measure.scale)
            overall = delta @ scale / scale.sum()
            unit = "the prediction" if measure.kind == "positive" else "the sd of one unit"
            sizes.append((name, overall.mean(), overall.std(), tau.mean(), unit))
            table = {"domain": self.groups.labels, "indicator": name}
            table |= {"discrepancy": delta.mean(0), "se": delta.std(0), "shift": moved.mean(0)}
            tables.append(pd.DataFrame(table).assign(relative_to=unit))
        names = ["indicator", "overall", "se", "between_domains", "relative_to"]
        details = {"discrepancy": pd.DataFrame(sizes, columns=names)}
        if tables:
            details["discrepancy_by_domain"] = with_key_columns(
                pd.concat(tables, ignore_index=True)
            )
        return details


def _shrunk(
    measured: np.ndarray,
    precision: np.ndarray,
    scale: float,
    uniform: np.ndarray,
    normal: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Step 1, for draws × groups: one draw each of δ and of τ, the latter from a grid."""
    taus = scale * _TAUS
    weight = precision / (1 + np.outer(taus**2, precision))  # taus × groups
    total = weight.sum(axis=1) + 1e-300
    mean = measured @ weight.T / total
    squares = measured**2 @ weight.T - total * mean**2
    deviance = (
        squares + np.log(total) + np.log1p(np.outer(taus**2, precision)).sum(axis=1) + _TAUS**2
    )
    chance = np.gradient(np.sqrt(_TAUS)) * np.exp(
        (deviance.min(axis=1, keepdims=True) - deviance) / 2
    )
    at = (chance.cumsum(axis=1) < uniform * chance.sum(axis=1, keepdims=True)).sum(axis=1)
    tau = taus[at, None]
    centre = np.take_along_axis(mean, at[:, None], 1) + normal[:, :1] / np.sqrt(total[at, None])
    kept = tau**2 * weight[at]
    delta = centre + kept * (measured - centre) + tau * np.sqrt(1 - kept) * normal[:, 1:]
    return delta, tau[:, 0]
