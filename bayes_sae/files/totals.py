"""Recognise a row of totals, by its label and by its sums."""

import re

import numpy as np
import pandas as pd

from bayes_sae.errors import few

_WORDS = (
    r"(?:grand |sub-?)?tota(?:ls?|le|al|lt|ux)|sum|summe|summa|suma|gesamt(?:summe|ergebnis)?|"
    r"insgesamt|zusammen|ensemble|i alt|yhteensä|razem|ogółem|celkem|spolu|összesen|ukupno|toplam|"
    r"jumlah|итого|всего|усього|σύνολο|المجموع|الإجمالي|合计|合計|总计|總計|総数|합계"
)
_TOTAL = re.compile(
    rf"\W*(?:(?:{_WORDS})\b.*|.*\btotal\W*|(?:all|overall)(?: \w+s)?\W*|mean|average)",
    re.IGNORECASE,
)
# Nobody adds up a longer table by hand.
_MAX_ROWS = 1_048_576


def says_total(label: object) -> bool:
    return isinstance(label, str) and len(label) < 80 and _TOTAL.fullmatch(label) is not None


def position_of_sum(values: np.ndarray) -> int | None:
    """Where a value is the sum of all the others, of which three or more are positive."""
    if not len(values):
        return None
    top = int(values.argmax())
    matches = abs(values.sum() - 2 * values[top]) <= 1e-6 * values[top] < np.inf
    return top if matches and (values > 0).sum() > 3 else None


def describe_sum_row(table: pd.DataFrame) -> str | None:
    """Point out a row, anywhere and under any label, that adds up the others."""
    if len(table) > _MAX_ROWS:
        return None
    found: dict[int, list[object]] = {}
    numeric = [(name, values) for name, values in table.items() if values.dtype.kind in "iuf"]
    for name, values in numeric:
        with np.errstate(all="ignore"):
            row = position_of_sum(values.to_numpy(dtype=float, na_value=0.0))
        if row is not None:
            found.setdefault(row, []).append(name)
    for row, names in found.items():
        cells = table.iloc[row]
        # One column of small counts can add up by chance.
        at_an_end = row in (0, len(table) - 1) and (len(numeric) == 1 or cells[names[0]] > 100)
        if len(names) > 1 or at_an_end or any(map(says_total, cells)):
            return (
                f"the row at index {row} ({few(cells, 4)}) is the sum of the others in "
                f"{few(names)}. If it is a row of totals, remove it: it counts as a unit."
            )
    return None
