"""Plots of a model's effects, and of the values that it sets aside."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_sae.plots import style
from bayes_sae.plots.style import Axes, OptionalAxes

_MOST_NAMED, _MOST_BARS = 25, 15
_MOST_SHOWN = 400  # levels, evenly spaced by rank


def effect(
    title: str,
    axis: str,
    draws: np.ndarray,
    along: np.ndarray | pd.Index,
    level: float,
    ax: OptionalAxes = None,
    *,
    quantity: str = "effect",
    reference: float = 0.0,
) -> Axes:
    """A band along numbers, or intervals in order of size for an index of levels."""
    ax, colour = style.axes(ax), style.colour(0)
    lower, middle, upper = np.quantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    ax.axhline(reference, color=style.GREY, linewidth=0.8, linestyle="--")
    if isinstance(along, pd.Index):
        ranks = np.unique(np.linspace(0, len(along) - 1, _MOST_SHOWN).round().astype(int))
        order = np.argsort(middle)[ranks]
        ax.vlines(ranks + 1, lower[order], upper[order], color=colour, alpha=0.45, linewidth=1.2)
        ax.scatter(ranks + 1, middle[order], s=style.marker_size(len(order)), color=colour)
        if len(along) <= _MOST_NAMED:
            ax.set_xticks(ranks + 1, [style.text(name, 14) for name in along[order]], rotation=90)
        else:
            axis = f"{axis}, by rank"
    else:
        ax.fill_between(along, lower, upper, color=colour, alpha=0.2, linewidth=0)
        ax.plot(along, middle, color=colour)
    return style.finish(ax, title, axis, f"{quantity}, with {level:.0%} interval")


def importance(table: pd.DataFrame, ax: OptionalAxes = None) -> Axes:
    shown, several = table.nlargest(_MOST_BARS, "share")[::-1], table["trees"].nunique() > 1
    ax = style.axes(ax, 5.6, 1.4 + 0.24 * max(len(shown), 4))
    names = shown["trees"] + ": " + shown["term"] if several else shown["term"]
    ax.barh(range(len(shown)), 100 * shown["share"], color=style.colour(0))
    ax.set_yticks(range(len(shown)), [style.text(name, 32) for name in names])
    title = "What the trees used" if len(shown) else "The trees found nothing"
    return style.finish(ax, title, "share of what they explain, %", "")


def discrepancy(table: pd.DataFrame, name: str, level: float, ax: OptionalAxes = None) -> Axes:
    """``table`` has each domain's ``discrepancy`` and its ``se``, ``relative_to`` something."""
    normal = ndtri(np.linspace(0, 1, 401)[1:-1])
    draws = 100 * (table["discrepancy"].to_numpy() + np.outer(normal, table["se"]))
    title, along, what = f"How far the model is off: {name}", table["domain"], "domain"
    if "time" in table:
        along, what = along.astype(str) + ", " + table["time"].astype(str), "domain and period"
    quantity = f"discrepancy, % of {table['relative_to'].iloc[0]}"
    return effect(title, what, draws, pd.Index(along), level, ax, quantity=quantity)


def outliers(table: pd.DataFrame, ax: OptionalAxes = None) -> Axes:
    ax, size = style.axes(ax, 5.6, 3.8), style.marker_size(len(table))
    rank, far = table["standardised"].rank(method="first").to_numpy(), table["outlying"].to_numpy()
    values = table["standardised"].to_numpy()
    ax.scatter(rank[~far], values[~far], s=size, color=style.colour(0), label="kept", linewidth=0)
    ax.scatter(rank[far], values[far], s=30, color=style.colour(1), label="set aside")
    for row in np.argsort(-np.abs(values) * far)[: min(far.sum(), 8)]:
        left = values[row] > 0
        ax.annotate(
            style.text(table.index[row], 20),
            (rank[row], values[row]),
            xytext=(-6 if left else 6, 0),
            textcoords="offset points",
            ha="right" if left else "left",
            va="center",
            fontsize=8,
        )
    ax.set_yscale("symlog", linthresh=5)
    ax.yaxis.set_major_formatter(style.number)
    return style.finish(ax, "Outlying values", "rank", "standardised residual", legend=True)
