"""What the heuristics need of a table. `frames.Frame` provides it."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import pandas as pd


class ColumnSource(Protocol):
    def numbers(self, names: Sequence[str]) -> np.ndarray:
        """A copy of these columns, shape (n, len(names)), with NaN for missing values."""

    def raw_text(self, rows: np.ndarray) -> list[pd.Series]:
        """These rows of every column that may hold text."""
