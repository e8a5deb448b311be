"""The empirical best predictor of Molina and Rao (2010)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from bayes_sae.baselines.unit_level.blup import LinearPredictor, WeightedFit
from bayes_sae.baselines.unit_level.diagnostics import mixed_diagnosis
from bayes_sae.data.formula.parse import parse_formula
from bayes_sae.data.matrix.model_matrix import require_unit_rows
from bayes_sae.data.matrix.reporting_groups import ReportingGroups
from bayes_sae.data.sample.survey import Survey, warns_once
from bayes_sae.data.tables.crossed_domains import By
from bayes_sae.design.against_direct import GroupedSample, against_direct
from bayes_sae.design.ignored_clusters import ignored_clusters, with_clusters
from bayes_sae.design.members import ignored_members
from bayes_sae.design.weight_model import (
    INFORMATIVE,
    ignored_domain_selection,
    ignored_weights,
    leaning_means,
    too_many_dead,
)
from bayes_sae.errors import InputError, choose, warn, whole_number
from bayes_sae.indicators.base import (
    Indicators,
    line_columns,
    poverty_lines,
    resolve_indicators,
)
from bayes_sae.mixed.bootstrap import FittedModel, bootstrap_errors
from bayes_sae.mixed.reml import MixedFit, best_shape, describe_fit
from bayes_sae.predict.closed_forms import has_expectation
from bayes_sae.predict.effects import DrawnEffect
from bayes_sae.predict.engine import simulate
from bayes_sae.predict.parameters import Parameters, Predictor
from bayes_sae.results.estimates import Estimates
from bayes_sae.results.from_arrays import (
    MSE,
    Observed,
    assemble,
    kinds_of,
    same_model_note,
)
from bayes_sae.runtime.execution import Client
from bayes_sae.runtime.streams import Stream, entropy, stream
from bayes_sae.transforms.base import Transform
from bayes_sae.transforms.registry import resolve_transform

# Fewer simulations serve inside the bootstrap, where they add about 1/50 to the MSE.
_SIMULATIONS_IN_BOOTSTRAP = 50


@dataclass(frozen=True)
class _BestPredictor:
    groups: ReportingGroups
    indicators: Sequence[Any]
    rng: np.random.Generator
    execution: dict[str, Any]

    def __call__(
        self,
        transform: Transform,
        fits: Sequence[MixedFit],
        powers: Any,
        y: np.ndarray,
        simulations: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Indicators × fits × groups of expected values, and of their excluded parts."""
        groups, domains = self.groups, len(self.groups.matrix.survey.labels)
        effects = np.array([fit.effects(domains) for fit in fits])
        means, variances = fits[0].expected_clusters(fits, effects)
        parameters = Parameters(
            Predictor.by_domain(np.array([fit.beta for fit in fits]), effects[:, 0], *means),
            np.sqrt([[fit.var_unit] for fit in fits]),
            transform,
            powers,
            effect_variance=(DrawnEffect(effects[:, 1, :, None]), *variances),
        )
        values, excluded = np.zeros((2, len(self.indicators), len(fits), len(groups)))
        exact = np.array([has_expectation(transform, indicator) for indicator in self.indicators])

        def run(chosen: np.ndarray, draws: Parameters, y: np.ndarray, expected: bool) -> Any:
            wanted = [self.indicators[k] for k in np.flatnonzero(chosen).tolist()]
            seed = int(self.rng.integers(2**63))
            result = simulate(
                groups.units_by_group(y, apart=True),
                len(groups),
                draws,
                wanted,
                seed,
                expected=expected,
                periods=groups.periods,
                **self.execution,
            )
            return np.array([result.values(), result.excluded[0]])

        if exact.any():
            values[exact], excluded[exact] = run(exact, parameters, y, True)
        for row in range(0 if exact.all() else len(fits)):
            draws = parameters.take(np.full(simulations, row))
            # Stratified effects remove most of the Monte Carlo error of large domains.
            strata = self.rng.permuted(np.tile(np.arange(simulations), (domains, 1)), axis=1).T
            spread = ndtri((strata + self.rng.uniform(1e-9, 1, strata.shape)) / simulations)
            effect = effects[row, 0] + np.sqrt(effects[row, 1]) * spread
            clusters = fits[row].clusters_given(effect, self.rng)
            draws = replace(draws, mean=Predictor.by_domain(draws.mean.beta, effect, *clusters))
            result = run(~exact, draws, y[row], False)
            with np.errstate(over="ignore", invalid="ignore"):
                means = result[:, :, 0] + (result - result[:, :, :1]).mean(axis=2)
            values[~exact, row], excluded[~exact, row] = means
        return values, excluded


@warns_once
def ebp(
    survey: Survey,
    formula: str,
    indicators: Indicators = ("total", "mean"),
    *,
    transform: str | Transform | None = None,
    mse: str | None = "bootstrap",
    replicates: int = 200,
    seed: int | None = None,
    method: str = "reml",
    variance: str | None = None,
    by: By | None = None,
    simulations: int = 200,
    client: Client = None,
    threads: int | None = None,
    progress: bool = True,
    clusters: bool = False,
    weighted: bool = False,
) -> Estimates:
    """The empirical best predictor of any indicator (Molina and Rao 2010).

    It is the indicator's expectation given the sample, with the parameters fixed at their
    estimates. Totals, means and poverty measures have a closed form under most transforms.

    Parameters
    ----------
    survey : Survey
    formula : str
    indicators : str, Indicator or list
    transform : str or transform, optional
        As in :class:`NestedError`. An estimated power or shift is re-estimated in the bootstrap.
    mse : {"bootstrap", None}
    replicates : int
        The number of bootstrap populations.
    seed : int, optional
    method : {"reml", "ml"}
    variance : str, optional
        A column to which the error variance is proportional.
    by : str or list, optional
        Report by this column of the population instead of the domain.
    simulations : int
        The populations averaged for an indicator with no closed form.
    client : dask.distributed.Client, optional
    threads : int, optional
        By default, every core.
    progress : bool
    clusters : bool
        Give an effect to each cluster that the survey declares (Marhuenda et al. 2017).
    weighted : bool
        Use the survey weights in the coefficients and the domain effects (Guadarrama, Molina and
        Rao 2018). That removes most of the bias of informative sampling within domains.

    Returns
    -------
    Estimates
        ``details`` is as in :func:`eblup`, with ``power`` or ``shift`` if that was estimated.
        ``check()`` and ``residuals()`` examine the model.

    See Also
    --------
    eblup : Totals and means of an untransformed response, with an analytic MSE.
    NestedError : The Bayesian fit of this model, which needs no bootstrap.

    References
    ----------
    - González-Manteiga, Lombardía, Molina, Morales and Santamaría (2008). *Journal of Statistical
      Computation and Simulation* 78, 443–462.
    - Guadarrama, Molina and Rao (2018). *Computational Statistics and Data Analysis* 121, 20–40.
    - Molina and Rao (2010). *Canadian Journal of Statistics* 38, 369–385.

    Examples
    --------
    >>> survey = bs.example_survey()
    >>> formula = "sqrt(sales) ~ sqrt(purchases)"
    >>> bs.ebp(survey, formula, bs.poverty_rate(50), replicates=20, seed=1).indicators
    ['poverty_rate']
    """
    choose("method", method, ["reml", "ml"])
    choose("mse", mse, ["bootstrap", None])
    replicates = whole_number("replicates", replicates, 2 if mse else 0)
    simulations = whole_number("simulations", simulations)
    wanted, root = resolve_indicators(indicators), entropy(seed)
    given = resolve_transform(transform, parse_formula(formula).transform)
    if weighted not in (True, False):
        raise InputError(f"weighted is True or False, not {weighted!r}.")
    if weighted and clusters:
        raise InputError(
            "weighted=True does not combine with clusters=True: that needs a weight for each "
            "stage. NestedError(informative=True) allows for both."
        )
    matrix, notes, warnings = with_clusters(survey, formula, variance, clusters)
    require_unit_rows(matrix.survey, given, wanted)
    matrix = matrix.with_lines(line_columns(wanted))
    model, groups, y = (
        FittedModel.of(matrix, given, method),
        ReportingGroups.of(matrix, by, client),
        matrix.y,
    )
    groups.require_rankable(wanted)
    scale = model.transform
    execution = {"client": client, "threads": threads}
    predict = _BestPredictor(groups, wanted, stream(root, Stream.EMPIRICAL_BEST), execution)
    own, fewer = scale.forward(y), min(simulations, _SIMULATIONS_IN_BOOTSTRAP)
    fit = WeightedFit.of(matrix, model.fit, own) if weighted else model.fit
    values, excluded = predict(scale, [fit], None, y[None], simulations)

    def refit(z: np.ndarray) -> MixedFit:
        return WeightedFit.of(matrix, model.refit(z), z) if weighted else model.refit(z)

    def with_own_transform(row: np.ndarray) -> np.ndarray:
        again = best_shape(model.refit, given, row)
        return predict(again, [refit(again.forward(row))], None, row[None], fewer)[0]

    def estimate(z: np.ndarray, generated: np.ndarray) -> np.ndarray:
        powers = None
        if given.estimated and not given.serves_other_samples:
            return np.concatenate([*map(with_own_transform, generated)], axis=1)
        if given.estimated:
            # A generated value may sit at the edge of the range, where other powers are undefined.
            inside = np.maximum(generated, (y.min() + given.floor) / 2)
            best = (best_shape(model.refit, given, row) for row in inside)
            powers = np.array([[getattr(own, given.estimable)] for own in best])
            z = scale.at(powers).forward(inside)
        return predict(scale, [*map(refit, z)], powers, generated, fewer)[0]

    errors = [MSE.unknown(len(groups))] * len(wanted)
    if mse:
        truth = replace(model, fit=fit)
        simulated = bootstrap_errors(
            truth, estimate, wanted, replicates, root, groups, progress=progress, **execution
        )
        # An overflow leaves its own domain with no error, and is warned of below.
        with np.errstate(over="ignore", invalid="ignore"):
            errors = [MSE.simulated(error) for error in simulated]
    details, of_fit = describe_fit(matrix, fit, given, method)
    warnings += of_fit
    if given.estimated:
        name = given.estimable
        details[name] = getattr(scale, name)
        notes.append(f"The {name} is estimated as {details[name]:,.4g}.")
    if weighted:
        warnings += ignored_clusters(matrix, own, "NestedError(informative=True) allows for both.")
        warnings += ignored_domain_selection(matrix, own) + leaning_means(matrix, own)
    else:
        warnings += [] if clusters else ignored_clusters(matrix, own, "Set clusters=True.")
        warnings += too_many_dead(survey) + ignored_weights(
            matrix, own, INFORMATIVE if clusters else "Use ebp(weighted=True).", INFORMATIVE
        )
    if mse and groups.by is not None:
        warnings += groups.unlinked_warnings()
    names = [indicator.name for indicator in wanted]
    warnings += ignored_members(matrix, own, wanted)
    warnings += map(warn, groups.overflow_warnings(wanted, dict(zip(names, values, strict=True))))
    with np.errstate(invalid="ignore"):
        included = values - excluded if matrix.survey.N_excluded.any() else values
    sample = GroupedSample(matrix, groups.sizes, groups.codes, groups.by is None)
    check = partial(
        against_direct, sample, wanted, groups.over_included(wanted, included), warnings
    )
    predictor = LinearPredictor(matrix, model.fit, matrix.survey.weights) if weighted else None
    note = f"Model: {formula}, with transform {given.describe()}, fitted by {method.upper()}."
    return assemble(
        "weighted EBP" if weighted else "EBP",
        matrix.formula.response,
        groups.sizes.drop(columns="exposure"),
        kinds_of(wanted, y),
        list(zip(values[:, 0], errors, strict=True)),
        sampled=Observed(
            [i.among(matrix.sample) if i.additive else i for i in wanted],
            y,
            groups.observed_codes,
            matrix.survey.members,
        ),
        never_negative=bool(y.min() >= 0),
        notes=[note, *notes, *same_model_note(matrix.survey)],
        warnings=[*matrix.warnings, *groups.warnings, *warnings],
        lines=poverty_lines(wanted),
        details=details,
        excluded_total=excluded[names.index("total"), 0] if "total" in names else None,
        seed=root,
        requested=(wanted, by),
        diagnosis=mixed_diagnosis(model, predictor, check),
    )
