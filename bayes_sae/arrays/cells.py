"""Population units as plain arrays: what the data layer hands to the prediction engine."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

UNNAMED = -0.5  # in place of a level's code, for a unit that names no level


@dataclass(frozen=True)
class Cells:
    """Rows that each stand for ``count`` like units, or a fraction. An absent array means ones."""

    x: np.ndarray
    domain: np.ndarray
    excluded: np.ndarray
    count: np.ndarray
    members: np.ndarray | None = None
    variance: np.ndarray | None = None
    exposure: np.ndarray | None = None
    inputs: np.ndarray | None = None  # a column for each number that the model's effects read
    lines: np.ndarray | None = None  # and for each poverty line that varies by unit
    group: np.ndarray | None = None  # in which it is reported, where several are simulated together

    def __len__(self) -> int:
        return len(self.domain)

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: array for name, array in vars(self).items() if array is not None}

    def or_ones(self, name: str) -> np.ndarray:
        array = getattr(self, name)
        return np.ones(len(self)) if array is None else array

    def counts_for(self, by_members: bool) -> np.ndarray:
        """What one unit of each row counts for: its members, or else one."""
        return self.or_ones("members") if by_members else np.ones(len(self))

    def __sizeof__(self) -> int:
        """By which a Dask worker knows when to spill to disk."""
        return sum(array.nbytes for array in self.arrays().values())

    def input(self, position: int) -> np.ndarray:
        assert self.inputs is not None
        return self.inputs[:, position]

    def line(self, position: int) -> np.ndarray:
        assert self.lines is not None
        return self.lines[:, position]

    @property
    def fractional(self) -> bool:
        return self.count.dtype.kind == "f" and bool((self.count % 1).any())

    def take(self, rows: np.ndarray | slice) -> "Cells":
        if isinstance(rows, slice):
            return Cells(**{name: array[rows] for name, array in self.arrays().items()})
        at = np.flatnonzero(rows) if rows.dtype == bool else rows
        # ``take`` copies whole rows, and is faster; but it first copies any other layout whole.
        return Cells(
            **{
                name: array.take(at, axis=0) if array.flags.c_contiguous else array[at]
                for name, array in self.arrays().items()
            }
        )

    @classmethod
    def stacked(cls, parts: Sequence["Cells"]) -> "Cells":
        names = parts[0].arrays()
        return cls(**{k: np.concatenate([getattr(part, k) for part in parts]) for k in names})

    def collapsed(self) -> "Cells":
        """Merge like rows and sort them by value, so that no result depends on row order.

        Included units come first, and each part is in order of domain.
        """
        if len(self) < 2:
            return self
        inputs, lines = (() if part is None else part.T for part in (self.inputs, self.lines))
        optional = (self.members, self.variance, *inputs, self.exposure, *lines)
        columns = [*self.x.T, *(array for array in optional if array is not None)]
        # One sort on a projection orders nearly every table; only collisions need a full sort.
        key = np.zeros(len(self))
        for position, column in enumerate(columns):
            key += column * np.sqrt(position + np.pi)
        part = self.excluded * (int(self.domain.max()) + 1) + self.domain
        order = np.argsort(key)
        if part.min() != part.max():
            order = order[np.argsort(part[order], kind="stable")]
        tied = (np.diff(key[order]) == 0) & (np.diff(part[order]) == 0)
        if not tied.any():
            return self.take(order)

        def alike(rows: np.ndarray) -> np.ndarray:
            return tied & np.all([np.diff(column[rows]) == 0 for column in columns], axis=0)

        same = alike(order)
        if (same != tied).any():
            order = np.lexsort([*columns, key, part])
            same = alike(order)
        first = np.flatnonzero(np.r_[True, ~same])
        return replace(self.take(order[first]), count=np.add.reduceat(self.count[order], first))
