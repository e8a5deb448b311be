"""Draws of what a model adds to its regression, and where they apply to any units."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal, Self

import numpy as np

from bayes_sae.cells import Cells

Rows = slice | np.ndarray


@dataclass(frozen=True)
class Placement:
    """Which of an effect's values a unit gets, and what multiplies them.

    ``level`` is the domain, or None if all units share the values. ``columns`` gives a row per
    unit and a column per value of a level; without it a level has one value, added as it is.
    """

    level: Literal["domain"] | None = "domain"
    columns: Callable[[Cells], np.ndarray] | None = None

    def codes(self, cells: Cells) -> np.ndarray:
        return np.zeros(len(cells), dtype=int) if self.level is None else cells.domain

    def matrix(self, cells: Cells) -> np.ndarray:
        return np.ones((len(cells), 1)) if self.columns is None else self.columns(cells)


@dataclass(frozen=True)
class DrawnEffect:
    """``values`` has the axes draw, level and column."""

    values: np.ndarray
    placement: Placement = field(default_factory=Placement)

    def take(self, draws: Rows, domains: np.ndarray | None = None) -> Self:
        values = self.values[draws]
        if domains is not None and self.placement.level == "domain":
            values = values[:, domains]
        return replace(self, values=values)

    def at(self, cells: Cells, domain: np.ndarray) -> np.ndarray:
        """Draws × units. ``domain`` is the units' domain index, of length one if they share it."""
        placement = self.placement
        values = self.values if placement.level is None else self.values[:, domain]
        if placement.columns is None:
            return values[..., 0]
        if values.shape[1] == 1:
            return values[:, 0] @ placement.columns(cells).T
        return np.einsum("duk,uk->du", values, placement.columns(cells))

    def sums(self, cells: Cells, weights: np.ndarray) -> np.ndarray:
        """Draws × rows of ``weights``: the weighted sums over the units."""
        codes, columns = self.placement.codes(cells), self.placement.matrix(cells)
        by_level = [
            [np.bincount(codes, row * column, self.values.shape[1]) for row in weights]
            for column in columns.T
        ]
        return np.tensordot(self.values, np.transpose(by_level, (2, 0, 1)))
