"""The caterpillar plot of a mixed model's random effects."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cellreg.engine.numerics.arrays import Flags, Floats, Indices
from cellreg.engine.numerics.distributions import normal_quantile
from cellreg.report import formats
from cellreg.report.canvas import FONT, LITERAL, SMALL, make_canvas, size_in_points, text_inches
from cellreg.report.forest import ACCENT, DARK, PANELS_ACROSS
from cellreg.report.labels import row_names, shorten

MAX_NAMED = 50  # of more groups, only the outlying and the most extreme ones are named
LINE = SMALL + 2  # points, for a name


def caterpillar_plot(
    modes: pd.DataFrame, deviations: Floats, outlying: Flags, subject: str, alpha: float, ax: Any
) -> Figure:
    """Draw the `modes` (groups × terms) with their standard `deviations`, and mark the `outlying` groups."""
    order = np.argsort(modes.iloc[:, 0].to_numpy(), kind="stable")
    count, width = modes.shape
    names = row_names(modes.index, order)
    outlying = outlying[order]
    across = min(width, PANELS_ACROSS)
    height = 0.17 * np.clip(count, 6, MAX_NAMED if count <= MAX_NAMED else 28) + 0.5
    size = max(text_inches(names) + 0.3 + 2.4 * across, 5.2), np.ceil(width / across) * height + 0.5
    canvas = make_canvas(ax, size, [1] * across, width, space=0.06)
    room = 72 * (height - 0.5) if canvas.own else size_in_points(canvas.panels[0])[1]
    named = _named(outlying, room / LINE)
    half_widths = -normal_quantile(alpha / 2) * deviations[order]
    for j, (panel, title) in enumerate(zip(canvas.panels, shorten(modes.columns), strict=True)):
        _draw(panel, modes.to_numpy()[order, j], half_widths[:, j], outlying)
        panel.set_title(title, fontsize=FONT, **LITERAL)
        panel.set_yticks(named, [names[place] for place in named], **LITERAL)
        panel.tick_params(axis="y", length=0, labelleft=j % across == 0)
        for label, place in zip(panel.get_yticklabels(), named, strict=False):
            label.set_color(ACCENT if outlying[place] else "black")
    caption = f"Random effects of {formats.one_line(subject)}, with {formats.level(alpha)} intervals"
    if outlying.any():
        caption += "\nOrange: outlying groups, which are not shrunk"
    canvas.caption(caption)
    return canvas.figure


def _named(outlying: Flags, lines: float) -> Indices:
    """The places of the groups to name: all if they fit in so many `lines`, or else the outlying ones and the ends."""
    count = len(outlying)
    if count <= lines:
        return np.arange(count)
    chosen: list[int] = []
    for place in [*np.flatnonzero(outlying)[::-1], 0, count - 1]:
        if all(abs(place - other) >= count / lines for other in chosen):
            chosen.append(int(place))
    return np.sort(chosen)


def _draw(panel: Axes, modes: Floats, half_widths: Floats, outlying: Flags) -> None:
    y = np.arange(len(modes))
    crowded = len(modes) > MAX_NAMED
    panel.axvline(0, color="black", linewidth=0.7, linestyle="--", gid="zero")
    for name, at, colour in (("regular", ~outlying, DARK), ("outlying", outlying, ACCENT)):
        faint = crowded and name == "regular"
        lower = (modes - half_widths)[at]
        upper = (modes + half_widths)[at]
        panel.hlines(y[at], lower, upper, color=colour, linewidth=1, alpha=0.25 if faint else 1, gid=name)
        panel.plot(modes[at], y[at], "o", color=colour, markersize=1.5 if faint else 4, gid=name)
    margin = max(0.6, 0.02 * len(y))
    panel.set_ylim(-margin, len(y) - 1 + margin)
    panel.margins(x=0.06)
    panel.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    panel.ticklabel_format(axis="x", scilimits=(-3, 4))
    panel.xaxis.get_offset_text().set_fontsize(SMALL)
    panel.grid(axis="y", color="0.93", linewidth=0.6)
    panel.set_axisbelow(True)
    panel.spines[["top", "right", "left"]].set_visible(False)
