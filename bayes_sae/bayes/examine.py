"""Hand a fit's draws to ArviZ and to the checks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_sae.bayes import compat, posterior
from bayes_sae.bayes.area_level import AreaProblem
from bayes_sae.bayes.evidence import UnitEvidence
from bayes_sae.bayes.graph import Draws
from bayes_sae.checks.agreement import agreement
from bayes_sae.checks.convergence import convergence
from bayes_sae.checks.cross_validation import cross_validation, ranking
from bayes_sae.checks.domain_effects import domain_effects
from bayes_sae.checks.predictive import predictive
from bayes_sae.checks.prior_influence import prior_influence
from bayes_sae.checks.residuals import residual_pattern, residual_shape
from bayes_sae.checks.result import Check, Checks
from bayes_sae.errors import InputError, choose
from bayes_sae.execution import stream
from bayes_sae.predict.engine import MAX_VALUES

GROUPS = ("log_likelihood", "log_prior", "prior", "prior_predictive", "posterior_predictive")
_PRIOR_DRAWS = 500
_CHECKED_VALUES = 10_000_000  # draws × units that a check may hold


def evidence_of(problem: Any) -> Any:
    return problem if isinstance(problem, AreaProblem) else UnitEvidence(problem)


def _by_unit(evidence: Any, compute: Any, draws: Draws, chains: int) -> xr.Dataset:
    count, units = len(draws["beta"]), len(evidence.y)
    if count * units > MAX_VALUES:
        raise InputError(
            f"{count:,} draws × {units:,} units is more than the limit of {MAX_VALUES:,} values in "
            "memory. Fit with fewer draws; loo(), check() and compare_fits thin them by themselves."
        )
    values, step = np.empty((count, units)), max(1, 2_000_000 // units)
    for first in range(0, count, step):
        values[first : first + step] = compute(
            {name: v[first : first + step] for name, v in draws.items()}
        )
    return posterior.labelled(
        {evidence.response: values}, chains, {"unit": np.arange(units)}, "unit"
    )


def _observed(evidence: Any) -> xr.Dataset:
    return xr.Dataset(
        {evidence.response: ("unit", evidence.y)}, {"unit": np.arange(len(evidence.y))}
    )


def log_prior(problem: Any, idata: Any) -> xr.Dataset:
    groups = compat.groups_of(idata)
    if "log_prior" in groups:
        return groups["log_prior"]
    draws, chains = posterior.thinned(groups["posterior"])
    return posterior.labelled(
        {k: v for graph in problem.graphs for k, v in graph.log_prior(draws).items()}, chains, {}
    )


def extend(problem: Any, idata: Any, names: Sequence[str], seed: int) -> None:
    for name in names:
        choose("group", name, GROUPS)
    if not names:
        names = [
            name
            for name in GROUPS
            if problem.model.priors != "flat" or not name.startswith("prior")
        ]
    evidence, added = evidence_of(problem), {}
    draws, chains = posterior.thinned(compat.groups_of(idata)["posterior"])
    if "log_likelihood" in names:
        added["log_likelihood"] = _by_unit(evidence, evidence.log_likelihood, draws, chains)
    if "log_prior" in names:
        added["log_prior"] = log_prior(problem, idata)
    if "posterior_predictive" in names:
        rng = stream(seed, 7, 0)
        added["posterior_predictive"] = _by_unit(
            evidence, lambda d: evidence.replicate(d, rng), draws, chains
        )
    if "prior" in names or "prior_predictive" in names:
        rng = stream(seed, 7, 1)
        drawn = {
            k: v
            for graph in problem.graphs
            for k, v in graph.prior_draws(_PRIOR_DRAWS, rng).items()
        }
        added["prior"] = posterior.labelled(drawn, 1, problem.coords)
        if "prior_predictive" in names:
            untilted = {name: values for name, values in drawn.items() if name != "tilt"}
            added["prior_predictive"] = _by_unit(
                evidence, lambda d: evidence.replicate(d, rng), untilted, 1
            )
    if any("unit" in group.dims for group in added.values()):
        added["observed_data"] = _observed(evidence)
    for name, group in added.items():
        compat.add_group(idata, name, group)


def _affordable(idata: Any, units: int, most: int) -> tuple[Draws, int]:
    group = compat.groups_of(idata)["posterior"]
    chains, wanted = group.sizes["chain"], int(np.clip(_CHECKED_VALUES // units, 400, most))
    return posterior.thinned(group, chains * min(group.sizes["draw"], -(-wanted // chains)))


def loo(problem: Any, idata: Any) -> Any:
    evidence = evidence_of(problem)
    draws, chains = _affordable(idata, len(evidence.y), 4000)
    groups = {
        "posterior": posterior.labelled({"beta": draws["beta"]}, chains, problem.coords),
        "log_likelihood": _by_unit(evidence, evidence.log_likelihood, draws, chains),
    }
    if len(draws["beta"]) < 100:
        raise InputError("Cross-validation needs at least 100 draws.")
    return compat.leave_one_out(compat.make_idata(groups))


def _against_direct(fit: Any, evidence: Any, count: int, seed: int) -> Check:
    if fit.survey is None:
        direct, variance = evidence.direct_means()
        return agreement(
            evidence.labels,
            direct,
            variance,
            fit.predict().flat_draws(evidence.areas.indicator).mean(axis=0),
        )
    try:
        fit.survey.require_population("This check")
        direct, variance = evidence.direct_totals()
    except InputError as error:
        return Check("direct estimates", "not run", str(error))
    request = fit._request("total", None, min(count, 200), seed, False)
    return agreement(fit.survey.domains, direct, variance, request.included_totals())


def run_checks(fit: Any, seed: int) -> Checks:
    problem, idata, rng = fit._problem, fit.idata, stream(seed, 7, 2)
    evidence, groups = evidence_of(problem), compat.groups_of(idata)
    table = posterior.diagnostics(groups["posterior"], vectors=True)
    draws, _ = _affordable(idata, len(evidence.y), 1000)
    count = len(draws["beta"])
    labels, effect, sampling = evidence.domain_residuals(draws)
    fitted, residual = evidence.residuals(draws, rng)
    again = _by_unit(evidence, lambda d: evidence.replicate(d, rng), draws, 1)[
        evidence.response
    ].values[0]
    density = sum(values.values for values in log_prior(problem, idata).values())
    left_out = Check("cross-validation", "not run", "It needs at least 100 draws.")
    if count >= 100:
        result = loo(problem, idata)
        left_out = cross_validation(compat.pointwise_elpd(result), np.asarray(result.pareto_k))
    return Checks(
        [
            convergence(table, groups["sample_stats"]["diverging"].values),
            residual_shape(residual),
            residual_pattern(fitted, residual),
            domain_effects(labels, effect, sampling, evidence.terms),
            predictive(evidence.labels, evidence.codes, evidence.y, again),
            left_out,
            prior_influence(dict(zip(table["parameter"], table["chains"], strict=True)), density),
            _against_direct(fit, evidence, count, seed),
        ]
    )


def compare_fits(*fits: Any, **named: Any) -> pd.DataFrame:
    """Rank fits of the same response by leave-one-out cross-validation (Vehtari et al. 2017).

    The densities are on the scale of the response, so transforms can be compared. A fit is
    clearly worse than the best if its ``difference`` is several times its ``difference_se``.

    Parameters
    ----------
    *fits : Fit
        Named by their models.
    **named : Fit
        Named by the keyword.

    Returns
    -------
    DataFrame
        The best fit first, with ``elpd``, ``se``, ``difference``, ``difference_se`` and the
        number of ``unreliable`` units, whose Pareto k is above 0.7.

    Examples
    --------
    >>> survey = bs.example_survey()
    >>> plain = bs.NestedError("sales ~ purchases").fit(survey, draws=200, seed=1)
    >>> root = bs.NestedError("sqrt(sales) ~ sqrt(purchases)").fit(survey, draws=200, seed=1)
    >>> list(bs.compare_fits(plain=plain, root=root)["model"])
    ['root', 'plain']
    """
    given = [*fits, *named.values()]
    if len(given) < 2 or not all(hasattr(fit, "_problem") for fit in given):
        raise InputError("compare_fits takes two or more fits.")
    seen = [evidence_of(fit._problem) for fit in given]
    if not all(np.array_equal(evidence.y, seen[0].y) for evidence in seen):
        raise InputError("The fits must be of the same response, in the same rows of one sample.")
    names = [*(repr(fit.model) for fit in fits), *named]
    atoms = {_has_atom(fit, evidence.y) for fit, evidence in zip(given, seen, strict=True)}
    if len(atoms) > 1:
        raise InputError(
            "Some of these fits give certain values a probability and others a density (zeros, "
            "or a discrete family), and the two cannot be compared. Use run_study or backtest."
        )
    results = [fit.loo() for fit in given]
    return ranking(
        names,
        [compat.pointwise_elpd(r) for r in results],
        [np.asarray(r.pareto_k) for r in results],
    )


def _has_atom(fit: Any, y: np.ndarray) -> int:
    """How many sampled values the model gives a probability rather than a density."""
    model = fit.model
    if fit.survey is None or model.family != "normal":
        return len(y) * (fit.survey is not None)
    return int((y == (0 if model.zeros else -getattr(model.transform, "shift", np.nan))).sum())
