"""Hand a fit's draws to each of the checks."""

import numpy as np

from bayes_sae.bayes import groups, posterior
from bayes_sae.bayes.analysis import Analysis, Request
from bayes_sae.bayes.inference import compat
from bayes_sae.checks.convergence import convergence
from bayes_sae.checks.cross_validation import cross_validation
from bayes_sae.checks.domain_effects import domain_effects
from bayes_sae.checks.predictive import predictive
from bayes_sae.checks.prior_influence import prior_influence
from bayes_sae.checks.residuals import residual_pattern, residual_shape
from bayes_sae.checks.result import Check, Checks
from bayes_sae.checks.spatial import spatial_correlation
from bayes_sae.data.neighbours import Neighbours
from bayes_sae.execution import stream


def run_checks(
    analysis: Analysis,
    idata: compat.InferenceData,
    seed: int,
    priors_known: bool,
    neighbours: Neighbours,
) -> Checks:
    grid = analysis.grid
    pairs = grid.with_neighbours(neighbours, analysis.domain or "domain").neighbours
    rng, held = stream(seed, 7, 2), compat.groups_of(idata)
    table = posterior.diagnostics(held["posterior"], vectors=True)
    draws, _ = groups.affordable(idata, len(analysis.y), 1000)
    count, terms = draws["beta"].shape
    fitted, residual = analysis.residuals({name: v[-1:] for name, v in draws.items()}, rng)
    again = groups.by_unit(analysis, lambda part: analysis.replicate(part, rng), draws, 1)
    left_out = Check("cross-validation", "not run", "It needs at least 100 draws.")
    if count >= 100:
        result = groups.loo(analysis, idata)
        left_out = cross_validation(compat.pointwise_elpd(result), np.asarray(result.pareto_k))
    priors = Check("priors", "not run", "The draws are your own, and their priors are not known.")
    if priors_known:
        density = np.sum([part.values for part in groups.log_prior(analysis, idata).values()], 0)
        priors = prior_influence(
            dict(zip(table["parameter"], table["chains"], strict=True)), density
        )
    fewer = posterior.thinned(held["posterior"], min(count, 200))
    spatial = []
    if pairs is not None:
        own = (draws["domain_effect"] - draws.get("spatial_effect", 0)).mean(axis=0)
        sampled, modelled = np.unique(grid.area[analysis.codes]), grid.neighbours is not None
        spatial.append(spatial_correlation(own, sampled, pairs, modelled, rng))
    return Checks(
        [
            convergence(table, held["sample_stats"]["diverging"].values),
            residual_shape(residual),
            residual_pattern(fitted, residual),
            domain_effects(*analysis.domain_residuals(draws), terms),
            *spatial,
            predictive(
                analysis.labels, analysis.codes, analysis.y, again[analysis.variable_name].values[0]
            ),
            left_out,
            priors,
            analysis.against_direct(Request(*fewer, seed)),
        ]
    )
