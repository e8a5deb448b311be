"""Plots behind the model checks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_sae.plots import style
from bayes_sae.plots.style import Axes, OptionalAxes

_MAX_POINTS = 3000


def points(
    x: np.ndarray,
    y: np.ndarray,
    labels: tuple[str, str, str],
    ax: OptionalAxes = None,
    *,
    lines: Sequence[float] = (),
    diagonal: bool = False,
    trend: bool = False,
    slope: float | None = None,
) -> Axes:
    """A scatter plot with guides. ``labels``: the title and the two axes."""
    ax = style.axes(ax, 5.6, 3.8)
    order = np.argsort(np.asarray(x, dtype=float))
    x, y = np.asarray(x, dtype=float)[order], np.asarray(y, dtype=float)[order]
    # Thin the bulk of a large cloud, but never its extremes.
    shown = np.arange(len(x)) % (len(x) // _MAX_POINTS + 1) == 0
    shown[np.argsort(y)[np.r_[: min(50, len(y)), -min(50, len(y)) : 0]]] = True
    size = style.marker_size(int(shown.sum()))
    ax.scatter(x[shown], y[shown], s=size, color=style.colour(0), alpha=0.6, linewidth=0)
    for level in lines:
        ax.axhline(level, color=style.GREY, linewidth=0.8, linestyle="--")
    if (diagonal or slope is not None) and len(x):
        ends = x[[0, -1]]
        ax.plot(
            ends,
            ends * (1 if slope is None else slope),
            color=style.GREY,
            linewidth=0.8,
            linestyle="--",
        )
    if trend and len(x) >= 30:
        bins = np.array_split(np.arange(len(x)), min(15, len(x) // 10))
        means = np.array([(x[rows].mean(), y[rows].mean()) for rows in bins])
        ax.plot(*means.T, color=style.colour(1), marker="o", markersize=3)
    style.value_axis(ax, "x", x)
    style.value_axis(ax, "y", y if diagonal else [])
    return style.finish(ax, *labels)


def normal_quantiles(values: np.ndarray, title: str, ax: OptionalAxes = None) -> Axes:
    expected = ndtri((np.arange(len(values)) + 0.5) / len(values))
    labels = (title, "normal quantile", "standardised value")
    return points(expected, np.sort(values), labels, ax, diagonal=True)


def traces(chains: np.ndarray, name: str, ax: OptionalAxes = None) -> Axes:
    ax = style.axes(ax, 5.6, 3.8)
    for position, chain in enumerate(chains):
        ax.plot(chain, color=style.colour(position), linewidth=0.4, alpha=0.7)
    style.value_axis(ax, "y", [])
    return style.finish(ax, "Chains of the slowest parameter", "draw", name)


def bars(
    names: Sequence[str], values: Any, limit: float, title: str, x: str, ax: OptionalAxes = None
) -> Axes:
    ax = style.axes(ax, 5.6, 3.8)
    ax.barh([style.text(name, 28) for name in names], values, color=style.colour(0), height=0.5)
    ax.axvline(limit, color=style.GREY, linewidth=0.8, linestyle="--")
    return style.finish(ax, title, x, "")


def search(table: pd.DataFrame, ax: OptionalAxes = None) -> Axes:
    """The held-out deviance after each step of a search, with the chosen terms filled in."""
    ax, colour = style.axes(ax, 6.5, 1.4 + 0.19 * len(table)), style.colour(0)
    steps, deviance = table["step"], table["deviance"]
    ax.plot(deviance, steps, color=colour, linewidth=0.8)
    ax.hlines(steps, deviance - table["se"], deviance + table["se"], color=colour, alpha=0.35)
    inside = np.where(table["selected"], colour, "white")
    ax.scatter(deviance, steps, s=24, facecolors=inside, edgecolors=colour, zorder=3)
    ax.set_yticks(steps, [style.text(term, 30) for term in table["term"]], fontsize=8)
    ax.set_ylim(len(table) - 0.4, -0.6)
    ax.set_xscale("symlog", linthresh=10)
    ax.xaxis.set_major_formatter(style.number)
    x = "deviance of held-out domains above the best, with its se"
    return style.finish(ax, "Terms in order of entry; filled ones are chosen", x, "")
