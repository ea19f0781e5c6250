"""Factors: the variables of a formula, evaluated. As in patsy, a factor may be numeric or categorical.

A factor's values are an array of shape (n, k) with NaN where missing. A categorical factor has one column, which holds
the positions of its levels.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cellreg.errors import CellRegError, warn
from cellreg.formula import scope, transforms
from cellreg.formula.checks import counted, listing
from cellreg.formula.dates import time_kind, to_days
from cellreg.formula.frames import Frame, as_numbers, plain_series
from cellreg.formula.spreadsheet import refuse_numbers_as_text
from cellreg.formula.syntax import Expression, without_columns

Inputs = Mapping[str, pd.Series]


@dataclass
class Factor:
    """How to compute one variable, with the levels and parameters that were found in the training rows.

    Attributes
    ----------
    label : str
    code : str
        Python code over the placeholders that are the keys of `columns`.
    columns : dict
        The column that each placeholder stands for.
    kind : str
        "number", "level", or "empty" if the training rows had no value for it.
    numeric : list of str
        The columns that must hold numbers.
    levels : list
    categories : dict
        The category types of the columns of a computed factor: ``size > "small"`` depends on their order.
    memory : list of dict
        The fitted parameters of its transforms.
    captured : dict
        The caller's objects that the code uses.
    """

    label: str
    code: str
    columns: dict[str, str]
    kind: str = "number"
    numeric: list[str] = field(default_factory=list)
    levels: list[Any] = field(default_factory=list)
    categories: dict[str, pd.CategoricalDtype] = field(default_factory=dict)
    memory: list[transforms.Parameters] = field(default_factory=list)
    captured: dict[str, Any] = field(default_factory=dict)

    @property
    def column(self) -> str | None:
        """The column, if the factor is nothing but a column."""
        return self.columns.get(self.code)

    @property
    def is_plain_number(self) -> bool:
        """Whether the factor is a numeric column as it stands. Those are read together, as one block."""
        return self.kind == "number" and self.code in self.columns

    def inputs(self, frame: Frame) -> dict[str, pd.Series]:
        """Read the columns that the factor uses."""
        return {
            name: pd.Series(frame.numbers([name])[:, 0]) if name in self.numeric else frame.series(name)
            for name in self.columns.values()
        }

    def evaluate(self, inputs: Inputs, width: int, *, cleaned: bool = False) -> np.ndarray:
        """Compute the values, of shape (n, width). For `cleaned` inputs splines are clipped and nothing warns."""
        rows = complete_rows(inputs)
        values = np.full((len(rows), width), np.nan)
        if not rows.any():
            return values
        result = self._run(inputs, rows, clip=cleaned)
        if self.kind == "level":
            values[rows, 0] = self._codes(self._as_series(result), quiet=cleaned)
            return values
        numbers = self._as_matrix(result)
        if numbers.shape[1] != width:
            raise CellRegError(
                f"'{self.label}' gives {counted(numbers.shape[1], 'column')} here, and gave {width} in the fit. "
                "Compute its columns in the data first."
            )
        return self._place_in_rows(numbers, inputs, rows, quiet=cleaned)

    def learn(self, inputs: Inputs, categorical: bool) -> np.ndarray:
        """Find the factor's kind, levels and transforms from the training rows, and return its values."""
        rows = complete_rows(inputs)
        values = np.full((len(rows), 1), np.nan)
        if not rows.any():
            return values
        result = self._run(inputs, rows, learn=True)
        if not categorical and np.ndim(result) == 2 and np.shape(result)[1] > 1:
            return self._place_in_rows(self._as_matrix(result), inputs, rows, quiet=False)
        series = self._as_series(result)
        if not categorical and time_kind(series):
            series = pd.Series(self._as_matrix(result)[:, 0])
        if not categorical and series.dtype == np.float64:
            return self._place_in_rows(series.to_numpy()[:, None], inputs, rows, quiet=False)
        self.kind = "level"
        self.levels = _sorted_levels(series, self.label)
        values[rows, 0] = self._codes(series, quiet=True)
        return values

    def label_codes(self, labels: pd.Series, *, learn: bool = False) -> np.ndarray:
        """The positions (n, 1) of `labels` among the levels, or NaN. Unlike `evaluate`, it keeps integers exact."""
        if learn:
            self.levels = _sorted_levels(labels, self.label)
        return self._codes(labels, quiet=True)[:, None]

    def check_row_by_row(self, inputs: Inputs, values: np.ndarray) -> None:
        """Refuse an expression such as ``x - x.mean()``, which would mean something else on new or cleaned rows."""
        rows = np.flatnonzero(~np.isnan(values[:, 0]))
        if self.column is not None or len(rows) < 2:
            return
        tolerance = 1e-9 * np.median(np.abs(values[rows[:1000]]))
        for sample in (rows[: min(len(rows) // 2, 100)], rows[-1:]):
            part = {name: series.iloc[sample] for name, series in inputs.items()}
            try:
                again = self.evaluate(part, values.shape[1], cleaned=True)
            except CellRegError:
                again = np.array(np.nan)
            if not np.allclose(again, values[sample], rtol=1e-6, atol=tolerance):
                raise CellRegError(
                    f"'{self.label}' cannot be computed from each row alone, so it would change on new rows. Use "
                    "center(), scale(), poly() or bs(), which remember the training rows, or compute the column in "
                    "the data first."
                )

    def keep_levels(self, values: np.ndarray, kept: list[int]) -> np.ndarray:
        """Keep only the levels at the positions `kept`, in that order, and return the values renumbered."""
        renumber = np.full(len(self.levels) + 1, np.nan)
        renumber[kept] = np.arange(len(kept))
        self.levels = [self.levels[i] for i in kept]
        return renumber[np.nan_to_num(values, nan=-1).astype(np.intp)]

    def _run(self, inputs: Inputs, rows: np.ndarray, *, learn: bool = False, clip: bool = False) -> Any:
        """Run the code on the complete rows only, so that no function sees a missing value."""
        if self.column is not None:
            return inputs[self.column][rows]
        names = {
            **scope.HELPERS,
            **transforms.bind(self.memory, learn=learn, clip=clip),
            **scope.resolve(self.captured, self.label),
            **{key: self._prepare(name, inputs[name][rows]) for key, name in self.columns.items()},
        }
        try:
            result = eval(self.code, names)
            shape = np.shape(result)
        except Exception as error:  # the user's code may raise anything
            for name, series in inputs.items():
                refuse_numbers_as_text(series, name)
            text = [name for name in inputs if name not in self.numeric]
            hint = f"Note that {listing(text)} is not numeric." if text else "Check its arguments."
            raise CellRegError(f"Cannot compute '{self.label}': {str(error).rstrip('.')}. {hint}") from error
        if len(shape) not in (1, 2) or shape[0] != rows.sum() or 0 in shape:
            raise CellRegError(
                f"'{self.label}' must give one value for each row, but gives shape {shape} for "
                f"{counted(int(rows.sum()), 'row')}. Compute the column in the data first."
            )
        return result

    def _prepare(self, name: str, series: pd.Series) -> pd.Series:
        series = series.reset_index(drop=True)
        if name not in self.categories:
            return series.astype(object).infer_objects() if series.dtype.kind == "O" else series
        known = self.categories[name]
        codes, found = _factorize(series, name)
        position = {level: i for i, level in enumerate(dict.fromkeys([*known.categories, *found]))}
        codes = np.array([position[level] for level in found])[codes]
        categories = pd.Index(list(position), tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(codes, categories, known.ordered))

    def _as_series(self, result: Any) -> pd.Series:
        if np.ndim(result) == 2:
            if np.shape(result)[1] > 1:
                raise CellRegError(f"'{self.label}' has several columns, but a categorical variable must have one.")
            result = np.asarray(result)[:, 0]
        if isinstance(result, np.ndarray) and result.dtype.kind == "f":
            result = result.astype(np.float64)
        return plain_series(pd.Series(result), self.label)

    def _as_matrix(self, result: Any) -> np.ndarray:
        if np.ndim(result) == 1:
            series = self._as_series(result)
            kind = time_kind(series)
            return (to_days(series, self.label, kind) if kind else as_numbers(series, self.label))[:, None]
        columns = np.asarray(result).T
        return np.column_stack([as_numbers(self._as_series(column), self.label) for column in columns])

    def _place_in_rows(self, numbers: np.ndarray, inputs: Inputs, rows: np.ndarray, *, quiet: bool) -> np.ndarray:
        """Put the results for the complete rows in their places, as missing where they are not finite."""
        values = np.full((len(rows), numbers.shape[1]), np.nan, order="F")
        values[rows] = numbers
        failed = np.flatnonzero(rows & ~np.isfinite(values).all(axis=1))
        values[failed] = np.nan
        if len(failed) and not quiet:
            example = ", ".join(f"{name} = {series.iloc[failed[0]]}" for name, series in inputs.items())
            cause = "is not a finite number"
            remedy = "Correct those values, or choose a transform that takes them"
            for step in self.memory:
                if step["transform"] == "bs":
                    cause = f"is outside the spline's range, {step['lower_bound']:g} to {step['upper_bound']:g},"
                    remedy = "To widen the range, fit with lower_bound and upper_bound"
            warn(
                f"'{self.label}' {cause} in {counted(len(failed), 'row')} (such as {example}), and is treated as "
                f"missing there. {remedy}."
            )
        return values

    def _codes(self, series: pd.Series, *, quiet: bool) -> np.ndarray:
        codes, found = _factorize(series, self.label)
        position = {level: i for i, level in enumerate(self.levels)}
        # A file read anew may give the level "1" as the number 1, or True as "True".
        by_text = {str(level): i for level, i in position.items()}
        position = {level: by_text[str(level)] for level in found if str(level) in by_text} | position
        unseen = [level for level in found if level not in position]
        if unseen and not quiet:
            warn(
                f"'{self.label}' has levels that the fit has not seen, which are treated as missing: "
                f"{listing(unseen)}. The known levels are {listing(self.levels)}. Correct a slip in the spelling; a "
                "level that is really new needs a fit with rows that have it."
            )
        return np.array([position.get(level, np.nan) for level in found] + [np.nan])[codes]


def make_factor(expression: Expression, frame: Frame, namespace: Mapping[str, Any]) -> Factor:
    """Make the factor of an expression. `Factor.learn` then fits it to the training rows."""
    factor = Factor(label=expression.label, code=expression.code, columns=expression.columns)
    for key, name in expression.columns.items():
        if frame.is_numeric(name):
            factor.numeric.append(name)
        elif _wants_number(expression, key) and (kind := time_kind(frame.series(name))):
            factor.numeric.append(name)
            frame.dates[name] = kind
    if expression.column is None:
        factor.captured = scope.capture(expression.code, expression.label, namespace, frame.names)
        if not expression.columns:
            raise without_columns(expression, frame.names)
        dtypes = {name: frame.series(name).dtype for name in expression.columns.values() if name not in factor.numeric}
        factor.categories = {name: dtype for name, dtype in dtypes.items() if isinstance(dtype, pd.CategoricalDtype)}
    elif expression.coding or not factor.numeric:
        factor.kind = "level"
    return factor


def _wants_number(expression: Expression, key: str) -> bool:
    """Whether a column stands alone, or in a built-in function of numbers. Other code gets a date as it is."""
    calls = re.findall(rf"(\w+)\({key}[,)]", expression.code)
    return expression.coding is None and (expression.code == key or not scope.OF_NUMBERS.isdisjoint(calls))


def complete_rows(inputs: Inputs) -> np.ndarray:
    """Mark the rows, shape (n,), in which no input is missing."""
    return np.logical_and.reduce([series.notna().to_numpy() for series in inputs.values()])


def _factorize(series: pd.Series, label: str) -> tuple[np.ndarray, list[Any]]:
    try:
        codes, found = pd.factorize(series)
    except TypeError:
        raise CellRegError(
            f"'{label}' holds lists or similar objects. Give each cell one number or one label, or leave it out."
        ) from None
    levels = [level.item() if isinstance(level, np.generic) else level for level in found.tolist()]
    # A missing value turns a column of integers into floats, which must not change the names of its levels.
    return codes, [int(level) if isinstance(level, float) and level.is_integer() else level for level in levels]


def _sorted_levels(series: pd.Series, label: str) -> list[Any]:
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _factorize(series.dropna().drop_duplicates().sort_values(), label)[1]
    levels = _factorize(series, label)[1]
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=str)
