"""The effect plot: partial residuals about one variable's fitted curve."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cellreg.effect import Effect
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, subsample
from cellreg.report.canvas import FONT, LITERAL, SMALL, Canvas, make_canvas, text_inches
from cellreg.report.forest import ACCENT, DARK, PALE
from cellreg.report.labels import LONGEST, shorten
from cellreg.report.points import FLAGGED, MAX_POINTS, REGULAR, bulk_limits, draw_points, legend

ACROSS = 3
CHARACTERS_ACROSS = 36  # a panel
MAX_HELD = 8  # factors named in the caption
# One for each curve. None is orange, which marks a flagged cell.
COLOURS = [DARK, "#1b9e77", "#a052c0", "#56a8e0", "#9a9a00", "#e06aa8", "#6b4226", "#606060"]
IMPUTED: dict[str, Any] = {
    "color": ACCENT,
    "marker": "o",
    "markerfacecolor": "white",
    "markersize": 3.5,
    "linestyle": "none",
}


def effect_plot(effect: Effect, responses: Indices, names: list[str], flags: Flags, note: str, ax: Any) -> Figure:
    """A panel for each of the `responses`, which are positions among the `names`; `flags` (n, q) marks their cells."""
    across = min(len(responses), ACROSS)
    labels = shorten([curve.label for curve in effect.curves])
    heading = ", ".join(shorten(effect.by, 16))
    beside = text_inches([*labels, heading]) + 0.6 if effect.by else 0
    size = max(3.3 * across, 5.6) + beside, 2.9 * math.ceil(len(responses) / across) + 0.9
    canvas = make_canvas(ax, size, [1] * across, len(responses), space=0.04)
    rows = np.flatnonzero(effect.group >= 0)
    rows = rows[subsample(len(rows), MAX_POINTS)]
    for panel, j, title in zip(canvas.panels, responses, shorten([names[j] for j in responses]), strict=True):
        _draw(panel, effect, rows, j, flags[rows, j])
        panel.set_xlabel(shorten([effect.name], 40)[0], fontsize=FONT, **LITERAL)
        if effect.dated:
            _name_dates(panel)
        panel.set_ylabel(title, fontsize=FONT, **LITERAL)
    styles = {"partial residual": REGULAR, "flagged cell": FLAGGED}
    if not effect.levels and (np.abs(effect.cleaned - effect.observed) > 0).any():
        styles["its imputed value"] = IMPUTED
    legend(canvas, {name: Line2D([], [], **style) for name, style in styles.items()})
    if effect.by:
        _name_groups(canvas, effect, heading, labels)
    beyond = any(
        np.size(line.get_xydata()) for each in canvas.panels for line in each.lines if line.get_gid() == "beyond"
    )
    canvas.caption(_caption(effect, beyond) + note)
    return canvas.figure


def _caption(effect: Effect, beyond: bool) -> str:
    held = [
        f"{name} = {level}" for name, level in zip(shorten(effect.held), shorten(effect.held.values()), strict=True)
    ]
    if len(held) > MAX_HELD:
        held[MAX_HELD:] = [f"{len(held) - MAX_HELD} more factors at their commonest levels"]
    at = f" at {', '.join(held)}" if held else ""
    caption = f"Fit with 95% limits{at}; other predictors at typical values."
    if beyond:
        caption += " Triangles lie beyond the frame."
    if effect.omitted:
        caption += f"\nShown: the {len(effect.curves)} largest of {len(effect.curves) + effect.omitted} groups"
    return caption


def _name_groups(canvas: Canvas, effect: Effect, title: str, labels: list[str]) -> None:
    handles = [
        Line2D([], [], color=colour, marker="D" if effect.levels else "", markersize=4)
        for colour in COLOURS[: len(labels)]
    ]
    # The labels are set afterwards, since a legend may skip those that start with an underscore.
    style: dict[str, Any] = {"handles": handles, "labels": ["-"] * len(labels), "title": title}
    style |= {"fontsize": SMALL, "title_fontsize": SMALL, "frameon": not canvas.own}
    box = canvas.figure.legend(loc="outside right center", **style) if canvas.own else canvas.panels[0].legend(**style)
    box.set_gid("groups")
    for text, label in zip([box.get_title(), *box.get_texts()], [title, *labels], strict=True):
        text.set(text=label, **LITERAL)


def _draw(panel: Axes, effect: Effect, rows: Indices, j: int, flagged: Flags) -> None:
    x = effect.cleaned[rows]
    given = effect.observed[rows]
    y = effect.partial[rows, j]
    group = effect.group[rows]
    count = len(effect.curves)
    shifts = (np.arange(count) - (count - 1) / 2) * 0.7 / count  # the groups stand side by side at each level
    in_frame = [y[~flagged]]
    for each, colour, shift in zip(effect.curves, COLOURS, shifts, strict=False):
        curve = each.values[:, j]
        half_width = each.half_widths[:, j]
        band = [curve - half_width, curve + half_width]
        in_frame += band
        style: dict[str, Any] = {"color": colour, "gid": "curve", "zorder": 4}
        if effect.levels is None:
            panel.fill_between(each.grid, band[0], band[1], color=colour, alpha=0.2, linewidth=0, gid="band")
            panel.plot(each.grid, curve, linewidth=1.6, **style)
        else:
            joined = "D-" if effect.by else "D"
            panel.errorbar(each.grid + shift, curve, half_width, fmt=joined, markersize=4, capsize=4, **style)
    if effect.levels is None:
        moved = (x != given) & ~np.isnan(given)
        x_limits = bulk_limits(given, x)
    else:
        _name_levels(panel, np.arange(len(effect.levels), dtype=float), effect.levels)
        x = given = x + shifts[group] + np.random.default_rng(0).uniform(-0.25, 0.25, len(x)) / count
        moved = np.zeros(len(x), dtype=bool)
        x_limits = (-0.6, len(effect.levels) - 0.4)
    y_limits = bulk_limits(y, np.concatenate(in_frame))
    shown: Floats = np.where(moved, given, x)
    for k in range(count):
        own = group == k
        draw_points(
            panel, shown[own], y[own], (flagged | moved)[own], x_limits, y_limits, COLOURS[k] if effect.by else PALE
        )
    ends = np.clip(given[moved], *x_limits)
    height = np.clip(y[moved], *y_limits)
    lines = np.stack([np.column_stack([ends, height]), np.column_stack([x[moved], height])], axis=1)
    panel.add_collection(
        LineCollection(list(lines), colors=ACCENT, linewidths=0.5, alpha=0.6, gid="repairs"), autolim=False
    )
    panel.plot(x[moved], height, gid="repaired", **IMPUTED)


def _name_levels(panel: Axes, positions: Floats, levels: Sequence[str]) -> None:
    """Upright if no word is wider than a level's place, and else slanted."""
    names = shorten(levels, 2 * LONGEST)
    place = max(CHARACTERS_ACROSS // len(levels), 1)
    if all(len(word) <= place for name in names for word in name.split()):
        panel.set_xticks(positions, [textwrap.fill(name, place) for name in names], fontsize=SMALL, **LITERAL)
    else:
        slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        panel.set_xticks(positions, shorten(levels, 16), fontsize=SMALL, **slant, **LITERAL)


def _name_dates(panel: Axes) -> None:
    """The positions are days since 1970, as Matplotlib counts them too."""
    locator = AutoDateLocator(maxticks=7)
    panel.xaxis.set_major_locator(locator)
    panel.xaxis.set_major_formatter(ConciseDateFormatter(locator))
