"""What is estimated for a domain: a function of the values of all its units."""

import copy
import inspect
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from bayes_sae.arrays.cells import Cells
from bayes_sae.errors import InputError, few, finite_number, nearest

# How domains combine: totals add; averages, and shares (within 0 and 1), are weighted by size.
Kind = Literal["total", "average", "share", "rate", "other"]
COUNT = "poverty_count"
_RESERVED = ("chain", "draw", "domain", "part", "total_parts")


class UnitValues:
    """Simulated populations of one domain, one per row."""

    def __init__(self, y: np.ndarray, weights: np.ndarray | None) -> None:
        self.y, self.weights = y, weights

    @cached_property
    def ranked(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Sorted values, their weights, and their cumulative weights."""
        if self.weights is None:
            count = self.y.shape[1]
            return np.sort(self.y, axis=1), np.ones((1, count)), np.arange(1.0, count + 1)[None]
        order = np.argsort(self.y, axis=1)
        # Weights are read as repeats of a unit, so none may be below one.
        weights = (self.weights / min(1.0, self.weights.min()))[order]
        return np.take_along_axis(self.y, order, axis=1), weights, weights.cumsum(axis=1)

    def ranked_sum(self, factors: np.ndarray) -> np.ndarray:
        y = self.ranked[0]
        return y @ factors[0] if len(factors) == 1 else np.einsum("ij,ij->i", y, factors)


class Indicator:
    """An indicator of your own.

    Parameters
    ----------
    name : str
        What the result is called.
    function : callable
        Takes the values of a domain's units as a 1-D array, in no particular order, and returns
        a number. With a second argument it also receives each unit's members (ones if the
        population has none), times the design weights in a direct estimate; without one, each
        value is repeated for its members.

    See Also
    --------
    quantile, poverty_rate, poverty_gap, poverty_severity : Indicators that are built in.

    Examples
    --------
    >>> largest = bs.Indicator("largest", np.max)
    >>> largest(np.array([3.0, 9.0, 4.0]))
    9.0
    """

    kind: Kind = "other"
    additive = False  # a weighted sum of one term per unit
    linear = False  # and that term is the response itself
    detail = ""  # tells two indicators of one name apart
    # Of a poverty line: its column and place among the units' lines, or its share of the median.
    column: str | None = None
    position = 0
    relative = 0.0
    described: float | str
    _takes_weights = False

    def __init__(self, name: str, function: Callable[..., float]) -> None:
        if not isinstance(name, str) or not name or name in _RESERVED:
            raise InputError(f"An indicator needs a name other than {few(_RESERVED)}: {name!r}.")
        if not callable(function):
            raise InputError(f"The function of indicator {name!r} is not callable: {function!r}.")
        self.name = name
        self._function = function
        self._takes_weights = _takes_weights(function)

    @property
    def of_persons(self) -> bool:
        """Whether a unit counts for its members."""
        return self.kind not in ("total", "rate")

    def __repr__(self) -> str:
        return f"<Indicator {self.name}{f' at {self.detail}' if self.detail else ''}>"

    def __call__(self, y: Any, members: Any = None) -> float:
        """Compute the indicator of known values."""
        weights = None if members is None else np.asarray(members, dtype=float)
        return float(self.evaluate(UnitValues(np.asarray(y, dtype=float)[None], weights))[0])

    def of_sample(self, y: np.ndarray, weights: np.ndarray, members: np.ndarray | None) -> float:
        """Estimate the indicator from sampled values and their design weights."""
        if self._takes_weights or np.ptp(weights) > 0:
            return self(y, weights if members is None else weights * members)
        # Equal weights need not be whole numbers, and matter only to a sum or a count.
        value, twice = self(y, members), self(y, 2 * (1 + 0 * y if members is None else members))
        is_sum = type(self) is Indicator and np.isclose(twice, 2 * value, atol=0)
        return value * weights[0] if is_sum else value

    def evaluate(self, values: UnitValues) -> np.ndarray:
        y, weights = values.y, values.weights
        if self._takes_weights:
            weights = np.ones(y.shape[1]) if weights is None else weights
            results = [self._function(row.copy(), weights.copy()) for row in y]
        else:
            if weights is not None and (weights % 1).any():
                raise InputError(
                    f"Indicator {self.name!r} needs a second argument, function(y, weights), "
                    "because the weights are not whole numbers."
                )
            repeats = 1 if weights is None else weights.astype(np.int64)
            results = [self._function(np.repeat(row, repeats)) for row in y]
        if any(np.ndim(result) or result is None for result in results):
            raise InputError(f"The function of indicator {self.name!r} must return one number.")
        return np.array(results, dtype=float)


def _takes_weights(function: Callable[..., float]) -> bool:
    try:
        second = list(inspect.signature(function).parameters.values())[1]
    except (IndexError, TypeError, ValueError):
        return False
    positional = second.kind in (second.POSITIONAL_ONLY, second.POSITIONAL_OR_KEYWORD)
    named = second.name in ("w", "weight", "weights", "members")
    return positional and (second.default is second.empty or named)


class Additive(Indicator):
    """A total, a mean over members, or a rate per unit of exposure."""

    additive = True
    linear = True

    def __init__(self, name: str, kind: Kind) -> None:
        self.name, self.kind = name, kind

    @property
    def by_members(self) -> bool:
        return self.kind in ("average", "share")

    def among(self, cells: Cells) -> "Additive":
        """With whatever it needs to know of these units."""
        return self

    def term(self, y: np.ndarray) -> np.ndarray:
        return y

    def evaluate(self, values: UnitValues) -> np.ndarray:
        if self.kind == "total":
            return values.y.sum(axis=1)
        return np.average(self.term(values.y), axis=1, weights=values.weights)


class Category(Additive):
    """The number or the share of units whose response is one code."""

    linear = False

    def __init__(self, name: str, kind: Kind, code: int) -> None:
        super().__init__(name, kind)
        self.code = code

    def term(self, y: np.ndarray) -> np.ndarray:
        return y == self.code


@dataclass(frozen=True)
class ShareOfMedian:
    share: float

    def __str__(self) -> str:
        return f"{100 * self.share:.10g}% of the median"


Line = float | str | ShareOfMedian


class Poverty(Additive):
    """The measures of Foster, Greer and Thorbecke (1984).

    A line that is a column or a share of the median has no number until ``at`` gives it some.
    """

    linear = False
    line: Any = None

    def __init__(self, name: str, line: Line, order: int) -> None:
        super().__init__(name, "share" if order == 0 else "average")
        self.order = order
        if isinstance(line, ShareOfMedian):
            self.relative, self.described = line.share, str(line)
            self.detail = f"{line.share:.10g}_median"
        elif isinstance(line, str):
            self.column, self.described, self.detail = line, f"each unit's {line!r}", line
        else:
            self.line = self.described = finite_number("The poverty line", line)
            self.detail = f"{self.line:.10g}"
            if order and self.line <= 0:
                raise InputError(f"{name} needs a positive poverty line, not {line!r}.")

    def at(self, line: np.ndarray) -> "Poverty":
        """With a line for each unit, or for each draw."""
        placed = copy.copy(self)
        placed.line = line
        return placed

    def among(self, cells: Cells) -> "Poverty":
        return self if self.column is None else self.at(cells.line(self.position))

    def term(self, y: np.ndarray) -> np.ndarray:
        if self.line is None:
            raise InputError(f"A line at {self.described} needs the whole survey; give a number.")
        if self.order == 0:
            return y < self.line
        if np.any(self.line <= 0):
            raise InputError(f"{self.name} needs a positive line, but {self.described} is not.")
        gap = np.maximum(1 - y / self.line, 0)
        return gap if self.order == 1 else gap * gap


class PovertyCount(Poverty):
    """Estimators work with its rate, which results multiply by the persons."""

    def evaluate(self, values: UnitValues) -> np.ndarray:
        persons = values.y.shape[1] if values.weights is None else values.weights.sum()
        return super().evaluate(values) * persons


class Ratio(Indicator):
    """Of the totals of two variables."""

    def __init__(self, numerator: str, denominator: str) -> None:
        self.name, self.variables = f"{numerator}/{denominator}", (numerator, denominator)

    def evaluate(self, values: UnitValues) -> np.ndarray:
        raise InputError(f"{self.name!r} is of two variables.")


class Quantile(Indicator):
    """A quantile, interpolated as by NumPy and R on values repeated for their members."""

    def __init__(self, name: str, q: float) -> None:
        self.name, self.q = name, q

    def evaluate(self, values: UnitValues) -> np.ndarray:
        y, _, cumulative = values.ranked
        position = self.q * (cumulative[:, -1:] - 1)

        def at(rank: np.ndarray) -> np.ndarray:
            below = (
                rank.astype(int)
                if values.weights is None
                else (cumulative <= rank).sum(axis=1, keepdims=True)
            )
            index = np.minimum(below, y.shape[1] - 1)
            return np.take_along_axis(y, np.broadcast_to(index, (len(y), 1)), axis=1)

        low, high = at(np.floor(position)), at(np.floor(position) + 1)
        return (low + (position % 1) * (high - low))[:, 0]


class Gini(Indicator):
    """The mean absolute difference of all pairs, over twice the mean."""

    def __init__(self) -> None:
        self.name = "gini"

    def evaluate(self, values: UnitValues) -> np.ndarray:
        _, weights, cumulative = values.ranked
        rank = (2 * cumulative - weights) / cumulative[:, -1:] - 1
        return _ratio(values.ranked_sum(weights * rank), values.ranked_sum(weights))


class QuintileShare(Indicator):
    """The total of the top fifth over that of the bottom fifth, splitting units at the edges."""

    def __init__(self) -> None:
        self.name = "quintile_share"

    def evaluate(self, values: UnitValues) -> np.ndarray:
        _, weights, cumulative = values.ranked
        fifth = cumulative[:, -1:] / 5
        top = np.clip(cumulative - 4 * fifth, 0, weights)
        bottom = np.clip(fifth - (cumulative - weights), 0, weights)
        return _ratio(values.ranked_sum(top), values.ranked_sum(bottom))


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return numerator / np.where(denominator > 0, denominator, np.nan)


Indicators = str | Indicator | Iterable[str | Indicator]

_NAMED = {
    "total": Additive("total", "total"),
    "mean": Additive("mean", "average"),
    "rate": Additive("rate", "rate"),
    "median": Quantile("median", 0.5),
    "gini": Gini(),
    "quintile_share": QuintileShare(),
}


def _listed(given: Indicators) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def ratios_apart(given: Indicators) -> tuple[list[Any], list[Ratio]]:
    """The indicators of one variable, and the ratios."""
    if not (items := _listed(given)):
        resolve_indicators(items)
    ratios = {item.name: item for item in items if isinstance(item, Ratio)}
    return [item for item in items if not isinstance(item, Ratio)], [*ratios.values()]


def resolve_indicators(given: Indicators, *, exposure: bool = False) -> list[Any]:
    """Turn names and indicators into a list of indicators with distinct names."""
    resolved = [_resolve(item, exposure) for item in _listed(given)]
    if not resolved:
        raise InputError("Ask for at least one indicator, such as 'total'.")
    repeats = Counter(indicator.name for indicator in resolved)
    for position, indicator in enumerate(resolved):
        if repeats[indicator.name] > 1 and indicator.detail:
            resolved[position] = copy.copy(indicator)
            resolved[position].name = f"{indicator.name}_{indicator.detail}"
        if indicator.column is not None:
            resolved[position] = copy.copy(resolved[position])
            resolved[position].position = line_columns(resolved).index(indicator.column)
    name, count = Counter(indicator.name for indicator in resolved).most_common(1)[0]
    if count > 1:
        raise InputError(f"The indicator {name!r} is asked for more than once.")
    return resolved


def _resolve(item: Any, exposure: bool) -> Indicator:
    if isinstance(item, Ratio):
        raise InputError(f"{item.name!r} needs several responses: use Joint, or a list in direct.")
    if isinstance(item, Indicator):
        return item
    if not isinstance(item, str):
        raise InputError(f"{item!r} is not an indicator. Wrap it: Indicator(name, function).")
    if item in ("poverty_rate", "poverty_gap", "poverty_severity", COUNT, "quantile"):
        raise InputError(f"{item!r} needs a number: pass bayes_sae.{item}(...) instead.")
    if item not in _NAMED:
        raise InputError(f"There is no indicator {item!r}. {nearest(item, _NAMED)}")
    if item == "rate" and not exposure:
        raise InputError("'rate' is a count per unit of exposure: it needs a family of counts.")
    return _NAMED[item]


def require_linear(indicators: list[Any], who: str, advice: str) -> None:
    """Refuse anything but totals and means."""
    others = [indicator.name for indicator in indicators if not indicator.linear]
    if others:
        raise InputError(f"{who} gives totals and means only, not {few(others)}. {advice}")


def poverty_lines(indicators: Iterable[Any]) -> dict[str, float | str]:
    return {i.name: i.described for i in indicators if isinstance(i, Poverty)}


def line_columns(indicators: Iterable[Any]) -> list[str]:
    return list(dict.fromkeys(i.column for i in indicators if i.column is not None))
