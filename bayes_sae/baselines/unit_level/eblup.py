"""The EBLUP of Battese, Harter and Fuller (1988), and the pseudo-EBLUP of You and Rao (2002)."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayes_sae.baselines.design_based.base import require_untransformed
from bayes_sae.baselines.unit_level.blup import LinearPredictor
from bayes_sae.baselines.unit_level.diagnostics import mixed_diagnosis
from bayes_sae.baselines.unit_level.ebp import ebp
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.data.sample.survey import Survey, warns_once
from bayes_sae.data.tables.crossed_domains import By
from bayes_sae.design.against_direct import GroupedSample, against_direct
from bayes_sae.design.ignored_clusters import ignored_clusters
from bayes_sae.design.members import ignored_members
from bayes_sae.design.weight_model import (
    INFORMATIVE,
    ignored_domain_selection,
    ignored_weights,
    leaning_means,
    too_many_dead,
)
from bayes_sae.errors import choose, whole_number
from bayes_sae.indicators.base import Indicators, require_linear, resolve_indicators
from bayes_sae.mixed.bootstrap import FittedModel, bootstrap_errors
from bayes_sae.mixed.reml import describe_fit, fit_mixed
from bayes_sae.results.estimates import Estimates
from bayes_sae.results.from_arrays import (
    MSE,
    Observed,
    assemble,
    kinds_of,
    same_model_note,
)
from bayes_sae.runtime.execution import Client
from bayes_sae.runtime.streams import entropy
from bayes_sae.transforms.identity import Identity


def _estimate(
    name: str,
    survey: Survey,
    formula: str,
    method: str,
    mse: str | None,
    replicates: int,
    seed: int | None,
    variance: str | None,
    indicators: Indicators,
    **execution: Any,
) -> Estimates:
    choose("method", method, ["reml", "ml"])
    choose("mse", mse, ["analytic", "bootstrap", None])
    wanted = resolve_indicators(indicators)
    require_linear(wanted, f"The {name}", "Use ebp or NestedError.")
    require_untransformed(formula, f"The {name}")
    matrix = ModelMatrix.of(survey, formula, variance=variance)
    survey, y = matrix.survey, matrix.y
    survey.require_population(f"The {name}")
    model = FittedModel.of(matrix, Identity(), method)
    weights = None if name == "EBLUP" else survey.weights
    predictor = LinearPredictor(matrix, model.fit, weights)
    errors, root = [MSE.unknown(survey.reported)] * len(wanted), None
    if mse == "analytic":
        errors = [predictor.errors(indicator, method) for indicator in wanted]
    elif mse == "bootstrap":
        root, layout = entropy(seed), model.fit.layout

        def once(z: np.ndarray) -> list[np.ndarray]:
            again = LinearPredictor(matrix, fit_mixed(layout, layout.moments(z), method), weights)
            return [again.predict(indicator, z) for indicator in wanted]

        def estimate(z: np.ndarray, _: np.ndarray) -> np.ndarray:
            return np.stack([once(row) for row in z], axis=1)

        count = whole_number("replicates", replicates, 2)
        errors = list(
            map(
                MSE.simulated,
                bootstrap_errors(model, estimate, wanted, count, root, **execution),
            )
        )
    results = [(predictor.predict(i, y), error) for i, error in zip(wanted, errors, strict=True)]
    details, warnings = describe_fit(matrix, model.fit, Identity(), method)
    details["coefficients"][:] = predictor.beta
    details["shrinkage"][:] = predictor.shrinkage[: survey.reported]
    if weights is None:
        warnings += ignored_clusters(matrix, y, "Set clusters=True.")
        warnings += ignored_weights(matrix, y, "Use pseudo_eblup.", INFORMATIVE)
        warnings += too_many_dead(survey)
    else:
        warnings += ignored_clusters(matrix, y)
        warnings += ignored_domain_selection(matrix, y) + leaning_means(matrix, y)
    warnings += ignored_members(matrix, y, wanted)
    sizes = survey.sizes()
    sample = GroupedSample(matrix, sizes, survey.codes.clip(max=survey.reported), by_domain=True)
    included = {i.name: predictor.included_mean(i, y)[None] for i in wanted}
    return assemble(
        name,
        matrix.formula.response,
        sizes,
        kinds_of(wanted, y),
        results,
        sampled=Observed.of(survey, wanted, y),
        never_negative=bool(y.min() >= 0),
        notes=[
            f"Model: {formula}, fitted by {method.upper()}.",
            *same_model_note(survey),
        ],
        warnings=[*matrix.warnings, *warnings],
        details=details,
        excluded_total=predictor.excluded_total(),
        seed=root,
        requested=(wanted, None),
        diagnosis=mixed_diagnosis(
            model, predictor, partial(against_direct, sample, wanted, included, warnings)
        ),
    )


@warns_once
def eblup(
    survey: Survey,
    formula: str,
    *,
    method: str = "reml",
    mse: str | None = "analytic",
    replicates: int = 200,
    seed: int | None = None,
    variance: str | None = None,
    indicators: Indicators = ("total", "mean"),
    client: Client = None,
    progress: bool = True,
    clusters: bool = False,
    by: By | None = None,
) -> Estimates:
    """The empirical best linear unbiased predictor under the nested-error model.

    Sampled values are used as they are, and every other unit, excluded ones too, gets the
    regression plus its domain's predicted effect (Battese, Harter and Fuller 1988).

    Parameters
    ----------
    survey : Survey
    formula : str
    method : {"reml", "ml"}
    mse : {"analytic", "bootstrap", None}
        That of Prasad and Rao (1990), or the parametric bootstrap. ``se`` is its square root.
    replicates, seed, client, progress
        Of the bootstrap, as in :func:`ebp`.
    variance : str, optional
        A column to which the error variance is proportional.
    indicators : {"total", "mean"} or list
    clusters : bool
        Give an effect to each cluster that the survey declares (Stukel and Rao 1999). Any MSE is
        then the bootstrap's, and ``details`` holds ``var_cluster`` too.
    by : str or list, optional
        Report by these columns of the population instead of the domain. Any MSE is the bootstrap's.

    Returns
    -------
    Estimates
        ``details`` holds ``coefficients``, ``var_domain``, ``var_unit`` and ``shrinkage``.

    See Also
    --------
    pseudo_eblup : With the survey weights.
    ebp : For a transformed response, or indicators other than totals and means.
    NestedError : The Bayesian fit of this model.

    References
    ----------
    - Battese, Harter and Fuller (1988). *Journal of the American Statistical Association* 83,
      28–36.
    - Datta and Lahiri (2000). *Statistica Sinica* 10, 613–627.
    - González-Manteiga, Lombardía, Molina, Morales and Santamaría (2008). *Journal of Statistical
      Computation and Simulation* 78, 443–462.
    - Prasad and Rao (1990). *Journal of the American Statistical Association* 85, 163–171.
    - Stukel and Rao (1999). *Journal of Statistical Planning and Inference* 78, 131–147.

    Examples
    --------
    >>> result = bs.eblup(bs.example_survey(), "sales ~ purchases")
    >>> list(result.details["coefficients"].index)
    ['Intercept', 'purchases']
    """
    if clusters is not False or by is not None:
        choose("mse", mse, ["analytic", "bootstrap", None])
        require_linear(resolve_indicators(indicators), "The EBLUP", "Use ebp or NestedError.")
        require_untransformed(formula, "The EBLUP")
        # Of a linear indicator, it is the empirical best predictor.
        best = ebp(
            survey,
            formula,
            indicators,
            mse=mse and "bootstrap",
            replicates=replicates,
            seed=seed,
            method=method,
            variance=variance,
            client=client,
            progress=progress,
            clusters=clusters,
            by=by,
        )
        return replace(best, method="EBLUP")
    options = (method, mse, replicates, seed, variance, indicators)
    return _estimate("EBLUP", survey, formula, *options, client=client, progress=progress)


@warns_once
def pseudo_eblup(
    survey: Survey,
    formula: str,
    *,
    method: str = "reml",
    mse: str | None = "analytic",
    replicates: int = 200,
    seed: int | None = None,
    variance: str | None = None,
    indicators: Indicators = ("total", "mean"),
    client: Client = None,
    progress: bool = True,
) -> Estimates:
    """The EBLUP with survey-weighted means and coefficients (You and Rao 2002).

    A domain's total is X′β + [n + (N − n)γ] times its weighted mean residual, which is design
    consistent. The variances come from the unweighted fit. The parameters are those of
    :func:`eblup`.

    Returns
    -------
    Estimates

    See Also
    --------
    eblup : Without the weights.
    ebp : With ``weighted=True``, the same idea for any indicator.

    References
    ----------
    - Torabi and Rao (2010). *Canadian Journal of Statistics* 38, 598–608.
    - You and Rao (2002). *Canadian Journal of Statistics* 30, 431–439.

    Examples
    --------
    >>> bs.pseudo_eblup(bs.example_survey(), "sales ~ purchases").method
    'pseudo-EBLUP'
    """
    options = (method, mse, replicates, seed, variance, indicators)
    return _estimate("pseudo-EBLUP", survey, formula, *options, client=client, progress=progress)
