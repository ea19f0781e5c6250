"""How the rows were sampled: their weights, their clusters and their times."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cellreg.errors import CellRegError, warn
from cellreg.formula.checks import counted, listing, unknown_column
from cellreg.formula.conversion import array_to_pandas
from cellreg.formula.frames import Frame, as_numbers, plain_series
from cellreg.formula.labels import tidy_labels

FEW_CLUSTERS = 20  # with fewer, intervals tend to be too narrow
MIN_TIMES = 8
MIN_ROWS = 10  # of any fit


@dataclass(frozen=True)
class Sampling:
    """The arguments that describe the rows. Each is None, the name of a column, or one value for each row."""

    weights: Any = None
    clusters: Any = None
    sampling_weights: Any = None
    time: Any = None
    second_clusters: Any = None  # of two-way clusters

    @property
    def columns(self) -> set[str]:
        """The columns that '.' leaves out. The time is not among them, since it may well be a predictor."""
        return {name for argument, name in self.names.items() if argument != "time"}

    @property
    def names(self) -> dict[str, str]:
        """The column of each argument that was given by name."""
        return {argument: each for argument, each in vars(self).items() if isinstance(each, str)}


PLAIN = Sampling()


def split_clusters(given: Any) -> tuple[Any, Any]:
    """The two ways of clustering that the user has `given`. The second is None unless there are two columns."""
    if isinstance(given, list | tuple) and len(given) < MIN_ROWS:  # too few to be a label for each row
        if not all(isinstance(each, str) or np.ndim(each) == 1 for each in given):
            return given, None
        ways = list(given)
    elif 1 < _n_columns(given) < MIN_ROWS:
        table = given if isinstance(given, pd.DataFrame) else array_to_pandas(given, "clusters")
        ways = [table.iloc[:, j] for j in range(table.shape[1])]
        if table is not given:  # it has no row labels to match
            ways = [each.array for each in ways]
    else:
        return given, None
    if not 1 <= len(ways) <= 2:
        raise CellRegError(
            f"clusters has {len(ways)} columns, but takes one, or two for two-way clusters. Of nested groups, such as "
            "pupils in classes in schools, give only the outermost."
        )
    return ways[0], ways[1] if len(ways) == 2 else None


def _n_columns(given: Any) -> int:
    try:
        shape = np.shape(given)
    except ValueError:  # ragged, which reading it will report
        return 1
    return shape[1] if len(shape) == 2 else 1


def read_weights(given: Any, frame: Frame, index: pd.Index, what: str = "weights") -> np.ndarray | None:
    """Precision weights, or the sampling weights if `what` says so; shape (n,)."""
    if given is None:
        return None
    name, column = _column(given, what, frame, index)
    weights = np.array(as_numbers(column, name))
    described = what.replace("_", " ") + _in(given)
    meaning = "a relative variance" if what == "weights" else "the row's probability of being sampled"
    for invalid, cause, remedy in (
        (np.isnan(weights), "missing", "Give every row a weight; 0 leaves a row out"),
        (np.isinf(weights), "infinite", "Give a large finite weight, or 0 to leave a row out"),
        (weights < 0, "negative", f"A weight is one over {meaning}, so it must be 0 or more"),
    ):
        if invalid.any():
            raise CellRegError(f"The {described} are {cause} in {_rows(index, invalid)}. {remedy}.")
    if len(weights) and not weights.any():
        raise CellRegError(f"The {described} are all zero, so no row is left. Give positive weights.")
    return weights


def read_time(given: Any, frame: Frame, index: pd.Index, used: np.ndarray, clustered: bool) -> np.ndarray | None:
    """Each row's rank in time, shape (n,), from 0 among the `used` rows. Equal times share one."""
    if given is None:
        return None
    column = _column(given, "time", frame, index)[1]
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind in ("string", "bytes", "mixed", "mixed-integer") or (kind == "categorical" and not column.cat.ordered):
        raise CellRegError(
            f"The times{_in(given)} are text or labels, such as {column.dropna().iloc[0]!r}, which have no order in "
            "time. Convert them with pd.to_datetime or pd.to_numeric, or make them an ordered category."
        )
    unknown = column.isna() | (column.isin([np.inf, -np.inf]) if pd.api.types.is_float_dtype(column) else False)
    if (missing := unknown.to_numpy(dtype=bool) & used).any():
        raise CellRegError(
            f"The times{_in(given)} are missing or infinite in {_rows(index, missing)}. Give every row its time, or "
            "drop those rows."
        )
    ranks = np.full(len(index), -1)
    ranks[used], times = pd.factorize(column[used], sort=True)
    if len(times) < (2 if clustered else MIN_TIMES):
        raise CellRegError(
            f"The times{_in(given)} take only {counted(len(times), 'value')}, too few to show a serial correlation. "
            "For a few visits of many subjects, give clusters= the subject and leave time out."
        )
    return ranks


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
            "too narrow. Read them with care. For a predictor that is constant within each cluster, such as a "
            "treatment, compare them with a fit to the clusters' means."
        )
    return codes


def _column(given: Any, what: str, frame: Frame, index: pd.Index) -> tuple[str, pd.Series]:
    if isinstance(given, str):
        if given not in frame.position:
            if given in index.names:
                raise CellRegError(f"In {what}: '{given}' is in the index. Make it a column, with data.reset_index().")
            raise CellRegError(f"In {what}: {unknown_column(given, frame.names)}")
        return given, _exact_labels(frame.raw_column(given), what, frame.series(given))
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
    return what, _exact_labels(table.iloc[:, 0], what, plain_series(table.iloc[:, 0], what))


def _exact_labels(raw: pd.Series, what: str, converted: pd.Series) -> pd.Series:
    """Keep the clusters' labels as integers, since floats would merge 64-bit keys that differ in their last digits."""
    if what == "clusters" and pd.api.types.infer_dtype(raw, skipna=True) == "integer":
        return raw.reset_index(drop=True)
    return converted


def _in(given: Any) -> str:
    return f" in '{given}'" if isinstance(given, str) else ""


def _rows(index: pd.Index, chosen: np.ndarray) -> str:
    return f"{counted(int(chosen.sum()), 'row')} ({listing(index[chosen].tolist(), 3)})"
