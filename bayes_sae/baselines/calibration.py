"""Linear calibration, within each domain (LCAL) or nationally (LCALN)."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.baselines.assemble import Errors
from bayes_sae.baselines.bootstrap import FittedModel, bootstrap_errors
from bayes_sae.baselines.design_based import TotalEstimator, design_estimates, require_untransformed
from bayes_sae.baselines.design_variance import Linearised, SamplingPlan
from bayes_sae.data.design import Design, domain_sums
from bayes_sae.data.groups import rows_by_group
from bayes_sae.data.moments import Layout
from bayes_sae.data.survey import Survey
from bayes_sae.errors import InputError, choose, counted, few, warn, whole_number
from bayes_sae.execution import entropy
from bayes_sae.indicators import Indicators, require_linear, resolve_indicators
from bayes_sae.results.estimates import Estimates

Calibrated = tuple[TotalEstimator, np.ndarray, list[str]]


def calibrate_domains(design: Design, reason: str) -> Calibrated:
    """The LCAL estimator, its weights, and a warning for domains that cannot be calibrated."""
    survey, layout = design.survey, Layout.of(design)
    codes, q, domains = survey.codes, layout.q, len(survey.labels)
    known = design.population_x() @ layout.to_terms
    root = np.sqrt(survey.within_weights)
    weights, rank = np.full(len(codes), np.nan), np.zeros(domains, dtype=int)
    projection = np.zeros(q.shape)  # a domain's coefficients are the sum of its rows times y
    by_domain = rows_by_group(codes, domains)
    for domain in np.flatnonzero(survey.n[: survey.reported]):
        rows = by_domain[domain]
        left, singular, right = np.linalg.svd(q[rows] * root[rows, None], full_matrices=False)
        kept = singular > 1e-10 * singular[0]
        left, singular, right = left[:, kept], singular[kept], right[kept]
        gap = known[domain] - root[rows] ** 2 @ q[rows]
        if np.abs(gap - gap @ right.T @ right).max() <= 1e-8 * survey.N[domain]:
            projection[rows] = (left * root[rows, None] / singular) @ right
            weights[rows], rank[domain] = root[rows] ** 2 + projection[rows] @ gap, kept.sum()

    def total(values: np.ndarray) -> Linearised:
        coefficients = domain_sums(codes, projection * values[:, None], domains)
        residual = values - (q * coefficients[codes]).sum(axis=1)
        sums = np.bincount(codes, weights * values, domains)
        return Linearised(np.where(survey.n > 0, sums, np.nan), weights * residual)

    failed = survey.domains[((rank == 0) & (survey.n > 0))[: survey.reported]]
    message = (
        f"No estimate for {counted(len(failed), 'sampled domain')}, where {reason}: {few(failed)}."
    )
    return (
        TotalEstimator(survey, total, survey.n > rank),
        weights,
        [warn(message)] if len(failed) else [],
    )


def _calibrate_nationally(design: Design) -> Calibrated:
    survey, layout = design.survey, Layout.of(design)
    codes, q, domains = survey.codes, layout.q, len(survey.labels)
    full = survey.weights * (codes < survey.reported)
    inverse = np.linalg.pinv((q.T * full) @ q, hermitian=True)
    gap = design.population_x().sum(axis=0) @ layout.to_terms - full @ q
    calibrated = full * (1 + q @ (inverse @ gap))
    # A domain drawn at the first stage stands for itself alone.
    first_stage = survey.domain_weights

    def total(values: np.ndarray) -> Linearised:
        coefficients = inverse @ domain_sums(codes, q * (full * values)[:, None], domains).T
        sums = np.where(survey.n > 0, np.bincount(codes, calibrated * values, domains), np.nan)
        whole = Linearised(sums, calibrated * values, [q * calibrated[:, None]], [-coefficients])
        return whole.times(1 / first_stage, codes)

    weights = np.where(codes < survey.reported, calibrated, np.nan)
    return TotalEstimator(survey, total, survey.n > 0), weights, []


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
    client: Any = None,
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
    design = Design.of(survey, formula)
    require_untransformed(formula, "greg")
    survey, y = design.survey, design.y
    survey.require_population("greg")
    if calibrate == "domain":
        estimator, weights, doubts = calibrate_domains(design, "too few units vary in the terms")
    else:
        estimator, weights, doubts = _calibrate_nationally(design)
    plan = SamplingPlan(survey) if mse == "design" else None
    results = [estimator.with_errors(indicator, y, plan) for indicator in wanted]
    root = None
    if mse == "bootstrap":
        root = entropy(seed)

        def estimate(z: np.ndarray, simulated: np.ndarray) -> np.ndarray:
            return np.array([[estimator.values(i, row) for row in simulated] for i in wanted])

        errors = bootstrap_errors(
            FittedModel.behind(model, design),
            estimate,
            wanted,
            whole_number("replicates", replicates, 2),
            root,
            client=client,
            progress=progress,
        )
        results = [
            (values, Errors.simulated(e)) for (values, _), e in zip(results, errors, strict=True)
        ]
    return design_estimates(
        "LCAL" if calibrate == "domain" else "LCALN",
        survey,
        design.formula.response,
        y,
        wanted,
        results,
        warnings=[*design.warnings, *doubts, *(plan.warnings if plan else [])],
        details={"weights": pd.Series(weights, survey.sample.index, name="weight")},
        seed=root,
    )
