"""Scatter plots whose frame suits the good points, with the far ones on its edge."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from cellreg.engine.numerics.arrays import Flags, Floats
from cellreg.report.canvas import SMALL, Canvas
from cellreg.report.forest import ACCENT, PALE

MAX_POINTS = 4000
REGULAR: dict[str, Any] = {
    "color": PALE,
    "marker": "o",
    "markersize": 3,
    "markeredgewidth": 0,
    "alpha": 0.7,
    "linestyle": "none",
}
FLAGGED: dict[str, Any] = REGULAR | {"color": ACCENT, "markersize": 4, "alpha": 1.0}
Limits = tuple[float, float]


def bulk_limits(values: Floats, good: Floats) -> Limits:
    """Limits that hold the `good` values, and those of the others that lie within half their range."""
    good = good[np.isfinite(good)]
    low = good.min() if len(good) else 0.0
    high = good.max() if len(good) else 0.0
    span = high - low or max(abs(high), 1.0)
    low = max(np.fmin.reduce(values, initial=low), low - span / 2)
    high = min(np.fmax.reduce(values, initial=high), high + span / 2)
    return low - 0.04 * span, high + 0.04 * span


def draw_points(
    panel: Axes, x: Floats, y: Floats, flagged: Flags, x_limits: Limits, y_limits: Limits, colour: str = PALE
) -> None:
    """Draw the points and set the limits. One beyond them becomes a triangle on the frame."""
    sides = {"<": x < x_limits[0], ">": x > x_limits[1], "v": y < y_limits[0], "^": y > y_limits[1]}
    inside = ~np.logical_or.reduce(list(sides.values()))
    regular: dict[str, Any] = REGULAR | {"color": colour}
    panel.plot(x[inside & ~flagged], y[inside & ~flagged], gid="regular", **regular)
    panel.plot(x[inside & flagged], y[inside & flagged], gid="flagged", **FLAGGED)
    for marker, beyond in sides.items():
        style: dict[str, Any] = FLAGGED | {
            "marker": marker,
            "markersize": 5,
            "clip_on": False,
            "gid": "beyond",
            "in_layout": False,
        }
        panel.plot(np.clip(x[beyond], *x_limits), np.clip(y[beyond], *y_limits), **style)
    panel.set(xlim=x_limits, ylim=y_limits)
    panel.spines[["top", "right"]].set_visible(False)
    for axis in panel.xaxis, panel.yaxis:
        axis.get_offset_text().set_fontsize(SMALL)


def legend(canvas: Canvas, entries: dict[str, Line2D]) -> None:
    """Above the plot's own figure."""
    if canvas.own:
        canvas.figure.legend(
            entries.values(),
            entries,
            loc="outside upper center",
            ncols=4,
            fontsize=SMALL,
            frameon=False,
            handletextpad=0.3,
        )
