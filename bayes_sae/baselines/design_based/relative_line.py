"""A direct poverty measure whose line is a share of the estimated median (Osier 2009)."""

from dataclasses import replace

import numpy as np

from bayes_sae.design.estimators import TotalEstimator
from bayes_sae.design.members import sample_members
from bayes_sae.design.variance import DesignVariance
from bayes_sae.indicators.base import Poverty
from bayes_sae.results.from_arrays import MSE


def below_median(
    estimator: TotalEstimator, indicator: Poverty, y: np.ndarray, design: DesignVariance
) -> tuple[np.ndarray, MSE]:
    """Every unit moves its period's median, and through the line every domain's estimate."""
    survey, members = estimator.survey, sample_members(estimator.survey)
    weights = survey.weights * (1 if members is None else members)
    period = survey.period_codes
    median, reach = np.zeros((2, len(y)))
    influence = np.zeros((len(y), period.max() + 1))
    for own in np.unique(period):
        rows = np.flatnonzero(period == own)
        share, width = weights[rows] / weights[rows].sum(), 0.4 * len(rows) ** -0.2
        low, middle, high = np.quantile(
            y[rows], 0.5 + width * np.array([-1, 0, 1]), weights=share, method="inverted_cdf"
        )
        median[rows], reach[rows] = middle, min((high - low) / 2, abs(middle) / 2)
        below = y[rows] <= middle
        influence[rows, own] = share * (share @ below - below) * (high - low) / (2 * width)
    placed = indicator.at(indicator.relative * median)
    upper, lower = (indicator.at(indicator.relative * (median + k * reach)) for k in (1, -1))
    slope = (1.0 * upper.term(y) - lower.term(y)) / np.where(reach > 0, 2 * reach, np.inf)
    loading = [
        estimator.mean(slope * (period == own), members).value for own in range(period.max() + 1)
    ]
    estimate = estimator.linearised(placed, y)
    estimate = replace(
        estimate,
        shared=[*estimate.shared, influence],
        loading=[*estimate.loading, np.array(loading)],
    )
    return estimator.with_errors(placed, y, design, estimate)
