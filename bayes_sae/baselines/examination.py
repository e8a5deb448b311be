"""The residuals, checks and coefficients of a nested-error model fitted by REML or ML."""

from functools import partial

import numpy as np

from bayes_sae.baselines.bootstrap import FittedModel
from bayes_sae.baselines.linear_predictor import LinearPredictor
from bayes_sae.checks.domain_effects import domain_effects
from bayes_sae.checks.residuals import residual_pattern, residual_shape, residual_table
from bayes_sae.checks.result import Checks
from bayes_sae.results.diagnosis import Diagnosis, coefficient_table, variance_shares


def diagnosis_of(model: FittedModel, predictor: LinearPredictor | None = None) -> Diagnosis:
    """The residuals are the unweighted fit's, and the coefficients any ``predictor``'s."""
    fit, layout, survey = model.fit, model.fit.layout, model.matrix.survey
    line, fitted, residual, sd = model.residuals()
    size = getattr(fit, "effective_size", layout.size)
    # What is kept must not hold on to the population.
    by_domain = survey.labels[layout.sampled], fit.mean_residual, fit.noise / size, layout.terms
    places = survey.sample.index, survey.labels, survey.codes

    def examine() -> Checks:
        standard = residual / sd
        return Checks(
            [residual_shape(standard), residual_pattern(line, standard), domain_effects(*by_domain)]
        )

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
