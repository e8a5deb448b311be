"""Read a sample and its population so that their codes mean the same."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayes_sae.data import columns, labels, value_labels
from bayes_sae.data.population import Population, as_file, as_frame
from bayes_sae.data.value_labels import Codes, Join
from bayes_sae.errors import InputError, few
from bayes_sae.files.table import Role
from bayes_sae.files.totals import position_of_sum, says_total


@dataclass(frozen=True)
class Pair:
    """The two tables, with what reading and joining them left in doubt."""

    sample: pd.DataFrame
    population: Population | None
    notes: tuple[str, ...]
    joins: dict[str, Join] = field(default_factory=dict)

    def doubts(self, names: Sequence[str], quantity: str | None) -> Iterator[str]:
        """What to tell the user who takes these columns, one of them to compute with."""
        for join in (self.joins[name] for name in names if name in self.joins):
            if join.refusal:
                raise InputError(join.refusal)
            if join.doubt:
                yield join.doubt
        for name, codes in value_labels.of(self.sample).items():
            if name == quantity:
                yield from value_labels.doubts_as_number(self.sample[name], codes, response=True)
            elif name in names:
                yield from value_labels.doubts_of_answers(self.sample[name], codes)


def pair(sample: object, population: Population | None, names: Sequence[str | None]) -> Pair:
    """``names`` are the columns of codes, the domain first."""
    keys = [name for name in names if isinstance(name, str)]
    roles: dict[str, Role] = dict.fromkeys(keys, "code")
    file = as_file(sample)
    if file is not None and population is not None and population.file is not None:
        # If 1.1 and 1.10 differ in one file, the other's 1.1 is no number either.
        for name in set(keys[:1]) & set(file.columns) & set(population.columns):
            if file.would_merge(name) or population.file.would_merge(name):
                roles[name] = "text"
    table = as_frame(sample, "sample") if file is None else file.read(roles=roles)
    notes = () if file is None else tuple(file.source.notes)
    if population is None:
        return Pair(table, None, notes)
    population = population.read_as(roles=roles)
    own, other = value_labels.of(table), population.value_labels
    shared = [n for n in own | other if n in population.columns and list(table).count(n) == 1]
    joins = {name: _plan(table[name], own.get(name), population) for name in shared}
    by_label = [name for name in shared if joins[name].by_label]
    for name in set(by_label) & set(own):
        table[name] = value_labels.spelt_out(table[name], own[name])
    population = population.read_as(spelt_out=[name for name in by_label if name in other])
    return Pair(table, population, notes, joins)


def _plan(values: pd.Series, own: Codes | None, population: Population) -> Join:
    other = population.value_labels.get(str(values.name))
    if own and other:
        return value_labels.plan_join(values, own, other)
    if own:
        values = next(population.frames([str(values.name)]), values.to_frame())[values.name]
    if columns.holds_numbers(values):
        return Join()
    return value_labels.plan_join_with_text(own or other or {}, values)


def doubts_of_domains(names: pd.Index, where: str, sizes: np.ndarray | None) -> Iterator[str]:
    """Point out a domain that is the total of the others, by its name or by its size."""
    totals = [] if columns.holds_numbers(names) else list(filter(says_total, names))
    if sizes is not None and not totals and (top := position_of_sum(sizes)) is not None:
        yield (
            f"The size of the {where}'s domain {labels.key(names[top])!r} is the sum of all the "
            "others. If it is a row of totals, remove it."
        )
    if totals:
        yield (
            f"The {where} has a domain called {few(totals)}. If that row is the sum of the "
            "others, remove it."
        )
