"""The residuals, checks and coefficients of a nested-error model fitted by REML or ML."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_sae.baselines.unit_level.blup import LinearPredictor
from bayes_sae.checks.domain_effects import outlying_domains
from bayes_sae.checks.residuals import Remedies, Residuals, residual_table, unit_names
from bayes_sae.checks.result import Check, Checks
from bayes_sae.design.against_direct import REPLICATES
from bayes_sae.mixed.bootstrap import FittedModel
from bayes_sae.results.fit_summary import Diagnosis, coefficient_table, variance_shares

_REMEDIES = Remedies(
    pattern="Use NestedError(adaptive=True).",
    outliers="Use NestedError(errors='student').",
    shape="Try another transform, in ebp or NestedError.",
)


def mixed_diagnosis(
    model: FittedModel,
    predictor: LinearPredictor | None = None,
    against_direct: Callable[..., Check] | None = None,
) -> Diagnosis:
    """The residuals are the unweighted fit's, and the coefficients any ``predictor``'s.

    ``against_direct`` checks the result's indicators, given the last two of its arguments.
    """
    fit, layout, survey = model.fit, model.fit.layout, model.matrix.survey
    line, fitted, residual, sd = model.residuals()
    size = getattr(fit, "effective_size", layout.size)
    by_domain = survey.labels[layout.sampled], fit.mean_residual, fit.noise / size, layout.terms
    places = survey.sample.index, survey.labels, survey.codes

    def replicated(rng: np.random.Generator) -> np.ndarray:
        mean = fitted
        if predictor is not None:
            mean = model.matrix.x @ predictor.beta + predictor.effect[survey.codes]
        noise = rng.standard_normal((REPLICATES, len(mean)))
        return model.transform.inverse(mean + np.sqrt(fit.noise / layout.weight) * noise)

    def examine() -> Checks:
        untransformed = model.transform.is_identity and model.matrix.y.min() > 0
        remedies = replace(_REMEDIES, untransformed=untransformed)
        found = Residuals(line, residual / sd, unit_names(survey), remedies)
        checks = [found.shape(), found.pattern(), outlying_domains(*by_domain)]
        if against_direct is not None:
            checks.append(against_direct(lambda: found.remedy, replicated))
        return Checks(checks)

    coef, covariance = fit.coef, fit.noise * np.linalg.inv(fit.information)
    if predictor is not None:
        coef, covariance = predictor.coef, predictor.coef_covariance
    se = np.sqrt((layout.to_terms @ covariance @ layout.to_terms.T).diagonal())
    within = fit.noise * np.mean(1 / layout.weight) + getattr(fit, "var_cluster", 0)
    return Diagnosis(
        coefficient_table(model.matrix.terms, layout.to_terms @ coef, se),
        variance_shares(line.var(), fit.var_domain, within),
        examine,
        partial(residual_table, *places, fitted, residual, sd),
    )
