"""Take curves, ``s(x)``, and grouped terms, ``(x | g)``, out of a formula's right side."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from bayes_sae.errors import InputError

_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")
_COLUMN = re.compile(r"\s*(?:`([^`]+)`|([^\W\d][\w.]*))\s*")


@dataclass(frozen=True)
class GroupedTerm:
    """An intercept, or the slope of an expression, for each level of some columns."""

    by: tuple[str, ...]
    slope: str | None = None
    centred: bool = False  # whether the levels have an intercept too


def _masked(text: str) -> str:
    """The text with what is quoted blanked out, place for place."""
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def _outermost(text: str, symbols: str) -> Iterator[tuple[str, str]]:
    """The parts between symbols that no bracket holds, each with the symbol before it."""
    depth, start, before = 0, 0, ""
    for position, character in enumerate(_masked(text)):
        depth += (character in "([{") - (character in ")]}")
        if not depth and character in symbols:
            yield before, text[start:position].strip()
            start, before = position + 1, character
    yield before, text[start:].strip()


def _inside(term: str, opening: str) -> str | None:
    """What the brackets hold, if they are the whole term."""
    if not (match := re.fullmatch(rf"{opening}\s*\((.*)\)", term, flags=re.DOTALL)):
        return None
    depth = 0
    for character in _masked(match[1]):
        if (depth := depth + (character == "(") - (character == ")")) < 0:
            return None
    return match[1].strip()


def _as_term(expression: str) -> str:
    """Arithmetic as such, which a formula would read as operations on terms."""
    return expression if len(list(_outermost(expression, "+-*/:^"))) == 1 else f"I({expression})"


def _grouped(left: str, right: str) -> Iterator[GroupedTerm]:
    parts = list(_outermost(left, "+-"))
    intercept = not any(part == ("1" if sign == "-" else "0") for sign, part in parts)
    slopes = [part for _, part in parts if part not in ("", "0", "1")]
    names = [(sign, _COLUMN.fullmatch(part)) for sign, part in _outermost(right, ":/")]
    removes = any(sign == "-" and part != "1" for sign, part in parts)
    if removes or not (intercept or slopes) or not left or not all(name for _, name in names):
        raise InputError(
            f"'({left} | {right})' cannot be read. Write (1 | g), (x | g) or (0 + x | g), where g "
            "is a column, a:b or a/b."
        )
    columns = tuple(name[1] or name[2] for _, name in names if name)
    for end in range(1, len(names) + 1):
        if end == len(names) or names[end][0] == "/":
            if intercept:
                yield GroupedTerm(columns[:end])
            yield from (GroupedTerm(columns[:end], slope, intercept) for slope in slopes)


def split_effects(right: str) -> tuple[str, tuple[str, ...], tuple[GroupedTerm, ...]]:
    """The regression's terms, which keep each curve's straight line; the curves; the groups."""
    fixed, curves = "", []
    groups: list[GroupedTerm] = []
    for sign, term in _outermost(right, "+-"):
        curve, bracketed = _inside(term, "s"), _inside(term, "")
        sides = [part for _, part in _outermost(bracketed or "", "|") if part]
        if sign != "-" and curve:
            if len(list(_outermost(curve, ","))) > 1:
                raise InputError(f"{term!r}: s() takes one expression, and chooses its own knots.")
            curves.append(_as_term(curve))
            fixed += f" {sign} {curves[-1]}"
        elif sign != "-" and len(sides) == 2:
            groups += _grouped(*sides)
        else:
            fixed += f" {sign} {term}"
    if not (curves or groups):
        fixed = right
    if re.search(r"(?<![\w.])s\s*\(|\(\s*1\s*\|", _masked(fixed)):
        raise InputError("s(x) and (x | g) must each be a term of its own, added with +.")
    fixed = fixed.strip() or ("1" if groups else "")
    return fixed, (*dict.fromkeys(curves),), (*dict.fromkeys(groups),)
