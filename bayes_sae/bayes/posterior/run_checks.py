"""Hand a fit's draws to each of the checks."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from bayes_sae.bayes.algebra import Draws, mean_draw
from bayes_sae.bayes.inference import compat
from bayes_sae.bayes.posterior import datasets, idata_groups
from bayes_sae.bayes.posterior.analysis import Analysis, Request
from bayes_sae.checks.convergence import convergence
from bayes_sae.checks.cross_validation import cross_validation
from bayes_sae.checks.domain_effects import outlying_domains
from bayes_sae.checks.predictive import predictive
from bayes_sae.checks.prior_influence import prior_influence
from bayes_sae.checks.residuals import Residuals, residual_table
from bayes_sae.checks.result import Check, Checks
from bayes_sae.checks.spatial import spatial_correlation
from bayes_sae.data.sample.neighbours import Neighbours
from bayes_sae.results.fit_summary import Diagnosis, coefficient_table, variance_shares
from bayes_sae.runtime.streams import Stream, stream

USUAL_CHECKS = 8
_FEW_DRAWS = 200  # enough for a posterior mean
_MOST_LEFT_OUT = 2000  # units, in the check of cross-validation
_VALUES_AT_ONCE = 2_000_000


def _some_draws(idata: compat.InferenceData, most: int) -> Draws:
    group = compat.groups_of(idata)["posterior"]
    return datasets.thinned(group, min(group.sizes["chain"] * group.sizes["draw"], most))[0]


def _all_draws(idata: compat.InferenceData) -> Draws:
    return datasets.thinned(compat.groups_of(idata)["posterior"])[0]


def _of_effects(analysis: Analysis, mean: Draws, neighbours: Neighbours) -> Iterator[Check]:
    grid = analysis.grid
    yield outlying_domains(*analysis.domain_residuals(mean), mean["beta"].shape[1])
    pairs = grid.with_neighbours(neighbours, analysis.domain or "domain").neighbours
    if pairs is not None:
        own = (mean["domain_effect"] - mean.get("spatial_effect", 0))[0]
        sampled, change = np.unique(grid.area[analysis.codes]), 0 * own
        if "time_effect" in mean:
            periods, paths = grid.period[analysis.codes], mean["time_effect"][0]
            change = paths[:, periods.max()] - paths[:, periods.min()]
        modelled, rng = grid.neighbours is not None, stream(analysis.root(0), Stream.SPATIAL_CHECK)
        yield spatial_correlation(own, change, sampled, pairs, modelled, rng)


def _quick_checks(
    analysis: Analysis, idata: compat.InferenceData, found: Residuals, neighbours: Neighbours = None
) -> list[Check]:
    of_effects = _of_effects(analysis, mean_draw(_all_draws(idata)), neighbours)
    return [found.shape(), found.pattern(), *of_effects]


def _variance_shares(analysis: Analysis, draws: Draws) -> dict[str, float]:
    """Curves count as explained, and clusters, groups and slopes as variance within domains."""
    first, step = analysis.regressions[0], -(-len(draws["beta"]) // 10)
    mean, cells = first.predictor({name: v[::step] for name, v in draws.items()}), first.cells
    explained, others = cells.x @ draws["beta"].mean(axis=0), np.zeros((len(mean.beta), 1))
    for effect in mean.effects:
        if effect.placement.level is None:
            explained += effect.at(cells, cells.domain).mean(axis=0)
        elif effect.placement.level != "domain" or effect.placement.columns is not None:
            others = others + effect.at(cells, cells.domain)
    between = sum(np.mean(draws[k] ** 2) for k in ("sigma_domain", "sigma_time") if k in draws)
    within = analysis.unit_variance({k: v.mean(axis=0, keepdims=True) for k, v in draws.items()})
    return variance_shares(explained.var(), between, within and within + others.var(axis=1).mean())


def posterior_diagnosis(
    analysis: Analysis,
    idata: compat.InferenceData,
    found: Callable[[], Residuals],
    verdicts: dict[str, list[str]],
) -> Diagnosis:
    draws, group = _some_draws(idata, _FEW_DRAWS), compat.groups_of(idata)["posterior"]
    names, values = [], []
    for regression in analysis.regressions:
        names += [regression.spec.prefix + term for term in regression.spec.terms]
        values.append(group[regression.named("beta")].values)
    beta = np.concatenate(values, axis=-1)
    return Diagnosis(
        coefficient_table(names, beta.mean(axis=(0, 1)), beta.std(axis=(0, 1))),
        _variance_shares(analysis, draws),
        lambda: Checks(_quick_checks(analysis, idata, found())),
        verdicts=verdicts,
    )


def residuals_by_unit(analysis: Analysis, idata: compat.InferenceData) -> pd.DataFrame:
    draws = _some_draws(idata, 1000)
    count, step = len(draws["beta"]), max(1, _VALUES_AT_ONCE // len(analysis.y))
    sums = np.zeros((3, len(analysis.y)))
    for first in range(0, count, step):
        parts = analysis.fitted({name: v[first : first + step] for name, v in draws.items()})
        sums += [part.sum(axis=0) for part in np.broadcast_arrays(*parts)]
    observed, fitted, variance = sums / count
    survey = analysis.survey
    index = pd.RangeIndex(len(analysis.labels))[analysis.codes]
    places = index if survey is None else survey.sample.index, analysis.labels, analysis.codes
    return residual_table(*places, fitted, observed - fitted, np.sqrt(variance))


def _left_out(analysis: Analysis, idata: compat.InferenceData) -> Check:
    # Evenly spaced by domain and value, so that row order changes nothing.
    units = len(analysis.y)
    spaced = (np.arange(min(units, _MOST_LEFT_OUT)) + 0.5) * max(units / _MOST_LEFT_OUT, 1)
    rows = np.sort(np.lexsort([analysis.y, analysis.codes])[spaced.astype(int)])
    held = idata_groups.for_loo(analysis, idata, rows)
    result = compat.leave_one_out(held)
    densities = compat.groups_of(held)["log_likelihood"][analysis.variable_name].values
    elpd, pareto_k = compat.pointwise_elpd(result), np.asarray(result.pareto_k)
    return cross_validation(elpd, pareto_k, densities.var(axis=(0, 1)), rows, analysis.units)


def run_checks(
    analysis: Analysis,
    idata: compat.InferenceData,
    found: Residuals,
    priors_known: bool,
    neighbours: Neighbours,
    warnings: Sequence[str],
    for_prediction: Callable[[int], tuple[Draws, int]],
) -> Iterator[Check]:
    """Their own random numbers follow from the data alone, so that no seed sways a verdict."""
    first = _quick_checks(analysis, idata, found, neighbours)
    rng, held = stream(analysis.root(0), Stream.PREDICTIVE_CHECK), compat.groups_of(idata)
    table = datasets.diagnostics(held["posterior"], vectors=True)
    yield convergence(table, held["sample_stats"])
    yield from first
    draws, _ = idata_groups.affordable(idata, len(analysis.y), 1000)
    again = idata_groups.by_unit(analysis, lambda part: analysis.replicate(part, rng), draws, 1)
    values = again[analysis.variable_name].values[0]
    yield predictive(analysis.labels, analysis.codes, analysis.y, values, found.remedy)
    if (count := len(draws["beta"])) >= 100:
        yield _left_out(analysis, idata)
    else:
        yield Check("cross-validation", "not run", "It needs at least 100 draws.")
    if priors_known:
        density = np.sum(
            [part.values for part in idata_groups.log_prior(analysis, idata).values()], 0
        )
        yield prior_influence(dict(zip(table["parameter"], table["chains"], strict=True)), density)
    else:
        yield Check("priors", "not run", "The draws are your own, and their priors are not known.")
    fewer = for_prediction(min(count, _FEW_DRAWS))
    yield analysis.against_direct(
        Request(*fewer, 0, warnings=warnings, remedy=lambda: found.remedy)
    )
