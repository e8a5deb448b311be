"""Put periods in order, and cross a column of labels with them."""

import datetime
import numbers
import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_sae.data import columns, labels
from bayes_sae.data.labels import Dated
from bayes_sae.errors import InputError, few

_NUMBER = re.compile(r"\d+(\.\d+)?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:]+)?")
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


@dataclass(frozen=True)
class Periods:
    """A column of periods. ``order`` holds its categories, if nothing else puts them in order."""

    name: str
    kind: str
    order: tuple[Hashable, ...] = ()

    @classmethod
    def of(cls, values: pd.Series) -> Self:
        if getattr(values.dtype, "ordered", False):
            order = tuple(map(canonical, values.dtype.categories))
            if not all(_place(period)[0] for period in order):
                return cls(values.name, "ordered", order)
        known = values[~columns.is_missing(values)]
        return cls(values.name, _place(canonical(known.iloc[0]))[0] if len(known) else "")

    def placed(self, found: pd.Index, where: str) -> list[tuple[Hashable, float]]:
        """Distinct labels as periods, each with its place in time."""
        periods = [canonical(label) for label in found]
        if self.order:
            known = {period: ("ordered", float(at)) for at, period in enumerate(self.order)}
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

    @property
    def needs(self) -> list[str]:
        return [self.name] if self.periods is None else [self.name, self.periods.name]

    def of(self, frame: pd.DataFrame, where: str, *, gaps: bool = False) -> pd.Series:
        for name in () if gaps else self.needs:
            columns.complete(frame[name], where)
        values = frame[self.name]
        return values if self.periods is None else self.periods.cross(values, frame, where)


def locate_period(period: object, periods: pd.Index) -> int:
    """The position of a period that a user names."""
    known = [labels.key(own) for own in periods]
    if (wanted := labels.key(canonical(period))) not in known:
        raise InputError(f"There is no period {period!r}. Choose from {few(known, 15)}.")
    return known.index(wanted)
