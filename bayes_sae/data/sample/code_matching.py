"""Read a sample and its population so that their codes mean the same."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayes_sae.data.sample.population import Population, as_file, as_frame
from bayes_sae.data.tables import columns, labels, value_labels
from bayes_sae.data.tables.crossed_domains import parts_of, with_crossed
from bayes_sae.data.tables.value_labels import Codes, Join
from bayes_sae.errors import InputError, few, warn
from bayes_sae.files.table import VALUE_LABELS, Role, ValueLabels
from bayes_sae.files.totals import position_of_sum, says_total


@dataclass(frozen=True)
class Pair:
    """The two tables, with what reading and joining them left in doubt."""

    sample: pd.DataFrame
    population: Population | None
    notes: tuple[str, ...]
    joins: dict[str, Join] = field(default_factory=dict)

    def warnings(self, names: Sequence[str], quantity: str | None) -> Iterator[str]:
        """What to tell the user who takes these columns, one of them to compute with."""
        for join in (self.joins[name] for name in names if name in self.joins):
            if join.refusal:
                raise InputError(join.refusal)
            if join.warning:
                yield join.warning
        for name, codes in value_labels.of(self.sample).items():
            if name == quantity:
                yield from value_labels.warnings_as_number(self.sample[name], codes, response=True)
            elif name in names:
                yield from value_labels.no_answer_warnings(self.sample[name], codes)

    def labelled(self, sizes: pd.DataFrame, domain: str) -> pd.DataFrame:
        """Give a table of domains their value labels, by which covariates may be joined later."""
        known = {} if self.population is None else self.population.value_labels
        if codes := {**value_labels.of(self.sample).get(domain, {}), **known.get(domain, {})}:
            sizes.attrs[VALUE_LABELS] = ValueLabels(domain=codes)
        return sizes


def pair(
    sample: object,
    population: Population | None,
    domain: Sequence[str],
    names: Sequence[str | None],
) -> Pair:
    """``domain`` holds the columns that name the domains, and ``names`` the other ones of codes."""
    keys = [name for name in (*domain, *names) if isinstance(name, str)]
    roles: dict[str, Role] = dict.fromkeys(keys, "code")
    file = as_file(sample)
    if file is not None and population is not None and population.file is not None:
        # If 1.1 and 1.10 differ in one file, the other's 1.1 is no number either.
        for name in set(keys[: len(domain)]) & set(file.columns) & set(population.columns):
            if file.would_merge(name) or population.file.would_merge(name):
                roles[name] = "text"
    table = as_frame(sample, "sample") if file is None else file.read(roles=roles)
    notes = () if file is None else tuple(file.source.notes)
    if population is None:
        return Pair(with_crossed(table, domain, "sample"), None, notes)
    population = population.read_as(roles=roles)
    own, other = value_labels.of(table), population.value_labels
    shared = [n for n in own | other if n in population.columns and list(table).count(n) == 1]
    joins = {name: _plan(table[name], own.get(name), population) for name in shared}
    by_label = [name for name in shared if joins[name].by_label]
    for name in set(by_label) & set(own):
        table[name] = value_labels.spelt_out(table[name], own[name])
    population = population.read_as(spelt_out=[name for name in by_label if name in other])
    population = population.crossing(domain) if len(domain) > 1 else population
    return Pair(with_crossed(table, domain, "sample"), population, notes, joins)


def _plan(values: pd.Series, own: Codes | None, population: Population) -> Join:
    other = population.value_labels.get(str(values.name))
    if own and other:
        return value_labels.plan_join(values, own, other)
    if own:
        values = next(population.frames([str(values.name)]), values.to_frame())[values.name]
    if columns.holds_numbers(values):
        return Join()
    return value_labels.plan_join_with_text(own or other or {}, values)


def read_by_domain(table: object, what: str, domain: object) -> tuple[pd.DataFrame, list[str]]:
    """A table with its column ``name_of(domain)``, and what was guessed or skipped in its file."""
    parts = parts_of(domain)
    if (file := as_file(table)) is None:
        return with_crossed(as_frame(table, what), parts, what), []
    read = file.read(roles=dict.fromkeys(map(str, parts), "code"))
    return with_crossed(read, parts, what), file.source.notes


def comparable(
    own: pd.Series, own_codes: Codes | None, other: pd.Series, other_codes: Codes | None
) -> tuple[pd.Series, pd.Series, list[str]]:
    """Two columns of domains, as value labels if their codes will not do, and any warning."""
    own, unlabelled = own.rename(other.name), other if own_codes else own
    if own_codes and other_codes:
        join = value_labels.plan_join(own, own_codes, other_codes)
    elif (codes := own_codes or other_codes) and not columns.holds_numbers(unlabelled):
        join = value_labels.plan_join_with_text(codes, unlabelled)
    else:
        join = Join()
    if join.refusal:
        raise InputError(join.refusal)
    if join.by_label:
        own = value_labels.spelt_out(own, own_codes) if own_codes else own
        other = value_labels.spelt_out(other, other_codes) if other_codes else other
    return own, other, [warn(join.warning)] if join.warning else []


def domain_label_warnings(names: pd.Index, where: str, sizes: np.ndarray | None) -> Iterator[str]:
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
