"""The predictor and residual cellmaps."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, Colormap, LinearSegmentedColormap, ListedColormap
from matplotlib.figure import Figure

from cellreg.engine.numerics.arrays import Floats, Indices
from cellreg.engine.numerics.distributions import CELL_CUTOFF
from cellreg.report.canvas import FONT, LITERAL, SMALL, given_axes, make_canvas, size_in_points, text_inches
from cellreg.report.cases import case_colours
from cellreg.report.labels import find_names, find_rows, row_names, shorten

WHOLE = 60  # rows or columns; a larger table shows its worst
WORST = 40
DARKEST = 8.0  # the residual at which the colours end
SHADES = 32
YELLOW = "#fff36b"
CIRCLES = 0.25  # inches, for the circles' strip
MIN_WIDTH = 4.2  # inches, of the figure
LARGEST = 40  # inches, of a map
MIN_PITCH = 7.5  # points from one label to the next


def cellmap(residuals: pd.DataFrame, q: int, diagnostics: pd.DataFrame, rows: Any, columns: Any, ax: Any) -> Figure:
    """Draw standardised `residuals`, of which the last `q` columns are responses."""
    values = residuals.to_numpy()
    d = residuals.shape[1]
    at_rows = None if rows is None else find_rows(rows, residuals.index)
    at_columns = None if columns is None else find_names(columns, list(residuals.columns), "column")
    at_rows, at_columns, notes = _pick(values, q, at_rows, at_columns, ax)
    sides = {"Predictors": at_columns[at_columns < d - q], "Residuals": at_columns[at_columns >= d - q]}
    sides = {title: at for title, at in sides.items() if len(at)}
    names = row_names(residuals.index, at_rows)
    headings = np.array(shorten(residuals.columns), dtype=object)

    cell = float(np.clip(7.5 / max(len(at_rows), len(at_columns)), 0.135, 0.3))
    margin = text_inches(names) + 1.3
    across = np.clip((MIN_WIDTH - margin - CIRCLES) / len(at_columns), cell, 1)
    widths = [float(np.clip(across * len(at), 0.5, LARGEST)) for at in sides.values()]
    room = CIRCLES / widths[-1] * len(list(sides.values())[-1])  # for the circles, in cells
    widths[-1] += CIRCLES
    height = float(np.clip(cell * len(at_rows), 1, LARGEST))
    size = max(sum(widths) + margin, MIN_WIDTH), height + text_inches(list(headings[at_columns])) + 1.0
    canvas = make_canvas(ax, size, widths)
    shades, norm = _colours()
    for panel, (title, at) in zip(canvas.panels, sides.items(), strict=True):
        cells = np.ma.masked_invalid(np.clip(values[np.ix_(at_rows, at)], -1e6, 1e6))
        dense = max(cells.shape) > 300
        edges = {"edgecolors": "none" if dense else "0.8", "linewidth": 0.3, "rasterized": dense}
        grid = np.arange(len(at) + 1) - 0.5, np.arange(len(at_rows) + 1) - 0.5
        panel.pcolormesh(*grid, cells, cmap=shades, norm=norm, **edges)
        panel.set(xlim=(-0.5, len(at) - 0.5), ylim=(len(at_rows) - 0.5, -0.5), xticks=[], yticks=[])
        panel.set_title(title, fontsize=FONT)
        panel.tick_params(length=0)
        panel.spines[:].set_visible(False)
        panel.grid(False)
    last = canvas.panels[-1]
    edge = last.get_xlim()[1]
    last.set_xlim(-0.5, edge + room)

    tall = size_in_points(canvas.panels[0])[1] if ax is not None else height * 72
    shrink = min(190 / tall, 1)
    bar = canvas.figure.colorbar(
        ScalarMappable(norm, shades),
        ax=canvas.host or canvas.panels,
        spacing="proportional",
        shrink=shrink,
        aspect=tall * shrink / 9,
        fraction=0.1,
        pad=0.02,
    )
    marks = [-DARKEST, -CELL_CUTOFF, 0, CELL_CUTOFF, DARKEST]
    bar.set_ticks(marks, labels=[f"≤ −{DARKEST:g}", f"−{CELL_CUTOFF:.2f}", "0", f"{CELL_CUTOFF:.2f}", f"≥ {DARKEST:g}"])
    bar.ax.minorticks_off()
    bar.ax.tick_params(labelsize=SMALL)
    bar.set_label("Cell residual", fontsize=SMALL)

    fitted = diagnostics["kind"].notna().to_numpy()[at_rows]
    key = "White: missing. Dark circle: the whole row is outlying."
    if not fitted.all():
        key += "\nNo circle: left out of the fit."
    canvas.caption("\n".join([key, *notes]))
    for panel, at, inches in zip(canvas.panels, sides.values(), widths, strict=True):
        across = (inches * 72 if canvas.own else size_in_points(panel)[0]) / np.ptp(panel.get_xlim())
        _name_ticks(panel, "x", list(headings[at]), across, rotation=90)
    pitch = tall / len(at_rows)
    _name_ticks(canvas.panels[0], "y", names, pitch)
    y = np.flatnonzero(fitted)
    diameter = np.clip(0.75 * min(pitch, room * across), 1, 10)
    greys = case_colours(diagnostics)[at_rows[fitted]]
    last.scatter(
        np.full(len(y), edge + 0.55 * room), y, diameter**2, greys, edgecolors="0.25", linewidths=diameter / 14
    )
    return canvas.figure


def _pick(
    values: Floats, q: int, rows: Indices | None, columns: Indices | None, ax: Any
) -> tuple[Indices, Indices, list[str]]:
    """Where the choice is open and too wide, take the worst, and say so."""
    n, d = values.shape
    parts = []
    fits_down = fits_across = WHOLE
    if ax is not None:
        sizes = np.array([size_in_points(each) for each in given_axes(ax)])
        fits_down = int(np.clip(sizes[:, 1].min() / (MIN_PITCH + 1), 3, WHOLE))
        # The colour bar, the circles and the gap between the maps take some of the width.
        width = 0.75 * sizes[0, 0] - 2 * MIN_PITCH if len(sizes) == 1 else 0.85 * sizes[:, 0].min()
        fits_across = int(np.clip(width / (MIN_PITCH + 1), 4, WHOLE))
    # On a log scale several bad cells outrank one that is a little worse, and a gross one still gets in.
    size = np.abs(np.nan_to_num(values))
    outlyingness = np.log1p(size) * np.where(size > CELL_CUTOFF, 1, 1e-5)
    if rows is None:
        rows = np.arange(n)
        if n > fits_down:
            totals = (outlyingness if columns is None else outlyingness[:, columns]).sum(1)
            rows = np.argsort(-totals, kind="stable")[: min(fits_down, WORST)]
            parts.append(f"{len(rows)} of {n:,} rows")
    if columns is None:
        columns = np.arange(d)
        if d > fits_across:
            most = min(fits_across, WORST)
            order = np.argsort(-outlyingness[rows].sum(0), kind="stable")
            responses = order[order >= d - q][: max(most // 3, most - (d - q))]
            columns = np.sort(np.append(order[order < d - q][: most - len(responses)], responses))
            parts.append(f"{len(columns)} of {d:,} columns")
    return rows, columns, [f"Shown: the worst {' and '.join(parts)}."] if parts else []


def cell_colours(residuals: Floats) -> Floats:
    """The RGBA colours (..., 4) of standardised `residuals`."""
    shades, norm = _colours()
    return shades(norm(residuals))


def _colours() -> tuple[Colormap, BoundaryNorm]:
    """Yellow within the cutoff; beyond it light orange to red, and light purple to dark blue."""
    ramp = np.linspace(0, 1, SHADES)
    low = LinearSegmentedColormap.from_list("low", ["#10108c", "#6f52d9", "#d5b3f0"])(ramp)
    high = LinearSegmentedColormap.from_list("high", ["#ffbe5c", "#f9681f", "#d7000f"])(ramp)
    shades = ListedColormap([*low, YELLOW, *high]).with_extremes(bad="white")
    beyond = np.linspace(CELL_CUTOFF, DARKEST, SHADES + 1)
    return shades, BoundaryNorm(np.concatenate([-beyond[::-1], beyond]), shades.N)


def _name_ticks(panel: Axes, axis: str, names: list[str], pitch: float, **style: Any) -> None:
    """Label cells that are `pitch` points apart; only every so many, where they would collide."""
    step = math.ceil(MIN_PITCH / pitch)
    font = min(SMALL, 0.78 * pitch * step)
    getattr(panel, f"set_{axis}ticks")(range(0, len(names), step), names[::step], fontsize=font, **style, **LITERAL)
