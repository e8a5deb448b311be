"""What a unit-level fit leaves unexplained, and what its user can do about it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_sae.bayes.algebra import Draws, mean_draw
from bayes_sae.bayes.informative.ignorable import SelectionModel
from bayes_sae.bayes.models.unit_options import UnitOptions
from bayes_sae.checks import misfit
from bayes_sae.checks.residuals import ANOTHER_TRANSFORM, Remedies, Residuals, named, unit_names
from bayes_sae.design.ignored_clusters import hidden_clusters, ignored_clusters
from bayes_sae.design.weight_model import ignored_weights
from bayes_sae.errors import counted

_VALUES = 500_000  # draws × units from which the doubt about each unit's mean is measured
_OTHER_TERMS = "Add terms to the formula, such as interactions."
_ADAPTIVE = "Use adaptive=True."


def _remedies(model: UnitOptions, y: np.ndarray) -> Remedies:
    if not model._family.has_errors:
        shape = model._family.if_overdispersed if model._family.has_events else _OTHER_TERMS
        return Remedies(_OTHER_TERMS if model.flexible else _ADAPTIVE, shape, shape)
    robust = not model._error_law.sets_outliers_aside and not model.transform.estimated
    return Remedies(
        pattern=ANOTHER_TRANSFORM if model.flexible else _ADAPTIVE,
        outliers="Use errors='student'." if robust else "Check the values in fit.residuals().",
        untransformed=model.transform.is_identity and y.min() > 0,
    )


def residuals(
    model: UnitOptions, selection: SelectionModel, posterior: Draws, rng: np.random.Generator
) -> Residuals:
    """Those at the posterior mean, plus noise as large as the doubt about each unit's mean.

    So they are spread like those of one draw, which in a sound model are standard normal (Johnson
    2007), and yet hardly change with the sampler's seed.
    """
    part, rows = selection.response.parts[0]
    cells, mean, count = part.cells, mean_draw(posterior), len(posterior["beta"])
    # Random numbers are dealt in an order that the values fix, so that row order changes nothing.
    rank = np.argsort(np.lexsort([cells.x[:, -1], part.y, cells.domain]))
    uniform, normal = rng.random(len(rank))[rank], rng.standard_normal(len(rank))[rank]
    step = max(1, count // int(np.clip(_VALUES // len(rank), 20, 1000)))
    y, expected, variance = part.fitted(
        part.parameters({k: v[::step] for k, v in posterior.items()})
    )
    leverage = (y - expected).var(axis=0) / np.maximum(variance.mean(axis=0), 1e-300)
    values = selection.residuals(mean, uniform) + np.sqrt(np.minimum(leverage, 1)) * normal
    shared = selection.parameters(mean | {"domain_effect": 0 * mean["domain_effect"]})
    return Residuals(
        shared.moments(cells, cells.domain)[0][0] + model._family.offset(cells.or_ones("exposure")),
        values,
        unit_names(selection.matrix.survey)[rows],
        _remedies(model, part.y),
        dict(zip(selection.matrix.terms, cells.x.T, strict=True)),
        continuous=model._family.has_errors,
        learned=model._error_law.is_learned,
    )


def residual_warnings(
    model: UnitOptions, found: Residuals, set_aside: pd.Index | None
) -> Iterator[str]:
    """``set_aside`` names the units that Student errors find outlying."""
    if set_aside is not None and len(set_aside):
        yield (
            f"{counted(len(set_aside), 'sampled value')} ({named(set_aside)}) lie far from the "
            "rest. They count in their own domains, and others are predicted as if there were "
            "none like them. Check them: see fit.outliers()."
        )
    elif set_aside is None and found.outliers:
        yield (
            f"The residuals show {found.outliers}, which move the fit and widen every interval. "
            f"{found.remedy}"
        )
    elif model._family.has_events and misfit.overdispersed(found.values):
        yield (
            f"The rows vary more than family={model.family!r} allows, so the intervals are too "
            f"narrow. {model._family.if_overdispersed}"
        )
    if found.bends and not model.flexible:
        yield (
            f"The residuals show {found.bends}, so the intervals may be too narrow. "
            f"{found.pattern_remedy}"
        )
    elif found.needs_transform:
        yield f"The residuals are skewed, so the intervals may be too narrow. {found.remedy}"


def working_responses(selection: SelectionModel, mean: Draws) -> Iterator[np.ndarray]:
    """For each regression, the sample's response on the scale of its linear predictor.

    Curves, slopes and groups are taken out. What is left is linear in the terms if the model is
    sound, so that a design which follows the covariates is not taken to follow the response.
    """
    cells, response = selection.matrix.sample, selection.response
    for (part, rows), regression in zip(response.parts, response.regressions, strict=True):
        curved = (regression.named(e.name) for e in regression.effects if not e.linear)
        line = regression.predictor(mean | {name: 0 * mean[name] for name in curved})
        z = line.at(cells, cells.domain)[0]
        z[rows] += part.working_residuals(part.parameters(mean))[0]
        yield z


def design_warnings(model: UnitOptions, selection: SelectionModel, mean: Draws) -> list[str]:
    """Warn of clusters and weights that the model leaves out, though they matter."""
    matrix, survey = selection.matrix, selection.matrix.survey
    if survey.weight is None and (model.clusters or survey.cluster is None):
        return []
    remedy = "Set informative=True."
    if model.discrepancy:
        remedy = "The discrepancy mends most of that in sums; for the rest, set informative=True."
    if "informative" in {**model._family.refusals, **model._error_law.refusals}:
        remedy = "Add the design's variables to the formula."
    of_clusters: list[str] = []
    of_weights: list[str] = []
    for z in working_responses(selection, mean):
        if not of_clusters and model.clusters:
            of_clusters = hidden_clusters(matrix, z)
        elif not of_clusters:
            of_clusters = ignored_clusters(matrix, z, "Leave out clusters=False.")
        if not of_weights and not model.informative:
            of_weights = ignored_weights(matrix, z, remedy)
    return of_clusters + of_weights
