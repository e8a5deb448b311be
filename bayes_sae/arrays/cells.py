"""Population units as plain arrays: what the data layer hands to the prediction engine."""

from collections.abc import Callable, Sequence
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
    nonresponse: np.ndarray | None = None  # the chance of not responding, if that matters
    # Whether a second regression predicts the unit, and then its variance, x and inputs there.
    fallback: np.ndarray | None = None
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

    def times(self, coef: np.ndarray, columns: "Columns | None" = None) -> np.ndarray:
        """Draws × units, from coefficients of x or other columns: by draw, or by draw and unit."""
        own = self.x if columns is None else columns(self)
        return coef @ own.T if coef.ndim == 2 else np.einsum("duk,uk->du", coef, own)

    def falling_back(self, chosen: np.ndarray, other: "Cells") -> "Cells":
        inputs = [] if other.inputs is None else [other.inputs]
        own = np.column_stack([chosen, other.or_ones("variance"), other.x, *inputs])
        return replace(self, fallback=own * chosen[:, None])

    @property
    def falls_back(self) -> np.ndarray:
        return np.zeros(len(self), dtype=bool) if self.fallback is None else self.fallback[:, 0] > 0

    def of_fallback(self, terms: int) -> "Cells":
        """The units that fall back, as the second regression sees them."""
        own = self.take(self.falls_back)
        assert own.fallback is not None
        _, variance, x, inputs = np.hsplit(own.fallback, [1, 2, 2 + terms])
        return replace(own, x=x, variance=variance[:, 0], inputs=inputs, fallback=None)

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
        wide = self.inputs, self.lines, self.fallback
        inputs, lines, fallback = (() if part is None else part.T for part in wide)
        optional = (self.members, self.variance, *inputs, self.exposure, *lines, self.nonresponse)
        columns = [*self.x.T, *(array for array in optional if array is not None), *fallback]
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


Columns = Callable[[Cells], np.ndarray]


@dataclass(frozen=True, kw_only=True)
class DrawnCells(Cells):
    """Units whose covariates differ by draw. Any variance or exposure has a row for each."""

    every: Cells  # the units of each draw in turn

    def times(self, coef: np.ndarray, columns: Columns | None = None) -> np.ndarray:
        own = self.every.x if columns is None else columns(self.every)
        own = own.reshape(len(coef), len(self), -1)
        return (own @ coef[..., None])[..., 0] if coef.ndim == 2 else np.vecdot(own, coef)
