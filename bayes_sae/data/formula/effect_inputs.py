"""Numbers that a model's effects need of every unit, beyond the terms of the formula."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bayes_sae.arrays.cells import UNNAMED
from bayes_sae.data.formula.encoder import Encoder, SomeTerms
from bayes_sae.data.formula.parse import Formula, parse_formula
from bayes_sae.data.tables import columns, labels
from bayes_sae.errors import InputError

_CODES = 2**44  # for levels that the sample lacks: too many to collide, and exact as floats
_MOST_COMPARED = 5000  # labels, in the search for misspellings


@dataclass(frozen=True)
class Reader:
    """From a table of units, and its name for messages, to one number per row."""

    read: Callable[[pd.DataFrame, str], np.ndarray]
    levels: pd.Index | None = None  # what the numbers stand for, if they are codes
    again: Callable[[pd.DataFrame, str], np.ndarray] | None = None  # of plain numbers, on threads


class Input:
    """A subclass is a frozen dataclass, so that effects which need the same numbers share them."""

    sample_only = False  # whether the population lacks its columns

    @property
    def needs(self) -> Sequence[str]:
        """The columns that it reads."""
        raise NotImplementedError

    def reader(self, sample: pd.DataFrame) -> Reader:
        raise NotImplementedError


@dataclass(frozen=True)
class LogSize(Input):
    column: str

    @property
    def needs(self) -> Sequence[str]:
        return [self.column]

    def reader(self, sample: pd.DataFrame) -> Reader:
        return Reader(self._read)

    def _read(self, table: pd.DataFrame, where: str) -> np.ndarray:
        remedy = "If some are zero, use a column that adds a small constant to all."
        return np.log(columns.positive(table[self.column], where, "A size", remedy))


@dataclass(frozen=True)
class Expression(Input):
    """A numeric term, written as in a formula."""

    text: str

    @property
    def _formula(self) -> Formula:
        return parse_formula(f"`the response` ~ 0 + {self.text}")

    @property
    def needs(self) -> Sequence[str]:
        return self._formula.variables

    def reader(self, sample: pd.DataFrame) -> Reader:
        encoder = Encoder(self._formula, sample)
        if len(encoder.terms) != 1 or encoder.levels or not np.ptp(encoder.sample_matrix):
            raise InputError(
                f"A curve or a slope needs one number per unit that varies, and {self.text!r} is "
                "not that. For the levels of a category, write (1 | a:b)."
            )
        terms = encoder.part_with(self.needs)
        return Reader(partial(self._read, encoder), again=partial(self._read, terms))

    @staticmethod
    def _read(encoder: Encoder | SomeTerms, table: pd.DataFrame, where: str) -> np.ndarray:
        return encoder.matrix(table, where)[:, 0]


@dataclass(frozen=True)
class Levels(Input):
    """The crossing of some columns, as codes.

    The sample's levels count from zero. Any other gets a negative code from its label alone, so
    that it is the same in every part of a register.
    """

    by: tuple[str, ...]
    optional: bool = False  # whether a unit of the population may have no label
    sample_only: bool = False

    @property
    def needs(self) -> Sequence[str]:
        return self.by

    def reader(self, sample: pd.DataFrame) -> Reader:
        encoded = [labels.encode(columns.complete(sample[name], "sample")) for name in self.by]
        known = pd.MultiIndex.from_arrays([codes for codes, _ in encoded]).unique().sort_values()
        names = [own[known.get_level_values(k)] for k, (_, own) in enumerate(encoded)]
        if len(names) > 1:
            names = [pd.Index([":".join(map(labels.key, row)) for row in zip(*names, strict=True)])]
        return Reader(partial(self._read, [own for _, own in encoded], known), names[0])

    def _read(
        self, seen_labels: list[pd.Index], known: pd.MultiIndex, table: pd.DataFrame, where: str
    ) -> np.ndarray:
        if self.sample_only and where != "sample":
            return np.full(len(table), UNNAMED)
        located, key, blank = [], np.zeros(len(table), np.uint64), np.zeros(len(table), bool)
        for name, own in zip(self.by, seen_labels, strict=True):
            values = table[name] if self.optional else columns.complete(table[name], where)
            codes, found = pd.factorize(values.mask(columns.is_missing(values)))
            found = pd.Index(list(found), tupleize_cols=False)
            at = labels.lookup(found, own)
            if pairs := labels.lookalikes(found[at < 0][:_MOST_COMPARED], own[:_MOST_COMPARED]):
                raise InputError(
                    f"Column {name!r} of the sample and of the population hold "
                    f"{labels.describe_lookalikes(pairs)}. Spell them alike."
                )
            spelt = np.array([*map(labels.key, found), ""], dtype=object)
            located.append(np.append(at, -1)[codes])
            key, blank = 31 * key + pd.util.hash_array(spelt)[codes], blank | (codes < 0)
        seen = known.get_indexer(pd.MultiIndex.from_arrays(located))
        return np.where(blank, UNNAMED, np.where(seen >= 0, seen, -1.0 - key % _CODES))


@dataclass(frozen=True)
class InputColumns:
    """Where each input lies among the ``inputs`` of units, and what its codes stand for."""

    sources: Sequence[Input] = ()
    labels: Sequence[pd.Index | None] = ()

    def position(self, source: Input) -> int:
        return self.sources.index(source)

    def levels(self, source: Input) -> pd.Index:
        return self.labels[self.position(source)]
