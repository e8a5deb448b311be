"""A posterior in the form that the samplers take, and what they give back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from bayes_sae.bayes.algebra import Draws
from bayes_sae.bayes.inference.conditional import Conditional
from bayes_sae.bayes.inference.modes import Mode
from bayes_sae.bayes.inference.unconstrained import Unconstrained
from bayes_sae.runtime.execution import run_tasks

# Draws go in runs that fit the cache, unless those are so short that Python's overhead counts more.
_VALUES_AT_ONCE, _MOST_VALUES, _FEWEST_DRAWS = 200_000, 6_000_000, 12
T = TypeVar("T")


def in_runs(function: Callable[[slice], T], count: int, values_per_draw: int) -> Iterator[T]:
    """Apply a function to runs of draws, on threads. The runs depend on the data alone."""
    step = max(_VALUES_AT_ONCE // values_per_draw, _FEWEST_DRAWS)
    step = max(1, min(step, _MOST_VALUES // values_per_draw))
    runs = [(slice(first, first + step),) for first in range(0, count, step)]
    return run_tasks(function, runs, threads=None if len(runs) > 2 else 1)


def finite(log_density: np.ndarray) -> np.ndarray:
    """Minus infinity where a point was too wild to work out."""
    return np.where(np.isfinite(log_density), log_density, -np.inf)


@dataclass(frozen=True)
class Sampled:
    sampler: str
    draws: Draws
    statistics: Draws  # by chain and draw
    faults: Sequence[str] = ()  # that the sampler knows of, and the draws may not show


@dataclass
class State:
    """Where some runs of a chain are, by the row."""

    points: np.ndarray
    noise: np.ndarray  # stands for the effects, where they are not integrated out
    # The log-density is the sum of these two and the noise's standard normal one.
    marginal: np.ndarray
    departure: np.ndarray
    conditional: Conditional | None = None

    def take_from(self, other: "State", rows: np.ndarray) -> None:
        """The other's scalars, in some rows."""
        for name in ("points", "marginal", "departure"):
            getattr(self, name)[rows] = getattr(other, name)[rows]
        if self.conditional and other.conditional and rows.any():
            self.conditional.take_from(other.conditional, rows)


class Target(ABC):
    space: Unconstrained
    modes: list[Mode]
    noise_size = 0
    work: int  # roughly, the values that one evaluation of the density passes over

    @abstractmethod
    def log_densities(self, points: np.ndarray) -> np.ndarray:
        """Of the scalars alone: exact where the effects are integrated out, and else rough."""

    @abstractmethod
    def state(self, points: np.ndarray, noise: np.ndarray) -> State: ...

    @abstractmethod
    def variables(self, state: State, rng: np.random.Generator) -> Draws:
        """Those of the posterior."""
