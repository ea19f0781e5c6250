"""The regression outlier map."""

from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from cellreg.engine.numerics.arrays import Flags, Floats, Indices
from cellreg.errors import CellRegError
from cellreg.report.canvas import FONT, LITERAL, SMALL, Canvas, make_canvas, settle
from cellreg.report.cases import BLACK_FROM, case_colours
from cellreg.report.forest import ACCENT
from cellreg.report.labels import find_rows, row_names
from cellreg.report.placement import label_points

LINEAR_FRACTION = 0.55  # of an axis with a logarithmic end
EDGE = "0.25"
FLAG_WIDTH = 1.5


def outlier_map(
    diagnostics: pd.DataFrame, cell_weights: pd.DataFrame, flagged: Flags, predictors: bool, labels: Any, ax: Any
) -> Figure:
    """Draw the rows that have distances. Without continuous `predictors`, each row's position stands in."""
    cutoffs = diagnostics.attrs["cutoffs"]
    x_cutoff = cutoffs["predictor_distance"]
    y_cutoff = cutoffs["residual_distance"]
    x = diagnostics["predictor_distance"].to_numpy()
    y = diagnostics["residual_distance"].to_numpy()
    drawn = ~np.isnan(x + y)
    chosen = _to_label(labels, diagnostics.index, np.maximum(x / x_cutoff, y / y_cutoff), flagged)
    if not predictors:
        x = np.arange(len(y), dtype=float)
    canvas = make_canvas(ax, (6.6, 4.4))
    panel = canvas.panels[0]

    lost = 1 - cell_weights.to_numpy().mean(1)
    most = max(np.ceil(lost[drawn].max() * 10 - 1e-9) / 10, 0.2)
    least_area = float(np.clip(16 * np.sqrt(300 / drawn.sum()), 3, 16))
    areas = least_area * (1 + 9 * lost / most)
    colours = case_colours(diagnostics)
    # Dark points go on top, and small ones on large ones.
    order = np.flatnonzero(drawn)[np.lexsort((-areas[drawn], -np.round(colours[drawn, 0])))]
    panel.scatter(
        x[order],
        y[order],
        areas[order],
        colours[order],
        edgecolors=to_rgba_array([EDGE, ACCENT])[flagged[order].astype(int)],
        linewidths=list(np.where(flagged[order], FLAG_WIDTH, 0.6) * (1 if len(order) < 1000 else 0.5)),
        rasterized=len(order) > 5000,
        zorder=2,
    )
    line: dict[str, Any] = {"color": "#b2182b", "linestyle": "--", "linewidth": 0.9, "zorder": 2.5}
    panel.axhline(y_cutoff, **line)
    panel.set_ylabel("Residual distance" + _fit_axis(panel, "y", y[drawn], y_cutoff), fontsize=FONT)
    if predictors:
        panel.axvline(x_cutoff, **line)
        panel.set_xlabel("Predictor distance" + _fit_axis(panel, "x", x[drawn], x_cutoff), fontsize=FONT)
    else:
        panel.set_xlim(-0.04 * len(x), 1.04 * len(x))
        panel.set_xlabel("Row position (the model has no continuous predictor)", fontsize=FONT)
    if not drawn.all():
        panel.set_title(
            f"Not shown: {(~drawn).sum():,} of {len(x):,} rows, which lack a distance", size=SMALL, loc="right"
        )
    _legend(canvas, line, least_area, most)

    if len(chosen):
        settle(canvas.figure)
        xy = np.column_stack([x, y])[drawn]
        among_drawn = np.cumsum(drawn)[chosen] - 1
        label_points(panel, xy, np.sqrt(areas[drawn]) / 2, among_drawn, row_names(diagnostics.index, chosen))
    return canvas.figure


def _to_label(labels: Any, index: pd.Index, extremity: Floats, flagged: Flags) -> Indices:
    """The rows to name: those asked for, or that many, with the flagged cases first and then by `extremity`."""
    if isinstance(labels, Integral) and not isinstance(labels, bool) and int(labels) >= 0:
        order = np.lexsort([-extremity, ~flagged])
        return order[~np.isnan(extremity[order])][: int(labels)]
    if labels is None or isinstance(labels, Integral | float):
        raise CellRegError(f"labels must be a number of cases, 0 or more, or a list of row labels; got {labels!r}.")
    if hasattr(labels, "__len__") and (
        not len(labels) or (getattr(labels, "dtype", None) == "bool" and not any(labels))
    ):
        return np.empty(0, dtype=int)
    chosen = find_rows(labels, index)
    absent = np.isnan(extremity[chosen])
    if absent.any():
        raise CellRegError(
            f"Row {row_names(index, chosen[absent])[0]} was left out of the fit, or has no observed predictor, so it "
            "is not on the map. Remove it from labels."
        )
    return chosen


def _fit_axis(panel: Axes, name: str, values: Floats, cutoff: float) -> str:
    """Set an axis's range. Gross outliers get a logarithmic end; the words that say so are returned."""
    low = min(values.min(), 0.8 * cutoff)
    high = max(values.max(), 1.1 * cutoff)
    low = 0.0 if low < 0.3 * cutoff else low
    ticks = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, cutoff + 0.5 * (cutoff - low)))
    knee = float(ticks[-1])
    if knee - low >= LINEAR_FRACTION * (high - low):
        panel.set(**{f"{name}lim": (low - 0.04 * (high - low), high + 0.07 * (high - low))})
        return ""
    end = (knee - low) * (1 / LINEAR_FRACTION - 1)
    rate = min(end / np.log(high / knee), knee)
    forward = partial(_compress, knee, rate)
    inverse = partial(_expand, knee, rate)
    getattr(panel, f"set_{name}scale")("function", functions=(forward, inverse))
    span = float(forward(high)) - low
    limits = low - 0.04 * span, float(inverse(low + 1.07 * span))
    marks = [float(tick) for tick in ticks if tick >= limits[0]]
    decades = 10.0 ** np.arange(np.floor(np.log10(knee)), np.log10(limits[1]))
    if high < 5 * knee:
        multiples = [1, 1.5, 2, 3, 5]
    elif len(decades) < 4:
        multiples = [1, 2, 5]
    else:
        multiples = [1]
    for tick in np.outer(decades, multiples).ravel():
        if tick <= limits[1] and forward(tick) - forward(marks[-1]) > 0.085 * span:
            marks.append(tick)
    getattr(panel, f"set_{name}ticks")(marks, [f"{mark:g}".replace("e+0", "e").replace("e+", "e") for mark in marks])
    panel.set(**{f"{name}lim": limits})
    getattr(panel, "axvspan" if name == "x" else "axhspan")(knee, limits[1], color="0.96", linewidth=0, zorder=0)
    return f" (logarithmic beyond {knee:g})"


def _compress(knee: float, rate: float, values: Any) -> Floats:
    return np.minimum(values, knee) + rate * np.log(np.maximum(values, knee) / knee)


def _expand(knee: float, rate: float, values: Any) -> Floats:
    return np.where(values > knee, knee * np.exp(np.clip((values - knee) / rate, 0, 600)), values)


def _legend(canvas: Canvas, line: dict[str, Any], least_area: float, most: float) -> None:
    def dot(area: float, grey: str, edge: str = EDGE, width: float = 0.6) -> Line2D:
        return Line2D([], [], marker="o", linestyle="none", ms=np.sqrt(area), mfc=grey, mec=edge, mew=width)

    blank = Line2D([], [], linestyle="none")
    entries = [(blank, "Cell weight lost")]
    entries += [(dot(least_area * (1 + 9 * part), "white"), f"{part * most:.0%}") for part in (0, 0.5, 1)]
    entries += [(blank, "Row outlyingness"), (dot(36, "white"), "up to its cutoff")]
    entries += [(dot(36, "0.5"), f"{(1 + BLACK_FROM) / 2:g} × cutoff"), (dot(36, "black"), f"{BLACK_FROM:g} × or more")]
    entries += [
        (blank, ""),
        (dot(36, "white", ACCENT, FLAG_WIDTH), "flagged case"),
        (Line2D([], [], **line), "99% cutoff"),
    ]
    panel = canvas.panels[0]
    if not canvas.own and canvas.figure.get_layout_engine() is None:
        # Nothing will make room beside the caller's Axes, so it gives up some of its own, as for a colour bar.
        box = panel.get_position()
        room = min(95 / 72 * canvas.figure.dpi / panel.bbox.width, 0.5)
        panel.set_position((box.x0, box.y0, box.width * (1 - room), box.height))
    handles, names = zip(*entries, strict=True)
    legend = panel.legend(
        handles, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=SMALL, labelspacing=0.8
    )
    for text in legend.get_texts():
        text.set(**LITERAL)
    for heading in (0, 4):
        legend.get_texts()[heading].set_fontweight("bold")
