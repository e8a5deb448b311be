"""Totals under weights that are calibrated within each domain (LCAL) or nationally (LCALN)."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_sae.arrays.by_group import divide, rows_by_group
from bayes_sae.baselines.design_based.base import unreached
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.data.matrix.sufficient_statistics import Layout
from bayes_sae.data.sample.survey import WEIGHT_ROUNDING
from bayes_sae.data.tables import columns, labels
from bayes_sae.data.tables.crossed_domains import By, columns_of
from bayes_sae.design.calibration import OutOfBounds, calibrated
from bayes_sae.design.estimators import TotalEstimator
from bayes_sae.design.reporting_domains import Breakdown
from bayes_sae.design.small_samples import Weighting
from bayes_sae.design.variance import Linearised
from bayes_sae.errors import InputError, counted, few, warn


@dataclass(frozen=True)
class Calibration:
    matrix: ModelMatrix
    national: bool = False
    bounds: tuple[float, float] | None = None
    by: By | None = None
    variance: str | None = None
    keeps_take_all: bool = True
    # Whether a term that is zero throughout a domain's sample counts for nothing there.
    drop_empty: bool = False

    def estimator(self, reason: str) -> tuple[TotalEstimator, np.ndarray, list[str]]:
        """With its weights and its warnings. ``reason`` is why a domain may have no estimate."""
        own = _Weights(self)
        return own.estimator(), own.of(False)[0].weights, own.warnings(reason)


class _Weights:
    """``replicate`` holds weights in place of the design's."""

    def __init__(self, rules: Calibration, replicate: np.ndarray | None = None) -> None:
        self.rules, self.matrix, self.replicate = rules, rules.matrix, replicate
        self.survey = survey = self.matrix.survey
        self.layout, self.domains = Layout.of(self.matrix), Breakdown.of(survey)
        self.breakdown = Breakdown.of(survey, rules.by) if rules.by else self.domains
        design = survey.weights if rules.national else survey.within_weights
        self.start = design if replicate is None else np.maximum(replicate, 0)
        if (found := survey.reweighted) is not None:  # take-all units keep their raised weights
            design = found.drawn.weights[found.kept]
        # Weights that go below 1 are no inverse probabilities, and so mark no unit as certain.
        probabilities = rules.keeps_take_all and design.min() > 1 - WEIGHT_ROUNDING
        self.certain = (design < 1 + WEIGHT_ROUNDING) & probabilities
        self.counts = self.domains.sums(np.abs(self.matrix.x))[: survey.reported] > 0
        self.counts |= not rules.drop_empty
        reported = survey.codes < survey.reported
        self.group = 1 * ~reported if rules.national else survey.codes
        self.of = cache(self._of)

    def _of(self, by_members: bool) -> tuple[Weighting, np.ndarray]:
        """The weights, NaN where the totals cannot be met; and the take-all units that moved."""
        matrix, q, rules = self.matrix, self.layout.q, self.rules
        start, variance = self.start * matrix.sample.counts_for(by_members), np.ones(len(q))
        if rules.variance is not None:
            variance = columns.positive(self.survey.sample[rules.variance], "sample", "A variance")
        known = (matrix.population_x(by_members) * self.counts) @ self.layout.to_terms
        known = known.sum(axis=0, keepdims=True) if rules.national else known
        weights, moved = np.full(len(q), np.nan), np.zeros(len(q), dtype=bool)
        (projection, spread), beyond = np.zeros((2, *q.shape)), []
        by_group = rows_by_group(self.group, len(self.survey.labels) + 1)
        for group, (rows, totals) in enumerate(zip(by_group, known, strict=False)):
            if not len(rows):
                continue
            given = q[rows], start[rows], totals, variance[rows], self.certain[rows]
            try:
                found = calibrated(*given, rules.bounds)
            except OutOfBounds:
                # A replicate serves only the variance, which the bounds change little.
                beyond += [group] if self.replicate is None else []
                found = calibrated(*given, None)
            if found is not None:
                weights[rows], projection[rows] = found.weights, found.projection
                moved[rows] = found.free & self.certain[rows]
                factor = np.linalg.qr(found.projection, mode="r")
                spread[rows, : len(factor)] = q[rows] @ factor.T
        if beyond:
            self._refuse_bounds(beyond, weights / start)
        return Weighting(weights, q, projection, spread), moved

    def _refuse_bounds(self, groups: list[int], factors: np.ndarray) -> None:
        own, names = factors[np.isin(self.group, groups)], self.survey.labels[groups]
        where = "" if self.rules.national else f" in {counted(len(names), 'domain')} ({few(names)})"
        raise InputError(
            f"No weights within bounds={self.rules.bounds} meet the totals of "
            f"{few(self.matrix.terms)}{where}. Without bounds, the factors run from "
            f"{np.nanmin(own):.3g} to {np.nanmax(own):.3g}. Widen them, or use fewer terms."
        )

    def _within_domains(self, values: np.ndarray, by_members: bool) -> Linearised:
        weighting, sums = self.of(by_members)[0], self.domains.sums
        coefficients = sums(weighting.projection * values[:, None])
        residual = values - (self.layout.q * coefficients[self.group]).sum(axis=1)
        totals = np.where(self.survey.n > 0, sums(weighting.weights * values), np.nan)
        return Linearised(totals, weighting.weights * residual, weighting)

    def _across(self, values: np.ndarray) -> Linearised:
        """For groups other than those that were calibrated, each with a regression on those."""
        breakdown, q, fit = self.breakdown, self.layout.q, self.of(False)[0]
        weights, terms = np.nan_to_num(fit.weights), q.shape[1]
        present, group = np.unique(self.group, return_inverse=True)
        places = (
            np.repeat(np.arange(len(q)), terms),
            (terms * group[:, None] + np.arange(terms)).ravel(),
        )

        def by_group(table: np.ndarray) -> sparse.csr_array:
            return sparse.csr_array((table.ravel(), places), (len(q), terms * len(present)))

        own = sparse.csr_array(
            (values, (np.arange(len(q)), breakdown.codes)), (len(q), len(breakdown.n))
        )
        coefficients = (by_group(np.asarray(fit.projection)).T @ own).toarray()
        sums = np.where(
            (breakdown.n > 0) & ~self._unweighted, breakdown.sums(weights * values), np.nan
        )
        shared = [by_group(q * weights[:, None])]
        whole = Linearised(
            sums, weights * values, self._plain, shared, [-coefficients], summable=True
        )
        if breakdown is not self.domains:
            return whole
        # A domain drawn at the first stage stands for itself alone.
        return whole.times(1 / self.survey.domain_weights, breakdown.codes)

    @cached_property
    def _plain(self) -> Weighting:
        return Weighting(np.nan_to_num(self.of(False)[0].weights))

    @cached_property
    def _failed(self) -> np.ndarray:
        """The reported domains that have no calibrated weights."""
        sums = self.domains.sums(self.of(False)[0].weights)
        return (np.isnan(sums) | (self.survey.n == 0))[: self.survey.reported]

    @cached_property
    def _unweighted(self) -> np.ndarray:
        """The groups that hold units of those, for which no weight stands."""
        found = np.isnan(self.breakdown.sums(self.of(False)[0].weights))
        survey, by = self.survey, self.rules.by
        if by is not None and not self.rules.national and self._failed.any():
            for rows in survey.register.rows(columns_of(by)):
                own = survey.key_of(by).of(rows.frame, "population")[self._failed[rows.domain]]
                found[labels.locate(own, pd.Index(self.breakdown.sizes["domain"]))] = True
        return found

    def estimator(self) -> TotalEstimator:
        breakdown, codes = self.breakdown, self.breakdown.codes
        within = not self.rules.national and breakdown is self.domains

        def total(values: np.ndarray) -> Linearised:
            return self._within_domains(values, False) if within else self._across(values)

        def mean(values: np.ndarray, members: np.ndarray | None) -> Linearised:
            if members is None:
                return total(values).times(divide(1.0, breakdown.size("N")), codes)
            if within:
                whole = self._within_domains(values, True)
                return whole.times(divide(1.0, breakdown.size("persons")), codes)
            about_mean = Weighting.about_mean(np.abs(self._plain.weights) * members, breakdown)
            return total(values * members).over(total(members), codes, about_mean)

        def reweighted(weights: np.ndarray) -> TotalEstimator:
            return _Weights(self.rules, weights).estimator()

        return TotalEstimator(self.survey, breakdown, total, mean, reweighted=reweighted)

    def warnings(self, reason: str) -> list[str]:
        survey, named, messages = self.survey, self.domains.named, []
        (fit, moved), sampled = self.of(False), survey.n[: survey.reported] > 0
        if len(failed := survey.domains[self._failed & sampled]):
            messages.append(
                f"No estimate for {counted(len(failed), 'sampled domain')}, where {reason}: "
                f"{few(failed)}."
            )
        if self.rules.by and self._unweighted[: self.breakdown.reported].any():
            messages.append(
                f"No estimate for {self.breakdown.named(self._unweighted)}, where no calibrated "
                "weight stands for some units. Use calibrate='national'."
            )
        if (
            short := ((self.matrix.population_x() != 0) & ~self.counts).any(axis=1) & sampled
        ).any():
            messages.append(f"The estimate is too low in {named(short)}, where {reason}.")
        if moved.any() and not self.certain.all():
            messages.append(
                f"In {named(self.domains.sums(1.0 * moved) > 0)} too few units were left to chance "
                "to meet the totals, so take-all units' weights move too. Calibrate larger groups."
            )
        if not self.rules.national:
            return [*map(warn, messages)]
        if negative := int((fit.weights < 0).sum()):
            messages.append(
                f"The calibrated weight is negative for {counted(negative, 'unit')}, so a total "
                "made with these weights can fall below what was observed. Give bounds=, or "
                "calibrate on one column of classes, such as size classes."
            )
        too_high = "of every other domain takes a share of them, and is too high"
        return [*unreached(survey, too_high), *map(warn, messages)]
