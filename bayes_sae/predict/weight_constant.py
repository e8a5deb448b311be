"""The constant k of each domain's weight model under informative sampling."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from bayes_sae.arrays.cells import Cells
from bayes_sae.predict.complement import inclusion_probability
from bayes_sae.predict.parameters import Parameters
from bayes_sae.predict.simulated import GroupUnits
from bayes_sae.predict.units import log_weight_moments
from bayes_sae.runtime.dask_frames import Held
from bayes_sae.runtime.execution import Workers, run_tasks

_VALUES_AT_ONCE, _TASK_VALUES = 200_000, 5_000_000  # draws × units


def solve_log_k(cells: Cells, sampled: int, parameters: Parameters) -> np.ndarray:
    """For each draw, the log k at which one domain's inclusion probabilities sum to its n."""
    assert parameters.selection is not None
    mean, sd = parameters.population_moments(cells, np.zeros(1, dtype=int))
    centre, spread = log_weight_moments(cells, parameters.selection, mean, sd)
    count = cells.count.astype(float)
    # Exact where no probability is cut at one, and an upper bound elsewhere.
    log_k = logsumexp(spread**2 / 2 - centre, b=count, axis=1) - np.log(sampled)
    spread = np.broadcast_to(spread, centre.shape)
    active = np.flatnonzero(((centre + log_k[:, None]) / spread - spread).min(axis=1) < 5)
    low, high = np.full(len(log_k), -np.inf), log_k.copy()
    for _ in range(100):
        if not len(active):
            break
        current = log_k[active]
        expected, slope = inclusion_probability(centre[active] + current[:, None], spread[active])
        expected, slope = np.maximum(expected @ count, 1e-300), np.maximum(slope @ count, 1e-300)
        low[active] = np.where(expected > sampled, current, low[active])
        high[active] = np.where(expected > sampled, high[active], current)
        step = np.clip(np.log(expected / sampled) * expected / slope, -5, 5)
        inside = (current + step >= low[active]) & (current + step <= high[active])
        log_k[active] = np.where(inside, current + step, (low[active] + high[active]) / 2)
        # Newton's error is about the square of its last step.
        active = active[~inside | (np.abs(step) > 5e-3)]
    return log_k


_Task = tuple[Any, Cells, int, slice, Parameters]


def _solve(
    rest: Cells, sample: Cells, domain: int, draws: slice, parameters: Parameters
) -> tuple[int, slice, np.ndarray | float]:
    if rest.excluded.all():
        return domain, draws, np.nan
    cells = Cells.stacked([rest.take(~rest.excluded), sample]).collapsed()
    cells, step = replace(cells, domain=0 * cells.domain), max(1, _VALUES_AT_ONCE // len(cells))
    runs = (parameters.take(slice(k, k + step)) for k in range(0, len(parameters), step))
    return domain, draws, np.concatenate([solve_log_k(cells, len(sample), run) for run in runs])


def log_k_by_domain(
    parameters: Parameters, selected: np.ndarray, domains: Iterable[GroupUnits], workers: Workers
) -> np.ndarray:
    """Draws × domains, NaN unless a domain has both sampled and non-sampled included units."""

    def tasks() -> Iterator[_Task]:
        for domain, (rest, sample, _) in enumerate(domains):
            if len(sample) and selected[domain]:
                units = rest.units if isinstance(rest, Held) else len(rest)
                step = max(100, _TASK_VALUES // max(units, 1))
                for start in range(0, len(parameters), step):
                    draws = slice(start, start + step)
                    yield rest, sample, domain, draws, parameters.take(draws, np.array([domain]))

    log_k = np.full((len(parameters), len(selected)), np.nan)
    for domain, draws, values in run_tasks(_solve, tasks(), **workers):
        log_k[draws, domain] = values
    return log_k
