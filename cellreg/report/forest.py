"""The forest plot."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from cellreg.engine.numerics.arrays import Floats, Indices, ratio
from cellreg.report import formats
from cellreg.report.canvas import FONT, LITERAL, SMALL, given_axes, make_canvas, size_in_points, text_inches
from cellreg.report.labels import LONGEST, shorten

MAX_TERMS = 25
MAX_RESPONSES = 8
PANELS_ACROSS = 4
DARK = "#12355b"
PALE = "#8c8c8c"
ACCENT = "#c8551b"
EXCLUDES: dict[str, Any] = {"color": DARK, "markerfacecolor": DARK, "linewidth": 1.8}
INCLUDES: dict[str, Any] = {"color": PALE, "markerfacecolor": "white", "linewidth": 1.0}
UNCORRECTED: dict[str, Any] = {"color": ACCENT, "marker": "|", "markersize": 8, "linestyle": "none"}


def forest_plot(
    tables: dict[str, pd.DataFrame],
    terms: Indices | None,
    responses: Indices | None,
    alpha: float,
    simultaneous: bool,
    units: pd.DataFrame | None,
    inference: str,
    ax: Any,
) -> Figure:
    """Draw the `tables` estimate, corrected, std_error, lower and upper, each terms × responses.

    `terms` and `responses` are positions, or None for the default pick. `units` standardises the coefficients.
    """
    room = None if ax is None else given_axes(ax)
    terms, responses, picked = _pick(tables, terms, responses, room)
    shown = {key: (table if units is None else table * units).iloc[terms, responses] for key, table in tables.items()}
    corrected = shown["corrected"]
    two_estimates = formats.estimates_differ(tables["estimate"], tables["corrected"], tables["std_error"])
    if not two_estimates:
        shown["estimate"] = corrected * np.nan
    aside = corrected.isna().all(axis=1)
    labels = shorten(corrected.index, LONGEST if room else 2 * LONGEST)  # a figure of our own grows to hold them
    names = [f"{name} (set aside)" if out else name for name, out in zip(labels, aside, strict=True)]
    count = len(responses)
    down = math.ceil(count / PANELS_ACROSS)
    across = math.ceil(count / down)
    size = max(text_inches(names) + 0.3 + 1.9 * across, 5.2), down * (0.65 + 0.2 * max(len(terms), 3)) + 0.7
    canvas = make_canvas(ax, (size[0], min(size[1], 200)), [1] * across, count, space=0.06)

    width = size_in_points(canvas.panels[0])[0] if room else (size[0] - text_inches(names) - 0.5) * 72 / across
    titles = shorten(corrected.columns, max(int(width / (0.6 * FONT)), 10))
    for j, panel in enumerate(canvas.panels):
        _draw(panel, {key: table.iloc[:, j].to_numpy() for key, table in shown.items()})
        panel.set_title(titles[j], fontsize=FONT, **LITERAL)
        panel.xaxis.set_major_locator(MaxNLocator(4 if width > 110 else 2, steps=[1, 2, 5, 10]))
        leftmost = _leftmost(panel, canvas.panels) if room and not canvas.host else j % across == 0
        panel.set_yticks(range(len(names)), names, **LITERAL)
        panel.tick_params(axis="y", length=0, labelleft=leftmost)

    scale = "Coefficients" if units is None else "Robustly standardised coefficients"
    kind = "cellBoot" if "cellBoot" in inference else formats.inference_name(inference)
    level = f"simultaneous {formats.level(alpha)}" if simultaneous else formats.level(alpha)
    caption = f"{scale} with {level} {kind} intervals"
    if canvas.own:
        handles = [Line2D([], [], marker="o", markersize=5, **style) for style in (EXCLUDES, INCLUDES)]
        keys = ["interval excludes 0", "interval includes 0"]
        if two_estimates:
            handles.append(Line2D([], [], **UNCORRECTED))
            keys.append("estimate before correction")
        spacing: dict[str, Any] = {"handlelength": 1.6, "handletextpad": 0.4, "columnspacing": 1.2, "frameon": False}
        canvas.figure.legend(handles, keys, loc="outside upper center", ncols=3, fontsize=SMALL, **spacing)
    elif two_estimates:
        caption += " (strokes: uncorrected)"
    canvas.caption(caption + picked)
    return canvas.figure


def _pick(
    tables: dict[str, pd.DataFrame], terms: Indices | None, responses: Indices | None, room: list[Axes] | None
) -> tuple[Indices, Indices, str]:
    """Where the choice is open and too wide, take the strongest, in the model's order, and say so."""
    corrected = tables["corrected"]
    parts = []
    strength = np.nan_to_num(ratio(corrected.abs().to_numpy(), tables["std_error"].to_numpy()))
    slopes = np.flatnonzero((corrected.index != "Intercept") | (len(corrected) == 1))
    rows = slopes if terms is None else terms
    if responses is None:
        most = MAX_RESPONSES
        if room is not None:
            most = PANELS_ACROSS if len(room) == 1 else max(len(room), MAX_RESPONSES)
        responses = _largest(strength[rows].max(0), most)
        if len(responses) < strength.shape[1]:
            parts.append(f"{len(responses)} of {strength.shape[1]:,} responses")
    if terms is None:
        most = MAX_TERMS if room is None else int(np.clip(size_in_points(room[0])[1] / (SMALL + 3), 3, MAX_TERMS))
        terms = slopes[_largest(strength[slopes][:, responses].max(1), most)]
        if len(terms) < len(slopes):
            parts.insert(0, f"{len(terms)} of {len(slopes)} terms")
    note = f"\nShown: the {' and '.join(parts)} with the largest |coefficient| / standard error" if parts else ""
    return terms, responses, note


def _largest(values: Floats, count: int) -> Indices:
    return np.sort(np.argsort(-values, kind="stable")[:count])


def _leftmost(panel: Axes, panels: list[Axes]) -> bool:
    box = panel.bbox
    return not any(
        other.bbox.x1 <= box.x0 and other.bbox.y0 < (box.y0 + box.y1) / 2 < other.bbox.y1 for other in panels
    )


def _draw(panel: Axes, values: dict[str, Floats]) -> None:
    lower = values["lower"]
    upper = values["upper"]
    y = np.arange(len(lower))
    excludes = (lower > 0) | (upper < 0)
    panel.axvline(0, color="black", linewidth=0.7, linestyle="--", gid="zero")
    panel.plot(values["estimate"], y, gid="estimate", **UNCORRECTED)
    for name, at, style in (("excludes", excludes, EXCLUDES), ("includes", ~excludes & ~np.isnan(lower), INCLUDES)):
        panel.hlines(y[at], lower[at], upper[at], color=style["color"], linewidth=style["linewidth"], gid=name)
        panel.plot(values["corrected"][at], y[at], "o", markersize=4.5, gid=name, **style)
    panel.set_ylim(len(y) - 0.4, -0.6)
    panel.margins(x=0.08)
    panel.ticklabel_format(axis="x", scilimits=(-3, 4))
    panel.xaxis.get_offset_text().set_fontsize(SMALL)
    panel.grid(axis="y", color="0.93", linewidth=0.6)
    panel.set_axisbelow(True)
    panel.spines[["top", "right", "left"]].set_visible(False)
