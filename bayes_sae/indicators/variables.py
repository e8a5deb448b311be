"""Indicators of one variable among several."""

import copy
from typing import Any

import numpy as np

from bayes_sae.arrays.cells import Cells
from bayes_sae.indicators.base import UnitValues


def named_for(indicator: str, variable: str) -> str:
    return f"{indicator}_{variable}"


class OfVariable:
    """It reads one field of the values, and is otherwise the indicator that it holds."""

    def __init__(self, indicator: Any, variable: str) -> None:
        self.indicator, self.variable = indicator, variable
        self.name, self.kind = named_for(indicator.name, variable), indicator.kind
        self.additive, self.linear = indicator.additive, indicator.linear
        self.relative, self.column = indicator.relative, indicator.column
        self.by_members = indicator.additive and indicator.by_members

    def among(self, cells: Cells) -> "OfVariable":
        other = copy.copy(self)
        other.indicator = self.indicator.among(cells)
        return other

    def term(self, y: np.ndarray) -> np.ndarray:
        return self.indicator.term(y[self.variable])

    def evaluate(self, values: UnitValues) -> np.ndarray:
        return self.indicator.evaluate(UnitValues(values.y[self.variable], values.weights))
