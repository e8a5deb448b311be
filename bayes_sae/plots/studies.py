"""Plots of repeated-sampling studies."""

import numpy as np
import pandas as pd

from bayes_sae.plots import style
from bayes_sae.plots.style import Axes, OptionalAxes


def boxes(table: pd.DataFrame, measure: str, ax: OptionalAxes = None) -> Axes:
    """A measure's spread over domains, by method and class of sample size."""
    ax = style.axes(ax, 7.5)
    size = table["n"].round()
    classes = size if size.nunique() <= 6 else pd.qcut(size, 4, duplicates="drop")
    groups = [rows for _, rows in table.groupby(classes, observed=True)]
    methods = list(table["method"].unique())
    width = 0.8 / len(methods)
    for position, method in enumerate(methods):
        values = [100 * g.loc[g["method"] == method, measure].dropna() for g in groups]
        colour = table.loc[table["method"] == method, "colour"].iloc[0]
        ax.boxplot(
            values,
            positions=np.arange(len(groups)) - 0.4 + (position + 0.5) * width,
            widths=0.8 * width,
            patch_artist=True,
            boxprops={"facecolor": colour, "linewidth": 0.6},
            medianprops={"color": "black", "linewidth": 0.8},
            flierprops={"markersize": 2, "markeredgecolor": colour},
            label=style.entry(method),
        )
    ranges = [(round(g["n"].min()), round(g["n"].max())) for g in groups]
    ax.set_xticks(range(len(groups)), [f"{a}" if a == b else f"{a} to {b}" for a, b in ranges])
    name = measure.replace("_", " ").replace("rmse", "RMSE")
    return style.finish(ax, f"By domain: {name}", "mean sample size", f"{name}, %", legend=True)


def bands(table: pd.DataFrame, ax: OptionalAxes = None) -> Axes:
    """The 10% to 90% range of each domain's relative error, with domains by sample size."""
    ax = style.axes(ax, 7.5)
    order = table.groupby("domain", sort=False)["n"].mean().sort_values(kind="stable").index
    at = np.arange(1, len(order) + 1)
    for method, rows in table.groupby("method", sort=False):
        percent = 100 * rows.set_index("domain")[["low", "high", "relative_bias"]].reindex(order)
        colour = rows["colour"].iloc[0]
        ax.fill_between(at, percent["low"], percent["high"], color=colour, alpha=0.2, linewidth=0)
        ax.plot(
            at, percent["relative_bias"], color=colour, linewidth=1.1, label=style.entry(method)
        )
    ax.axhline(0, color="black", linewidth=0.6)
    title = "Mean error, and the 10% to 90% band"
    return style.finish(ax, title, "domains, by sample size", "relative error, %", legend=True)


def by_measure(table: pd.DataFrame) -> list[Axes]:
    """For each method, every domain's 10% to 90% band of relative error at its sample size."""
    import matplotlib.pyplot as plt

    methods = table.groupby("method", sort=False)
    across = min(len(methods), 4)
    down = -(-len(methods) // across)
    size = (1 + 2.5 * across, 0.8 + 2.4 * down)
    figure, grid = plt.subplots(
        down, across, figsize=size, sharex=True, sharey=True, squeeze=False, layout="constrained"
    )
    for ax, (method, rows) in zip(grid.flat, methods, strict=False):
        look = {"color": rows["colour"].iloc[0]}
        ax.vlines(rows["n"], 100 * rows["low"], 100 * rows["high"], linewidth=1.2, **look)
        ax.scatter(rows["n"], 100 * rows["relative_bias"], s=9, **look)
        ax.axhline(0, color="black", linewidth=0.6)
        style.finish(style.axes(ax), str(method), "", "")
    for ax in grid.flat[len(methods) :]:
        ax.remove()
    figure.suptitle("Each domain's mean error, and its 10% to 90% band", x=0.01, ha="left")
    figure.supxlabel("mean sample size", fontsize=10)
    figure.supylabel("relative error, %", fontsize=10)
    return list(grid.flat[: len(methods)])


def designs(table: pd.DataFrame, measure: str, size: str, ax: OptionalAxes = None) -> Axes:
    """``cv`` against ``n`` for each cut-off, shaded down to what it is without the assumption."""
    ax = style.axes(ax)
    for position, (cutoff, rows) in enumerate(table.groupby("cutoff")):
        colour, label = style.colour(position), style.entry(f"{size} ≥ {cutoff:,.7g}")
        ends = 100 * rows["unassumed"], 100 * rows["cv"]
        ax.plot(rows["n"], ends[1], marker="o", color=colour, label=label)
        ax.fill_between(rows["n"], *ends, color=colour, alpha=0.15, linewidth=0)
        ax.vlines(rows["n"], *ends, color=colour, alpha=0.4, linewidth=2)
    ax.set_ylim(0, None)
    shaded = "; what is shaded is assumption" if (table["cv"] > table["unassumed"]).any() else ""
    name = measure.replace("_cv", " CV, %")
    return style.finish(ax, f"Planned error by cut-off{shaded}", "sample size", name, legend=True)
