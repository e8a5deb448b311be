"""Sampling designs, for drawing surveys from a known population."""

import numbers
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.sample.code_matching import read_by_domain
from bayes_sae.data.sample.population import Population, Table
from bayes_sae.data.sample.survey import Survey
from bayes_sae.data.tables import columns, labels
from bayes_sae.data.tables.crossed_domains import name_of
from bayes_sae.errors import InputError, whole_number
from bayes_sae.results.aggregation import by_label
from bayes_sae.runtime.streams import Stream, entropy, stream

UNIT, WEIGHT, DOMAIN_WEIGHT = "study_unit", "design_weight", "design_domain_weight"


def _column(table: pd.DataFrame, name: str) -> pd.Series:
    columns.require_columns(table.columns, [name], "population")
    return columns.complete(table[name], "population")


def _inclusion_probabilities(size: np.ndarray, n: int) -> np.ndarray:
    """Proportional to size, with the largest units taken for certain."""
    certain = np.zeros(len(size), dtype=bool)
    while not certain.all():
        chance = np.where(certain, 1.0, size * (n - certain.sum()) / size[~certain].sum())
        if not (chance[~certain] >= 1 - 1e-12).any():
            return chance
        certain |= chance >= 1 - 1e-12
    return np.ones(len(size))


def _systematic(chance: np.ndarray, stratum: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw in random order within strata, each of whose probabilities sum to a whole number."""
    rows = np.flatnonzero((chance > 0) & (chance < 1))
    rows = rows[np.argsort(stratum[rows] + rng.random(len(rows)))]
    end = np.cumsum(chance[rows]) + rng.uniform(1e-6, 1 - 1e-6, stratum.max() + 1)[stratum[rows]]
    chosen = chance == 1
    chosen[rows] = np.floor(end) > np.floor(end - chance[rows])
    return chosen


@dataclass(frozen=True)
class SamplingFrame:
    """A design worked out for one population, ready to draw many samples."""

    table: pd.DataFrame
    population: Population
    options: dict[str, Any]
    chance: np.ndarray
    stratum: np.ndarray
    domain: np.ndarray
    domain_chance: np.ndarray | None = None

    def draw(self, rng: np.random.Generator) -> Survey:
        chosen, first = _systematic(self.chance, self.stratum, rng), np.ones(len(self.chance))
        if self.domain_chance is not None:
            chosen &= _systematic(
                self.domain_chance, np.zeros(len(self.domain_chance), dtype=int), rng
            )[self.domain]
            first = self.domain_chance[self.domain]
        weights = {WEIGHT: 1 / (self.chance * first)[chosen]}
        weights |= {} if self.domain_chance is None else {DOMAIN_WEIGHT: 1 / first[chosen]}
        return Survey(self.table[chosen].assign(**weights), self.population, **self.options)


class SamplingDesign:
    """What the designs share."""

    n: Any
    included: str | None

    def _strata(self, domain: str) -> str | None:
        return getattr(self, "strata", None)

    def _plan(
        self,
        table: Any,
        domain: str,
        members: str | None = None,
        nested: bool = False,
        included: str | None = None,
    ) -> SamplingFrame:
        table = read_by_domain(table, "population", domain)[0].reset_index(drop=True)
        domain = name_of(domain)
        table[UNIT], included = table.index, included or self.included
        open_rows = (
            np.ones(len(table), dtype=bool)
            if included is None
            else columns.flags(_column(table, included), "population")
        )
        strata = domain if nested else self._strata(domain)
        if nested and getattr(self, "strata", None) not in (None, domain):
            raise InputError("The second stage draws within each domain, so it takes no strata.")
        stratum, names = (
            (0 * table.index.to_numpy(), pd.Index([0]))
            if strata is None
            else labels.encode(_column(table, strata))
        )
        size, chance = np.ones(len(table)), np.zeros(len(table))
        if (name := getattr(self, "size", None)) is not None:
            columns.require_columns(table.columns, [name], "population")
            size[open_rows] = columns.positive(table[name][open_rows], "population", "A size")
        wanted = self._wanted(table, stratum, names, np.bincount(stratum, open_rows))
        for code, rows in pd.Series(np.flatnonzero(open_rows)).groupby(stratum[open_rows]):
            chance[rows] = _inclusion_probabilities(size[rows], min(wanted[code], len(rows)))
        options = {
            "domain": domain,
            "unit": UNIT,
            "weight": WEIGHT,
            "strata": None if nested else strata,
        }
        population = Population(table, included=included, members=members)
        return SamplingFrame(
            table, population, options, chance, stratum, labels.encode(_column(table, domain))[0]
        )

    def _wanted(
        self, table: pd.DataFrame, stratum: np.ndarray, names: pd.Index, available: np.ndarray
    ) -> np.ndarray:
        """The sample size of each stratum."""
        if isinstance(self.n, str):
            values = pd.Series(columns.counts(_column(table, self.n), "population")).groupby(
                stratum
            )
            if (values.nunique() > 1).any():
                raise InputError(f"Column {self.n!r} must hold one sample size for each stratum.")
            return values.first().to_numpy()
        if isinstance(self.n, Mapping | pd.Series):
            return np.array(
                [whole_number("n", n, 0) for n in by_label(self.n, names, "n", "stratum")]
            )
        if (
            isinstance(self.n, numbers.Real)
            and not isinstance(self.n, numbers.Integral)
            and 0 < float(self.n) <= 1
        ):
            return np.maximum(np.rint(float(self.n) * available), 2).astype(int)
        return np.full(
            len(names), whole_number("n (unless a fraction, a column or a dict)", self.n)
        )

    def draw(
        self, population: Table, *, domain: str, members: str | None = None, seed: int | None = None
    ) -> Survey:
        """Draw one sample, and return it as a ``Survey`` linked to the population."""
        return self._plan(population, domain, members).draw(
            stream(entropy(seed), Stream.SAMPLE_SELECTION)
        )


@dataclass(frozen=True)
class SimpleRandom(SamplingDesign):
    """Simple random sampling without replacement.

    Parameters
    ----------
    n : int or float
        The sample size, or a fraction of the included units.
    included : str, optional
        A true/false column: false for the units that are cut off.

    See Also
    --------
    Stratified, ProportionalToSize, TwoStage : The other designs.
    run_study : Draws many samples by a design.

    Examples
    --------
    >>> outlets = bs.generate_outlets(seed=1)
    >>> design = bs.SimpleRandom(500, included="above_cutoff")
    >>> len(design.draw(outlets, domain="province", seed=1).sample)
    500
    """

    n: Any
    _: KW_ONLY
    included: str | None = None


@dataclass(frozen=True)
class Stratified(SamplingDesign):
    """Simple random sampling within strata. A stratum with too few units is taken whole.

    Parameters
    ----------
    n : int, float, str or dict
        Each stratum's sample size: one number, a fraction (at least two units), a column, or a
        number for each stratum.
    strata : str, optional
        By default, the domains.
    included : str, optional
        As in :class:`SimpleRandom`.

    See Also
    --------
    SimpleRandom, ProportionalToSize, TwoStage : The other designs.
    run_study : Draws many samples by a design.

    Examples
    --------
    >>> outlets = bs.generate_outlets(seed=1)
    >>> len(bs.Stratified(10).draw(outlets, domain="province", seed=1).sample)
    480
    """

    n: Any
    _: KW_ONLY
    strata: str | None = None
    included: str | None = None

    def _strata(self, domain: str) -> str | None:
        return self.strata or domain


@dataclass(frozen=True)
class ProportionalToSize(SamplingDesign):
    """Systematic sampling in random order, with probabilities proportional to size.

    Parameters
    ----------
    n : int, float, str or dict
        As in :class:`Stratified`.
    size : str
        A positive column. The largest units may be taken for certain.
    strata : str, optional
        By default, none.
    included : str, optional
        As in :class:`SimpleRandom`.

    See Also
    --------
    SimpleRandom, Stratified, TwoStage : The other designs.
    run_study : Draws many samples by a design.

    Examples
    --------
    >>> design = bs.ProportionalToSize(300, size="purchases")
    >>> len(design.draw(bs.generate_outlets(seed=1), domain="province", seed=1).sample)
    300
    """

    n: Any
    _: KW_ONLY
    size: str
    strata: str | None = None
    included: str | None = None


@dataclass(frozen=True)
class TwoStage(SamplingDesign):
    """Draw domains, and then units within each.

    Parameters
    ----------
    domains : int
        How many to draw.
    within : design
        The design within each drawn domain.
    size : str, optional
        Domains are drawn in proportion to their mean of this column; by default, equally.
    included : str, optional
        As in :class:`SimpleRandom`.

    See Also
    --------
    SimpleRandom, Stratified, ProportionalToSize : The designs for ``within``.
    run_study : Draws many samples by a design.

    Examples
    --------
    >>> design = bs.TwoStage(20, bs.SimpleRandom(10))
    >>> design.draw(bs.generate_outlets(seed=1), domain="province", seed=1).sample.shape[0]
    200
    """

    domains: int
    within: SamplingDesign
    _: KW_ONLY
    size: str | None = None
    included: str | None = None

    def _plan(
        self,
        table: Any,
        domain: str,
        members: str | None = None,
        nested: bool = False,
        included: str | None = None,
    ) -> SamplingFrame:
        if nested or not isinstance(self.within, SamplingDesign):
            raise InputError("within must be a one-stage design, such as SimpleRandom(10).")
        plan = self.within._plan(table, domain, members, True, self.included)
        size = (
            np.ones(len(plan.table))
            if self.size is None
            else columns.positive(_column(plan.table, self.size), "population", "A size")
        )
        mean, possible = (
            np.bincount(plan.domain, size) / np.bincount(plan.domain),
            np.bincount(plan.domain, plan.chance) > 0,
        )
        chance = np.zeros(len(mean))
        chance[possible] = _inclusion_probabilities(
            mean[possible], min(whole_number("domains", self.domains), int(possible.sum()))
        )
        return replace(
            plan, options=plan.options | {"domain_weight": DOMAIN_WEIGHT}, domain_chance=chance
        )
