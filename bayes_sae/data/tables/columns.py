"""Take one column from a user's table, or say exactly what is wrong with it."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_complex_dtype, is_numeric_dtype

from bayes_sae.errors import InputError, counted, few, nearest
from bayes_sae.files.number_patterns import CODE, is_nearly_number, is_number

_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
_TRUTH = dict.fromkeys(("true", "t", "yes", "y", "1", "1.0"), 1.0) | dict.fromkeys(
    ("false", "f", "no", "n", "0", "0.0"), 0.0
)


def require_names(**names: object) -> None:
    """Refuse an argument that should name one column, or none, and is of another type."""
    for argument, name in names.items():
        if name is not None and not isinstance(name, str | int):
            raise InputError(
                f"{argument} takes the name of one column, not a {type(name).__name__}."
            )


def require_columns(columns: Iterable[Any], wanted: Iterable[Any], where: str) -> None:
    """Refuse names that a table lacks or holds twice."""
    present = list(columns)
    for name in wanted:
        if not isinstance(name, str | int):
            raise InputError(f"Name one column of the {where}; got {type(name).__name__}.")
        if name not in present:
            raise InputError(f"The {where} has no column {name!r}. {nearest(name, present)}")
        if present.count(name) > 1:
            raise InputError(f"The {where} has several columns named {name!r}. Rename them.")


def refuse_rows(bad: Any, values: pd.Series, where: str, problem: str, advice: str) -> None:
    """Refuse a column if any row is bad, showing a few by their index labels."""
    bad = np.asarray(bad, dtype=bool)
    if bad.any():
        rows = values[bad]
        raise InputError(
            f"Column {values.name!r} of the {where} {problem} in {counted(len(rows), 'row')} "
            f"(index {few(rows.index)}; values {few(rows)}). {advice}"
        )


def plain(values: pd.Series) -> pd.Series:
    """The values of a categorical column, in their own type."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.astype(object if values.hasnans else values.dtype.categories.dtype)
    return values


def holds_numbers(values: pd.Series | pd.Index) -> bool:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return holds_numbers(values.dtype.categories)
    if values.dtype == object:
        return infer_dtype(values, skipna=True) in _NUMBER_KINDS
    return bool(is_numeric_dtype(values.dtype) and not is_complex_dtype(values.dtype))


def _floats(values: pd.Series) -> np.ndarray:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iubf":
        return values.to_numpy().astype(float, copy=False)
    return plain(values).to_numpy(dtype=float, na_value=np.nan)


def is_missing(values: pd.Series) -> np.ndarray:
    """Rows that are missing, infinite or blank."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iubf":
        return ~np.isfinite(values.values)
    codes, levels = pd.factorize(values)
    blank = [not level.strip() if isinstance(level, str) else _infinite(level) for level in levels]
    return np.array([*blank, True], dtype=bool)[codes]


def _infinite(value: Any) -> bool:
    return isinstance(value, float) and not np.isfinite(value)


def complete(values: pd.Series, where: str) -> pd.Series:
    """Return a column that has no gaps, or refuse it."""
    advice = {
        "sample": "Fill them in, or drop those rows with Survey(..., missing='drop').",
        "population": "Fill them in, since every unit is predicted. For a covariate, NestedError "
        "also takes a fallback=.",
    }.get(where.partition(",")[0], "Fill them in.")
    refuse_rows(is_missing(values), values, where, "is missing or infinite", advice)
    return values


def _words(values: pd.Series) -> np.ndarray:
    """The rows that hold something other than a number, however that is spelt."""
    codes, levels = pd.factorize(values)
    return np.array([*(not is_number(str(level).strip()) for level in levels), False])[codes]


def refuse_strays(values: pd.Series, where: str) -> None:
    """Refuse a column of numbers that a few cells have made text."""
    numeric, levels = _numeric_levels(values)
    if not numeric:
        return
    words = _words(values)
    rare = words.sum() <= min(2 + 0.1 * len(words), len(words) / 4)
    misspelt = all(is_nearly_number(str(cell).strip()) for cell in values[words].unique())
    if rare or misspelt or len(numeric) > max(10, levels / 2):
        advice = f"Correct those cells, or write C({values.name}) if all are categories."
        refuse_rows(words, values, where, "holds numbers, but text", advice)


def warnings_as_categories(values: pd.Series, where: str) -> Iterator[str]:
    """Point out text that may have been meant as numbers."""
    refuse_strays(values, where)
    numeric, levels = _numeric_levels(values)
    if 2 * len(numeric) > levels and (len(numeric) < levels or not "".join(numeric).isdigit()):
        yield (
            f"Column {values.name!r} of the {where} is text, so its values "
            f"({few(values.unique(), 8)}) are taken as categories. Convert it to numbers, or "
            f"write C({values.name}) if they are."
        )


def _numeric_levels(values: pd.Series) -> tuple[list[str], int]:
    """The distinct cells that are numbers, unless they are plainly codes, and the count of all."""
    levels = [str(level).strip() for level in values.unique()]
    numeric = list(filter(is_number, levels))
    return [] if any(re.match(CODE, text) for text in numeric) else numeric, len(levels)


def numbers(values: pd.Series, where: str, *, gaps: bool = False) -> np.ndarray:
    """A column as floats."""
    if not gaps:
        complete(values, where)
    if not holds_numbers(values) and values.notna().any():
        unreadable = _words(values)
        bad = unreadable if unreadable.any() else values.notna()
        advice = "Convert the column to numbers; read_table does so for files."
        refuse_rows(bad, values, where, "holds text instead of a number", advice)
    return _floats(values)


def positive(values: pd.Series, where: str, role: str, remedy: str = "") -> np.ndarray:
    result, advice = numbers(values, where), f"{role} must be positive. {remedy}".strip()
    refuse_rows(result <= 0, values, where, "is zero or negative", advice)
    return result


def counts(values: pd.Series, where: str) -> np.ndarray:
    result = numbers(values, where)
    bad = (result < 0) | (np.abs(result - np.rint(result)) > 1e-6)
    refuse_rows(bad, values, where, "is not a count", "Counts are whole numbers, 0 or more.")
    return np.rint(result).astype(np.int64)


def sizes(values: pd.Series, where: str) -> np.ndarray:
    """Numbers of units, which projections and weighted tables give as fractions."""
    result = numbers(values, where)
    refuse_rows(result < 0, values, where, "is not a count", "Counts are 0 or more.")
    return np.where(np.abs(result - np.rint(result)) < 1e-6, np.rint(result), result)


def _truth(values: pd.Series) -> np.ndarray:
    codes, levels = pd.factorize(values)
    known = [_TRUTH.get(str(level).strip().casefold(), np.nan) for level in levels]
    return np.array([*known, np.nan])[codes]


def flags(values: pd.Series, where: str) -> np.ndarray:
    """A column of true/false, 1/0 or yes/no as booleans."""
    truth, advice = _truth(values), "It must hold true/false, 1/0 or yes/no in every row."
    refuse_rows(np.isnan(truth), values, where, "is neither true nor false", advice)
    return truth == 1


def are_words(values: pd.Series) -> bool:
    """Whether none is a number, and they are not all true or false."""
    return bool(_words(values).all() and np.isnan(_truth(values)).any())


def response(values: pd.Series, where: str = "sample") -> np.ndarray:
    """A numeric response; yes/no and true/false count as 1 and 0."""
    if not holds_numbers(values) and not np.isnan(_truth(complete(values, where))).any():
        return _truth(values)
    return numbers(values, where)
