"""How the rows of a result lie in space and time."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from bayes_sae.data import labels
from bayes_sae.data.neighbours import Neighbours, read_neighbours


@dataclass(frozen=True)
class Grid:
    """Over time, what is estimated as a domain is an area in a period. Otherwise it is the area."""

    areas: pd.Index
    area: np.ndarray  # of each domain
    periods: pd.Index | None
    period: np.ndarray
    places: np.ndarray  # of the periods in time
    neighbours: np.ndarray | None = None  # the areas that touch: a row per pair

    @classmethod
    def of(cls, domains: Iterable[Hashable], neighbours: np.ndarray | None = None) -> Self:
        index = pd.Index(domains, tupleize_cols=False)
        if not labels.are_dated(index):
            return cls(
                index,
                np.arange(len(index)),
                None,
                np.zeros(len(index), int),
                np.zeros(1),
                neighbours,
            )
        area = pd.factorize(np.array([labels.key(own.domain) for own in index]))[0]
        areas = [own.domain for own in index[np.unique(area, return_index=True)[1]]]
        places, first, period = np.unique(
            [own.place for own in index], return_index=True, return_inverse=True
        )
        periods = pd.Index([own.time for own in index[first]])
        return cls(pd.Index(areas, tupleize_cols=False), area, periods, period, places, neighbours)

    def with_neighbours(self, source: Neighbours, domain: str) -> Self:
        """``domain`` is the column that names the areas, should the source be a map."""
        return (
            self
            if source is None
            else replace(self, neighbours=read_neighbours(source, self.areas, domain))
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.areas), len(self.places)

    @property
    def gaps(self) -> np.ndarray:
        """Between successive periods, as multiples of the shortest. Months count as equal."""
        places, dates = self.places, self.periods
        if isinstance(dates, pd.DatetimeIndex) and (
            dates.day.nunique() == 1 or dates.is_month_end.all()
        ):
            months = (12 * dates.year + dates.month).to_numpy()
            places = months if np.diff(months).all() else places
        gaps = np.diff(places).astype(float)
        return np.round(gaps / gaps.min(initial=np.inf), 9)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From rows × domains × ... to rows × areas × periods × ..., with gaps missing."""
        whole = np.full((len(values), *self.shape, *values.shape[2:]), np.nan)
        whole[:, self.area, self.period] = values
        return whole


def with_key_columns(table: pd.DataFrame) -> pd.DataFrame:
    """A table as users get it: after the domain come the columns crossed in it, and the period."""
    if "domain" not in table:
        return table
    domains, added = table["domain"], {}
    if labels.are_dated(domains):
        grid = Grid.of(domains)
        assert grid.periods is not None
        domains, added["time"] = grid.areas[grid.area], grid.periods[grid.period]
    if labels.are_crossed(domains):
        parts = pd.DataFrame([own.parts for own in domains], columns=next(iter(domains)).names)
        taken = {*table, *added}
        added = {name + "_" * (name in taken): parts[name].array for name in parts} | added
        domains = [*map(str, domains)]
    table = table.assign(domain=domains) if added else table
    for name, values in reversed(added.items()):
        table.insert(table.columns.get_loc("domain") + 1, name, values)
    return table
