"""Figures and panels: the plot's own, or the caller's."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import matplotlib
import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cellreg.engine.numerics.arrays import Floats
from cellreg.errors import CellRegError

FONT = 9
SMALL = 8
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # for any text that may hold a user's names
GAP = 12  # points between the panels inside one Axes


@dataclass(frozen=True)
class Canvas:
    figure: Figure
    panels: list[Axes]
    own: bool  # whether the figure was made here
    host: Axes | None = None  # the caller's one Axes, where it holds several panels

    def caption(self, text: str) -> None:
        """Put a note under the plot's own figure, or above the caller's Axes, where there is usually room."""
        if self.own:
            text = _fill(text, self.figure.get_figwidth() * 72 / SMALL)
            self.figure.supxlabel(text, fontsize=SMALL, gid="caption", **LITERAL)
            return
        anchor = self.host or max(self.panels, key=lambda panel: round(size_in_points(panel)[0]))
        anchor.annotate(
            _fill(text, size_in_points(anchor)[0] / (SMALL - 1)),
            (0.5, 1),
            (0, 17),
            xycoords="axes fraction",
            textcoords="offset points",
            ha="center",
            va="bottom",
            fontsize=SMALL - 1,
            gid="caption",
            **LITERAL,
        )


def make_canvas(
    ax: Any, size: tuple[float, float], widths: Sequence[float] = (1,), count: int = 0, space: float = 0.02
) -> Canvas:
    """Make `count` panels in rows of these relative `widths`: in `ax`, or else in a new figure of `size` inches.

    There `space` is the fraction of the width that goes between them.
    """
    count = count or len(widths)
    shape = math.ceil(count / len(widths)), len(widths)
    if ax is None:
        figure = pyplot.figure(figsize=size, layout="constrained")
        grid = figure.add_gridspec(*shape, width_ratios=widths, wspace=space * len(widths) / max(len(widths) - 1, 1))
        canvas = Canvas(figure=figure, panels=[figure.add_subplot(grid[i]) for i in range(count)], own=True)
    else:
        given = given_axes(ax)
        figure = given[0].figure.figure
        if len(given) == count:
            canvas = Canvas(figure=figure, panels=given, own=False)
        elif len(given) == 1:
            canvas = Canvas(figure=figure, panels=_divide(given[0], shape[0], widths, count), own=False, host=given[0])
        else:
            choice = f"one Axes, or {count}" if count > 1 else "one Axes"
            raise CellRegError(f"ax holds {len(given)} Axes, but the plot has {count} panel(s). Give {choice}.")
    for panel in canvas.panels:
        panel.tick_params(labelsize=SMALL)
    vars(figure).setdefault("_repr_mimebundle_", partial(_show_once, figure))
    return canvas


def given_axes(ax: Any) -> list[Axes]:
    """The caller's `ax`, checked, as a list."""
    given = list(np.ravel(np.array(ax, dtype=object)))
    if not given or not all(isinstance(each, Axes) for each in given):
        raise CellRegError(f"ax must be a matplotlib Axes, or a sequence with one for each panel; got {ax!r}.")
    if len({each.figure.figure for each in given}) > 1:
        raise CellRegError("The Axes in ax belong to different figures. Give Axes of one figure.")
    return given


def size_in_points(ax: Axes) -> Floats:
    """The width and height of an Axes."""
    locator: Any = ax.get_axes_locator()
    box = locator(ax, None).transformed(ax.figure.transSubfigure) if locator else ax.bbox
    return np.array(box.size) * 72 / ax.figure.dpi


def settle(figure: Figure) -> None:
    """Run the figure's layout, so that its Axes have their final sizes."""
    engine = figure.get_layout_engine()
    if engine is not None:
        engine.execute(figure)


def text_inches(names: Sequence[str], font: float = SMALL) -> float:
    """About the length of the longest name."""
    return max(map(len, names), default=0) * 0.6 * font / 72


def _divide(host: Axes, rows: int, widths: Sequence[float], count: int) -> list[Axes]:
    width, height = size_in_points(host)
    across = min(GAP / width, 0.2 / len(widths))
    down = min(4 * GAP / height, 0.4 / rows)
    fractions = np.array(widths) / sum(widths) * (1 - across * (len(widths) - 1))
    lefts = np.cumsum(fractions + across) - fractions - across
    tall = (1 - down * (rows - 1)) / rows
    host.set_axis_off()
    places = [divmod(i, len(widths)) for i in range(count)]
    return [host.inset_axes((lefts[j], 1 - tall - i * (tall + down), fractions[j], tall)) for i, j in places]


def _fill(text: str, ems: float) -> str:
    return "\n".join(textwrap.fill(line, max(int(ems / 0.54), 24)) for line in text.split("\n"))


def _show_once(figure: Figure, **_: Any) -> None:
    """A notebook calls this as it displays a returned figure, and would draw it again if it were left open."""
    if "inline" in matplotlib.get_backend():
        pyplot.close(figure)
