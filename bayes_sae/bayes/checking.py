"""Hand a fit's draws to each of the checks."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from bayes_sae.bayes import groups, posterior
from bayes_sae.bayes.algebra import Draws
from bayes_sae.bayes.analysis import Analysis, Request
from bayes_sae.bayes.inference import compat
from bayes_sae.checks.convergence import convergence
from bayes_sae.checks.cross_validation import cross_validation
from bayes_sae.checks.domain_effects import domain_effects
from bayes_sae.checks.predictive import predictive
from bayes_sae.checks.prior_influence import prior_influence
from bayes_sae.checks.residuals import residual_pattern, residual_shape, residual_table
from bayes_sae.checks.result import Check, Checks
from bayes_sae.checks.spatial import spatial_correlation
from bayes_sae.data.neighbours import Neighbours
from bayes_sae.execution import stream
from bayes_sae.results.diagnosis import Diagnosis, coefficient_table, variance_shares

USUAL_CHECKS = 8
_FEW_DRAWS = 200  # enough for a posterior mean
_MOST_LEFT_OUT = 2000  # units, in the check of cross-validation
_VALUES_AT_ONCE = 2_000_000


def _some_draws(idata: compat.InferenceData, most: int) -> Draws:
    group = compat.groups_of(idata)["posterior"]
    return posterior.thinned(group, min(group.sizes["chain"] * group.sizes["draw"], most))[0]


def _of_residuals(
    analysis: Analysis, draws: Draws, seed: int, neighbours: Neighbours = None
) -> list[Callable[[], Check]]:
    """The checks that cost little, each with the arrays that it needs and no others."""
    grid, rng = analysis.grid, stream(seed, 7, 2)
    fitted, residual = analysis.residuals({name: v[-1:] for name, v in draws.items()}, rng)
    checks: list[Callable[[], Check]] = [
        partial(residual_shape, residual),
        partial(residual_pattern, fitted, residual),
        partial(domain_effects, *analysis.domain_residuals(draws), draws["beta"].shape[1]),
    ]
    pairs = grid.with_neighbours(neighbours, analysis.domain or "domain").neighbours
    if pairs is not None:
        own = (draws["domain_effect"] - draws.get("spatial_effect", 0)).mean(axis=0)
        sampled, change = np.unique(grid.area[analysis.codes]), 0 * own
        if "time_effect" in draws:
            periods, paths = grid.period[analysis.codes], draws["time_effect"].mean(axis=0)
            change = paths[:, periods.max()] - paths[:, periods.min()]
        modelled = grid.neighbours is not None
        checks.append(partial(spatial_correlation, own, change, sampled, pairs, modelled, rng))
    return checks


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


def diagnosis_of(
    analysis: Analysis, idata: compat.InferenceData, seed: int, verdicts: dict[str, list[str]]
) -> Diagnosis:
    draws, group = _some_draws(idata, _FEW_DRAWS), compat.groups_of(idata)["posterior"]
    names, values = [], []
    for regression in analysis.regressions:
        names += [regression.asked.prefix + term for term in regression.asked.terms]
        values.append(group[regression.named("beta")].values)
    beta, checks = np.concatenate(values, axis=-1), _of_residuals(analysis, draws, seed)
    return Diagnosis(
        coefficient_table(names, beta.mean(axis=(0, 1)), beta.std(axis=(0, 1))),
        _variance_shares(analysis, draws),
        lambda: Checks([check() for check in checks]),
        verdicts=verdicts,
    )


def residuals(analysis: Analysis, idata: compat.InferenceData) -> pd.DataFrame:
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
    result = groups.loo(analysis, idata, rows)
    return cross_validation(compat.pointwise_elpd(result), np.asarray(result.pareto_k), rows, units)


def run_checks(
    analysis: Analysis,
    idata: compat.InferenceData,
    seed: int,
    priors_known: bool,
    neighbours: Neighbours,
) -> Iterator[Check]:
    first = _of_residuals(analysis, _some_draws(idata, _FEW_DRAWS), seed, neighbours)
    rng, held = stream(seed, 7, 3), compat.groups_of(idata)
    table = posterior.diagnostics(held["posterior"], vectors=True)
    yield convergence(table, held["sample_stats"]["diverging"].values)
    yield from (check() for check in first)
    draws, _ = groups.affordable(idata, len(analysis.y), 1000)
    again = groups.by_unit(analysis, lambda part: analysis.replicate(part, rng), draws, 1)
    yield predictive(
        analysis.labels, analysis.codes, analysis.y, again[analysis.variable_name].values[0]
    )
    if (count := len(draws["beta"])) >= 100:
        yield _left_out(analysis, idata)
    else:
        yield Check("cross-validation", "not run", "It needs at least 100 draws.")
    if priors_known:
        density = np.sum([part.values for part in groups.log_prior(analysis, idata).values()], 0)
        yield prior_influence(dict(zip(table["parameter"], table["chains"], strict=True)), density)
    else:
        yield Check("priors", "not run", "The draws are your own, and their priors are not known.")
    fewer = posterior.thinned(held["posterior"], min(count, _FEW_DRAWS))
    yield analysis.against_direct(Request(*fewer, seed))
