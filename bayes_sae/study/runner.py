"""Repeated sampling from a known population."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.arrays.by_group import rows_by_group
from bayes_sae.data.sample.population import Table
from bayes_sae.data.sample.survey import Survey
from bayes_sae.data.tables import columns, labels
from bayes_sae.errors import InputError, counted, probability, silenced, warn, whole_number
from bayes_sae.indicators.base import Indicator, resolve_indicators
from bayes_sae.predict.engine import check_size
from bayes_sae.runtime.execution import Client, run_tasks
from bayes_sae.runtime.progress import progress_bar
from bayes_sae.runtime.streams import Stream, entropy, seeded, stream
from bayes_sae.study.designs import SamplingDesign, SamplingFrame
from bayes_sae.study.results import Study

_REPLICATES_PER_TASK = 5  # on a cluster, to spread the cost of sending the population


@dataclass(frozen=True)
class _Trial:
    plan: SamplingFrame
    estimators: Mapping[str, Any]
    indicator: Indicator
    domains: pd.Index
    level: float
    point: str
    seed: int

    def run(self, replicates: range) -> list[tuple[np.ndarray, np.ndarray, list[tuple[Any, ...]]]]:
        with silenced():
            return [self._once(replicate) for replicate in replicates]

    def _once(self, replicate: int) -> tuple[np.ndarray, np.ndarray, list[tuple[Any, ...]]]:
        survey = self.plan.draw(stream(self.seed, Stream.SAMPLE_SELECTION, replicate))
        values, events = np.full((len(self.estimators), 3, len(self.domains)), np.nan), []
        for position, (name, estimator) in enumerate(self.estimators.items()):
            try:
                with seeded(stream(self.seed, Stream.STUDY_ESTIMATORS, replicate)):
                    result = self._apply(estimator, survey)
                values[position] = self._read(result)
                events += [
                    (name, replicate, "warning", text) for text in getattr(result, "warnings", ())
                ]
            # Whatever a user's estimator raises is a failed replicate, to be counted.
            except Exception as error:
                events.append((name, replicate, "failure", f"{type(error).__name__}: {error}"))
        return survey.n[: survey.reported], values, events

    def _apply(self, estimator: Any, survey: Survey) -> Any:
        result = (
            estimator.fit(survey, progress=False)
            if hasattr(estimator, "fit")
            else estimator(survey)
        )
        return (
            result.predict(self.indicator, progress=False) if hasattr(result, "idata") else result
        )

    def _read(self, result: Any) -> np.ndarray:
        if hasattr(result, "kinds"):
            result = result.select(self.indicator.name).table(self.level, self.point)
        elif isinstance(result, pd.Series):
            result = pd.DataFrame({"domain": result.index, "estimate": result.to_numpy()})
        elif not isinstance(result, pd.DataFrame):
            raise InputError(
                "An estimator must return Estimates, a DataFrame or a Series by domain."
            )
        elif "indicator" in result:
            result = result[result["indicator"] == self.indicator.name]
        columns.require_columns(result.columns, ["domain", "estimate"], "estimator's table")
        position = labels.locate(result["domain"], self.domains)
        if (position < 0).any() or len(set(position)) < max(len(position), 1):
            raise InputError("An estimator must give one row for each domain that it estimates.")
        values = np.full((3, len(self.domains)), np.nan)
        values[:, position] = (
            result.reindex(columns=["estimate", "lower", "upper"]).to_numpy(dtype=float).T
        )
        return values


def run_study(
    population: Table,
    design: SamplingDesign,
    estimators: Mapping[str, Callable[[Survey], Any] | Any],
    *,
    domain: str,
    response: str,
    indicator: str | Indicator = "total",
    members: str | None = None,
    replicates: int = 200,
    level: float = 0.95,
    point: str = "mean",
    seed: int | None = None,
    client: Client = None,
    progress: bool = True,
) -> Study:
    """Draw many samples from a known population, and score estimators against the truth.

    Parameters
    ----------
    population : DataFrame or path
        One row per unit, with the response.
    design : SimpleRandom, Stratified, ProportionalToSize or TwoStage
    estimators : dict
        From names to :class:`NestedError` models, or to functions of a ``Survey``. A function
        returns ``Estimates``, a ``Fit``, a Series by domain, or a DataFrame with ``domain``,
        ``estimate`` and perhaps ``lower`` and ``upper``.
    domain, response : str
    indicator : str or Indicator
    members : str, optional
        As in :class:`Population`.
    replicates : int
    level, point
        As in :meth:`Estimates.table`.
    seed : int, optional
        It also seeds every call of this package inside an estimator that has no seed of its own.
    client : dask.distributed.Client, optional
    progress : bool

    Returns
    -------
    Study

    See Also
    --------
    SimpleRandom, Stratified, ProportionalToSize, TwoStage : The designs.
    design_bias : The bias from a cut-off, by formula.
    Study : The scores and their plots.

    Examples
    --------
    >>> study = bs.run_study(
    ...     bs.generate_outlets(seed=1),
    ...     bs.Stratified(5, included="above_cutoff"),
    ...     {
    ...         "direct": lambda survey: bs.direct(survey, "sales"),
    ...         "EBLUP": lambda survey: bs.eblup(survey, "sales ~ purchases"),
    ...     },
    ...     domain="province", response="sales", replicates=10, seed=1,
    ... )
    >>> study.summary().set_index("method")["relative_rmse"].idxmin()
    'EBLUP'
    """
    if not isinstance(design, SamplingDesign):
        raise InputError(f"design must be a design such as SimpleRandom(500), not {design!r}.")
    usable = (
        isinstance(estimators, Mapping)
        and estimators
        and all(callable(e) or hasattr(e, "fit") for e in estimators.values())
    )
    if not usable:
        raise InputError("estimators maps names to NestedError models or to functions of a Survey.")
    wanted = resolve_indicators(indicator)
    if len(wanted) > 1:
        raise InputError(
            "A study scores one indicator. With one seed, several studies share their samples."
        )
    replicates, root = whole_number("replicates", replicates, 2), entropy(seed)
    plan = design._plan(population, domain, members)
    columns.require_columns(plan.table.columns, [response], "population")
    y, domains = (
        columns.response(plan.table[response], "population"),
        labels.encode(plan.table[plan.options["domain"]])[1],
    )
    check_size(replicates, len(domains), 3 * len(estimators))
    persons = (
        None if members is None else columns.positive(plan.table[members], "population", "Members")
    )
    by_domain = rows_by_group(plan.domain, len(domains))
    truth = np.array(
        [wanted[0](y[rows], None if persons is None else persons[rows]) for rows in by_domain]
    )

    trial = _Trial(
        plan, dict(estimators), wanted[0], domains, probability("level", level), point, root
    )
    step = 1 if client is None else _REPLICATES_PER_TASK
    tasks = (
        (trial, range(first, min(first + step, replicates))) for first in range(0, replicates, step)
    )
    results = []
    with progress_bar("Sampling and estimating", replicates, progress) as advance:
        for batch in run_tasks(_Trial.run, tasks, client=client, threads=1):
            results += batch
            advance(len(batch))
    n, values, events = zip(*results, strict=True)
    log = pd.DataFrame(
        [e for own in events for e in own], columns=["method", "replicate", "kind", "message"]
    )
    study = Study(list(estimators), domains, truth, np.array(n), np.array(values), log, level, root)
    for name, failed in study.failures.groupby("method", sort=False):
        warn(
            f"{name} failed in {counted(len(failed), 'replicate')} of {replicates:,}. "
            f"The first: {failed['message'].iloc[0]}"
        )
    return study
