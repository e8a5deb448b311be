"""Linear calibration, within each domain (LCAL) or nationally (LCALN)."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from bayes_sae.arrays.by_group import divide, rows_by_group
from bayes_sae.baselines.design_based.base import (
    cut_off_warning,
    design_estimates,
    require_untransformed,
    unreached,
)
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.data.matrix.sufficient_statistics import Layout
from bayes_sae.data.sample.survey import Survey, warns_once
from bayes_sae.design.estimators import TotalEstimator
from bayes_sae.design.ignored_clusters import ignored_clusters
from bayes_sae.design.reporting_domains import Breakdown
from bayes_sae.design.small_samples import Weighting
from bayes_sae.design.variance import DesignVariance, Linearised
from bayes_sae.design.weight_model import informative_stages
from bayes_sae.errors import InputError, choose, counted, few, silenced, warn, whole_number
from bayes_sae.indicators.base import Indicators, require_linear, resolve_indicators
from bayes_sae.mixed.bootstrap import FittedModel, bootstrap_errors
from bayes_sae.results.estimates import Estimates
from bayes_sae.results.from_arrays import MSE, same_model_note
from bayes_sae.results.intervals import ratio_bias_warnings
from bayes_sae.runtime.execution import Client
from bayes_sae.runtime.streams import entropy

Calibrated = tuple[TotalEstimator, np.ndarray, list[str]]


def _within_domains(
    q: np.ndarray, start: np.ndarray, known: np.ndarray, survey: Survey
) -> Weighting:
    """Move the weights ``start`` to each domain's known totals; NaN where that cannot be done."""
    root, weights = np.sqrt(start), np.full(len(start), np.nan)
    projection, spread = np.zeros((2, *q.shape))
    by_domain = rows_by_group(survey.codes, len(survey.labels))
    for domain in np.flatnonzero(survey.n[: survey.reported]):
        rows = by_domain[domain]
        left, singular, right = np.linalg.svd(q[rows] * root[rows, None], full_matrices=False)
        kept = singular > 1e-10 * singular[0]
        left, singular, right = left[:, kept], singular[kept], right[kept]
        gap = known[domain] - start[rows] @ q[rows]
        if np.abs(gap - gap @ right.T @ right).max() <= 1e-8 * survey.persons[domain].clip(
            survey.N[domain]
        ):
            projection[rows] = (left * root[rows, None] / singular) @ right
            weights[rows] = start[rows] + projection[rows] @ gap
            factor = np.linalg.qr(projection[rows], mode="r")
            spread[rows, : len(factor)] = q[rows] @ factor.T
    return Weighting(weights, q, projection, spread)


def calibrate_domains(
    matrix: ModelMatrix, reason: str, drop_empty: bool = False, start: np.ndarray | None = None
) -> Calibrated:
    """The LCAL estimator, its weights, and a warning for domains that cannot be calibrated.

    With ``drop_empty``, a term that is zero throughout a domain's sample counts for nothing there.
    ``start`` holds weights in place of the design's.
    """
    survey, layout, breakdown = matrix.survey, Layout.of(matrix), Breakdown.of(matrix.survey)
    breakdown = breakdown if start is None else replace(breakdown, weights=np.maximum(start, 0))
    codes, q, reported = survey.codes, layout.q, slice(survey.reported)
    counts = (breakdown.sums(np.abs(matrix.x))[reported] > 0) | (not drop_empty)

    @cache
    def calibrated(by_members: bool) -> Weighting:
        start = breakdown.weights * matrix.sample.counts_for(by_members)
        known = (matrix.population_x(by_members) * counts) @ layout.to_terms
        return _within_domains(q, start, known, survey)

    def total(values: np.ndarray, by_members: bool = False) -> Linearised:
        weighting = calibrated(by_members)
        coefficients = breakdown.sums(weighting.projection * values[:, None])
        residual = values - (q * coefficients[codes]).sum(axis=1)
        sums = np.where(survey.n > 0, breakdown.sums(weighting.weights * values), np.nan)
        return Linearised(sums, weighting.weights * residual, weighting)

    def mean(values: np.ndarray, members: np.ndarray | None) -> Linearised:
        whole = total(values, members is not None)
        return whole.times(divide(1.0, breakdown.size("persons")), codes)

    def reweighted(weights: np.ndarray) -> TotalEstimator:
        with silenced():
            return calibrate_domains(matrix, reason, drop_empty, weights)[0]

    estimator = TotalEstimator(survey, breakdown, total, mean, reweighted=reweighted)
    weights, warnings = calibrated(False).weights, []
    if len(failed := survey.domains[np.isnan(breakdown.sums(weights))[reported]]):
        warnings.append(
            f"No estimate for {counted(len(failed), 'sampled domain')}, where {reason}: "
            f"{few(failed)}."
        )
    short = ((matrix.population_x() != 0) & ~counts).any(axis=1) & (survey.n[reported] > 0)
    if short.any():
        warnings.append(f"The estimate is too low in {breakdown.named(short)}, where {reason}.")
    return estimator, weights, list(map(warn, warnings))


def _calibrate_nationally(matrix: ModelMatrix, start: np.ndarray | None = None) -> Calibrated:
    survey, layout, breakdown = matrix.survey, Layout.of(matrix), Breakdown.of(matrix.survey)
    codes, q = survey.codes, layout.q
    full = (survey.weights if start is None else start) * (codes < survey.reported)
    inverse = np.linalg.pinv((q.T * full) @ q, hermitian=True)
    gap = matrix.population_x().sum(axis=0) @ layout.to_terms - full @ q
    calibrated = full * (1 + q @ (inverse @ gap))
    weighting = Weighting(calibrated)

    def total(values: np.ndarray) -> Linearised:
        coefficients = inverse @ breakdown.sums(q * (full * values)[:, None]).T
        own = calibrated * values
        sums = np.where(survey.n > 0, breakdown.sums(own), np.nan)
        shared = [q * calibrated[:, None]]
        whole = Linearised(sums, own, weighting, shared, [-coefficients], summable=True)
        # A domain drawn at the first stage stands for itself alone.
        return whole.times(1 / survey.domain_weights, codes)

    def mean(values: np.ndarray, members: np.ndarray | None) -> Linearised:
        if members is None:
            return total(values).times(divide(1.0, breakdown.size("N")), codes)
        about_mean = Weighting.about_mean(np.abs(calibrated) * members, breakdown)
        return total(values * members).over(total(members), codes, about_mean)

    def reweighted(weights: np.ndarray) -> TotalEstimator:
        with silenced():
            return _calibrate_nationally(matrix, weights)[0]

    weights = np.where(codes < survey.reported, calibrated, np.nan)
    warnings = unreached(survey, "of every other domain takes a share of them, and is too high")
    if (negative := int((weights < 0).sum())) and start is None:
        warnings.append(
            warn(
                f"The calibrated weight is negative for {counted(negative, 'unit')}, so a total "
                "made with these weights can fall below what was observed. Calibrating on one "
                "column of classes, such as size classes, keeps them positive."
            )
        )
    return TotalEstimator(survey, breakdown, total, mean, reweighted=reweighted), weights, warnings


def _small_sample_bias(estimator: TotalEstimator, matrix: ModelMatrix) -> list[str]:
    """Warn of a ratio-type bias without the design's strata, which may give no variance."""
    total, sums = estimator.total(matrix.y), estimator.breakdown.sums
    bias = -sums(total.weighting.leverage * total.own)
    se = np.sqrt(sums(total.own**2))
    return ratio_bias_warnings("LCAL", matrix.formula.response, {"total": bias}, {"total": se})


def _bootstrap_warnings(model: FittedModel, calibrate: str) -> list[str]:
    """The bootstrap's errors are only as good as the model that it draws from."""
    z = model.transform.forward(model.matrix.y)
    warnings, told = [], ignored_clusters(model.matrix, z, "Use mse='design'.")
    if faults := model.misfit():
        warnings.append(
            f"The bootstrap draws from a normal model that does not fit the sample ({faults}), so "
            "its errors are unreliable. Use mse='design'."
        )
        # Nor can such a model count the bias of a cut-off.
        told += cut_off_warning(model.matrix.survey)
    if calibrate == "national":
        warnings.append(
            "Much of LCALN's error is a bias that the sample fixes. The bootstrap counts it in "
            "the standard error, and an interval made from that errs on the wide side."
        )
    if stages := informative_stages(model.matrix, z):
        warnings.append(
            f"The selection of {stages} depends on the response. The bootstrap ignores "
            "the weights, so its errors are unreliable. Use mse='design'."
        )
    return [*told, *map(warn, warnings)]


@warns_once
def greg(
    survey: Survey,
    formula: str,
    *,
    calibrate: str = "domain",
    mse: str | None = "design",
    model: Estimates | None = None,
    indicators: Indicators = ("total", "mean"),
    replicates: int = 200,
    seed: int | None = None,
    client: Client = None,
    progress: bool = True,
) -> Estimates:
    """Calibrate the weights to the covariates' totals over all units, excluded ones too.

    These are LCAL and LCALN of Guadarrama, Molina and Tillé (2020).

    Parameters
    ----------
    survey : Survey
    formula : str
        The response and the calibration variables.
    calibrate : {"domain", "national"}
        To each domain's totals, which needs as many units there as terms, or to national ones.
    mse : {"design", "bootstrap", None}
        The design variance, or the mean squared error over populations simulated from ``model``.
        Only the latter counts the bias from a cut-off.
    model : Estimates, optional
        A result of :func:`eblup` or :func:`ebp`. By default, the EBLUP's model of ``formula``.
    indicators : {"total", "mean"} or list
    replicates, seed, client, progress
        Of the bootstrap, as in :func:`ebp`.

    Returns
    -------
    Estimates
        ``details["weights"]`` holds the calibrated weights, indexed like the sample.

    See Also
    --------
    direct : Without covariates.
    regression : One regression for all domains, with each domain's own residuals.

    References
    ----------
    - Guadarrama, Molina and Tillé (2020). Small area estimation methods under cut-off sampling.
      *Survey Methodology* 46, 51–75.

    Examples
    --------
    >>> survey = bs.example_survey()
    >>> national = bs.greg(survey, "sales ~ purchases", calibrate="national")
    >>> round(national.details["weights"].sum())
    12791
    """
    choose("calibrate", calibrate, ["domain", "national"])
    choose("mse", mse, ["design", "bootstrap", None])
    if model is not None and mse != "bootstrap":
        raise InputError("model= is what mse='bootstrap' simulates from. Give both or neither.")
    wanted = resolve_indicators(indicators)
    require_linear(wanted, "greg", "Use direct, ebp or NestedError.")
    matrix = ModelMatrix.of(survey, formula)
    require_untransformed(formula, "greg")
    survey, y = matrix.survey, matrix.y
    survey.require_population("greg")
    if calibrate == "domain":
        estimator, weights, warnings = calibrate_domains(matrix, "too few units vary in the terms")
    else:
        estimator, weights, warnings = _calibrate_nationally(matrix)
    design, root = None, None
    if mse == "design":
        design = DesignVariance(survey, estimator.breakdown)
        results = [estimator.with_errors(indicator, y, design) for indicator in wanted]
    else:
        unknown = MSE.unknown(survey.reported).times(1.0 * ~estimator.exact)
        results = [(estimator.values(indicator, y), unknown) for indicator in wanted]
        warnings += _small_sample_bias(estimator, matrix) + (
            cut_off_warning(survey) if not mse else []
        )
    if mse == "bootstrap":
        root, fitted = entropy(seed), FittedModel.behind(model, matrix)
        warnings += _bootstrap_warnings(fitted, calibrate)

        def estimate(z: np.ndarray, simulated: np.ndarray) -> np.ndarray:
            return np.array([[estimator.values(i, row) for row in simulated] for i in wanted])

        errors = bootstrap_errors(
            fitted,
            estimate,
            wanted,
            whole_number("replicates", replicates, 2),
            root,
            client=client,
            progress=progress,
        )
        results = [
            (values, MSE.simulated(e)) for (values, _), e in zip(results, errors, strict=True)
        ]
    return design_estimates(
        "LCAL" if calibrate == "domain" else "LCALN",
        estimator,
        matrix.formula.response,
        y,
        wanted,
        results,
        design,
        notes=same_model_note(survey),
        warnings=[*matrix.warnings, *warnings],
        details={"weights": pd.Series(weights, survey.sample.index, name="weight")},
        seed=root,
    )
