"""Which effects of a regression nest in each other, on its sample."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayes_sae.arrays.cells import Cells
from bayes_sae.bayes.algebra import Algebra, Tensor, Values
from bayes_sae.bayes.effects.base import Effect
from bayes_sae.errors import InputError

MOST_DENSE = 600  # coefficients of effects that do not nest


class SampledEffect:
    """The part of an effect that the sample bears on: some levels, and some columns."""

    def __init__(self, effect: Effect, cells: Cells) -> None:
        self.effect, columns = effect, effect.columns(cells)
        self.levels, self.codes = np.unique(effect.codes(cells), return_inverse=True)
        self.width, self.kept = columns.shape[1], np.flatnonzero(columns.any(axis=0))
        if effect.chained:
            self.kept = np.arange(self.width)
        self.columns = columns[:, self.kept]
        self.size = len(self.levels) * len(self.kept)
        # The levels that get a draw from the data, and where the sampled ones lie among them.
        self.drawn = self.levels if effect.field is None else np.arange(effect.levels)
        self.place = self.drawn.searchsorted(self.levels)

    def parents(self, other: "SampledEffect") -> np.ndarray:
        """The other's level that holds each of these levels, if they nest."""
        parents = np.zeros(len(self.levels), dtype=int)
        parents[self.codes] = other.codes
        return parents

    def is_within(self, other: "SampledEffect") -> bool:
        return bool((self.parents(other)[self.codes] == other.codes).all())

    def variance(self, xp: Algebra, values: Values) -> Tensor:
        variance = self.effect.variance(xp, values)
        if self.width == 1:
            return variance
        return (variance * np.ones(self.width))[..., self.kept]

    def dense(self) -> np.ndarray:
        matrix = np.zeros((len(self.codes), len(self.levels), len(self.kept)))
        matrix[np.arange(len(self.codes)), self.codes] = self.columns
        return matrix.reshape(len(self.codes), -1)


def nest(terms: Sequence[SampledEffect]) -> tuple[list[SampledEffect], list[SampledEffect]]:
    """The largest effects whose levels nest, finest first, and the others.

    An effect whose coefficients are linked must be among them, and a field must come last.
    """

    def chain(first: SampledEffect) -> list[SampledEffect]:
        nested = [first]
        for term in sorted(grouped, key=lambda term: -term.size):
            if term is not first and all(term.is_within(t) or t.is_within(term) for t in nested):
                nested.append(term)
        return nested

    linked = [term for term in terms if term.effect.chained or term.effect.field]
    fields = [term for term in linked if term.effect.field]
    grouped = [t for t in terms if t in linked or len(t.levels) > 1]
    grouped = [term for term in grouped if all(map(term.is_within, fields))]
    nested = max(
        map(chain, linked or grouped), key=lambda own: sum(t.size for t in own), default=[]
    )
    dense = [term for term in terms if term not in nested]
    if (size := sum(term.size for term in dense)) > MOST_DENSE:
        raise InputError(
            f"Effects that do not nest in the others have {size:,} coefficients "
            f"({', '.join(term.effect.name for term in dense)}); the limit is {MOST_DENSE}."
        )
    nested.sort(key=lambda t: (-len(t.levels), t in fields, not t.effect.chained, terms.index(t)))
    return nested, dense


@dataclass(frozen=True)
class NestedColumn:
    """One coefficient for each level of a nested effect."""

    term: SampledEffect
    index: int  # among the term's columns
    # The later columns that share data with it, and their level that holds each of its own.
    # That is None where the levels are the same.
    parents: dict[int, np.ndarray | None]

    @property
    def values(self) -> np.ndarray:
        return self.term.columns[:, self.index]

    @property
    def chained(self) -> bool:
        """Whether its prior mean holds a part of the next column."""
        return self.term.effect.chained and self.index < self.term.width - 1


def columns_of(nested: Sequence[SampledEffect]) -> list[NestedColumn]:
    """In the order of elimination."""
    owners = [term for term in nested for _ in term.kept]
    columns: list[NestedColumn] = []
    for position, term in enumerate(nested):
        parents = {other: term.parents(other) for other in nested[position:]}
        same = {other for other, own in parents.items() if (own == np.arange(len(own))).all()}
        # Periods share no data, unless some finer level spans two of them.
        apart = term.effect.chained and all(
            len(np.unique(finer.codes * term.width + term.columns.argmax(axis=1)))
            == len(finer.levels)
            for finer in nested[:position]
        )
        for index in range(len(term.kept)):
            later = {
                at: None if other in same else parents[other]
                for at, other in enumerate(owners)
                if at > len(columns) and not (apart and other is term)
            }
            columns.append(NestedColumn(term, index, later))
    return columns


def design_of(columns: Sequence[NestedColumn], units: int) -> sparse.csr_array:
    """Units × nested coefficients."""
    parts = [sparse.csr_array((units, 0))]
    for column in columns:
        term, rows = column.term, np.flatnonzero(column.values)
        places = rows, term.place[term.codes[rows]]
        parts.append(sparse.csr_array((column.values[rows], places), (units, len(term.drawn))))
    return sparse.hstack(parts, format="csr")
