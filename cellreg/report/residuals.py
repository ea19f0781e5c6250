"""The diagnostic plot: residuals against fitted values, their quantiles, and their size."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from cellreg.engine.numerics.arrays import Floats, subsample
from cellreg.engine.numerics.distributions import CELL_CUTOFF, normal_quantile
from cellreg.report.canvas import FONT, LITERAL, SMALL, make_canvas
from cellreg.report.forest import DARK
from cellreg.report.labels import shorten
from cellreg.report.points import FLAGGED, MAX_POINTS, REGULAR, bulk_limits, draw_points, legend

TREND: dict[str, Any] = {"color": DARK, "linewidth": 1.4}
GUIDE: dict[str, Any] = {"color": "black", "linewidth": 0.7, "linestyle": "--"}


def diagnostic_plot(
    fitted: pd.DataFrame, residuals: pd.DataFrame, standardised: pd.DataFrame, note: str, ax: Any
) -> Figure:
    """A row of three panels for each column of the tables (rows × responses)."""
    count = fitted.shape[1]
    canvas = make_canvas(ax, (9.0, 2.4 * count + 0.8), [1, 1, 1], 3 * count, space=0.04)
    for j, name in enumerate(shorten(fitted.columns)):
        values = np.array([table.iloc[:, j] for table in (fitted, residuals, standardised)])
        values = values[:, ~np.isnan(values).any(0)]
        x, errors, z = values[:, subsample(values.shape[1], MAX_POINTS)]
        first, second, third = canvas.panels[3 * j : 3 * j + 3]
        second.set_title(name, fontsize=FONT, **LITERAL)
        if not len(z):
            for panel in first, second, third:
                panel.set_axis_off()
            second.text(0.5, 0.5, "This response was not fitted.", ha="center", fontsize=SMALL)
            continue
        flagged = np.abs(z) > CELL_CUTOFF
        scores = normal_quantile((z.argsort().argsort() + 0.5) / len(z))
        for panel, across, up, labels in (
            (first, x, errors, (f"Fitted {name}", "Residual")),
            (second, scores, z, ("Normal quantile", "Standardised residual")),
            (third, x, np.sqrt(np.abs(errors)), (f"Fitted {name}", "√|residual|")),
        ):
            draw_points(panel, across, up, flagged, bulk_limits(across, across), bulk_limits(up, up[~flagged]))
            panel.set_xlabel(labels[0], fontsize=SMALL, **LITERAL)
            panel.set_ylabel(labels[1], fontsize=SMALL)
            panel.xaxis.set_major_locator(MaxNLocator(4))
            if panel is not second:
                _trend(panel, across, up)
        first.axhline(0, **GUIDE)
        second.axline((0, 0), slope=1, **GUIDE)
    styles = {"response": REGULAR, "flagged": FLAGGED, "running median": TREND}
    legend(canvas, {name: Line2D([], [], **style) for name, style in styles.items()})
    canvas.caption(f"A bent median on the left calls for another term. Triangles lie beyond the frame.{note}")
    return canvas.figure


def _trend(panel: Axes, x: Floats, y: Floats) -> None:
    """Draw the running median of `y` along `x`."""
    order = np.argsort(x)
    width = max(len(x) // 6, min(len(x), 10))
    windows = [order[start : start + width] for start in np.linspace(0, len(x) - width, 19).astype(int)]
    panel.plot([np.median(x[rows]) for rows in windows], [np.median(y[rows]) for rows in windows], gid="trend", **TREND)
