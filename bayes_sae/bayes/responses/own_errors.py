"""Predict units from the sample's own residuals, by a smoothed Bayesian bootstrap (Rubin 1981)."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from bayes_sae.arrays.normal_draws import keys_from
from bayes_sae.bayes.responses.continuous import ContinuousResponse
from bayes_sae.error_laws.student import StudentErrors
from bayes_sae.predict.parameters import Parameters

_TABLE = 2048  # equally likely errors that stand for each draw's distribution
_SMOOTHING = 0.3
_ORDERING_DRAWS = 50


def _runs(response: ContinuousResponse, count: int) -> list[slice]:
    """Of so many draws, each short enough to hold a value for every unit."""
    step = max(1, 1_000_000 // len(response.y))
    return [slice(first, first + step) for first in range(0, count, step)]


def mean_residuals(response: ContinuousResponse, parameters: Parameters) -> np.ndarray:
    runs = (
        response.standardised(parameters.take(run))[0] for run in _runs(response, len(parameters))
    )
    return np.sum([run.sum(axis=0) for run in runs], axis=0) / len(parameters)


def with_own_errors(
    response: ContinuousResponse, parameters: Parameters, kept: np.ndarray
) -> Parameters:
    """A draw's residuals are a draw of the true errors, so they need no correction.

    The ``kept`` units are in order of size, so that a systematic sample keeps the tails.
    """
    rng = np.random.default_rng(keys_from(parameters.sigma[:, 0])[:4])
    table = np.empty((len(parameters), _TABLE), dtype=np.float32)
    for run in _runs(response, len(parameters)):
        for row, residuals in zip(
            table[run], response.standardised(parameters.take(run))[0], strict=True
        ):
            shares = np.cumsum(rng.standard_exponential(len(kept)))
            points = (np.arange(_TABLE) + rng.random()) * shares[-1] / _TABLE
            row[:] = residuals[kept[shares[:-1].searchsorted(points)]]
    # Shrunk first, so that the smoothing leaves the variance as it was (Silverman 1986).
    centre, variance = table.mean(axis=1, keepdims=True), table.var(axis=1, keepdims=True)
    table += (table - centre) * (np.sqrt(1 - _SMOOTHING**2 / variance.clip(_SMOOTHING**2)) - 1)
    table += _SMOOTHING * rng.standard_normal(table.shape, dtype=np.float32)
    return replace(parameters, error_table=table)


class LearnedResponse(ContinuousResponse):
    """It is fitted as a normal one, and predicted and checked by its own errors."""

    def predictive(self, parameters: Parameters) -> Parameters:
        some = parameters.take(slice(None, None, -(-len(parameters) // _ORDERING_DRAWS)))
        return with_own_errors(self, parameters, np.argsort(mean_residuals(self, some)))

    def replicate(self, parameters: Parameters, rng: np.random.Generator) -> np.ndarray:
        return super().replicate(self.predictive(parameters), rng)

    def residuals(self, parameters: Parameters, uniform: np.ndarray) -> np.ndarray:
        """Normal scores of their ranks. One that lies apart from all others stays as it is."""
        errors = self.standardised(parameters)[0]
        scores = ndtri((rankdata(errors, axis=1) - 0.5) / errors.shape[1])
        return np.where([*map(StudentErrors().outlying, errors)], errors, scores)
