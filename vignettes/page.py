"""What a vignette adds to its page besides printed output. In a plain run it all goes to the terminal."""

from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import pandas as pd
from matplotlib.figure import Figure

Value = TypeVar("Value")
MARK = "\x1e"  # encloses Markdown in the output that the builder captures
# Each method's colour, line and marker.
STYLES = {
    "medians": ("0.55", ":", "."),
    "ridge": ("#D55E00", "--", "s"),
    "OLS": ("#D55E00", "--", "s"),
    "Huber": ("#E69F00", "-.", "^"),
    "MM": ("#E69F00", "-.", "^"),
    "MCD": ("0.45", ":", "v"),
    "cellMCD": ("#CC79A7", "-.", "P"),
    "SEST": ("#882255", "--", "<"),
    "CRM": ("#999933", "-.", ">"),
    "paper-corrected": ("#332288", "-.", "+"),
    "paper": ("#56B4E9", "--", "x"),
    "cellMR": ("#0072B2", "-", "o"),
    "refined": ("#009E73", "-", "D"),
}


@dataclass
class Run:
    mode: str = "default"
    folder: Path = Path(__file__).resolve().parents[1] / "build" / "vignettes"
    building: bool = False


run = Run()


def pick(quick: Value, default: Value) -> Value:
    """The setting for this run's mode."""
    return quick if run.mode == "quick" else default


def say(text: str) -> None:
    """Add a paragraph of Markdown, for prose that holds a result."""
    print(f"{MARK}{text}{MARK}" if run.building else f"\n{text}\n")


def table(frame: pd.DataFrame) -> None:
    """Add a table, without its index. Floats get three decimals."""
    cells = frame.map(lambda value: f"{value:.3f}" if isinstance(value, float) else str(value))
    rows = [list(map(str, frame.columns)), ["---"] * frame.shape[1], *cells.to_numpy().tolist()]
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in rows]
    say("\n".join(lines) if run.building else cells.to_string(index=False))


def figure(drawing: Figure, name: str, description: str) -> None:
    """Save a figure, and add it to the page or say where it is."""
    path = run.folder / "figures" / f"{name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    drawing.savefig(path, dpi=110, bbox_inches="tight", metadata={"Software": None})
    say(f"![{description}](figures/{path.name})" if run.building else f"{description}: saved to {path}")


def verdict(holds: object) -> str:
    """A table's entry for a claim that was checked."""
    return "yes" if holds else "**no**"
