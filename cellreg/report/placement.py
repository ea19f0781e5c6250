"""Label points so that the labels cover neither each other nor, where there is room, other points."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from cellreg.engine.numerics.arrays import Floats
from cellreg.report.canvas import LITERAL, SMALL

_ANGLES = np.radians([0, 180, 90, 270, 45, 135, 315, 225, 22, 158, 338, 202, 68, 112, 292, 248])
_DISTANCES = np.array([2, 9, 17, 26, 37, 50, 65, 85, 110, 140, 180, 230, 290])  # points, from the marker's edge
PAD = 1.5


def label_points(ax: Axes, xy: Floats, radii: Floats, chosen: Sequence[int], names: Sequence[str]) -> None:
    """Name the `chosen` of the points `xy` (n, 2), whose markers have these `radii` in points."""
    to_points = 72 / ax.figure.dpi
    points = ax.transData.transform(xy) * to_points
    frame = ax.bbox.get_points() * to_points
    # One point to each small square is enough to steer by, and keeps a long table quick.
    obstacles = np.unique(np.round(points / 4), axis=0, return_index=True)[1]
    directions = np.tile(np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]), (len(_DISTANCES), 1))
    distances = np.repeat(_DISTANCES, len(_ANGLES))
    taken = np.empty((0, 4))  # centres and half sizes
    for at, name in zip(chosen, names, strict=True):
        text = ax.text(0, 0, name, fontsize=SMALL, **LITERAL)
        half = np.array(text.get_window_extent().size) * to_points / 2 + PAD
        text.remove()
        ends = directions * (radii[at] + distances)[:, None]
        offsets = ends + np.clip(2 * directions, -1, 1) * half
        centres = points[at] + offsets
        outside = ((centres - half < frame[0]) | (centres + half > frame[1])).any(1)
        collisions = (np.abs(centres[:, None] - taken[:, :2]) < half + taken[:, 2:]).all(2).sum(1)
        covered = (np.abs(centres[:, None] - points[obstacles]) < half + radii[obstacles, None]).all(2).sum(1)
        crossed = _crossings(points[at], ends, taken)
        best = np.argmin(1e6 * collisions + 1e5 * outside + 60 * np.sqrt(covered) + 40 * crossed + distances)
        taken = np.vstack([taken, [*centres[best], *half]])
        leader = {"arrowstyle": "-", "color": "0.45", "linewidth": 0.5, "shrinkA": 0, "shrinkB": radii[at]}
        label = ax.annotate(
            name,
            tuple(xy[at]),
            tuple(offsets[best]),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=SMALL,
            arrowprops=leader if distances[best] > _DISTANCES[0] else None,
            bbox={"boxstyle": "square,pad=0.05", "facecolor": "white", "edgecolor": "none", "alpha": 0.7},
            gid="row label",
            **LITERAL,
        )
        label.set_in_layout(False)


def _crossings(start: Floats, ends: Floats, taken: Floats) -> Floats:
    """How many placed labels each leader line passes through."""
    path = start + np.linspace(0.1, 1, 10)[:, None, None] * ends
    return (np.abs(path[:, :, None] - taken[:, :2]) < taken[:, 2:]).all(3).any(0).sum(1)
