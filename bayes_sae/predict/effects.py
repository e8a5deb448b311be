"""Draws of what a model adds to its regression, and where they apply to any units."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal, Self

import numpy as np
from scipy import sparse

from bayes_sae.arrays.cells import UNNAMED, Cells
from bayes_sae.arrays.normal_draws import keyed_normal

Rows = slice | np.ndarray
_VALUES_AT_ONCE = 500_000


@dataclass(frozen=True)
class Placement:
    """Which of an effect's values a unit gets, and what multiplies them.

    ``level`` is the domain, or the position of the level's code among the units' inputs, or None
    if all units share the values. ``columns`` gives a row per unit and a column per value of a
    level; without it a level has one value, added as it is.
    """

    level: Literal["domain"] | int | None = "domain"
    columns: Callable[[Cells], np.ndarray] | None = None

    def codes(self, cells: Cells) -> np.ndarray:
        if isinstance(self.level, int):
            return cells.input(self.level).astype(np.int64)
        return np.zeros(len(cells), dtype=int) if self.level is None else cells.domain

    def matrix(self, cells: Cells) -> np.ndarray:
        return np.ones((len(cells), 1)) if self.columns is None else self.columns(cells)


@dataclass(frozen=True)
class DrawnEffect:
    """``values`` has the axes draw, level and column.

    A level that the sample lacks has a prior ``sd``, by draw and column. With ``keys``, one per
    draw, its value follows from its code; without, or if a unit names no level, it stays hidden
    among the unit's own error. Of a cluster's variance only the share ``unshared`` stays there,
    which is given by domain: the domain's unnamed units have the rest in common.
    """

    values: np.ndarray
    placement: Placement = field(default_factory=Placement)
    sd: np.ndarray | None = None
    keys: np.ndarray | None = None
    unshared: np.ndarray | None = None

    def take(self, draws: Rows, domains: np.ndarray | None = None) -> Self:
        values = self.values[draws]
        if domains is not None and self.placement.level == "domain":
            values = values[:, domains]
        sd, keys = (None if part is None else part[draws] for part in (self.sd, self.keys))
        unshared = self.unshared
        if domains is not None and unshared is not None:
            unshared = unshared[domains]
        return replace(self, values=values, sd=sd, keys=keys, unshared=unshared)

    def _of_levels(self, codes: np.ndarray) -> np.ndarray:
        """For sorted codes, where the negative ones are of levels that the sample lacks."""
        new, seen = codes.searchsorted([UNNAMED, 0])
        if not seen:
            return self.values[:, codes.astype(int)]
        values = np.zeros((len(self.values), len(codes), self.values.shape[2]))
        values[:, seen:] = self.values[:, codes[seen:].astype(int)]
        if self.keys is not None and self.sd is not None:
            values[:, :new] = self.sd[:, None] * keyed_normal(
                self.keys, codes[:new], values.shape[2]
            )
        return values

    def at(self, cells: Cells, domain: np.ndarray) -> np.ndarray:
        """Draws × units. ``domain`` is the units' domain index, of length one if they share it."""
        placement, values = self.placement, self.values
        if isinstance(placement.level, int):
            codes, inverse = np.unique(cells.input(placement.level), return_inverse=True)
            values = self._of_levels(codes)[:, inverse if len(codes) > 1 else [0]]
        elif placement.level == "domain":
            values = values[:, domain]
        if placement.columns is None:
            return values[..., 0]
        return cells.times(values[:, 0] if values.shape[1] == 1 else values, placement.columns)

    def hidden(self, cells: Cells) -> tuple[np.ndarray, np.ndarray] | None:
        """The variance that it hides in some units' errors: a column by draw, times one by unit."""
        if self.sd is None or not isinstance(self.placement.level, int):
            return None
        codes = cells.input(self.placement.level)
        units = codes < 0 if self.keys is None else codes == UNNAMED
        if not units.any():
            return None
        return self.sd**2, units * (1.0 if self.unshared is None else self.unshared[cells.domain])

    def sums(self, cells: Cells, weights: np.ndarray) -> np.ndarray:
        """Draws × rows of ``weights``: the weighted sums over the units."""
        level, columns = self.placement.level, self.placement.matrix(cells)
        codes = cells.input(level) if isinstance(level, int) else self.placement.codes(cells)
        codes, inverse = np.unique(codes, return_inverse=True)
        adding = sparse.csr_array((np.ones(len(cells)), (inverse, np.arange(len(cells)))))
        by_level = np.stack([adding @ (columns * row[:, None]) for row in weights], axis=-1)
        total = np.zeros((len(self.values), len(weights)))
        step = max(1, _VALUES_AT_ONCE // len(total))
        for run in (slice(first, first + step) for first in range(0, len(codes), step)):
            total += np.tensordot(self._of_levels(codes[run]), by_level[run])
        return total
