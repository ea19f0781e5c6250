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
        "continuous" (screened for outlying cells), "heaped" (the same, but with a point mass), "discrete" (taken as it
        is), "derived" (computed from `sources`, which are screened in its place) or "aside" (constant or empty).
        Saved fits store these words.
    sources : list of str, length s
        The continuous variables from which the derived columns are computed.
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

    def having(self, role: str) -> list[int]:
        """The positions of the design columns with this role."""
        return [j for j, each in enumerate(self.roles) if each == role]


@dataclass(frozen=True)
class GroupedRows:
    """What the random terms need of n rows.

    Attributes
    ----------
    codes : ndarray of int, shape (n, groupings)
        Each row's group, or -1 for one that the fit has not seen.
    values : list of ndarray, shapes (n, k)
        Of each factor of the random slopes.
    inputs : dict of Series, length n
        The columns behind those of them that are expressions.
    absent : list of str
        The columns of the random terms that new rows lack.
    donors : dict of ndarray of int, shapes (n,)
        For each discrete column that is constant in its groups and has missing values or slips: the row whose value
        each row has taken, or -1.
    """

    codes: np.ndarray
    values: list[np.ndarray]
    inputs: dict[str, pd.Series] = field(repr=False)
    absent: list[str] = field(default_factory=list)
    donors: dict[str, np.ndarray] = field(default_factory=dict, repr=False)

    def take(self, rows: np.ndarray) -> "GroupedRows":
        """The rows at these positions, without their donors."""
        return GroupedRows(
            codes=self.codes[rows],
            values=[values[rows] for values in self.values],
            inputs={name: series.iloc[rows].reset_index(drop=True) for name, series in self.inputs.items()},
            absent=self.absent,
        )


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
    weights, sampling_weights : ndarray, shape (n,), or None
    clusters, second_clusters, time : ndarray of int, shape (n,), or None
        Numbered from 0 among the used rows. There are second clusters if two columns were given.
    named : dict
        The column that held each of those five, where it was given by name.
    verified : ndarray of bool, shape (n, screened columns), or None
        The cells that are known to be right.
    raw : dict of Series, length n
        The columns that the arrays do not hold as the user gave them.
    origins : dict
        The columns behind each response or factor that is an expression.
    groups : GroupedRows or None
        None without random effects.
    offset : ndarray, shape (n, 1), or None
        What each response holds besides the terms' effects. `endog` includes it.
    types : dict
        The original dtype of each column that was converted.
    wild : dict of ndarray of bool, shapes (n,)
        The cells that lie far outside a 0/1 column or a rating, for each column that has some. They are NaN in the
        arrays, and `raw` holds their values.
    verified_discrete : dict of ndarray of bool, shapes (n,)
        The cells of such columns, and of factors, that are known to be right.
    factor_values : dict of ndarray, shapes (n, k)
        By position, the values of the categorical factors and of all factors in interactions. A fit that was saved in
        formats 1 to 3 has none.
    """

    index: pd.Index
    endog: np.ndarray
    exog: np.ndarray
    sources: np.ndarray
    used: np.ndarray
    fixed_factors: dict[int, np.ndarray] = field(default_factory=dict, repr=False)
    fixed_columns: dict[str, pd.Series] = field(default_factory=dict, repr=False)
    weights: np.ndarray | None = None
    clusters: np.ndarray | None = None
    sampling_weights: np.ndarray | None = None
    time: np.ndarray | None = None
    second_clusters: np.ndarray | None = None
    named: dict[str, str] = field(default_factory=dict)
    verified: np.ndarray | None = None
    raw: dict[str, pd.Series] = field(default_factory=dict, repr=False)
    origins: dict[str, list[str]] = field(default_factory=dict, repr=False)
    groups: GroupedRows | None = None
    offset: np.ndarray | None = None
    types: dict[str, str] = field(default_factory=dict, repr=False)
    wild: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    verified_discrete: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    factor_values: dict[int, np.ndarray] = field(default_factory=dict, repr=False)

    @property
    def has_unequal_weights(self) -> bool:
        """Whether the used rows differ in precision. Equal weights give the unweighted fit."""
        return self.weights is not None and bool(np.ptp(self.weights[self.used]) > 0)

    @property
    def shift(self) -> np.ndarray:
        """The offset (n, 1), which is 0 if the model has none."""
        return np.zeros((len(self.index), 1)) if self.offset is None else self.offset

    def take(self, rows: np.ndarray) -> "Table":
        """The rows at these positions, without their weights, clusters, times and verified cells."""
        factors = {i: values[rows] for i, values in self.fixed_factors.items()}
        columns = {name: series.iloc[rows].reset_index(drop=True) for name, series in self.fixed_columns.items()}
        return Table(
            index=self.index[rows],
            endog=self.endog[rows],
            exog=self.exog[rows],
            sources=self.sources[rows],
            used=self.used[rows],
            fixed_factors=factors,
            fixed_columns=columns,
            groups=None if self.groups is None else self.groups.take(rows),
            offset=None if self.offset is None else self.offset[rows],
            factor_values={i: values[rows] for i, values in self.factor_values.items()},
        )
