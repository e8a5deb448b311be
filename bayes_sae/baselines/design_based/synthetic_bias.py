"""The squared bias of an estimate that leans on a regression over all domains."""

from dataclasses import replace

import numpy as np

from bayes_sae.arrays.by_group import divide
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.design.small_samples import Weighting
from bayes_sae.design.variance import DesignVariance, Linearised
from bayes_sae.results.from_arrays import MSE


def _between(means: np.ndarray, noise: np.ndarray) -> float:
    """The variance between domains: its posterior median under a flat prior on the sd.

    Unlike REML's estimate it is never zero, which would claim that there is no bias.
    """
    sd = np.sqrt(means.var() + noise.mean()) * np.logspace(-3, 2, 200)
    weight = 1 / (sd[:, None] ** 2 + noise)
    apart = means - (weight @ means / weight.sum(axis=1))[:, None]
    log_mass = np.log(sd) - np.log(weight.sum(axis=1)) / 2
    log_mass += (np.log(weight) - weight * apart**2).sum(axis=1) / 2
    mass = np.exp(log_mass - log_mass.max())
    return float(np.interp(mass.sum() / 2, mass.cumsum() - mass / 2, sd) ** 2)


def synthetic_bias(
    matrix: ModelMatrix,
    design: DesignVariance,
    weights: np.ndarray,
    residual: np.ndarray,
    uncorrected: np.ndarray,
) -> MSE | None:
    """The bias is the number of ``uncorrected`` units times their domain's mean residual.

    The sample's estimate of that mean is too noisy to square (Gonzalez and Waksberg 1973). So an
    area-level model gives its expected square, from the domain's own sample and the others'.
    """
    survey, breakdown = matrix.survey, design.breakdown
    reported, codes = slice(survey.reported), breakdown.codes
    uncorrected = np.where(uncorrected[reported] > 1e-9 * survey.N, uncorrected[reported], 0)
    if not uncorrected.any():
        return None
    weighting = Weighting.about_mean(weights, breakdown)
    size = breakdown.sums(weights)
    mean, share = divide(breakdown.sums(weights * residual), size), weights / size[codes]
    own = design.variance(Linearised(mean, share * (residual - mean[codes]), weighting))
    # In units of the domain's typical error sd, so that large and small domains compare.
    factors = matrix.sample.or_ones("variance")
    typical = divide(matrix.totals().variance + matrix.observed_sum(factors), survey.N)
    unsampled = design.stages.within.unsampled[design.stages.within.cluster]
    noise = breakdown.sums(unsampled * share**2 * factors)[reported] / typical
    mean, variance = mean[reported] / np.sqrt(typical), own.unbiased / typical
    sampled, measured = np.isfinite(mean), np.isfinite(variance) & (noise > 0)
    if sampled.sum() < min(2, survey.reported) or (noise.any() and not measured.any()):
        return MSE(np.where(uncorrected > 0, np.nan, 0))
    # The domains' own variances are too noisy to weight by: one unit variance serves them all.
    unit = np.mean(residual**2 / factors)
    if measured.any():
        unit = np.average(variance[measured] / noise[measured], weights=own.df[measured])
    unit = max(unit, 1e-12 * np.mean(residual**2 / factors))
    if not unit > 0 or survey.reported == 1:
        return None
    finite, noise = unit / np.maximum(survey.N, 1), unit * noise
    prior = finite + _between(mean[sampled], (finite + noise)[sampled])
    kept = np.where(sampled, prior / (prior + noise), 0)

    # The regression fits the whole population, so only departures from its mean are bias.
    scale = uncorrected * np.sqrt(np.nan_to_num(typical))
    part = np.nan_to_num(survey.N * np.sqrt(typical))
    part /= part.sum()
    expected, left = kept * np.nan_to_num(mean), prior * (1 - kept)
    expected -= part @ expected
    cross, one = part @ (part * left) / 2 - part * left, np.ones(len(part))
    if design.stages.first is not None:
        # The regression leans towards the domains that were drawn, and so away from the others.
        drawn = breakdown.sums(survey.weights)[reported]
        cross -= prior * (drawn / drawn.sum() - part)
    errors = MSE.of(
        np.maximum(expected**2 + left + 2 * cross, 0),
        np.column_stack([expected, cross, one]),
        np.column_stack([expected, one, cross]),
    )
    return replace(errors.times(scale), df=np.full(len(part), sampled.sum() - 1.0))
