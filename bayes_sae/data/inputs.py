"""Numbers that a model's effects need of every unit, beyond the terms of the formula."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from bayes_sae.data import columns
from bayes_sae.data.survey import Survey

# From a table of units, and its name for messages, to one number per row.
Reader = Callable[[pd.DataFrame, str], np.ndarray]


class Input(Protocol):
    """Hashable, so that effects which need the same numbers share them."""

    @property
    def needs(self) -> tuple[str, ...]:
        """The columns that it reads."""

    def reader(self, survey: Survey) -> Reader: ...


@dataclass(frozen=True)
class LogSize:
    column: str

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.column,)

    def reader(self, survey: Survey) -> Reader:
        return lambda table, where: np.log(columns.positive(table[self.column], where, "A size"))
