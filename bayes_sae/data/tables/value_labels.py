"""Use the value labels of Stata, SPSS and R files: to join tables, and to doubt numbers."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import pandas as pd

from bayes_sae.data.tables import labels
from bayes_sae.errors import few
from bayes_sae.files.table import VALUE_LABELS

Codes = Mapping[float, str]
_NO_ANSWER = re.compile(
    r"refus|do(n.?t| not) know|unknown|missing|no (answer|response)|"
    r"not (applicable|stated|known|asked|answered)|^(dk|n/a)$|ne sait|no sabe|keine angabe",
    re.IGNORECASE,
)


def of(table: pd.DataFrame) -> dict[str, Codes]:
    """The labels of a table's columns, unless they have been made text or categories."""
    known = table.attrs.get(VALUE_LABELS)
    if not isinstance(known, dict):
        return {}
    # A trip through Parquet leaves the codes as text.
    return {
        name: {float(code): text for code, text in known[name].items()}
        for name, values in table.items()
        if known.get(name) and values.dtype.kind in "iuf"
    }


def spelt_out(values: pd.Series, codes: Codes) -> pd.Series:
    """Each value's label, or its code where it has none."""
    return values.map({v: codes.get(v, labels.key(v)).strip() for v in values.dropna().unique()})


def _pairs(codes: Codes, shown: Iterable[float]) -> str:
    return few(f"{labels.key(code)} = {codes[code]}" for code in sorted(shown))


def _codes_by_label(codes: Codes) -> dict[str, set[float]]:
    found = defaultdict(set)
    for code, text in codes.items():
        found[labels.folded(text)].add(code)
    return found


@dataclass(frozen=True)
class Join:
    """How a column of the sample meets its namesake in the population."""

    by_label: bool = False
    warning: str | None = None
    refusal: str | None = None


def plan_join(sample: pd.Series, own: Codes, other: Codes) -> Join:
    """For a column that has value labels in both tables."""
    present, name = sample.dropna().unique(), f"Column {sample.name!r}"
    used = [code for code in present if code in own]
    if 2 * len(used) <= len(present):
        return Join()  # a quantity with a few special codes
    here, there = _codes_by_label(own), _codes_by_label(other)
    moved = [code for code in used if code not in there.get(labels.folded(own[code]), {code})]
    if moved:
        code = min(moved)
        found = (
            f"{name} has value labels that the tables number differently: {own[code]!r} is "
            f"{labels.key(code)} in the sample and "
            f"{labels.key(min(there[labels.folded(own[code])]))} in the population."
        )
        shared = [codes for side in (here, there) for codes in side.values() if len(codes) > 1]
        if shared:
            twice = "Some labels stand for several codes, so they cannot be joined by label either."
            return Join(refusal=f"{found} {twice} Give both tables the same codes.")
        return Join(
            by_label=True,
            warning=f"{found} They are joined by label. If you have made the codes agree since "
            "reading the files, call attrs.clear() on the tables.",
        )
    if differ := [c for c in used if c in other and c not in there.get(labels.folded(own[c]), ())]:
        return Join(
            warning=f"{name} is joined by code, but its value labels differ: {_pairs(own, differ)} "
            f"in the sample, and {_pairs(other, differ)} in the population. Check that the codes "
            "mean the same."
        )
    return Join()


def plan_join_with_text(codes: Codes, text: pd.Series) -> Join:
    """For a column that has value labels in one table, and is text in the other."""
    found = {labels.folded(value) for value in text.dropna().unique()}
    by_label = _codes_by_label(codes)
    if len(found & set(by_label)) <= len(found & set(map(labels.key, codes))):
        return Join()
    if twice := [codes[min(same)] for t, same in by_label.items() if len(same) > 1 and t in found]:
        return Join(
            refusal=f"Column {text.name!r} would be joined by its value labels, but {few(twice)} "
            "stands for several codes. Give both tables the same codes."
        )
    return Join(by_label=True)


def _special(values: pd.Series, codes: Codes, shown: Iterable[float]) -> str:
    return (
        f"Column {values.name!r} holds codes with value labels ({_pairs(codes, shown)}), which "
        "count like any other value. If they mean that there is no answer, make them missing."
    )


def no_answer_warnings(values: pd.Series, codes: Codes) -> Iterator[str]:
    """Point out the codes whose labels say that there is no answer."""
    if special := [c for c in values.dropna().unique() if _NO_ANSWER.search(codes.get(c, ""))]:
        yield _special(values, codes, special)


def warnings_as_number(values: pd.Series, codes: Codes, *, response: bool = False) -> Iterator[str]:
    """Why a column with value labels should perhaps not be computed with."""
    present = set(values.dropna().unique().tolist())
    used = present & set(codes)
    if 0 < 2 * len(used) <= len(present):
        yield _special(values, codes, used)
        return
    yield from no_answer_warnings(values, codes)
    # Any two codes make a sound dummy, but only 0 and 1 have a share as their mean.
    if used and not (present <= {0, 1} if response else len(present) <= 2):
        advice = "recode it" if response else f"write C({values.name})"
        yield (
            f"Column {values.name!r} has value labels ({_pairs(codes, codes)}), but is used as a "
            f"number. If they are categories, {advice}."
        )
