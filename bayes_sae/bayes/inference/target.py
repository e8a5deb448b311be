"""A posterior in the form that the samplers take, and what they give back."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_sae.bayes.algebra import Draws
from bayes_sae.bayes.inference.conditional import Conditional
from bayes_sae.bayes.inference.modes import Mode
from bayes_sae.bayes.inference.unconstrained import Unconstrained
from bayes_sae.runtime.progress import Advance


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
    marginal: np.ndarray  # the scalars' log-density under the normal model
    departure: np.ndarray  # of the exact log-likelihood from that model's
    conditional: Conditional | None = None

    @property
    def log_density(self) -> np.ndarray:
        return self.marginal + self.departure - np.vecdot(self.noise, self.noise) / 2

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


class Marginal(Target):
    """Of some scalars alone, given which everything else can be drawn exactly."""

    costly = False  # whether a density costs far more than a draw of the rest

    @abstractmethod
    def log_densities(self, points: np.ndarray, advance: Advance = ...) -> np.ndarray: ...

    @abstractmethod
    def draws(
        self, points: np.ndarray, rng: np.random.Generator, advance: Advance = ...
    ) -> tuple[np.ndarray, Draws]:
        """For each point, its log-density and one draw of the posterior's variables."""

    def state(self, points: np.ndarray, noise: np.ndarray) -> State:
        return State(points, noise, self.log_densities(points), np.zeros(len(points)))

    def variables(self, state: State, rng: np.random.Generator) -> Draws:
        return self.draws(state.points, rng)[1]
