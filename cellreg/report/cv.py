"""The cross-validation plot."""

import math
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from cellreg.report.canvas import FONT, SMALL, make_canvas, settle, size_in_points, text_inches

MARKERS = "os^vDPX<>"
TALLEST = 100  # times the least criterion


def cv_plot(table: pd.DataFrame, rank: int | None, ridge: float, ax: Any, penalty: str = "ridge") -> Figure:
    """Draw a curve over the penalties for each rank; with one penalty, one curve over the ranks.

    `rank` and `ridge` are the choice. Without a `rank` there is one curve, over the penalties.
    """
    canvas = make_canvas(ax, (6.4, 4.0))
    panel = canvas.panels[0]
    along, across = ("ridge", "rank") if table["ridge"].nunique() > 1 else ("rank", "ridge")
    curves = table.pivot_table("criterion", along, across, dropna=False)
    # Even steps give 0 a place, and keep ten decades of small penalties from crowding the ones that matter.
    x = np.arange(len(curves))
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.85, curves.shape[1]))
    for i, (value, curve) in enumerate(curves.items()):
        style: dict[str, Any] = {"color": colours[i], "marker": MARKERS[i % len(MARKERS)], "markersize": 3.5}
        label = penalty if rank is None else f"{across} {value:g}"
        panel.plot(x, curve.to_numpy(), linewidth=1.1, label=label, **style)

    best = table[table["ridge"] == ridge]
    if rank is not None:
        best = best[best["rank"] == rank]
    forced = best.empty
    if forced:
        best = table.nsmallest(1, "criterion")
    title = "Chosen: " if rank is None else f"Chosen: rank {best['rank'].iloc[0]}, "
    title += f"{penalty} {best['ridge'].iloc[0]:.4g}"
    if forced:
        title += f"; {penalty} {ridge:.2g} was forced"
    ring: dict[str, Any] = {"markersize": 12, "markerfacecolor": "none", "color": "#b2182b", "markeredgewidth": 1.6}
    panel.plot(curves.index.get_indexer(best[along]), best["criterion"].to_numpy(), "o", label="chosen", **ring)

    name = f"{penalty.capitalize()} penalty" if along == "ridge" else "Rank"
    panel.set_xlabel(f"{name} (candidates, evenly spaced)", fontsize=FONT)
    panel.set_ylabel("Cross-validated error" + _fit_axis(panel, table["criterion"]), fontsize=FONT)
    panel.set_title(title, fontsize=FONT)
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False} if canvas.own else {}
    panel.legend(fontsize=SMALL, ncols=math.ceil((curves.shape[1] + 1) / 16), **place)
    panel.spines[["top", "right"]].set_visible(False)
    settle(canvas.figure)  # the legend takes some of the width
    _name_ticks(panel, [_short(value) for value in curves.index])
    return canvas.figure


def _name_ticks(panel: Axes, names: list[str]) -> None:
    """Level where they fit with a gap between them; else upright, and thinned if need be."""
    place = size_in_points(panel)[0] / np.ptp(panel.get_xlim())
    level = 72 * text_inches(names) + 1.5 * SMALL <= place
    step = 1 if level else math.ceil(1.6 * SMALL / place)
    panel.set_xticks(range(0, len(names), step), names[::step], rotation=0 if level else 90)


def _fit_axis(panel: Axes, criterion: pd.Series) -> str:
    """Keep poor candidates from flattening the good ones; the words that say how are returned."""
    finite = criterion[np.isfinite(criterion)]
    low = finite.min()
    high = finite.max()
    if low <= 0 or high < 4 * low:
        return ""
    top = min(high, TALLEST * low)
    panel.set_yscale("log")
    panel.set_ylim(low / (top / low) ** 0.06, top * (top / low) ** 0.04)
    panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    panel.yaxis.set_major_formatter(FuncFormatter(_short))
    panel.yaxis.set_minor_formatter(NullFormatter())
    return " (log scale)" if top == high else f" (log scale, cut at {TALLEST} × the least)"


def _short(value: float, _: int | None = None) -> str:
    if 0 < value < 0.01:
        return np.format_float_scientific(value, precision=2, trim="-", exp_digits=1).replace(".e", "e")
    return f"{value:.4g}"
