"""Plots of a table of estimates of one indicator, by one method or several.

The table has a column ``colour``, which each method keeps from plot to plot.
"""

import numpy as np
import pandas as pd

from bayes_sae.plots import style
from bayes_sae.plots.style import Axes, OptionalAxes


def _by_method(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    return {str(m): rows.set_index("domain") for m, rows in table.groupby("method", sort=False)}


def _dots(rows: pd.DataFrame) -> style.Look:
    size = style.marker_size(len(rows))
    return {"color": rows["colour"].iloc[0], "s": size, "alpha": 0.75, "linewidth": 0}


def _apart(first: pd.Series, second: pd.Series, logged: bool) -> pd.Series:
    return (np.log(first / second) if logged else first - second).abs()


def intervals(
    table: pd.DataFrame,
    title: str,
    quantity: str,
    ax: OptionalAxes = None,
    signed: bool = False,
    linear: bool = False,
) -> Axes:
    """Estimates with their intervals, in the order of the first method's estimates."""
    methods = _by_method(table)
    order = table.groupby("domain", sort=False)["estimate"].first().sort_values(na_position="first")
    named = len(order) <= style.MAX_LABELLED
    order = order if named or order.isna().all() else order.dropna()
    count = len(order)
    height = 1.6 + count * (0.11 + 0.035 * len(methods)) if named else 4.6
    ax = style.axes(ax, 7.5, max(height, 2.6))
    for position, (method, rows) in enumerate(methods.items()):
        rows = rows.reindex(order.index)
        at = np.arange(1, count + 1) - 0.7 * ((position + 0.5) / len(methods) - 0.5)
        look: style.Look = {"color": rows["colour"].dropna().iloc[0], "zorder": 10 - position}
        dots: style.Look = {"label": style.entry(method), "linewidth": 0, **look}
        if named:
            ax.hlines(at, rows["lower"], rows["upper"], linewidth=1.2, **look)
            ax.scatter(rows["estimate"], at, s=16, **dots)
        else:
            width = float(np.clip(250 / count, 0.3, 1))
            ax.vlines(at, rows["lower"], rows["upper"], linewidth=width, alpha=0.35, **look)
            ax.scatter(at, rows["estimate"], s=style.marker_size(4 * count), **dots)
    which = "x" if named else "y"
    if signed:
        (ax.axvline if named else ax.axhline)(0, color=style.GREY, linewidth=0.8, linestyle="--")
    if style.value_axis(ax, which, [] if signed or linear else table["estimate"]):
        quantity += " (log scale)"
        floor = max(table["lower"].min(), table["estimate"].min() / 4)
        getattr(ax, f"set_{which}lim")(0.85 * np.fmin(floor, table["estimate"].min()), None)
    several = len(methods) > 1
    if not named:
        ends = np.abs(np.arange(count) - (count - 1) / 2)
        style.name_points(ax, np.arange(1, count + 1), order, order.index, ends + 0 * order, 4)
        return style.finish(ax, title, f"{count:,} domains, ranked by estimate", quantity, several)
    ax.set_yticks(np.arange(1, count + 1), [style.text(d, 28) for d in order.index], fontsize=8)
    ax.set_ylim(0.3, count + 0.7)
    if several:
        style.add_legend(ax, loc="lower right")
    return style.finish(ax, title, quantity, "")


def against(table: pd.DataFrame, reference: str, quantity: str, ax: OptionalAxes = None) -> Axes:
    """Each method's estimates against those of a reference method."""
    methods = _by_method(table)
    base = methods[reference]["estimate"]
    ax = style.axes(ax, 5.6, 5.2)
    others = {k: r["estimate"].reindex(base.index) for k, r in methods.items() if k != reference}
    for method, values in others.items():
        ax.scatter(base, values, label=style.entry(method), **_dots(methods[method]))
    ends = [table["estimate"].min(), table["estimate"].max()]
    ax.plot(ends, ends, color=style.GREY, linewidth=0.8, linestyle="--", label="equal")
    for which in "xy":
        logged = style.value_axis(ax, which, ends)
    first = next(iter(others.values()))
    style.name_points(ax, base, first, base.index, _apart(base, first, logged))
    return style.finish(ax, quantity, reference, "estimate", legend=True)


def cv_plot(table: pd.DataFrame, threshold: float, quantity: str, ax: OptionalAxes = None) -> Axes:
    """Coefficients of variation against sample size, with the threshold for publication."""
    ax = style.axes(ax)
    sized, finite = table["n"].notna().any(), table["cv"][np.isfinite(table["cv"])]
    # The axis ends above the bulk of every method, and what lies beyond sits on its edge.
    bulk = finite.groupby(table["method"]).quantile(0.9, interpolation="lower").max()
    top = 100 * np.fmax(1.25 * threshold, np.fmin(finite.max(), 1.6 * bulk))
    place = table["n"] if sized else table.groupby("method").cumcount() + 1
    rank = pd.factorize(table["method"])[0]
    # Methods sit side by side, lest many domains of one size hide each other.
    place = place + 0.3 * (rank - rank.max() / 2) / max(rank.max(), 1) * (len(table) > 400)
    table = table.assign(place=place, shown=np.minimum(100 * table["cv"], top))
    for method, rows in _by_method(table).items():
        passing = f"{style.entry(method)}: {rows['passes'].sum():,} of {len(rows):,} pass"
        beyond = 100 * rows["cv"] > top
        ax.scatter(rows["place"], rows["shown"].mask(beyond), label=passing, **_dots(rows))
        if beyond.any():
            ax.scatter(rows["place"][beyond], rows["shown"][beyond], marker="^", **_dots(rows))
    ax.axhline(100 * threshold, color=style.GREY, linestyle="--", label=f"CV of {threshold:.0%}")
    _sample_size_axis(ax, table["n"])
    ax.set_ylim(0, 1.05 * top)
    names = [f"{d}: {cv:.0%}" for d, cv in zip(table["domain"], table["cv"], strict=True)]
    style.name_points(ax, place, table["shown"], names, table["cv"].where(table["cv"] > threshold))
    x = "sample size" if sized else "domain"
    if (~table["passes"] & (table["cv"] == 0)).any():
        x += "; a sample's CV of 0 does not pass"
    if 100 * finite.max() > top:
        x += "; triangles lie above the axis"
    look: style.Look = {"frameon": False, "markerscale": (28 / _dots(rows)["s"]) ** 0.5}
    style.add_legend(ax, loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=3, **look)
    return style.finish(ax, f"Precision: {quantity}", x, "coefficient of variation, %")


def shrinkage(table: pd.DataFrame, reference: str, quantity: str, ax: OptionalAxes = None) -> Axes:
    """How far the first other method moves each domain from the reference, by sample size."""
    methods = _by_method(table)
    name = next(method for method in methods if method != reference)
    base = methods[reference]
    moved = methods[name]["estimate"].reindex(base.index)
    at = base["n"] if base["n"].notna().any() else pd.Series(np.arange(1, len(base) + 1))
    ax = style.axes(ax)
    ax.vlines(at, base["estimate"], moved, color="#BBBBBB", linewidth=0.7, zorder=1)
    for label, values in ((reference, base["estimate"]), (name, moved)):
        ax.scatter(at, values, label=style.entry(label), **_dots(methods[label]))
    _sample_size_axis(ax, base["n"])
    logged = style.value_axis(ax, "y", table["estimate"])
    style.name_points(ax, at, base["estimate"], base.index, _apart(base["estimate"], moved, logged))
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
        ax.plot(at, values, color=colour, linewidth=1.5, label=style.entry(domain, 28))
        inside = np.where(rows["n"] == 0, "white", colour)
        ax.scatter(at, values, s=18, facecolors=inside, edgecolors=colour, zorder=3)
    shown = periods.iloc[:: -(-len(periods) // 8)]
    ax.set_xticks(shown["place"], [style.text(name, 12) for name in shown["time"]])
    if style.value_axis(ax, "y", table["estimate"]):
        quantity += " (log scale)"
    style.add_legend(ax, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return style.finish(
        ax, title, "hollow dots: no sample" if (table["n"] == 0).any() else "", quantity
    )
