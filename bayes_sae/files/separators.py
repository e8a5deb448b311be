"""Tell which character separates the columns of a text."""

import csv
import re
from collections import Counter
from collections.abc import Sequence

from bayes_sae.files.find_header import CREDIT, RULE
from bayes_sae.files.number_patterns import is_number

_SEPARATORS = "\t;,|"
_UNSPLIT = re.compile(r"\d[\t;,|]|[\t;,|] ?[-\d]|\t")


def _split(lines: Sequence[str], separator: str) -> list[list[str]]:
    try:
        rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []
    return [[cell.strip() for cell in row] for row in rows if "".join(row).strip()]


def _score(rows: list[list[str]], separator: str) -> float:
    """How evenly rows are split, and how cleanly: a wrong split leaves the true one in cells."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return 0
    width = max(widths, key=lambda size: (widths[size], size))
    even = [row for row in rows if len(row) == width]
    if 2 * len(even) < len(rows) and widths.total() == 1:
        return 0
    # One column of decimal commas splits evenly too, but leaves no header.
    first = next(row for row in rows if len(row) > 1)
    if separator == "," and len(rows[0]) == 1 and is_number(",".join(first)):
        return 0
    clean = sum(all(is_number(c) or not _UNSPLIT.search(c) for c in row[:50]) for row in even)
    return len(even) + clean + (widths.total() - len(even)) / 2


def _is_spaced(rows: list[list[str]], first_line: str) -> bool:
    """Names hold spaces too, so only R's quotes or an even column of numbers will do."""
    if len(rows) < 2 or len(rows[0]) < 2:
        return False
    if re.fullmatch(r'"[^"]*"(?: +"[^"]*")+\s*', first_line):
        return True
    rows = [row[:-1] if not row[-1] else row for row in rows]
    return (
        len(set(map(len, rows))) == 1
        and not re.search(f"[{_SEPARATORS}]", first_line)
        and not is_number(" ".join(rows[1]))
        and any(all(map(is_number, cells)) for cells in zip(*rows[1:], strict=True))
    )


def _before_notes(lines: list[str]) -> list[str]:
    """The lines up to a rule that follows rows of data. Prose after it is full of commas."""
    for i in range(3, len(lines)):
        if re.match(f'"?{RULE}', lines[i]) and re.search(r"\d", lines[i - 1]):
            counts = ({line.count(mark) for line in lines[i - 3 : i]} for mark in _SEPARATORS)
            if any(len(found) == 1 and found != {0} for found in counts):
                return lines[:i]
    return lines


def detect_separator(lines: Sequence[str]) -> str:
    """The separator that splits the header and the rows alike; a tab for a single column."""
    lines = _before_notes([line for line in lines if line.strip()])
    data = [line for line in lines if not (line.startswith("# ") or CREDIT.match(line))]
    lines = data if len(data) > 1 else lines
    if lines and _is_spaced(_split(lines, " "), lines[0]):
        return " "
    scores = {mark: _score(_split(lines, mark), mark) for mark in _SEPARATORS}
    return max(scores, key=lambda mark: scores[mark])
