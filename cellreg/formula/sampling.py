"""How the rows were sampled: their precision weights and their clusters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cellreg.errors import CellRegError, warn
from cellreg.formula.checks import counted, listing, unknown_column
from cellreg.formula.frames import Frame, array_to_pandas, as_numbers, plain_series
from cellreg.formula.labels import tidy_labels

FEW_CLUSTERS = 20


@dataclass(frozen=True)
class Sampling:
    """Each is None, the name of a column, or one value for each row."""

    weights: Any = None
    clusters: Any = None

    @property
    def columns(self) -> set[str]:
        return {each for each in (self.weights, self.clusters) if isinstance(each, str)}


PLAIN = Sampling()


def read_weights(given: Any, frame: Frame, index: pd.Index) -> np.ndarray | None:
    """Precision weights, shape (n,)."""
    if given is None:
        return None
    name, column = _column(given, "weights", frame, index)
    weights = np.array(as_numbers(column, name))
    for wrong, cause, remedy in (
        (np.isnan(weights), "missing", "Give every row a weight; 0 leaves a row out"),
        (np.isinf(weights), "infinite", "Give a large finite weight, or 0 to leave a row out"),
        (weights < 0, "negative", "A weight is one over a relative variance, so it must be 0 or more"),
    ):
        if wrong.any():
            raise CellRegError(f"The weights{_in(given)} are {cause} in {_rows(index, wrong)}. {remedy}.")
    if len(weights) and not weights.any():
        raise CellRegError(f"The weights{_in(given)} are all zero, so no row is left. Give positive weights.")
    return weights


def read_clusters(given: Any, frame: Frame, index: pd.Index, used: np.ndarray) -> np.ndarray | None:
    """Each row's cluster, shape (n,), numbered from 0 among the `used` rows."""
    if given is None:
        return None
    column = tidy_labels(_column(given, "clusters", frame, index)[1])
    if (missing := column.isna().to_numpy() & used).any():
        raise CellRegError(
            f"The clusters{_in(given)} have no label in {_rows(index, missing)}. Give every row a label, a new one if "
            "it stands alone, or drop those rows."
        )
    codes = np.full(len(index), -1)
    codes[used], labels = pd.factorize(column[used])
    if len(labels) < 2:
        raise CellRegError(
            f"The clusters{_in(given)} put all rows in one cluster, so nothing shows how clusters vary. Give the "
            "label of each independent unit, such as a subject, or leave clusters out."
        )
    if len(labels) < FEW_CLUSTERS:
        warn(
            f"There are only {len(labels)} clusters{_in(given)}; with fewer than {FEW_CLUSTERS}, intervals tend to be "
            "too narrow. Read them with care, or make the clusters a factor in the formula."
        )
    return codes


def _column(given: Any, what: str, frame: Frame, index: pd.Index) -> tuple[str, pd.Series]:
    if isinstance(given, str):
        if given not in frame.position:
            raise CellRegError(f"In {what}: {unknown_column(given, frame.names)}")
        return given, frame.series(given)
    table = array_to_pandas(given, what)
    if table.shape != (len(index), 1):
        raise CellRegError(
            f"{what} has shape {np.shape(given)}, but the data have {counted(len(index), 'row')}. Give one value for "
            "each row, or the name of a column."
        )
    if isinstance(given, pd.Series) and not given.index.equals(index):
        raise CellRegError(
            f"{what} and the data have different row indexes, so their rows may not match. Align them, as with "
            f"{what}.loc[data.index], or pass an array."
        )
    return what, plain_series(table.iloc[:, 0], what)


def _in(given: Any) -> str:
    return f" in '{given}'" if isinstance(given, str) else ""


def _rows(index: pd.Index, chosen: np.ndarray) -> str:
    return f"{counted(int(chosen.sum()), 'row')} ({listing(index[chosen].tolist(), 3)})"
