"""The one look of every plot. It is set on the axes, and leaves the user's settings alone."""

from collections.abc import Hashable, Iterable, Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from bayes_sae.plots import fonts
from bayes_sae.runtime.terminal import visible

if TYPE_CHECKING:
    import matplotlib.axes

Axes: TypeAlias = "matplotlib.axes.Axes"
OptionalAxes: TypeAlias = "matplotlib.axes.Axes | None"
Look: TypeAlias = dict[str, Any]  # keywords that several matplotlib calls share

# Okabe and Ito (2008): distinct to colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
GREY = "#666666"
MAX_LABELLED = 60  # domains that an axis can name
_MOST_NAMED = 5  # points within a plot
_GUARD = "\N{ZERO WIDTH SPACE}"
# The further colours are Tol's (2021).
_OF_METHOD = {
    **dict(zip(("Bayesian", "Hájek", "EBLUP", "EBP"), COLOURS, strict=False)),
    "Fay-Herriot": "#7744CC",
    **{"Bayesian Fay-Herriot": "#332288", "pseudo-EBLUP": "#56B4E9", "weighted EBP": "#882255"},
    **{"Horvitz-Thompson": "#000000", "post-stratified": "#999999", "LCAL": "#999933"},
    **{"LCALN": "#DDCC77", "SYN": "#AA4499", "REG": "#117733", "ALT": "#44AA99"},
    **{"MRE": "#CC6677", "composite": "#664433", "Pfeffermann-Sverchkov": "#88CCEE"},
}
_SPARE = ("#555555", "#EE3377", "#33BBEE", "#E69F00", "#AA7700")


def colour(position: int) -> str:
    return COLOURS[position % len(COLOURS)]


def method_colours(methods: Mapping[str, str]) -> dict[str, str]:
    """For each name, its method's own colour; or, if that is taken, one that is free."""
    own = {name: _OF_METHOD.get(method) for name, method in methods.items()}
    first = {shade: name for name, shade in reversed(own.items()) if shade}
    spare = cycle([shade for shade in (*_SPARE, *COLOURS) if shade not in first])
    return {k: shade if shade and first[shade] == k else next(spare) for k, shade in own.items()}


def name_points(
    ax: Axes, x: Any, y: Any, names: Any, interest: Any, count: int = _MOST_NAMED
) -> None:
    """Name the points of most interest, as far as their names do not run into each other."""
    x, y, interest = (np.asarray(values, dtype=float) for values in (x, y, interest))
    ax.autoscale_view()
    with np.errstate(all="ignore"):
        places = (ax.transData + ax.transAxes.inverted()).transform(np.column_stack([x, y]))
    taken: list[np.ndarray] = []
    for row in np.argsort(-np.nan_to_num(interest, nan=-np.inf))[: 2 * count]:
        if len(taken) == count or not np.isfinite([*places[row], interest[row]]).all():
            break
        if any((np.abs(places[row] - other) < (0.17, 0.04)).all() for other in taken):
            continue
        taken.append(places[row])
        side = -1 if places[row, 0] > 0.75 else 1
        ax.annotate(
            text(names[row], 24),
            (x[row], y[row]),
            xytext=(5 * side, 0),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
            fontsize=7.5,
            color="#333333",
            zorder=20,
            bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.8},
        ).set_in_layout(False)


def text(label: Hashable, limit: int = 60) -> str:
    """A user's label, kept from being read as mathematics."""
    shown = visible(str(label))
    return (shown if len(shown) <= limit else shown[: limit - 1] + "…").replace("$", r"\$")


def entry(label: Hashable, limit: int = 60) -> str:
    """A user's label for :func:`add_legend`. matplotlib leaves out one that starts with "_"."""
    shown = text(label, limit)
    return _GUARD + shown if shown.startswith("_") else shown


def add_legend(ax: Axes, **look: Any) -> None:
    for own in ax.legend(fontsize=9, framealpha=0.85, edgecolor="none", **look).get_texts():
        own.set_text(own.get_text().removeprefix(_GUARD))


def axes(ax: OptionalAxes, width: float = 7.0, height: float = 4.2) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(width, height), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#E5E5E5", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.tick_params(labelsize=9)
    return ax


def panels(count: int, height: float = 3.3) -> np.ndarray:
    """Axes for several plots, two to a row."""
    import matplotlib.pyplot as plt

    rows, columns = -(-count // 2), min(count, 2)
    size = (5.2 * columns, height * rows)
    grid = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1].ravel()
    for spare in grid[count:]:
        spare.remove()
    return grid[:count]


def finish(ax: Axes, title: str, x: str, y: str, legend: bool = False) -> Axes:
    ax.set_title(text(title, 90), loc="left", fontsize=11)
    ax.set_xlabel(text(x), fontsize=10)
    ax.set_ylabel(text(y), fontsize=10)
    if legend:
        add_legend(ax)
    fonts.cover(ax)
    return ax


def number(value: float, _: object = None) -> str:
    for size, suffix in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e4, "k")):
        if abs(value) >= size:
            return f"{value / (1e3 if suffix == 'k' else size):.6g}{suffix}"
    return f"{round(value, 12) + 0.0:.6g}"


def value_axis(ax: Axes, which: str, values: Iterable[float], spread: float = 40) -> bool:
    """Use a log scale if positive values, not shares, span a wide range; say whether it did."""
    from matplotlib import ticker

    finite = np.array([value for value in values if np.isfinite(value)])
    wide = bool(len(finite) and finite.min() > 0 and finite.max() > max(spread * finite.min(), 1))
    axis = getattr(ax, f"{which}axis")
    if wide:
        getattr(ax, f"set_{which}scale")("log")
        steps = (1.0, 2.0, 5.0) if finite.max() < 300 * finite.min() else (1.0,)
        axis.set_major_locator(ticker.LogLocator(subs=steps))
        axis.set_minor_formatter(ticker.NullFormatter())
    axis.set_major_formatter(ticker.FuncFormatter(number))
    return wide


def marker_size(points: int) -> float:
    return float(np.clip(160 / np.sqrt(max(points, 1)), 4, 28))
