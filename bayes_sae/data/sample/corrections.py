"""New values for a few rows of a population, laid over it as it is read."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd


def replaced(values: pd.Series, at: np.ndarray, new: np.ndarray) -> pd.Series:
    """Whatever the column's type, which need not be able to hold them."""
    own = values.to_numpy(dtype=object, copy=True)
    own[at] = new
    return pd.Series(own, values.index, name=values.name).infer_objects()


@dataclass(frozen=True)
class Corrections:
    ids: pd.MultiIndex  # named for their columns
    values: dict[str, np.ndarray]

    def needs(self, names: Sequence[str]) -> list[str]:
        """The further columns to read with these."""
        return [*map(str, self.ids.names)] if self.values.keys() & names else []

    def applied(self, frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
        if not (keys := self.needs(names)):
            return frame
        found = self.ids.get_indexer(pd.MultiIndex.from_frame(frame[keys]))
        at = np.flatnonzero(found >= 0)
        changed = self.values.keys() & names if len(at) else ()
        return frame.assign(
            **{k: replaced(frame[k], at, self.values[k][found[at]]) for k in changed}
        )
