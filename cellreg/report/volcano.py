"""The volcano plot."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cellreg.report.canvas import FONT, LITERAL, SMALL, make_canvas, settle
from cellreg.report.labels import LONGEST, shorten
from cellreg.report.placement import label_points

UP = "#b2182b"
DOWN = "#2166ac"
PALE = "#a6a6a6"
RASTER_FROM = 2000  # points; more would bloat a PDF


def volcano_plot(table: pd.DataFrame, term: str, alpha: float, labels: int, ax: Any) -> Figure:
    """Draw the responses of `table`, which has their `effect`, their `pvalue`, and whether each is `found`."""
    canvas = make_canvas(ax, (6.4, 4.8))
    panel = canvas.panels[0]
    found = table["found"].to_numpy()
    x = table["effect"].to_numpy()
    y = -np.log10(np.maximum(table["pvalue"].to_numpy(), 1e-300))
    size = 6 if len(table) > RASTER_FROM else 16
    for name, chosen, colour in (
        ("others", ~found, PALE),
        ("lower", found & (x < 0), DOWN),
        ("higher", found & (x >= 0), UP),
    ):
        style: dict[str, Any] = {"linewidths": 0, "alpha": 0.7, "rasterized": len(table) > RASTER_FROM, "gid": name}
        panel.scatter(x[chosen], y[chosen], size, colour, label=f"{name} ({chosen.sum():,})", **style)
    if found.any():
        panel.axhline(y[found].min(), color="0.3", linewidth=0.7, linestyle="--", gid="cutoff")
    half_range = 1.12 * np.abs(x).max() or 1
    panel.set(xlim=(-half_range, half_range), ylim=(0, 1.12 * y.max() or 1))
    panel.set_xlabel(f"Effect of {shorten([term], 2 * LONGEST)[0]}", fontsize=FONT, **LITERAL)
    panel.set_ylabel("-log10 of the p-value", fontsize=FONT)
    panel.spines[["top", "right"]].set_visible(False)
    panel.legend(fontsize=SMALL, loc="lower right", markerscale=1.5, handletextpad=0.2)
    canvas.caption(
        f"{found.sum():,} of {len(table):,} responses are found at a false discovery rate of {100 * alpha:g}%"
    )
    settle(canvas.figure)
    top = np.argsort(-y, kind="stable")[: min(labels, found.sum())]
    label_points(
        panel, np.column_stack([x, y]), np.full(len(x), size**0.5 / 2), top.tolist(), shorten(table.index[top], LONGEST)
    )
    return canvas.figure
