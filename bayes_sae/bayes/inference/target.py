"""A posterior in the form that samplers take."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from bayes_sae.bayes.algebra import Algebra, Draws, Tensor
from bayes_sae.bayes.inference.mixed_model import MixedModel
from bayes_sae.bayes.inference.unconstrained import Unconstrained
from bayes_sae.runtime.execution import run_tasks
from bayes_sae.runtime.progress import Advance
from bayes_sae.runtime.streams import Stream, stream

_VALUES_AT_ONCE = 400_000  # few enough for the cache
T = TypeVar("T")


def in_runs(function: Callable[[slice], T], count: int, values_per_draw: int) -> Iterator[T]:
    """Apply a function to runs of draws, on threads. The runs depend on the data alone."""
    step = max(1, _VALUES_AT_ONCE // values_per_draw)
    runs = [(slice(first, first + step),) for first in range(0, count, step)]
    return run_tasks(function, runs, threads=None if len(runs) > 4 else 1)


class Target(ABC):
    """A position is a list of vectors, each entry of which is roughly standard normal.

    The first vector gives the scalars.
    """

    unconstrained: Unconstrained
    mixed: MixedModel
    sizes: list[int]
    tune: int
    target_accept: float

    @abstractmethod
    def log_density(self, xp: Algebra, position: Sequence[Tensor]) -> Tensor: ...

    @abstractmethod
    def _variables(self, position: Sequence[np.ndarray], rng: np.random.Generator) -> Draws: ...

    @abstractmethod
    def log_densities(self, positions: np.ndarray, advance: Advance = ...) -> np.ndarray:
        """Of positions by the row; minus infinity where one is too wild to work out."""

    def draws(self, positions: np.ndarray, seed: int, advance: Advance) -> Draws:
        """The posterior's variables, from positions by the row."""

        def of_run(run: slice) -> tuple[slice, Draws]:
            position = np.split(positions[run], np.cumsum(self.sizes)[:-1], axis=1)
            return run, self._variables(position, stream(seed, Stream.EFFECTS, run.start))

        levels = sum(term.effect.levels * term.width for term in self.mixed.terms)
        whole: Draws = {}
        for run, part in in_runs(of_run, len(positions), self.mixed.values_per_draw + levels):
            whole = whole or {k: np.empty((len(positions), *v.shape[1:])) for k, v in part.items()}
            for name, values in part.items():
                whole[name][run] = values
            advance(len(positions[run]))
        return whole
