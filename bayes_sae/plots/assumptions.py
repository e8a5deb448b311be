"""Plots of how results move with what is assumed about unobserved units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.plots import style
from bayes_sae.plots.style import Axes, OptionalAxes


def curve(
    table: pd.DataFrame, at: Sequence[Any], name: str, title: str, ax: OptionalAxes = None
) -> Axes:
    """One estimate and its interval under each scenario."""
    numeric = all(isinstance(value, float) for value in at)
    ax = style.axes(ax, 7.0, 4.2 if numeric else max(2.4, 1.4 + 0.35 * len(at)))
    blue = style.colour(0)
    if numeric:
        rows = table.assign(at=at).sort_values("at")
        ax.fill_between(
            rows["at"], rows["lower"], rows["upper"], color=blue, alpha=0.2, linewidth=0
        )
        ax.plot(rows["at"], rows["estimate"], color=blue, marker="o", markersize=4)
        style.value_axis(ax, "y", [])
        return style.finish(ax, title, name, "estimate")
    rank = np.arange(len(at))[::-1]
    ax.hlines(rank, table["lower"], table["upper"], color=blue)
    ax.scatter(table["estimate"], rank, color=blue)
    ax.set_yticks(rank, [style.text(label, 45) for label in at])
    ax.set_ylim(-0.6, len(at) - 0.4)
    style.value_axis(ax, "x", [])
    return style.finish(ax, title, "estimate", "")


def fan(
    change: pd.DataFrame,
    overall: Any,
    at: Sequence[Any],
    name: str,
    title: str,
    ax: OptionalAxes = None,
) -> Axes:
    """Each domain's relative change (a column of ``change``) across scenarios."""
    ax = style.axes(ax)
    numeric = all(isinstance(value, float) for value in at)
    order = np.argsort(at) if numeric else np.arange(len(at))
    x, percent = (np.asarray(at)[order] if numeric else order), 100 * change.iloc[order]
    alpha = float(np.clip(12 / change.shape[1], 0.05, 0.5))
    ax.plot(x, percent.to_numpy(), color=style.GREY, linewidth=0.7, alpha=alpha)
    exposed = (percent.max() - percent.min()).dropna().nlargest(3).index
    for position, domain in enumerate(exposed, start=1):
        ax.plot(x, percent[domain], color=style.colour(position), label=style.entry(domain, 28))
    if overall is not None:
        ax.plot(x, 100 * overall[order], color=style.colour(0), linewidth=2.6, label="all domains")
    if not numeric:
        ax.set_xticks(x, [style.text(label, 30) for label in at], rotation=25, ha="right")
    return style.finish(ax, title, name if numeric else "", "change in estimate, %", legend=True)


def prior_and_posterior(
    prior: np.ndarray, posterior: np.ndarray, name: str, ax: OptionalAxes = None
) -> Axes:
    ax = style.axes(ax, 6.0, 3.6)
    for position, (label, draws) in enumerate((("prior", prior), ("posterior", posterior))):
        look: style.Look = {"color": style.colour(1 - position), "alpha": 0.55, "density": True}
        low, high = np.quantile(draws, [0.001, 0.999])
        ax.hist(draws, bins=39, range=(low, high), label=label, **look)
    return style.finish(
        ax, "What the known total says of the excluded units", name, "density", True
    )


def hidden_totals(table: pd.DataFrame, level: float, ax: OptionalAxes = None) -> Axes:
    """A backtest's predictions, each relative to the total that was hidden."""
    ax, at = style.axes(ax, 6.0, 3.8), np.arange(len(table))
    size = table["actual"].abs().where(table["actual"] != 0)
    low, middle, high = (
        100 * (table[k] - table["actual"]) / size for k in ("lower", "estimate", "upper")
    )
    ax.vlines(at, low, high, color=style.colour(0), label=f"prediction, with {level:.0%} interval")
    ax.scatter(at, middle, color=style.colour(0))
    ax.axhline(0, color=style.colour(1), label="what the hidden units reported")
    names = [f"{row.cut_off:.4g}\n({row.hidden:,} hidden)" for row in table.itertuples()]
    ax.set_xticks(at, names)
    ax.set_xlim(-0.5, len(at) - 0.5)
    ax.margins(y=0.25)
    return style.finish(
        ax, "Backtest of the hidden total", "raised cut-off", "error, %", legend=True
    )
