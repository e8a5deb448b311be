"""Point out numbers that look like a publisher's code for no value, such as 9999 or -99."""

import re
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from bayes_sae.data.tables import columns, value_labels
from bayes_sae.errors import counted

# One digit repeated; or nines, perhaps with decimals, and with another last digit for each reason.
_CODE = re.compile(r"(\d)\1+|9+[4-8]|9{2,}\d|9{2,}\.9*[7-9]")
_KEPT = 50  # of a column's commonest values, and of those at each end
_REMEDIES = {
    "sample": "make those cells missing, and declare Survey(..., missing='drop')",
    "population": "put real or imputed values in those cells",
    "table": "leave those cells empty in a direct estimate, and fill them in for a covariate",
}


def _text(value: float) -> str:
    return f"{value:.15g}"


def _is_code(value: float) -> bool:
    return value in range(-9, 0) or _CODE.fullmatch(_text(abs(value))) is not None


def tally(values: pd.Series) -> pd.Series:
    """How often each number occurs. Categories and text have none."""
    if isinstance(values.dtype, pd.CategoricalDtype) or not columns.holds_numbers(values):
        return pd.Series(dtype=int)
    numbers = columns.numbers(values, "table", gaps=True)
    distinct, counts = np.unique(numbers[np.isfinite(numbers)], return_counts=True)
    return pd.Series(counts, distinct)


def tallies_of_ends(frame: pd.DataFrame) -> dict[str, pd.Series]:
    """For a part of a register, which is sorted only where its least or greatest may be a code."""
    found = {}
    for name, values in frame.items():
        if values.dtype.kind in "iuf" and pd.notna(ends := [values.min(), values.max()]).all():
            counts = tally(values if any(_is_code(float(v)) for v in ends) else pd.Series(ends))
            middle = counts.iloc[_KEPT:-_KEPT]
            found[name] = counts.drop(middle.index.difference(middle.nlargest(_KEPT).index))
    return found


def add_tallies(whole: dict[str, pd.Series], part: Mapping[str, pd.Series]) -> None:
    for name, counts in part.items():
        whole[name] = counts.add(whole[name], fill_value=0) if name in whole else counts


def _beyond(counts: pd.Series) -> list[float]:
    """The greatest values, if all look like codes and a gap parts them from the rest."""
    values, found = counts.index.to_numpy(), []
    for at in range(len(values) - 1, 1, -1):
        code, reach = values[at], max(values[at - 1], values[at - 1] - values[0])
        if code < 10 or not _is_code(code):
            break
        # The shorter the code, the more often an honest outlier looks like one.
        digits, times = len(_text(code).replace(".", "")), counts.iloc[at:].sum()
        nines = _text(code).startswith("9")
        if times > 1 and (nines or digits > 2):
            gap = 1.5 if digits > 3 else 2 if nines else 3
        else:
            gap = 2 if digits > 3 else 4 if nines else np.inf
        if code >= gap * reach:
            found = list(values[at:])
    return found


def _negative(counts: pd.Series) -> list[float]:
    """The negative values, if all look like codes, and not like the tail of the others."""
    below, rest = counts[counts.index < 0], counts[counts.index >= 0]
    if not 0 < len(below) < 15 or len(rest) < 2 or not all(map(_is_code, below.index)):
        return []
    near_zero = rest[(rest.index > 0) & (rest.index < 10)].sum()
    if below.sum() >= 3 + 2 * near_zero:
        return list(below.index)
    # Small ones may be real, but not those past a gap.
    apart = below[below.index <= -7]
    nines = all(set(_text(-code)) == {"9"} for code in apart.index)
    plain = apart.sum() > 2 or (nines and (below.index[0] < -9 or not near_zero))
    if below.index.isin([-6, -5, -4]).any() or not plain:
        return []
    return list(apart.index)


def _spikes(counts: pd.Series) -> list[float]:
    """Long codes within the range, which are far commoner than any other value."""
    top = counts[counts.index != 0].nlargest(6)
    long = np.array([abs(v) >= 10_000 and _is_code(v) for v in top.index], dtype=bool)
    usual = top[~long].max()
    return [code for code, times in top[long].items() if times >= max(5, 3 * usual)]


def _like_prices(counts: pd.Series, codes: list[float]) -> bool:
    """Whether many of the other values end in nines too."""
    rest = counts.drop(codes)
    rest = rest[rest.index > 0].nlargest(_KEPT)
    ending = [re.search(r"\d9$|\.9$", _text(value)) is not None for value in rest.index]
    return bool(rest[ending].sum() > 0.4 * rest.sum())


def warnings(name: str, counts: pd.Series, where: str) -> Iterator[str]:
    """Of one column, given how often each number occurs in it."""
    if len(counts) < 3:
        return
    low = _negative(counts) or [-code for code in _beyond(counts.set_axis(-counts.index)[::-1])]
    counts_above = counts.drop(low)
    high = sorted({*_beyond(counts_above), *_spikes(counts_above)})
    if high and _like_prices(counts_above, high):
        # A price may be several times the next, but not a hundred times.
        most = counts_above.drop(high).index.max()
        high = [code for code in high if abs(code) > 100 * most]
    if codes := sorted({*low, *high}):
        rest = counts.drop(codes).index
        held = " and ".join(f"{_text(v)} in {counted(int(counts[v]), 'row')}" for v in codes)
        yield (
            f"Column {name!r} of the {where} holds {held}, among values from {rest.min():.6g} to "
            f"{rest.max():.6g}. That looks like a code for no value, but counts as a number. If it "
            f"is one, {_REMEDIES[where]}."
        )


def in_table(table: pd.DataFrame, names: Iterable[str], where: str = "sample") -> Iterator[str]:
    """Of these columns. A code with a value label is judged by its label instead."""
    labelled = value_labels.of(table)
    for name in names:
        counts = tally(table[name]).drop(list(labelled.get(name, ())), errors="ignore")
        yield from warnings(name, counts, where)
