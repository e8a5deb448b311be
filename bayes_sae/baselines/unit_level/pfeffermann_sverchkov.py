"""The published predictors of Pfeffermann and Sverchkov for informative sampling."""

from typing import Any

import numpy as np

from bayes_sae.arrays.by_group import divide
from bayes_sae.baselines.design_based.base import require_untransformed
from bayes_sae.baselines.unit_level.blup import LinearPredictor
from bayes_sae.baselines.unit_level.diagnostics import mixed_diagnosis
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.data.matrix.sufficient_statistics import Layout
from bayes_sae.data.sample.survey import Survey, warns_once
from bayes_sae.design.ignored_clusters import ignored_clusters
from bayes_sae.design.weight_model import (
    EQUAL_WEIGHTS,
    WeightModel,
    complement_shares,
    domain_weight_column,
    taken_whole,
)
from bayes_sae.errors import InputError, choose, warn, whole_number
from bayes_sae.indicators.base import Indicators, require_linear, resolve_indicators
from bayes_sae.mixed.bootstrap import FittedModel
from bayes_sae.mixed.reml import MixedFit, describe_fit, fit_mixed
from bayes_sae.results.estimates import Estimates
from bayes_sae.results.from_arrays import (
    MSE,
    Observed,
    assemble,
    kinds_of,
    same_model_note,
)
from bayes_sae.runtime.execution import serial_blas
from bayes_sae.runtime.progress import progress_bar
from bayes_sae.runtime.streams import Stream, entropy, stream
from bayes_sae.transforms.identity import Identity


def _tilted_units(matrix: ModelMatrix) -> np.ndarray:
    """The number of units whose shift from the sample's mean the rest of a domain must carry."""
    survey, reported = matrix.survey, slice(matrix.survey.reported)
    included = survey.N - survey.N_excluded
    # Nothing was selected in a domain taken whole, so its lost values carry their own shift alone.
    unobserved = matrix.totals().weight - survey.N_excluded
    return np.where(taken_whole(survey)[reported] | (unobserved < 1e-9), unobserved, included)


def _sample_fit(matrix: ModelMatrix, z: np.ndarray, tilt: float) -> tuple[MixedFit, np.ndarray]:
    """The model of the sample, and how far each unit of a domain taken whole lies above it."""
    layout, whole = Layout.of(matrix), taken_whole(matrix.survey)[matrix.survey.codes]
    fit = fit_mixed(layout, layout.moments(z))
    lift = tilt * fit.var_unit * whole
    return fit_mixed(layout, layout.moments(z - lift)) if lift.any() else fit, lift


def _predict(
    matrix: ModelMatrix, fit: MixedFit, z: np.ndarray, tilt: float, weights: np.ndarray, form: str
) -> np.ndarray:
    survey, layout, rest = matrix.survey, fit.layout, matrix.totals()
    reported, domains = slice(survey.reported), len(survey.labels)
    linear = LinearPredictor(matrix, fit)
    gamma, shift = linear.shrinkage[reported], tilt * fit.var_unit
    # The error variance of the domain's predicted mean, which the paper calls v.
    lever = np.nan_to_num(divide(rest.x @ layout.to_terms, rest.weight[:, None]))
    lever -= gamma[:, None] * linear.q_means[reported]
    v = fit.var_domain * (1 - gamma) + fit.noise * (
        lever * np.linalg.solve(fit.information, lever.T).T
    ).sum(axis=1)
    sampled = (
        rest.weight * linear.effect[reported]
        + _tilted_units(matrix) * (shift + tilt * v * ~taken_whole(survey)[reported])
        + survey.N_excluded * shift
    )
    means = linear.effect + shift
    if form == "hajek":
        sums = np.bincount(survey.codes, weights * (z - matrix.x @ fit.beta), domains)
        means = np.nan_to_num(divide(sums, np.bincount(survey.codes, weights, domains)))
    others = rest.weight * (complement_shares(survey) @ means)
    return (
        matrix.observed_sum(z)
        + rest.x @ fit.beta
        + np.where(survey.n[reported] > 0, sampled, others)
    )


def _bootstrap(
    matrix: ModelMatrix,
    weight_model: WeightModel,
    form: str,
    replicates: int,
    seed: int,
    progress: bool,
) -> np.ndarray:
    """Errors of the totals when the sample, its weights and the rest follow the fitted models."""
    survey, rest, layout = matrix.survey, matrix.totals(), Layout.of(matrix)
    reported, empty = slice(survey.reported), survey.n == 0
    tilt, logs = weight_model.tilt(matrix.y), domain_weight_column(matrix)
    fit, lift = _sample_fit(matrix, matrix.y, tilt.value)
    shift = tilt.value * fit.var_unit * (_tilted_units(matrix) + survey.N_excluded)
    beta, slope = fit.beta, 0.0
    if logs is not None:
        # Domain effects depend on the first-stage weight, as in the Bayesian model.
        wider = Layout(np.column_stack([matrix.x, logs[survey.codes]]), survey.codes, None)
        fit = fit_mixed(wider, wider.identified(matrix.y - lift))
        beta, slope = fit.beta[:-1], fit.beta[-1]
    # A population that is not linked holds the sampled units too, with their own errors.
    unlinked = np.bincount(survey.codes, ~survey.observed, len(empty))[reported]
    logs = np.zeros(len(empty)) if logs is None else logs
    shares, errors = complement_shares(survey), []
    noise = np.sqrt(tilt.residual / max(tilt.df, 1))
    rank = np.argsort(np.lexsort([matrix.y, survey.codes]))
    with progress_bar("Bootstrap", replicates, progress) as advance, serial_blas:
        for replicate in range(replicates):
            rng = stream(seed, Stream.BOOTSTRAP, replicate)
            effect = slope * np.where(empty, rng.choice(logs, len(logs), p=shares), logs)
            effect += np.sqrt(fit.var_domain) * rng.standard_normal(len(effect))
            draws = rng.standard_normal((2, layout.units))[:, rank]
            z = matrix.x @ beta + effect[survey.codes] + np.sqrt(fit.var_unit) * draws[0] + lift
            log_weight = tilt.value * (z - matrix.y.mean()) + noise * draws[1]
            log_weight += matrix.x @ (
                weight_model.to_terms
                @ (weight_model.weight_coef - tilt.value * weight_model.split(matrix.y)[0])
            )
            again = weight_model.tilt(z, weight_model.split(log_weight)[1]).value
            weights = np.exp(log_weight - layout.mean(log_weight)[layout.codes])
            true = matrix.observed_sum(z) + rest.x @ beta + rest.weight * effect[reported] + shift
            own = np.bincount(survey.codes, draws[0] * ~survey.observed, len(empty))[reported]
            others = np.sqrt(rest.variance - unlinked) * rng.standard_normal(len(true))
            true += np.sqrt(fit.var_unit) * (own + others)
            refit = _sample_fit(matrix, z, again)[0]
            error = _predict(matrix, refit, z, again, weights, form) - true
            errors.append(np.where(rest.weight > 0, error, 0))
            advance(1)
    return np.array(errors)


@warns_once
def pfeffermann_sverchkov(
    survey: Survey,
    formula: str,
    *,
    form: str = "plug_in",
    mse: str | None = "bootstrap",
    replicates: int = 200,
    seed: int | None = None,
    indicators: Indicators = ("total", "mean"),
    progress: bool = True,
) -> Estimates:
    """The predictors (4.6) and (4.12) of Pfeffermann and Sverchkov, with covariates.

    A sampled domain's EBLUP is corrected for the selection of its units. A non-sampled domain
    gets the regression plus the sampled domains' population effects, averaged with their
    first-stage weights less one.

    Parameters
    ----------
    survey : Survey
        With ``weight``, and ``domain_weight`` if domains were sampled.
    formula : str
    form : {"plug_in", "hajek"}
        What (4.12) averages: the model's shrunken effects, which under-correct, or each domain's
        weighted mean residual, which is noisier.
    mse : {"bootstrap", None}
    replicates, seed, progress
        Of the bootstrap, which generates the responses and the weights.
    indicators : {"total", "mean"} or list

    Returns
    -------
    Estimates
        ``details`` is as in :func:`eblup`, with ``tilt`` and ``tilt_se``.

    See Also
    --------
    informativeness : Test whether the correction is needed.
    NestedError : With ``informative=True``, the Bayesian form, for any indicator.

    References
    ----------
    - Pfeffermann and Sverchkov (2007). *Journal of the American Statistical Association* 102,
      1427–1439. Equation numbers are those of their earlier working paper on the same subject.

    Examples
    --------
    >>> survey = bs.example_survey("informative")
    >>> result = bs.pfeffermann_sverchkov(survey, "y ~ x", mse=None)
    >>> round(result.details["tilt"], 2)
    0.04
    """
    choose("form", form, ["plug_in", "hajek"])
    choose("mse", mse, ["bootstrap", None])
    wanted, who = resolve_indicators(indicators), "pfeffermann_sverchkov"
    require_linear(wanted, who, "Use NestedError(informative=True).")
    require_untransformed(formula, who)
    matrix = ModelMatrix.of(survey, formula)
    survey, y = matrix.survey, matrix.y
    survey.require_population(who)
    if survey.population.members is not None and any(i.by_members for i in wanted):
        raise InputError(
            "These predictors do not weight by members. Use NestedError(informative=True)."
        )
    weights = survey.selection_weights
    Layout.of(matrix).identified(y)
    weight_model = WeightModel(matrix, weights)
    tilt = weight_model.tilt(y)
    fit = _sample_fit(matrix, y, tilt.value)[0]
    totals = _predict(matrix, fit, y, tilt.value, weights, form)
    errors, root = MSE.unknown(survey.reported), None
    if mse:
        root, count = entropy(seed), whole_number("replicates", replicates, 2)
        errors = MSE.simulated(_bootstrap(matrix, weight_model, form, count, root, progress))
    details, warnings = describe_fit(matrix, fit, Identity(), "reml")
    del details["model"]
    warnings += [*map(warn, survey.selection_warnings), *ignored_clusters(matrix, y)]
    if weight_model.constant:
        warnings.append(warn(EQUAL_WEIGHTS))
    elif (share := weight_model.censored_share) > 0.03:
        warnings.append(
            warn(
                f"{share:.0%} of the sample is take-all, which the published weight model does not "
                "allow for, so the correction is too small. NestedError(informative=True) does."
            )
        )
    factors: Any = [divide(1.0, survey.N) if i.by_members else np.ones(len(totals)) for i in wanted]
    return assemble(
        "Pfeffermann-Sverchkov" + (" (Hájek)" if form == "hajek" else ""),
        matrix.formula.response,
        survey.sizes(),
        kinds_of(wanted, y),
        [(totals * factor, errors.times(factor)) for factor in factors],
        sampled=Observed.of(survey, wanted, y),
        never_negative=bool(y.min() >= 0),
        notes=[f"Model: {formula}, in the sample.", *same_model_note(survey)],
        warnings=[*matrix.warnings, *warnings],
        details=details | {"tilt": tilt.value, "tilt_se": tilt.se},
        seed=root,
        diagnosis=mixed_diagnosis(FittedModel.of(matrix, Identity(), "reml")),
    )
