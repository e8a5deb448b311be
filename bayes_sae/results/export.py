"""Write tables to CSV, so that a user's label never becomes a formula."""

import re

import pandas as pd

from bayes_sae.results.storage import Location, replacing


def _inert(cell: object) -> object:
    if not isinstance(cell, str) or re.fullmatch(r"[-+]?\d+\.?\d*", cell):
        return cell
    return "'" + cell if re.match(r"\s*[-=+@]|[\t\r]", cell) else cell


def write_csv(table: pd.DataFrame, path: Location) -> None:
    text = [name for name in table if table[name].dtype.kind not in "iufb"]
    safe = table.assign(**{name: table[name].map(_inert) for name in text})
    # Excel reads accents rightly only after a byte-order mark, which plain ASCII does not need.
    content = safe.rename(columns=_inert).to_csv(index=False, lineterminator="\n")
    with replacing(path) as draft:
        draft.write_bytes(content.encode("ascii" if content.isascii() else "utf-8-sig"))
