"""The squared bias of an estimate that leans on a regression over all domains."""

from dataclasses import replace

import numpy as np

from bayes_sae.baselines.assemble import Errors, divide
from bayes_sae.baselines.design_variance import Linearised, SamplingPlan
from bayes_sae.baselines.fay_herriot import domain_variance
from bayes_sae.baselines.small_samples import Weighting
from bayes_sae.data.design import Design


def synthetic_bias(
    design: Design,
    plan: SamplingPlan,
    weights: np.ndarray,
    residual: np.ndarray,
    uncorrected: np.ndarray,
) -> Errors | None:
    """The bias is the number of ``uncorrected`` units times their domain's mean residual.

    The sample's estimate of that mean is too noisy to square (Gonzalez and Waksberg 1973). So an
    area-level model gives its expected square, from the domain's own sample and the others'.
    """
    survey, breakdown = design.survey, plan.breakdown
    reported, codes = slice(survey.reported), breakdown.codes
    uncorrected = np.where(uncorrected[reported] > 1e-9 * survey.N, uncorrected[reported], 0)
    if not uncorrected.any():
        return None
    weighting = Weighting.about_mean(weights, breakdown)
    size = breakdown.sums(weights)
    mean, share = divide(breakdown.sums(weights * residual), size), weights / size[codes]
    own = plan.errors(
        Linearised(mean, share * (residual - mean[codes]), weighting), symmetric=False
    )
    # In units of the domain's typical error sd, so that large and small domains compare.
    factors = design.sample.or_ones("variance")
    typical = divide(design.totals().variance + design.observed_sum(factors), survey.N)
    unsampled = plan.stages.within.unsampled[plan.stages.within.cluster]
    noise = breakdown.sums(unsampled * share**2 * factors)[reported] / typical
    mean, variance = mean[reported] / np.sqrt(typical), own.unbiased / typical
    sampled, measured = np.isfinite(mean), np.isfinite(variance) & (noise > 0)
    unknown = Errors(np.where(uncorrected > 0, np.nan, 0))
    if sampled.sum() < min(2, survey.reported) or (noise.any() and not measured.any()):
        return unknown
    # The domains' own variances are too noisy to weight by: one unit variance serves them all.
    unit = np.mean(residual**2 / factors)
    if measured.any():
        unit = np.average(variance[measured] / noise[measured], weights=own.freedom[measured])
    unit = max(unit, 1e-12 * np.mean(residual**2 / factors))
    if not unit > 0 or survey.reported == 1:
        return None
    finite, noise = unit / np.maximum(survey.N, 1), unit * noise
    ones = np.ones((int(sampled.sum()), 1))
    prior = finite + domain_variance(ones, mean[sampled], (finite + noise)[sampled], "reml")
    kept = np.where(sampled, prior / (prior + noise), 0)

    # The regression fits the whole population, so only departures from its mean are bias.
    scale = uncorrected * np.sqrt(np.nan_to_num(typical))
    part = np.nan_to_num(survey.N * np.sqrt(typical))
    part /= part.sum()
    expected, left = kept * np.nan_to_num(mean), prior * (1 - kept)
    expected -= part @ expected
    pull, one = part @ (part * left) / 2 - part * left, np.ones(len(part))
    errors = Errors.of(
        expected**2 + left + 2 * pull,
        np.column_stack([expected, pull, one]),
        np.column_stack([expected, one, pull]),
    )
    return replace(errors.times(scale), freedom=np.full(len(part), sampled.sum() - 1.0))
