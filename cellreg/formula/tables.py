"""What the formula layer hands to the engine."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Layout:
    """The names and roles of a model's columns.

    Attributes
    ----------
    responses : list of str, length q
    terms : list of str, length P
        The design columns, without the intercept: by degree of interaction, then as written.
    groups : list of str, length P
        The formula term of each design column.
    roles : list of str, length P
        "continuous" (judged cell by cell), "discrete" (taken as it is), "derived" (computed from `sources`, which are
        judged in its place) or "aside" (constant or empty, so not fitted).
    sources : list of str, length s
        The continuous variables that feed the derived columns.
    depends : ndarray of bool, shape (P, s)
        Whether derived column j is computed from source l.
    intercept : bool
    """

    responses: list[str]
    terms: list[str]
    groups: list[str]
    roles: list[str]
    sources: list[str]
    depends: np.ndarray
    intercept: bool


@dataclass(frozen=True)
class Table:
    """Rows of data as float64 arrays, in which NaN means missing and all else is finite.

    Attributes
    ----------
    index : Index, length n
    endog : ndarray, shape (n, q)
        All NaN for new rows.
    exog : ndarray, shape (n, P)
        A missing or unseen level makes all the columns of its terms NaN.
    sources : ndarray, shape (n, s)
    used : ndarray of bool, shape (n,)
        False for the training rows that are left out of the fit.
    fixed_factors : dict of ndarray, shapes (n, k)
        For `Design.rebuild`, by position: the factors of derived columns that depend on no source (g in ``x:g``).
    fixed_columns : dict of Series, length n
        For `Design.rebuild`, by name: the other columns that share an expression with a source.
    """

    index: pd.Index
    endog: np.ndarray
    exog: np.ndarray
    sources: np.ndarray
    used: np.ndarray
    fixed_factors: dict[int, np.ndarray] = field(default_factory=dict, repr=False)
    fixed_columns: dict[str, pd.Series] = field(default_factory=dict, repr=False)
