"""Best linear predictors under the nested-error model, with or without survey weights."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_sae.arrays.by_group import divide, domain_sums
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.indicators.base import Additive
from bayes_sae.mixed.reml import MixedFit
from bayes_sae.results.from_arrays import MSE


class LinearPredictor:
    """Predicts totals from weighted domain means. Equal weights give the EBLUP."""

    def __init__(
        self, matrix: ModelMatrix, fit: MixedFit, weights: np.ndarray | None = None
    ) -> None:
        self.matrix, self.fit, self.weights = matrix, fit, weights
        layout, moments, domains = fit.layout, fit.moments, len(matrix.survey.labels)
        self.effect, self.shrinkage = np.zeros((2, domains))
        self.q_means = np.zeros((domains, layout.terms))
        self.size, means = layout.size, moments.means
        if weights is not None:
            self.size = 1 / np.bincount(layout.codes, self.share**2 / layout.weight)
            columns = np.column_stack([layout.q, moments.residual])
            means = domain_sums(layout.codes, columns * self.share[:, None], layout.domains)
        gamma = fit.var_domain / (fit.var_domain + fit.noise / self.size)
        self.shrinkage[layout.sampled], self.q_means[layout.sampled] = gamma, means[:, :-1]
        self.coef = fit.coef
        if weights is not None:
            self.coef = moments.centre + moments.scale * (moments.residual @ self.influence)
        residual = moments.scale * means[:, -1] - means[:, :-1] @ (self.coef - moments.centre)
        self.effect[layout.sampled] = gamma * residual
        self.beta = layout.to_terms @ self.coef

    @cached_property
    def _unit_weights(self) -> np.ndarray:
        return self.fit.layout.weight * (1 if self.weights is None else self.weights)

    @cached_property
    def share(self) -> np.ndarray:
        """Each sampled unit's weight in its domain's mean."""
        codes = self.fit.layout.codes
        return self._unit_weights / np.bincount(codes, self._unit_weights)[codes]

    @cached_property
    def influence(self) -> np.ndarray:
        """Each sampled unit's weight in the coefficients."""
        q, shrunk_means = self.fit.layout.q, self.shrinkage[:, None] * self.q_means
        instrument = (q - shrunk_means[self.matrix.survey.codes]).T * self._unit_weights
        return np.linalg.solve(instrument @ q, instrument).T

    @property
    def coef_covariance(self) -> np.ndarray:
        fit, layout = self.fit, self.fit.layout
        if self.weights is None:
            return fit.noise * np.linalg.inv(fit.information)
        by_domain = domain_sums(layout.codes, self.influence, layout.domains)
        of_errors = (self.influence.T / layout.weight) @ self.influence
        return fit.noise * of_errors + fit.var_domain * by_domain.T @ by_domain

    def _reweighting(self, by_members: bool) -> np.ndarray:
        """What turns the sum of a domain's observed residuals into n times their weighted mean.

        Taken as they are, the observed values would keep the bias of an informative design.
        """
        survey, rest = self.matrix.survey, self.matrix.totals(by_members)
        members = self.matrix.sample.counts_for(by_members)
        if self.weights is None:
            return 0 * members
        ratio = divide(*(np.bincount(survey.codes, w) for w in (members, members * self.weights)))
        partly = np.isin(survey.codes, np.flatnonzero(rest.weight > 0)) & survey.observed
        change = partly * members * (self.weights * ratio[survey.codes] - 1)
        # Inverse probabilities never move more weight than there are units left to predict. Other
        # weights may, and in a domain that is nearly all observed they would only add noise.
        moved = np.bincount(survey.codes, np.abs(change), len(survey.n))[: survey.reported] / 2
        allowed = np.append(np.fmin(divide(rest.weight, moved), 1), 1)
        return change * allowed[np.minimum(survey.codes, survey.reported)]

    def divisor(self, indicator: Additive) -> np.ndarray:
        persons = self.matrix.survey.persons
        return persons if indicator.by_members else np.ones(len(persons))

    def predict(self, indicator: Additive, y: np.ndarray) -> np.ndarray:
        matrix, rest = self.matrix, self.matrix.totals(indicator.by_members)
        predicted = rest.x @ self.beta + rest.weight * self.effect[: len(rest.weight)]
        if self.weights is not None:
            change = self._reweighting(indicator.by_members) * (y - matrix.x @ self.beta)
            predicted += matrix.observed_sum(change)
        return divide(
            matrix.observed_sum(y, indicator.by_members) + predicted, self.divisor(indicator)
        )

    def included_mean(self, indicator: Additive, y: np.ndarray) -> np.ndarray:
        """Over the units, or their members, that could have been sampled."""
        survey, by_members = self.matrix.survey, indicator.by_members
        total = self.predict(indicator, y) * self.divisor(indicator)
        size = survey.size_by(by_members)
        included = size - self.matrix.totals(by_members).excluded_weight
        return divide(total - self.excluded_total(by_members), included)

    def excluded_total(self, by_members: bool = False) -> np.ndarray:
        rest = self.matrix.totals(by_members)
        return rest.excluded_x @ self.beta + rest.excluded_weight * self.effect[: len(rest.weight)]

    def errors(self, indicator: Additive, method: str) -> MSE:
        """The MSE of Prasad and Rao (1990), with the terms of a finite population."""
        fit, layout, rest = self.fit, self.fit.layout, self.matrix.totals(indicator.by_members)
        reported, domains = len(rest.weight), len(self.effect)
        gamma, ratio = self.shrinkage[:reported], fit.var_domain / fit.noise
        size = np.zeros(domains)
        size[layout.sampled] = self.size
        size = size[:reported]
        covariance = fit.variance_covariance()
        contrast = np.array([1.0, -ratio])
        g3 = fit.noise * size * (1 - gamma) ** 3 * (contrast @ covariance @ contrast)
        effect = fit.var_domain * (1 - gamma) + 2 * g3
        if method == "ml":
            # Datta and Lahiri (2000): ML underestimates the variances.
            bias = self._ml_bias(covariance)
            effect -= bias[0] * (1 - gamma) ** 2 + bias[1] * gamma * ratio * (1 - gamma)
        lever = rest.x @ layout.to_terms - (rest.weight * gamma)[:, None] * self.q_means[:reported]
        of_sample, with_coef = np.zeros(reported), np.zeros(lever.shape)
        if self.weights is not None or self.matrix.survey.census:
            of_sample, with_coef, of_terms = self._sample_errors(indicator.by_members)
            lever -= of_terms
        cross = np.zeros((domains, layout.terms))
        if self.weights is not None:
            # Torabi and Rao (2010): weighted coefficients are correlated with the effects' errors.
            per_unit = self.influence / layout.weight[:, None]
            by_domain = domain_sums(layout.codes, self.influence, layout.domains)
            own = self.shrinkage[layout.sampled, None]
            of_errors = domain_sums(layout.codes, per_unit * self.share[:, None], layout.domains)
            cross[layout.sampled] = (
                own * fit.noise * of_errors - (1 - own) * fit.var_domain * by_domain
            )
        half = (
            lever @ self.coef_covariance / 2 + rest.weight[:, None] * cross[:reported] + with_coef
        )
        variance = rest.weight**2 * effect + fit.var_unit * rest.variance + of_sample
        variance += 2 * (half * lever).sum(axis=1)
        errors = MSE.of(variance, np.hstack([half, lever]), np.hstack([lever, half]))
        return errors.times(divide(1.0, self.divisor(indicator)))

    def _sample_errors(self, by_members: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The terms due to the sampled units' own errors, where those do not cancel.

        They enter the prediction if it reweights them, and the true total if the population is
        not linked, and so is predicted whole. Returns what they add to the variance, their
        covariance with the coefficients, and the reweighted sum of their terms.
        """
        survey, layout, rest = self.matrix.survey, self.fit.layout, self.matrix.totals(by_members)
        members = self.matrix.sample.counts_for(by_members)
        if by_members and survey.members is None:
            members = divide(survey.persons, survey.N)[
                np.minimum(survey.codes, survey.reported - 1)
            ]
        reweighting = self._reweighting(by_members)
        exposed = (reweighting - members * ~survey.observed) * self.fit.noise / layout.weight

        def sums(values: np.ndarray) -> np.ndarray:
            return domain_sums(survey.codes, values, len(survey.labels))[: survey.reported]

        with_effect = self.shrinkage[: survey.reported] * sums(exposed * self.share)
        return (
            sums(exposed * reweighting) + 2 * rest.weight * with_effect,
            sums(exposed[:, None] * self.influence),
            sums(reweighting[:, None] * layout.q),
        )

    def _ml_bias(self, covariance: np.ndarray) -> np.ndarray:
        fit, layout = self.fit, self.fit.layout
        inverse, weight = np.linalg.inv(fit.information), layout.size * (1 - fit.shrinkage)
        between = weight**2 * ((layout.q_means @ inverse) * layout.q_means).sum(axis=1)
        traces = [between.sum(), (inverse * layout.within).sum() + (between / layout.size).sum()]
        return -fit.noise * covariance @ traces / 2


@dataclass(frozen=True)
class WeightedFit(MixedFit):
    """The fit behind the pseudo-EBP of Guadarrama, Molina and Rao (2018)."""

    weighted_shrinkage: np.ndarray
    effect: np.ndarray

    @classmethod
    def of(cls, matrix: ModelMatrix, fit: MixedFit, z: np.ndarray) -> "WeightedFit":
        survey, predictor = matrix.survey, LinearPredictor(matrix, fit, matrix.survey.weights)
        # What the observed values lack of their weighted mean, the other units make up.
        lacking = matrix.observed_sum(
            predictor._reweighting(False) * (z - matrix.x @ predictor.beta)
        )
        effect = predictor.effect.copy()
        effect[: survey.reported] += np.nan_to_num(divide(lacking, matrix.totals().weight))
        own = {
            "coef": predictor.coef,
            "weighted_shrinkage": predictor.shrinkage[fit.layout.sampled],
        }
        fields: dict[str, Any] = vars(fit) | own
        return cls(**fields, effect=effect)

    @property
    def shrinkage(self) -> np.ndarray:
        return self.weighted_shrinkage

    def effects(self, domains: int) -> tuple[np.ndarray, np.ndarray]:
        return self.effect, super().effects(domains)[1]
