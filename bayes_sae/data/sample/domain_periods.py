"""How the rows of a result lie in space and time."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from bayes_sae.data.sample.neighbours import Neighbours, read_neighbours
from bayes_sae.data.tables import labels
from bayes_sae.errors import counted


def _are_years(values: np.ndarray) -> bool:
    return bool(((values >= 1800) & (values <= 2100)).all())


def _counted(codes: np.ndarray) -> np.ndarray | None:
    """Numbers written as YYYYQ, YYYYMM or YYMM, as a count of quarters or months."""
    for base, per_year in ((10, 4), (100, 12)):
        year, part = np.divmod(codes, base)
        short = base == 100 and ((codes > 2100) & (codes < 10_000)).all()
        if (_are_years(year) or short) and np.isin(part, range(1, per_year + 1)).all():
            return per_year * year + part
    return None


def _dates(codes: np.ndarray) -> pd.DatetimeIndex | None:
    """Numbers written as YYYYMMDD or, if they reach the end of a year, as ISO weeks: YYYYWW."""
    text = pd.Index(codes.astype(str))
    if _are_years(codes // 10_000):
        dates = pd.to_datetime(text, format="%Y%m%d", errors="coerce")
    elif _are_years(codes // 100) and (codes % 100).max() >= 50:
        dates = pd.to_datetime(text + "1", format="%G%V%u", errors="coerce")
    else:
        return None
    return None if dates.hasnans else dates


def _calendar_steps(periods: pd.Index) -> np.ndarray | None:
    """The time between successive dates, or numbers that spell them. Months count as equal."""
    counts, dates = None, None
    if periods.dtype.kind == "i":
        counts, dates = _counted(periods.to_numpy()), _dates(periods.to_numpy())
    elif periods.dtype.kind == "f":
        # 2023.4 for a quarter, or 2023.12 for a month.
        for base in (10, 100):
            if counts is None and _are_years(periods.to_numpy()):
                counts = _counted(np.round(periods.to_numpy() * base, 6))
    elif all(isinstance(own, pd.Timestamp) for own in periods):
        # By the clock, a day on which summer time starts is as long as any other.
        dates = pd.DatetimeIndex([own.tz_localize(None) for own in periods])
    if dates is not None and dates.normalize().is_unique:
        monthly = dates.day.nunique() == 1 or dates.is_month_end.all()
        days = (dates - dates[0]) / pd.Timedelta(days=1)
        counts = 12 * dates.year + dates.month if monthly else days
    if counts is None:
        return None
    steps = np.diff(counts)
    return np.abs(steps).astype(float) if (steps > 0).all() or (steps < 0).all() else None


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
        if (steps := _calendar_steps(periods)) is not None:
            places = np.r_[0, steps.cumsum()]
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
        """Between successive periods, as multiples of the shortest."""
        gaps = np.diff(self.places).astype(float)
        return np.round(gaps / gaps.min(initial=np.inf), 9)

    @property
    def over_time(self) -> bool:
        return len(self.places) > 1

    @property
    def times(self) -> np.ndarray:
        """Of the periods, from zero, in multiples of the shortest gap."""
        return np.r_[0, self.gaps.cumsum()]

    def period_dummies(self, domains: np.ndarray | slice = slice(None)) -> np.ndarray:
        """A row for each of the domains, with a one in the column of its period."""
        return np.eye(len(self.places))[self.period[domains]]

    def describe(self) -> str:
        areas = counted(len(self.areas), "domain")
        if self.periods is None:
            return areas
        return f"{areas} in {counted(len(self.periods), 'period')}"

    @property
    def warnings(self) -> list[str]:
        """For a model over time: numbers that start with a year, and may count other periods."""
        if self.periods is None or self.periods.dtype.kind != "i":
            return []
        codes = self.periods.to_numpy()
        for base in (10, 100):
            year, part = np.divmod(codes, base)
            if not _are_years(year) or np.ptp(year) == 0 or np.ptp(self.gaps) == 0:
                continue
            # Half-years and terms look like the first quarters, and quarters like the first months.
            early = set(part) in ({1, 2}, {1, 2, 3}, {1, 2, 3, 4})
            unread = base == 100 and _calendar_steps(self.periods) is None
            if early or (unread and self.gaps.max() >= 5):
                at = self.gaps.argmax()
                return [
                    f"The periods {codes[at]} and {codes[at + 1]} are taken as {self.gaps[at]:.3g} "
                    "steps apart. If they are not, give the periods as dates."
                ]
        return []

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
        added = {name + ("_" if name in taken else ""): parts[name].array for name in parts} | added
        domains = [*map(str, domains)]
    table = table.assign(domain=domains) if added else table
    for name, values in reversed(added.items()):
        table.insert(table.columns.get_loc("domain") + 1, name, values)
    return table
