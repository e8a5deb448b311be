"""Plots of a table of estimates of one indicator, by one method or several."""

import numpy as np
import pandas as pd

from bayes_sae.plots import style
from bayes_sae.plots.style import Axes, OptionalAxes


def _by_method(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    return {str(m): rows.set_index("domain") for m, rows in table.groupby("method", sort=False)}


def intervals(table: pd.DataFrame, title: str, quantity: str, ax: OptionalAxes = None) -> Axes:
    """Estimates with their intervals, in the order of the first method's estimates."""
    methods = _by_method(table)
    order = table.groupby("domain", sort=False)["estimate"].first().sort_values(na_position="first")
    count, named = len(order), len(order) <= style.MAX_LABELLED
    height = 1.6 + count * (0.11 + 0.035 * len(methods)) if named else 4.6
    ax = style.axes(ax, 7.5, max(height, 2.6))
    for position, (method, rows) in enumerate(methods.items()):
        rows = rows.reindex(order.index)
        at = np.arange(1, count + 1) - 0.7 * ((position + 0.5) / len(methods) - 0.5)
        look: style.Look = {"color": style.colour(position), "zorder": 10 - position}
        dots: style.Look = {"label": style.text(method), "linewidth": 0, **look}
        if named:
            ax.hlines(at, rows["lower"], rows["upper"], linewidth=1.2, **look)
            ax.scatter(rows["estimate"], at, s=16, **dots)
        else:
            width = float(np.clip(250 / count, 0.3, 1))
            ax.vlines(at, rows["lower"], rows["upper"], linewidth=width, alpha=0.35, **look)
            ax.scatter(at, rows["estimate"], s=style.marker_size(4 * count), **dots)
    which = "x" if named else "y"
    if style.value_axis(ax, which, table["estimate"]):
        quantity += " (log scale)"
        floor = max(table["lower"].min(), table["estimate"].min() / 4)
        getattr(ax, f"set_{which}lim")(0.85 * np.fmin(floor, table["estimate"].min()), None)
    several = len(methods) > 1
    if not named:
        return style.finish(ax, title, f"{count:,} domains, ranked by estimate", quantity, several)
    ax.set_yticks(np.arange(1, count + 1), [style.text(d, 28) for d in order.index], fontsize=8)
    ax.set_ylim(0.3, count + 0.7)
    if several:
        ax.legend(loc="lower right", fontsize=9, framealpha=0.85, edgecolor="none")
    return style.finish(ax, title, quantity, "")


def against(table: pd.DataFrame, reference: str, quantity: str, ax: OptionalAxes = None) -> Axes:
    """Each method's estimates against those of a reference method."""
    methods = _by_method(table)
    base = methods[reference]["estimate"]
    ax = style.axes(ax, 5.6, 5.2)
    for position, (method, rows) in enumerate(methods.items()):
        if method != reference:
            values, size = rows["estimate"].reindex(base.index), style.marker_size(len(base))
            look: style.Look = {"color": style.colour(position), "alpha": 0.75, "linewidth": 0}
            ax.scatter(base, values, s=size, label=style.text(method), **look)
    ends = [table["estimate"].min(), table["estimate"].max()]
    ax.plot(ends, ends, color=style.GREY, linewidth=0.8, linestyle="--", label="equal")
    for which in "xy":
        style.value_axis(ax, which, ends)
    return style.finish(ax, quantity, reference, "estimate", legend=True)


def precision(
    table: pd.DataFrame, threshold: float, quantity: str, ax: OptionalAxes = None
) -> Axes:
    """Coefficients of variation against sample size, with the threshold for publication."""
    ax = style.axes(ax)
    sized = table["n"].notna().any()
    for position, (method, rows) in enumerate(_by_method(table).items()):
        passing = f"{style.text(method)}: {(rows['cv'] <= threshold).sum():,} of {len(rows):,} pass"
        at = rows["n"] if sized else np.arange(1, len(rows) + 1)
        look: style.Look = {"color": style.colour(position), "alpha": 0.75, "linewidth": 0}
        ax.scatter(at, 100 * rows["cv"], s=style.marker_size(len(rows)), label=passing, **look)
    ax.axhline(100 * threshold, color=style.GREY, linestyle="--", label=f"CV of {threshold:.0%}")
    _sample_size_axis(ax, table["n"])
    ax.set_ylim(0, None)
    x = "sample size" if sized else "domain"
    return style.finish(ax, f"Precision: {quantity}", x, "coefficient of variation, %", True)


def shrinkage(table: pd.DataFrame, reference: str, quantity: str, ax: OptionalAxes = None) -> Axes:
    """How far the first other method moves each domain from the reference, by sample size."""
    methods = _by_method(table)
    name = next(method for method in methods if method != reference)
    base = methods[reference]
    moved = methods[name]["estimate"].reindex(base.index)
    at = base["n"] if base["n"].notna().any() else pd.Series(np.arange(1, len(base) + 1))
    ax, size = style.axes(ax), style.marker_size(len(base))
    ax.vlines(at, base["estimate"], moved, color="#BBBBBB", linewidth=0.7, zorder=1)
    for label, values in ((reference, base["estimate"]), (name, moved)):
        look: style.Look = {"color": style.colour(list(methods).index(label)), "linewidth": 0}
        ax.scatter(at, values, s=size, label=style.text(label), **look)
    _sample_size_axis(ax, base["n"])
    style.value_axis(ax, "y", table["estimate"])
    x = "sample size" if base["n"].notna().any() else "domain"
    return style.finish(ax, "Shrinkage", x, quantity, legend=True)


def _sample_size_axis(ax: Axes, n: pd.Series) -> None:
    if n.max() > 50:
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        ticks = [0, *(step * 10**power for power in range(7) for step in (1, 3))]
        ticks = [tick for tick in ticks if n.min() / 2 <= tick <= n.max() * 1.2]
        ax.set_xticks(ticks, [style.number(tick) for tick in ticks])
        ax.set_xlim(n.min() * 0.8 if n.min() else -0.3, n.max() * 1.25)


def series(table: pd.DataFrame, title: str, quantity: str, ax: OptionalAxes = None) -> Axes:
    """A line with a band for each domain. A hollow dot marks a period with no sample."""
    ax, periods = style.axes(ax, 7.5, 4.4), table.drop_duplicates("place").sort_values("place")
    for position, (domain, rows) in enumerate(table.groupby("domain", sort=False)):
        rows, colour = rows.sort_values("place"), style.colour(position)
        at, values = rows["place"], rows["estimate"]
        ax.fill_between(at, rows["lower"], rows["upper"], color=colour, alpha=0.15, linewidth=0)
        ax.plot(at, values, color=colour, linewidth=1.5, label=style.text(domain, 28))
        inside = np.where(rows["n"] == 0, "white", colour)
        ax.scatter(at, values, s=18, facecolors=inside, edgecolors=colour, zorder=3)
    shown = periods.iloc[:: -(-len(periods) // 8)]
    ax.set_xticks(shown["place"], [style.text(name, 12) for name in shown["time"]])
    quantity += " (log scale)" * style.value_axis(ax, "y", table["estimate"])
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=9, frameon=False)
    return style.finish(
        ax, title, "hollow dots: no sample" * bool((table["n"] == 0).any()), quantity
    )
