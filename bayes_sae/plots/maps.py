"""Maps of one figure by domain, for one period or several."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_sae.plots import style
from bayes_sae.plots.style import Axes, OptionalAxes


def _colour(shapes: Any, values: np.ndarray, ends: tuple[float, float], ax: Axes) -> None:
    hatched = {"color": "#F2F2F2", "edgecolor": "#AAAAAA", "hatch": "///"}
    look = {"ax": ax, "edgecolor": "white", "linewidth": 0.4 if len(values) < 300 else 0.1}
    if np.isnan(values).all():
        shapes.plot(**look | hatched)
    else:
        missing = hatched if np.isnan(values).any() else None
        shapes.plot(
            column=values,
            vmin=ends[0],
            vmax=ends[1],
            cmap=_palette(ends),
            missing_kwds=missing,
            **look,
        )
    ax.set_axis_off()


def _palette(ends: tuple[float, float]) -> str:
    return "RdBu_r" if ends[0] == -ends[1] != 0 else "viridis"


def choropleths(
    shapes: Any, panels: Mapping[str, np.ndarray], title: str, signed: bool, ax: OptionalAxes = None
) -> list[Axes]:
    """Colour a GeoDataFrame on one scale, about zero if ``signed``, and hatch the missing."""
    import matplotlib.pyplot as plt

    finite = np.concatenate([values[np.isfinite(values)] for values in panels.values()])
    ends = (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)
    if signed:
        ends = (-max(map(abs, ends)), max(map(abs, ends)))
    width, height = np.ptp(shapes.total_bounds.reshape(2, 2), axis=0)
    tall = float(np.clip(height / (width or 1), 0.4, 0.8))
    if len(panels) == 1:
        axes = [style.axes(ax, 6.5, 0.6 + 5.8 * tall)]
    else:
        axes = list(style.panels(len(panels), 0.4 + 4.2 * tall))
    for own, (name, values) in zip(axes, panels.items(), strict=True):
        _colour(shapes, values, ends, own)
        style.finish(own, ", ".join(filter(None, [title * (len(axes) == 1), name])), "", "")
    scale, figure = plt.cm.ScalarMappable(plt.Normalize(*ends), _palette(ends)), axes[0].figure
    figure.colorbar(scale, ax=axes, shrink=0.7 if len(axes) < 3 else 0.4, format=style.number)
    if len(axes) > 1:
        figure.suptitle(style.text(title, 90), x=0.01, ha="left", fontsize=11)
    return axes
