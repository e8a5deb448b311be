"""The package's error and warning, and the wording that they share."""

import difflib
import numbers
import sys
import warnings
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from typing import Any

import numpy as np

_silent = ContextVar("silent", default=False)
_once: ContextVar["Once | None"] = ContextVar("once", default=None)


class InputError(ValueError):
    """The input cannot give a right answer. The message says why, and what to do."""


class SAEWarning(UserWarning):
    """A result was produced, but there is a reason to doubt it."""


def _is_ours(frame: Any) -> bool:
    return str(frame.f_globals.get("__name__")).partition(".")[0] in ("bayes_sae", "functools")


def warn(message: str, topic: Hashable = None) -> str:
    """Issue a warning at the user's own line, and return it so that a result can keep it."""
    return Once.in_force().warn(message, topic)


def remedy_of(message: str) -> str:
    """A warning, and the message of a failed check, ends in a sentence that says what to do."""
    return message.rpartition(". ")[2]


class Once:
    """The warnings that were issued about one survey or one fit, so that none is issued again."""

    def __init__(self) -> None:
        self._issued: dict[Hashable, object] = {}

    @classmethod
    def in_force(cls) -> "Once":
        return _once.get() or cls()

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Put it in force for every ``warn`` within."""
        token = _once.set(self)
        try:
            yield
        finally:
            _once.reset(token)

    def warn(self, message: str, topic: Hashable = None) -> str:
        """Messages of one ``topic`` say the same in other figures. Results keep them all."""
        # A block of ``catch_warnings`` has its own filters, and has not seen what came before it.
        key, filters = topic or message, warnings.filters
        if _silent.get() or self._issued.get(key) is filters:
            return message
        frame, level = sys._getframe(), 1
        while frame.f_back is not None and _is_ours(frame):
            frame, level = frame.f_back, level + 1
        warnings.warn(message, SAEWarning, stacklevel=level)
        self._issued[key] = filters
        return message

    def __reduce__(self) -> tuple[Any, ...]:
        return Once, ()


@contextmanager
def silenced() -> Iterator[None]:
    """Keep inner work's warnings on its results only. Unlike a filter, this is safe on threads."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def few(items: Iterable[object], limit: int = 5) -> str:
    """Show the first few items."""
    head = list(islice(items, limit + 1))
    shown = [repr(item.item() if isinstance(item, np.generic) else item) for item in head[:limit]]
    return ", ".join(shown) + (", ..." if len(head) > limit else "")


def counted(count: int, noun: str) -> str:
    """Put a count before a regular noun."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def nearest(name: object, known: Iterable[object]) -> str:
    """Say which of the known names the user may have meant."""
    by_text = {str(option).casefold(): option for option in known}
    close = difflib.get_close_matches(str(name).casefold(), by_text, n=3, cutoff=0.5)
    if close:
        return f"Did you mean {' or '.join(repr(by_text[text]) for text in close)}?"
    return f"Choose from {few(by_text.values(), 15)}."


def choose(name: str, value: object, options: Sequence[object]) -> None:
    """Refuse a value that is not among the options."""
    if not (value is None or isinstance(value, str)) or value not in options:
        raise InputError(f"{name}={value!r} is not an option. Choose from {few(options, 15)}.")


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """Return a whole number that is at least ``minimum``, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def finite_number(name: str, value: Any) -> float:
    """Return a finite number, or refuse it."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not np.isfinite(float(value))
    ):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def probability(name: str, value: Any) -> float:
    """Return a number strictly between 0 and 1, or refuse it."""
    if not 0 < finite_number(name, value) < 1:
        raise InputError(f"{name} must lie between 0 and 1, such as 0.9, not {value!r}.")
    return float(value)
