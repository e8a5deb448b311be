"""Show a titled table with notes, in a terminal and in a notebook."""

import textwrap
from collections.abc import Mapping, Sequence
from html import escape

import numpy as np
import pandas as pd

from bayes_sae.data.tables.labels import period_text
from bayes_sae.errors import remedy_of
from bayes_sae.runtime.terminal import printable, visible

MAX_ROWS = 24


def figure(value: float) -> str:
    """About four significant digits, with thousands marked."""
    if not np.isfinite(value):
        return "–"
    if abs(value) >= 1000 or value == round(value):
        return f"{value:,.0f}" if abs(value) < 1e15 else f"{value:.3e}"
    return f"{value:#.4g}".rstrip(".")


def percent(value: float) -> str:
    if not np.isfinite(value):
        return "–"
    return f"{100 * value:.1g}%" if 1e-6 <= abs(value) < 0.001 else f"{value:.1%}"


def _formatted(table: pd.DataFrame) -> pd.DataFrame:
    def cell(value: object) -> str:
        return (
            figure(value)
            if isinstance(value, int | float) and not isinstance(value, bool)
            else str(value)
        )

    # The columns of crossed domains hold labels too.
    keys = list(table)[: list(table).index("indicator")] if "indicator" in table else []
    styles = dict.fromkeys(keys, str) | {
        "domain": str,
        "time": period_text,
        "scenario": str,
        "cv": percent,
        "suppressed": lambda reason: reason if isinstance(reason, str) else "",
    }
    return pd.DataFrame(
        {
            visible(str(name)): table[name].astype(object).map(styles.get(name, cell)).map(visible)
            for name in table
        }
    )


def _shortened(table: pd.DataFrame, rows: int) -> pd.DataFrame:
    if len(table) <= rows:
        return _formatted(table)
    head = _formatted(table.head(rows // 2))
    gap = pd.DataFrame([["…"] * table.shape[1]], columns=head.columns)
    return pd.concat([head, gap, _formatted(table.tail(rows // 2))])


def html_table(table: pd.DataFrame, rows: int = MAX_ROWS) -> str:
    with pd.option_context("display.max_colwidth", None):
        return _shortened(table, rows).to_html(index=False, border=0, escape=True)


class Displayed:
    """A result that prints as its title, its table and its remarks."""

    def _display(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        title, table, remarks = self._display()
        cells = _shortened(table, MAX_ROWS).map(printable)
        body = [cells.to_string(index=False)] if len(table) else []
        wrapped = [textwrap.fill(line, 100, subsequent_indent="  ") for line in remarks]
        return printable("\n".join([title, *body, *wrapped]))

    def _repr_html_(self) -> str:
        title, table, remarks = self._display()
        body = html_table(table) if len(table) else ""
        lines = "".join(f"<p>{escape(line)}</p>" for line in remarks)
        # The classes keep MathJax from reading a dollar sign in a label as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{escape(title)}</strong></p>'
            f"{body}{lines}</div>"
        )


def remarks(
    notes: Sequence[str], warnings: Sequence[str], failed: Mapping[str, str] | None = None
) -> list[str]:
    """Failed checks come first, and nothing is said twice."""
    failed = failed or {}
    return [
        *(f"Failed check, {name}: {message}" for name, message in failed.items()),
        *notes,
        *(f"Warning: {text}" for text in unsaid(warnings, failed)),
    ]


def unsaid(warnings: Sequence[str], failed: Mapping[str, str]) -> list[str]:
    """The distinct warnings, but for those whose remedy a failed check gives already."""
    said = set(map(remedy_of, failed.values()))
    return [text for text in dict.fromkeys(warnings) if remedy_of(text) not in said]
