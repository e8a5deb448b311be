"""Linear calibration, within each domain (LCAL) or nationally (LCALN)."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.baselines.design_based.base import (
    cut_off_warning,
    design_estimates,
    require_untransformed,
)
from bayes_sae.baselines.design_based.calibration_estimator import Calibration
from bayes_sae.data.formula.parse import parse_formula
from bayes_sae.data.matrix.model_matrix import ModelMatrix, require_survey
from bayes_sae.data.sample.survey import Survey, warns_once
from bayes_sae.data.tables.columns import require_columns, require_names
from bayes_sae.data.tables.crossed_domains import By, columns_of
from bayes_sae.design.estimators import TotalEstimator
from bayes_sae.design.ignored_clusters import ignored_clusters
from bayes_sae.design.variance import DesignVariance
from bayes_sae.design.weight_model import informative_stages
from bayes_sae.errors import InputError, choose, warn, whole_number
from bayes_sae.indicators.base import Indicators, require_linear, resolve_indicators
from bayes_sae.mixed.bootstrap import FittedModel, bootstrap_errors
from bayes_sae.results.estimates import Estimates
from bayes_sae.results.from_arrays import MSE, same_model_note
from bayes_sae.results.intervals import ratio_bias_warnings
from bayes_sae.runtime.execution import Client
from bayes_sae.runtime.streams import entropy


def _checked(bounds: Any) -> tuple[float, float] | None:
    if bounds is None:
        return None
    pair = np.shape(bounds) == (2,) and all(isinstance(own, Real) for own in bounds)
    if not (pair and bounds[0] <= 1 <= bounds[1]):
        raise InputError(
            f"bounds is two factors, on either side of 1, such as (0.5, 2): {bounds!r}."
        )
    return float(bounds[0]), float(bounds[1])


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
    variance: str | None = None,
    bounds: tuple[float, float] | None = None,
    by: By | None = None,
) -> Estimates:
    """Calibrate the weights to the covariates' totals over all units, excluded ones too.

    These are LCAL and LCALN of Guadarrama, Molina and Tillé (2020). Take-all units keep a weight of
    1, wherever the other units can meet the totals alone.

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
    variance : str, optional
        A column to which the error variance is proportional, so that large units' weights move
        less. With ``"y ~ 0 + x"`` and ``variance="x"`` this is ratio calibration.
    bounds : tuple, optional
        The least and the most by which a design weight may be multiplied, such as ``(0.5, 2)``.
    by : str or list, optional
        Report by these columns of the population instead of the domain, with the same weights.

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
    - Deville and Särndal (1992). *Journal of the American Statistical Association* 87, 376–382.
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
    require_survey(survey)
    require_names(variance=variance)
    # Calibration needs the variance of sampled units alone, so it may be zero for others.
    survey = (
        survey.with_columns([variance], parse_formula(formula).response) if variance else survey
    )
    matrix = ModelMatrix.of(survey, formula, variance=variance if mse == "bootstrap" else None)
    require_untransformed(formula, "greg")
    survey, y = matrix.survey, matrix.y
    survey.require_population("greg")
    if (by := survey.breakdown(by)) is not None:
        require_columns(survey.population.columns, columns_of(by), "population")
        if mse == "bootstrap":
            raise InputError("The bootstrap scores domains alone. With by=, use mse='design'.")
    rules = Calibration(matrix, calibrate == "national", _checked(bounds), by, variance)
    estimator, weights, warnings = rules.estimator("too few units vary in the terms")
    design, root = None, None
    if mse == "design":
        design = DesignVariance(survey, estimator.breakdown)
        results = [estimator.with_errors(indicator, y, design) for indicator in wanted]
    else:
        unknown = MSE.unknown(estimator.breakdown.reported).times(1.0 * ~estimator.exact)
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
