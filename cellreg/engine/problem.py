"""What the engine is given: the data as arrays, and the options."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats, Indices
from cellreg.engine.numerics.fixed_effects import fixed_basis
from cellreg.engine.settings import DEFAULT, Settings

MIN_ROWS = 10
MIN_OBSERVED = 5  # cells in each continuous column
MAX_SIZE = 1e70  # of a column's typical values, and one over that of its scale, so that variances stay finite
MAX_CELL = 1e80  # a larger cell counts as this large
ROWS_PER_PREDICTOR = 2.5  # from here on n counts as well above p, and the intervals need no penalty

# The design (m, P) of some rows (m,), with the derived columns recomputed from other sources (m, s).
Rebuild = Callable[[Indices, Floats], Floats]


@dataclass(frozen=True)
class Completions:
    """The c ways to fill the missing levels of n rows. A complete row has one."""

    problem: "Problem"  # with a row for each; only its predictors count
    owners: Indices  # (c,) the row of each, ascending
    log_prior: Floats  # (c,) its log probability, given the row's other predictors

    @cached_property
    def counts(self) -> Indices:
        """Of each row (n,)."""
        return np.bincount(self.owners)

    def of_rows(self, rows: Indices) -> tuple[Indices, Indices]:
        """All completions of these `rows`, which may repeat: the position in `rows` of each, and its own position."""
        counts = self.counts[rows]
        places = np.arange(len(rows)).repeat(counts)
        starts = (self.counts.cumsum() - self.counts)[rows]
        return places, np.arange(len(places)) + (starts - counts.cumsum() + counts)[places]

    def take(self, rows: Indices) -> "Completions":
        owners, chosen = self.of_rows(rows)
        return Completions(problem=self.problem.take(chosen), owners=owners, log_prior=self.log_prior[chosen])

    def average(self, values: Floats) -> Floats:
        """The prior means (n, k) of `values` (c, k) over each row's completions."""
        return np.add.reduceat(np.exp(self.log_prior)[:, None] * values, self.counts.cumsum() - self.counts)


@dataclass(frozen=True)
class RandomTerm:
    """One term of random effects, such as (1 + t | g)."""

    codes: Indices  # (n,) each row's group, from 0; among new rows, -1 is a group that the fit has not seen
    design: Floats  # (n, r) with a column of ones for an intercept
    correlated: bool = True
    # The design (k, r) of some rows (k,), had they these complete variables (k, m); None if it depends on none.
    rebuild: Rebuild | None = None
    twins: Indices | None = None  # (r,) the fixed column that each column equals, or -1
    name: str = "group"  # of the grouping, for messages
    labels: tuple[str, ...] = ()  # of the columns, for messages

    def columns(self, rows: Indices, variables: Floats, exog: Floats) -> Floats:
        """The design (k, r) of `rows` (k,). What is missing comes from their complete fixed design `exog` (k, P)."""
        design = self.design[rows] if self.rebuild is None else self.rebuild(rows, variables)
        if self.twins is not None:
            for column in np.flatnonzero(np.isnan(design).any(0) & (self.twins >= 0)):
                design[:, column] = exog[:, self.twins[column]]
        return design

    def take(self, rows: Indices) -> "RandomTerm":
        """Some of the rows. The groups keep their numbers."""
        rebuild = self.rebuild
        return replace(
            self,
            codes=self.codes[rows],
            design=self.design[rows],
            rebuild=None if rebuild is None else lambda some, variables: rebuild(rows[some], variables),
        )


@dataclass(frozen=True)
class Problem:
    """A regression with NaN in its missing cells.

    The *variables* are classified cell by cell: the continuous design columns, the sources of the derived ones, and the
    tied ones, which are measurements that often take one value. To cellMR all but the continuous columns are *fixed*.
    """

    exog: Floats  # (n, P) without the intercept
    endog: Floats  # (n, q)
    sources: Floats  # (n, s)
    continuous: Flags  # (P,)
    tied: Flags  # (P,)
    depends: Flags  # (P, s) which sources each derived column comes from
    intercept: bool
    rebuild: Rebuild
    weights: Floats  # (n,) precisions
    sampling_weights: Floats  # (n,) with a mean of 1
    terms: Indices  # (P,) the formula's term of each column
    clusters: Indices | None = None  # (n,) numbered from 0
    second_clusters: Indices | None = None  # (n,) of two-way clusters, those that are more
    time: Indices | None = None  # (n,) ranks, from 0
    verified: Flags | None = None  # (n, m + q) the variables and responses that are known to be right
    completions: Completions | None = None  # if some row lacks a level of a factor
    random: tuple[RandomTerm, ...] = ()

    @property
    def verified_variables(self) -> Flags:
        m = self.variables.shape[1]
        return np.zeros(self.variables.shape, dtype=bool) if self.verified is None else self.verified[:, :m]

    @property
    def verified_responses(self) -> Flags:
        m = self.variables.shape[1]
        return np.zeros(self.endog.shape, dtype=bool) if self.verified is None else self.verified[:, m:]

    @property
    def n_completions(self) -> Indices:
        """The number of ways (n,) to fill each row's missing levels."""
        return np.ones(len(self.endog), dtype=int) if self.completions is None else self.completions.counts

    @property
    def derived(self) -> Flags:
        return self.depends.any(1)

    @property
    def discrete(self) -> Flags:
        """The design columns (P,) that are taken as they are."""
        return ~(self.continuous | self.tied | self.derived)

    @property
    def p(self) -> int:
        """The number of continuous design columns."""
        return int(self.continuous.sum())

    @cached_property
    def crowded(self) -> bool:
        """Whether the fixed columns would use up more than half of the rows, so that their effects must be shrunk."""
        fixed = self.exog[:, ~self.continuous]
        return fixed.shape[1] > len(fixed) / 2 and fixed_basis(fixed).crowded

    @cached_property
    def variables(self) -> Floats:
        """Shape (n, m)."""
        if self.continuous.all():
            return self.exog
        return np.hstack([self.exog[:, self.continuous], self.sources, self.exog[:, self.tied]])

    def joint(self) -> Floats:
        """The columns (n, p + q) whose covariance cellMR estimates."""
        return np.hstack([self.exog[:, self.continuous], self.endog])

    def design(self, rows: Indices, variables: Floats) -> Floats:
        """The design (r, P) of `rows` (r,), had they these complete `variables` (r, m). Discrete NaN stay."""
        p = self.p
        s = self.sources.shape[1]
        exog = self.rebuild(rows, variables[:, p : p + s]) if s and len(rows) else self.exog[rows]
        exog[:, self.continuous] = variables[:, :p]
        exog[:, self.tied] = variables[:, p + s :]
        return exog

    def by_variable(self, values: Floats) -> Floats:
        """From `values` (P, k) of the design columns to those (m, k) of the variables; 0 for a source."""
        none = np.zeros((self.sources.shape[1], values.shape[1]))
        return np.vstack([values[self.continuous], none, values[self.tied]])

    def take(self, rows: Indices) -> "Problem":
        """Some of the rows."""
        return replace(
            self,
            exog=self.exog[rows],
            endog=self.endog[rows],
            sources=self.sources[rows],
            rebuild=lambda some, sources: self.rebuild(rows[some], sources),
            weights=self.weights[rows],
            sampling_weights=self.sampling_weights[rows],
            random=tuple(term.take(rows) for term in self.random),
            time=None if self.time is None else self.time[rows],
            verified=None if self.verified is None else self.verified[rows],
            clusters=None if self.clusters is None else _renumbered(self.clusters[rows]),
            second_clusters=None if self.second_clusters is None else _renumbered(self.second_clusters[rows]),
            completions=None if self.completions is None else self.completions.take(rows),
        )


def _renumbered(labels: Indices) -> Indices:
    """From 0, in the order in which they first occur."""
    _, first, places = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[places]


def plain_problem(x: Floats, y: Floats) -> Problem:
    """The paper's model (1): continuous predictors `x` (n, p), responses `y` (n, q), and an intercept."""
    (n, p) = x.shape
    every = np.ones(x.shape[1], dtype=bool)
    none = np.empty((p, 0), dtype=bool)
    ones = np.ones(n)
    return Problem(x, y, x[:, :0], every, ~every, none, True, lambda rows, _: x[rows], ones, ones, np.arange(p))


@dataclass(frozen=True)
class Options:
    ranks: list[int] | None  # None for the default grid
    penalties: list[float] | None
    folds: int
    standardize: bool
    method: str  # as asked: "auto", "cellMR", "refined" or "paper"
    n_boot: int
    seed: int
    settings: Settings = DEFAULT
    target: str = "auto"
    penalty: str = "ridge"


def deal_folds(problem: Problem, options: Options, repeat: int = 0) -> Indices:
    """Each row's fold (n,), dealt at random. A cluster stays together."""
    n = len(problem.endog)
    units = np.arange(n) if problem.clusters is None else np.unique(problem.clusters, return_inverse=True)[1]
    count = units.max() + 1
    folds = min(options.folds, count)
    position = np.argsort(
        np.random.default_rng(repeat if options.settings.steady_choice else options.seed).permutation(count)
    )
    return (np.searchsorted(np.arange(folds) * count // folds, position, side="right") - 1)[units]
