"""Match domain codes, categories and unit ids between tables that type them differently."""

import numbers
import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayes_sae.data.tables.columns import holds_numbers, plain
from bayes_sae.errors import InputError, few


@dataclass(frozen=True, repr=False)
class Dated:
    """The label of a domain in one period. ``place`` puts the periods in order."""

    domain: Hashable
    time: Hashable
    place: float = field(compare=False)

    def __repr__(self) -> str:
        # A saved fit knows its survey by this text.
        return f"{key(self.domain)} in {key(self.time).removesuffix(' 00:00:00')}"


@dataclass(frozen=True, repr=False, eq=False)
class Crossed:
    """The label of a domain that is crossed from several columns. It equals its own text."""

    names: tuple[str, ...]
    parts: tuple[Hashable, ...]

    def __str__(self) -> str:
        return ":".join(repr(text) if ":" in text else text for text in map(key, self.parts))

    def __repr__(self) -> str:
        return repr(str(self))

    def __hash__(self) -> int:
        return hash(str(self))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, str | Crossed) and str(self) == str(other)


def are_crossed(labels: Iterable[Hashable]) -> bool:
    return isinstance(next(iter(labels), None), Crossed)


def period_text(period: Hashable) -> str:
    """A date at midnight is the day alone, in whatever time zone."""
    return re.sub(r" 00:00:00([-+][\d:]+)?$", "", key(period))


def are_dated(labels: Iterable[Hashable]) -> bool:
    return isinstance(next(iter(labels), None), Dated)


def key(label: Hashable) -> str:
    """One spelling for 1, 1.0 and "1". Other text stays as it is, leading zeros included."""
    if isinstance(label, bool | np.bool_):
        return str(int(label))
    if isinstance(label, numbers.Real) and float(label).is_integer():
        return str(int(label))  # type: ignore[call-overload]
    return str(label)


def _as_number(text: str) -> str:
    for convert in (int, float):
        try:
            return key(convert(text))
        except ValueError:
            continue
    return text


def folded(label: Hashable) -> str:
    """A label without its case, spaces, accents and leading zeros."""
    if isinstance(label, Dated):
        return f"{folded(label.domain)} in {key(label.time)}"
    if isinstance(label, Crossed):
        return ":".join(map(folded, label.parts))
    letters = unicodedata.normalize("NFKD", key(label).casefold())
    text = "".join(c for c in letters if not (c.isspace() or unicodedata.combining(c)))
    # 1.1 and 1.10 are honestly two codes.
    return text if "." in _as_number(text) else _as_number(text)


def distinct(labels: list[Hashable]) -> pd.Index:
    """One label per key, sorted: numbers by value, then text."""
    first = {key(label): label for label in reversed(labels)}

    def position(label: Hashable) -> tuple[object, ...]:
        if isinstance(label, Dated):
            return *position(label.domain), label.place
        if isinstance(label, Crossed):
            return 2, *map(position, label.parts)
        text = key(label)
        if isinstance(label, numbers.Real) or (text.isascii() and text.isdigit()):
            return 0, float(text), text
        return 1, 0.0, text

    return pd.Index(sorted(first.values(), key=position), tupleize_cols=False)


def encode(values: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Codes, and the sorted labels that they point to."""
    codes, found = pd.factorize(values)
    labels = distinct(list(found))
    return lookup(pd.Index(list(found), tupleize_cols=False), labels)[codes], labels


def _parts(labels: pd.Index) -> list[pd.Series]:
    """Labels that are made of several are matched part by part, since each has its own type."""
    if are_dated(labels):
        texts = {time: period_text(time) for time in {own.time for own in labels}}
        return [
            pd.Series(part)
            for part in zip(*((k.domain, texts[k.time]) for k in labels), strict=True)
        ]
    if len(labels) and all(isinstance(own, Crossed | tuple) for own in labels):
        rows = [own if isinstance(own, tuple) else own.parts for own in labels]
        if len(set(map(len, rows))) == 1:
            return [pd.Series(list(part)) for part in zip(*rows, strict=True)]
    return []


def lookup(labels: pd.Index, known: pd.Index) -> np.ndarray:
    """The position of each label among the known ones, or -1.

    Against a numeric column, which cannot keep them, leading zeros do not count.
    """
    if (own := _parts(labels)) and (others := _parts(known)) and len(own) == len(others):
        codes: list[list[np.ndarray]] = [[], []]
        for wanted_part, known_part in zip(own, others, strict=True):
            levels = distinct(list(known_part))
            codes[0].append(locate(wanted_part, levels))
            codes[1].append(locate(known_part, levels))
        rows = {cell: row for row, cell in enumerate(zip(*codes[1], strict=True))}
        return np.array([rows.get(cell, -1) for cell in zip(*codes[0], strict=True)], np.int64)
    wanted, available = [key(label) for label in labels], [key(label) for label in known]
    if len(labels) and len(known) and holds_numbers(labels) != holds_numbers(known):
        for spellings in (wanted, available):
            seen: dict[str, str] = {}
            for position, text in enumerate(spellings):
                spellings[position] = number = _as_number(text)
                if seen.setdefault(number, text) != text:
                    raise InputError(
                        f"The codes {seen[number]!r} and {text!r} are the same number, and the "
                        "other table holds numbers. Make the column text in both tables."
                    )
    positions = {text: position for position, text in enumerate(available)}
    return np.array([positions.get(text, -1) for text in wanted], dtype=np.int64)


def locate(values: pd.Series, known: pd.Index) -> np.ndarray:
    """The position of each row's label among the known ones, or -1."""
    codes, found = pd.factorize(values)
    return np.append(lookup(pd.Index(list(found), tupleize_cols=False), known), -1)[codes]


def lookalikes(labels: pd.Index, others: pd.Index) -> list[tuple[Hashable, Hashable]]:
    """Pairs that differ only in case, spaces, accents or leading zeros."""
    by_fold = defaultdict(list)
    for other in others:
        by_fold[folded(other)].append(other)
    return [
        (label, other)
        for label in labels
        for other in by_fold.get(folded(label), [])
        if key(other) != key(label)
    ]


def describe_lookalikes(pairs: list[tuple[Hashable, Hashable]]) -> str:
    return f"labels that differ only in case, spaces, accents or leading zeros: {few(pairs)}"


def identifiers(values: pd.Series, *, numeric: bool) -> pd.Index:
    """Unit ids in a form that compares across tables, without a Python loop where possible."""
    values = plain(values)
    if numeric:
        converted = pd.to_numeric(values, errors="coerce")
        if converted.dtype.kind in "iu" or (
            not converted.hasnans and ((converted % 1 == 0) & (converted.abs() < 2**63)).all()
        ):
            return pd.Index(converted.to_numpy(dtype=np.int64))
        return pd.Index(converted.to_numpy(dtype=float, na_value=np.nan))
    return pd.Index(values.map(key) if values.dtype == object else values.astype(str))
