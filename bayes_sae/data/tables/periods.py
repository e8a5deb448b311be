"""Put periods in order, and cross a column of labels with them."""

import datetime
import numbers
import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_sae.data.tables import columns, labels
from bayes_sae.data.tables.crossed_domains import with_crossed
from bayes_sae.data.tables.labels import Dated
from bayes_sae.errors import InputError, few

_NUMBER = re.compile(r"\d+(\.\d+)?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:]+(Z|[-+]\d\d:?\d\d)?)?")
_MONTH_OR_QUARTER = re.compile(r"\d{4}(-(0[1-9]|1[0-2])|[- ]?Q[1-4])", re.IGNORECASE)
_ADVICE = (
    "Use numbers, dates, text such as '2024Q1' or '2024-03', or an ordered pandas Categorical, "
    "the same way throughout."
)


def canonical(label: Any) -> Hashable:
    """A period as the number, date or pandas period that it spells, if any."""
    if isinstance(label, datetime.date | np.datetime64):
        return pd.Timestamp(label)
    text = label.strip() if isinstance(label, str) else ""
    if _NUMBER.fullmatch(text):
        label = float(text)
    elif _MONTH_OR_QUARTER.fullmatch(text):
        return pd.Period(text.upper().replace(" ", ""))
    elif _DATE.fullmatch(text) and pd.notna(date := pd.to_datetime(text, errors="coerce")):
        return date
    return int(label) if isinstance(label, float | np.integer) and label % 1 == 0 else label


def _place(period: Any) -> tuple[str, float]:
    """The kind of a period, and where it lies among those of that kind."""
    if isinstance(period, pd.Timestamp):
        return "date", period.timestamp() / 86400
    if isinstance(period, pd.Period):
        return period.freqstr, period.ordinal
    if isinstance(period, numbers.Real) and not isinstance(period, bool):
        return "number", float(period)
    return "", np.nan


def zone_name(date: pd.Timestamp) -> str | None:
    """Such as "Europe/Paris", from zoneinfo or pytz. A fixed offset has none."""
    return getattr(date.tzinfo, "key", None) or getattr(date.tzinfo, "zone", None)


def _declared_order(values: pd.Series) -> dict[Hashable, float]:
    """The place of each ordered category, unless the calendar or their values give that order."""
    if not getattr(values.dtype, "ordered", False):
        return {}
    periods = [*map(canonical, values.dtype.categories)]
    kinds, places = {_place(p)[0] for p in periods}, np.array([_place(p)[1] for p in periods])
    if kinds == {"number"} and (np.diff(places) < 0).any():
        # Numbers that count down keep their gaps.
        places = -places if (np.diff(places) < 0).all() else np.arange(len(periods))
    elif "" in kinds or len(kinds) > 1:
        places = np.arange(len(periods))
    else:
        return {}
    return dict(zip(periods, places.tolist(), strict=True))


@dataclass(frozen=True)
class Periods:
    """A column of periods. ``order`` gives their places, if nothing else puts them in order."""

    name: str
    kind: str
    order: tuple[tuple[Hashable, float], ...] = ()
    zones: frozenset[str | datetime.tzinfo | None] = frozenset()  # of its dates

    @classmethod
    def of(cls, values: pd.Series) -> Self:
        if order := _declared_order(values):
            return cls(values.name, "ordered", tuple(order.items()))
        known = [*map(canonical, values[~columns.is_missing(values)].drop_duplicates())]
        zones = frozenset(zone_name(p) or p.tzinfo for p in known if isinstance(p, pd.Timestamp))
        return cls(values.name, _place(known[0])[0] if known else "", zones=zones)

    @classmethod
    def beside(cls, values: pd.Series, domains: Iterable[Dated]) -> Self:
        """For a table that goes with a result, whose order holds unless the table has one."""
        order = {own.time: own.place for own in domains}
        if _declared_order(values) or all(_place(p)[1] == at for p, at in order.items()):
            return cls.of(values)
        return cls(values.name, "ordered", tuple(order.items()))

    def _in_zone(self, period: Hashable) -> Hashable:
        """A date in this column's time zone. Where either has no zone, the clock's time counts."""
        if not isinstance(period, pd.Timestamp) or len(self.zones) != 1:
            return period
        (zone,) = self.zones
        if zone is None or period.tzinfo is None:
            return period.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
        # A midnight names a day, which another zone or offset must not move to the day before.
        moved = period.tz_convert(zone)
        return period if period == period.normalize() and moved != moved.normalize() else moved

    def placed(self, found: pd.Index, where: str) -> list[tuple[Hashable, float]]:
        """Distinct labels as periods, each with its place in time."""
        periods = [self._in_zone(canonical(label)) for label in found]
        texts = {k.strip() for k in found if isinstance(k, str) and "." in k}
        if alike := sorted(
            (k, k + "0") for k in texts if k + "0" in texts and _NUMBER.fullmatch(k)
        ):
            raise InputError(
                f"The periods {few(alike[0])} in column {self.name!r} of the {where} are the same "
                "number. Write them as text such as '2024-01' and '2024-10'."
            )
        if self.order:
            known = {period: ("ordered", at) for period, at in self.order}
            places = [known.get(period, ("", np.nan)) for period in periods]
        else:
            places = [*map(_place, periods)]
        if strange := [
            p for p, (k, _) in zip(found, places, strict=True) if not k or k != self.kind
        ]:
            raise InputError(
                f"The periods {few(strange)} in column {self.name!r} of the {where} cannot be put "
                f"in order. {_ADVICE}"
            )
        return [(period, float(own[1])) for period, own in zip(periods, places, strict=True)]

    def cross(self, values: pd.Series, frame: pd.DataFrame, where: str) -> pd.Series:
        """Each row's label with its period; missing where either is."""
        if not self.order and _declared_order(frame[self.name]):
            raise InputError(
                f"Column {self.name!r} of the {where} is an ordered Categorical, but that of the "
                "sample is not. Give both the same categories."
            )
        known = ~(columns.is_missing(values) | columns.is_missing(frame[self.name]))
        (first, names), (second, found) = (
            pd.factorize(v[known]) for v in (values, frame[self.name])
        )
        periods, names = self.placed(found, where), list(names)
        codes, pairs = pd.factorize(first * len(periods) + second)
        crossed = [Dated(names[k // len(periods)], *periods[k % len(periods)]) for k in pairs]
        same, distinct = pd.factorize(pd.Index(crossed, dtype=object))
        whole = np.full(len(values), -1)
        whole[known] = same[codes]
        name = f"{values.name} and {self.name}"
        return pd.Series(pd.Categorical.from_codes(whole, distinct), values.index, name=name)

    def identifiers(self, ids: pd.Index, frame: pd.DataFrame, where: str) -> pd.Index:
        """Unit ids that may recur, made distinct by their periods."""
        codes, found = pd.factorize(frame[self.name])
        places = np.array([place for _, place in self.placed(found, where)])
        return pd.MultiIndex.from_arrays([ids, places[codes]])


@dataclass(frozen=True)
class Key:
    """What says to which reported group a row belongs: a column and, over time, the period."""

    name: str
    periods: Periods | None = None
    parts: tuple[str, ...] = ()  # from which the column is still to be crossed

    @property
    def needs(self) -> list[str]:
        names = [*self.parts] or [self.name]
        return names if self.periods is None else [*names, self.periods.name]

    def of(self, frame: pd.DataFrame, where: str, *, gaps: bool = False) -> pd.Series:
        for name in () if gaps else self.needs:
            columns.complete(frame[name], where)
        values = with_crossed(frame, self.parts, where)[self.name]
        return values if self.periods is None else self.periods.cross(values, frame, where)


def locate_period(period: object, periods: pd.Index) -> int:
    """The position of a period that a user names."""
    known, wanted = [*map(labels.period_text, periods)], canonical(period)
    if isinstance(wanted, pd.Timestamp):
        wanted = Periods.of(pd.Series(periods))._in_zone(wanted)
    if (wanted := labels.period_text(wanted)) not in known:
        raise InputError(f"There is no period {period!r}. Choose from {few(known, 15)}.")
    return known.index(wanted)
