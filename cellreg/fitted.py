"""A fit's numbers, unlabelled: it joins the formula layer to the engine, and runs each later stage on first need."""

import threading
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from cellreg.engine import fit as engine
from cellreg.engine.api import Estimator
from cellreg.engine.diagnostics.builder import Diagnostics, Inspection
from cellreg.engine.diagnostics.discrete import DiscreteRanges, discrete_ranges
from cellreg.engine.diagnostics.new_rows.checker import (
    CalibrationSample,
    CellChecker,
    calibration_sample,
    fit_cell_checker,
    is_saturated,
)
from cellreg.engine.diagnostics.new_rows.rows import RowChecker, fit_row_checker
from cellreg.engine.distribution import Bootstrap
from cellreg.engine.estimate import Cleaned, Estimate
from cellreg.engine.estimators.mixed.model import MixedModel
from cellreg.engine.fit import Outcome
from cellreg.engine.models.level_probabilities import LevelModel, fit_level_model
from cellreg.engine.numerics.arrays import Flags, Floats, Indices
from cellreg.engine.numerics.distributions import CELL_CUTOFF
from cellreg.engine.problem import MAX_CELL, Completions, Options, Problem, RandomTerm
from cellreg.engine.select import ESTIMATORS, WIDE_INTERVALS, resume
from cellreg.errors import CellRegError
from cellreg.formula import Design, Layout, Table, levels
from cellreg.formula.random_design import Effects
from cellreg.memory import explaining_memory_errors
from cellreg.options import MIN_RESAMPLES, check_bootstrap_size
from cellreg.parallel import Workers, one_blas_thread


def fitted_columns(layout: Layout) -> Flags:
    """Which design columns take part in the fit."""
    return np.array([role != "aside" for role in layout.roles], dtype=bool)


def fitted_terms(layout: Layout) -> list[str]:
    """The labels of those columns."""
    return [term for term, role in zip(layout.terms, layout.roles, strict=True) if role != "aside"]


def variable_names(layout: Layout) -> list[str]:
    """The predictor variables that are classified cell by cell, then the responses."""
    continuous, tied = ([layout.terms[j] for j in layout.having(role)] for role in ("continuous", "heaped"))
    return continuous + layout.sources + tied + layout.responses


def observed_cells(layout: Layout, table: Table) -> Floats:
    """The values (n, m + q) of those, as the user gave them."""
    continuous, tied = (table.exog[:, layout.having(role)] for role in ("continuous", "heaped"))
    return np.hstack([continuous, table.sources, tied, table.endog])


@dataclass(frozen=True)
class _Rebuild:
    design: Design
    table: Table
    rows: Indices  # the problem's, in the table

    def __call__(self, rows: Indices, sources: Floats) -> Floats:
        return _bounded(
            self.design.rebuild(self.table.take(self.rows[rows]), sources)[:, fitted_columns(self.design.layout)]
        )


def _random_terms(design: Design, table: Table, rows: Indices) -> tuple[RandomTerm, ...]:
    """Of these `rows` of the `table`."""
    if design.random is None or table.groups is None:
        return ()
    random = design.random
    groups = table.groups.take(rows)
    variables = variable_names(design.layout)[: -len(design.layout.responses)]
    fixed = {label: place for place, label in enumerate(fitted_terms(design.layout))}

    def rebuild(term: Effects, some: Indices, values: Floats) -> Floats:
        return _bounded(random.columns(term, groups.take(some), dict(zip(variables, values.T, strict=True))))

    return tuple(
        RandomTerm(
            codes=groups.codes[:, term.grouping],
            design=_bounded(random.columns(term, groups, {})),
            correlated=term.correlated,
            rebuild=partial(rebuild, term) if random.depends_on(term, variables) else None,
            twins=np.array([fixed.get(label, -1) for label in term.labels]),
            name=random.groupings[term.grouping].name,
            labels=tuple(term.labels),
        )
        for term in random.terms
    )


def make_problem(design: Design, table: Table, used: Flags) -> Problem:
    """The `used` rows and the fitted columns of `table`."""
    layout = design.layout
    rows = slice(None) if used.all() else used
    columns = fitted_columns(layout)
    roles = np.array(layout.roles, dtype=object)[columns]
    exog = table.exog if columns.all() else table.exog[:, columns]
    weights = np.ones(len(used)) if table.weights is None else np.maximum(table.weights / typical_weight(table), 1e-100)
    survey = (
        np.ones(len(used)) if table.sampling_weights is None else table.sampling_weights / table.sampling_weights.max()
    )
    # The fewer clusters come first, since they limit the degrees of freedom.
    ways = sorted((each[rows] for each in (table.clusters, table.second_clusters) if each is not None), key=np.max)
    return Problem(
        exog=_bounded(exog[rows]),
        endog=_bounded(table.endog[rows] if table.offset is None else table.endog[rows] - table.offset[rows]),
        sources=_bounded(table.sources[rows]),
        continuous=roles == "continuous",
        tied=roles == "heaped",
        depends=layout.depends[columns],
        intercept=layout.intercept,
        rebuild=_Rebuild(design, table, np.flatnonzero(used)),
        weights=weights[rows],
        sampling_weights=survey[rows] / (survey[rows].mean() if used.any() else 1),
        terms=np.unique(np.array(layout.groups, dtype=str), return_inverse=True)[1][columns],
        random=_random_terms(design, table, np.flatnonzero(used)),
        clusters=ways[0] if ways else None,
        second_clusters=ways[1] if len(ways) == 2 else None,
        time=None if table.time is None else table.time[rows],
        verified=None if (trusted := _trusted(layout, table)) is None else trusted[rows],
    )


def has_missing_levels(design: Design, table: Table) -> bool:
    """Whether some used row lacks a level that can be summed over."""
    return bool(table.factor_values) and bool(np.isnan(levels.level_codes(design, table)[table.used]).any())


def train_level_model(design: Design, table: Table) -> LevelModel:
    """The model of each factor given the other predictors, from the used rows of the training `table`."""
    problem = make_problem(design, table, table.used)
    codes = levels.level_codes(design, table)[table.used]
    x = _numeric_predictors(design, problem)
    return fit_level_model(x, codes, levels.level_counts(design), problem.endog, problem.sampling_weights)


def complete_levels(problem: Problem, design: Design, table: Table, training: Table, model: LevelModel) -> Problem:
    """The `problem` of the used rows of `table`, with every way to fill their missing levels."""
    rows = table.take(np.flatnonzero(table.used))
    owners, codes = levels.list_completions(design, rows, training)
    filled = np.isnan(levels.level_codes(design, rows))[owners] & ~np.isnan(codes)
    changes = {i: codes[:, [j]] for j, i in enumerate(levels.free_factors(design.factors))}
    completed = levels.with_values(design, rows.take(owners), changes)
    completions = Completions(
        problem=make_problem(design, completed, completed.used),
        owners=owners,
        log_prior=model.log_prior(_numeric_predictors(design, problem)[owners], codes, filled, owners),
    )
    return replace(problem, completions=completions)


def _numeric_predictors(design: Design, problem: Problem) -> Floats:
    """The variables (n, d) of `problem`, and its discrete columns that involve no free factor."""
    free = set(levels.free_factors(design.factors))
    numeric = np.zeros(len(design.layout.terms), dtype=bool)
    for block in design.blocks:
        numeric[block.start : block.stop] = free.isdisjoint(block.term)
    return np.hstack([problem.variables, problem.exog[:, numeric[fitted_columns(design.layout)] & problem.discrete]])


def _trusted(layout: Layout, table: Table) -> Flags | None:
    """The verified cells (n, m + q), and those of the column that orders the rows in time."""
    if "time" not in table.named:
        return table.verified
    clock = np.array([table.origins.get(name, [name]) == [table.named["time"]] for name in variable_names(layout)])
    if not clock.any():
        return table.verified
    return np.tile(clock, (len(table.index), 1)) | (False if table.verified is None else table.verified)


def typical_weight(table: Table) -> float:
    """The precision weight that the engine calls 1."""
    if table.weights is None:
        return 1.0
    weights = table.weights[table.used]
    return float(np.exp(np.log(weights).mean()) if table.has_unequal_weights else weights[0])


def _stands_alone(design: Design) -> Flags:
    """The design columns (P,) that are one column of the data, which no other term uses."""
    names = [[name for i in block.term for name in design.factors[i].columns.values()] for block in design.blocks]
    uses = Counter(name for each in names for name in each)
    uses.update(name for factor in design.random_factors for name in factor.columns.values())
    alone = np.zeros(len(design.layout.terms), dtype=bool)
    for block, each in zip(design.blocks, names, strict=True):
        alone[block.start : block.stop] = block.stop - block.start == len(each) == 1 and uses[each[0]] == 1
    return alone


def _bounded(values: Floats) -> Floats:
    return np.clip(values, -MAX_CELL, MAX_CELL) if (np.abs(values) > MAX_CELL).any() else values


@dataclass(eq=False, repr=False)
class Fit:
    design: Design
    table: Table
    options: Options
    estimate: Estimate
    workers: Workers
    asked: dict[str, Any]  # target and standardize as given, before other arguments overruled them
    data: pd.DataFrame | None = None  # as given beside a formula; a saved fit has only the model's columns
    outcome: Outcome | None = None  # a saved fit has none, and is fitted anew if it must resample
    mixed: MixedModel | None = None  # with random effects, it cleans and predicts new rows
    inspected: Inspection | None = None  # its design holds all rows, used or not
    resampled: Bootstrap | None = None
    training: Table | None = None  # in the view that a check makes, whose `table` holds the new rows
    _lock: threading.RLock = field(default_factory=threading.RLock)

    @cached_property
    def problem(self) -> Problem:
        return self._with_completions(make_problem(self.design, self.table, self.table.used), self.table)

    @cached_property
    def _level_model(self) -> LevelModel:
        return train_level_model(self.design, self.table)

    @property
    def training_table(self) -> Table:
        return self.table if self.training is None else self.training

    def _with_completions(self, problem: Problem, table: Table) -> Problem:
        """A fit from formats 1 to 3 has no `factor_values`, and imputes missing levels linearly as it always did."""
        if not self.table.factor_values or not has_missing_levels(self.design, table):
            return problem
        return complete_levels(problem, self.design, table, self.table, self._level_model)

    @property
    def inspection(self) -> Inspection:
        with self._lock, one_blas_thread(), explaining_memory_errors():
            if self.inspected is None:
                assert self.outcome is not None
                found = self.outcome.inspect()
                unused = np.flatnonzero(~self.table.used)
                exog = self._widened(self.table, found.exog, self.table.used)
                if len(unused):
                    exog[unused] = self._clean(self.table.take(unused), found)[0]
                self.inspected = replace(found, exog=exog, group_effects=self._all_group_effects(found))
            return self.inspected

    def _all_group_effects(self, found: Inspection) -> Floats | None:
        """What the random effects add (n, q) to the fitted values of all rows, used or not."""
        used = self.table.used
        if self.mixed is None or used.all():
            return found.group_effects
        effects = np.empty(self.table.endog.shape)
        effects[used] = found.group_effects
        effects[~used] = self.mixed.predict(self.new_problem(self.table.take(np.flatnonzero(~used)))).effects
        return effects

    def new_problem(self, table: Table) -> Problem:
        """All rows of a `table`, without weights."""
        return make_problem(self.design, replace(table, weights=None), np.ones(len(table.index), dtype=bool))

    @property
    def diagnostics(self) -> Diagnostics:
        """Of the used rows."""
        return self.inspection.diagnostics

    @property
    def estimator(self) -> Estimator:
        return ESTIMATORS[self.estimate.estimator]

    @property
    def cell_flags(self) -> Flags:
        """Of the used rows (n, m + q)."""
        flags = np.abs(self.diagnostics.cell_residuals) > CELL_CUTOFF
        verified = self.problem.verified if self.training is None else self.table.verified
        return flags if verified is None else flags & ~verified

    @property
    def expected(self) -> Floats:
        """What each cell (n, m + q) of the used rows would be, given the rest of its row."""
        out = self.diagnostics.expected.copy()
        out[:, -self.table.endog.shape[1] :] += self.table.shift[self.table.used]
        return out

    @cached_property
    def fitted(self) -> Floats:
        effects = self.inspection.group_effects
        return self.predict(self.inspection.exog) + self.table.shift + (0 if effects is None else effects)

    @property
    def bootstrap(self) -> Bootstrap:
        with self._lock:
            if self.resampled is None:
                if WIDE_INTERVALS not in self.estimator.supports:
                    check_bootstrap_size(
                        self.problem, self.options.n_boot, closed_form=not self.estimator.assumes_gaussian
                    )
                with one_blas_thread(), explaining_memory_errors("Lower n_boot, or fit fewer columns."):
                    result = (self.outcome or self._refit()).distribution(self.workers)
                if self.options.n_boot - result.failed < max(MIN_RESAMPLES, self.options.n_boot / 2):
                    raise CellRegError(
                        f"{result.failed} of the {self.options.n_boot} resamples failed, so there are no intervals: a "
                        "column has too few good values, or the terms use up the rows. Leave out sparse columns or "
                        "terms, or use summary(inference=False)."
                    )
                if np.allclose(result.corrected, self.estimate.coefficients, rtol=1e-6, atol=0, equal_nan=True):
                    result = replace(result, corrected=self.estimate.coefficients)  # a refit differs by rounding
                self.resampled = result
            return self.resampled

    def _refit(self) -> Outcome:
        """Run a saved fit's estimator again. One that chose a rank is spared its cross-validation."""
        options = self.options
        if self.estimator.has_rank:
            options = replace(options, ranks=[self.estimate.rank], penalties=[self.estimate.ridge])
        return engine.fit(resume(self.estimate), self.problem, options, self.workers)

    def clean(self, table: Table) -> tuple[Floats, Problem, Cleaned]:
        """The design (n, P) without outlying or missing cells, the rows as given, and their cleaned cells."""
        return self._clean(table, self.inspection)

    def check(self, table: Table, weights: Floats) -> Inspection:
        """The diagnostics of new rows, whose precision `weights` (n,) are relative to the typical one."""
        inspection = self.inspection
        with one_blas_thread(), explaining_memory_errors("Check fewer rows at once."):
            if self.mixed is not None:
                rows = replace(self.new_problem(table), weights=weights)
                cells = self.mixed.checked_cells(rows)
            else:
                exog, rows, cleaned = self.clean(table)
                rows = replace(rows, weights=weights)
                cells = self._cell_checker.check(rows, cleaned, exog[:, fitted_columns(self.design.layout)])
            diagnostics = self._row_checker.diagnose(rows, cells)
        exog = self._widened(table, cells.exog, table.used)
        return replace(inspection, exog=exog, diagnostics=diagnostics, group_effects=None)

    def least_mean_variances(self, exog: Floats) -> Floats | float:
        """What leave-one-out errors show of the mean squared error (n, q) of the fitted values at a design (n, P).

        A penalised fit of very many columns misses the directions that its rows do not span, which no sampling
        variance covers. For any other fit this is 0.
        """
        if not is_saturated(self.estimate, self.options, len(self.problem.endog)):
            return 0.0
        with one_blas_thread(), np.errstate(over="ignore", invalid="ignore"):
            responses = self._cell_checker.responses
            leverages = responses.leverage.at(exog[:, fitted_columns(self.design.layout)])
            return responses.noise.scales**2 * (1 + leverages[:, None]) - self.diagnostics.noise.scales**2

    @cached_property
    def _calibration(self) -> CalibrationSample:
        exog = self.inspection.exog[np.ix_(self.table.used, fitted_columns(self.design.layout))]
        return calibration_sample(self.problem, replace(self.inspection, exog=exog, group_effects=None))

    @cached_property
    def _cell_checker(self) -> CellChecker:
        return fit_cell_checker(self._calibration, self.estimate, self.options)

    @cached_property
    def _row_checker(self) -> RowChecker:
        sample = self._calibration
        if self.mixed is None:
            model = self._cell_checker.predictor_model
            df = self._cell_checker.df
        else:
            model = self.mixed.designer.predictors.model
            df = max(sample.n_rows - len(self.estimate.coefficients), 1)
        found = sample.inspection.diagnostics
        return fit_row_checker(sample.problem, found, model, df, factor_covariance=self.estimate.factor_covariance)

    @cached_property
    def discrete_ranges(self) -> DiscreteRanges:
        return discrete_ranges(self.problem.exog[:, self.problem.discrete])

    def extreme_discrete_values(self, table: Table) -> tuple[Flags, Flags]:
        """The discrete cells (n, P) of any rows that lie far outside their training range, and those that are imputed.

        Those are in rounded measurements that enter no other term, which would keep the value.
        """
        columns = np.array(self.design.layout.having("discrete"), dtype=int)
        extreme: Flags = np.zeros(table.exog.shape, dtype=bool)
        extreme[:, columns] = self.discrete_ranges.extreme(table.exog[:, columns])
        replaceable: Flags = np.zeros(table.exog.shape[1], dtype=bool)
        if extreme.any() and self.mixed is None:  # a mixed model predicts from the discrete columns as given
            replaceable[columns] = self.discrete_ranges.measured
            ratings = [*self.design.plausible, *self.table.verified_discrete]  # the formula layer has its rule for them
            replaceable &= _stands_alone(self.design) & ~np.isin(self.design.layout.terms, ratings)
        return extreme, extreme & replaceable

    def _without_wrong_values(self, table: Table) -> Table:
        wrong = self.extreme_discrete_values(table)[1]
        return replace(table, exog=np.where(wrong, np.nan, table.exog)) if wrong.any() else table

    def _clean(self, table: Table, inspection: Inspection) -> tuple[Floats, Problem, Cleaned]:
        every = np.ones(len(table.index), dtype=bool)
        table = self._without_wrong_values(table)
        problem = make_problem(self.design, replace(table, weights=None), every)
        if self.mixed is not None:
            with one_blas_thread():
                found = self.mixed.predict(problem)
            return self._widened(table, found.exog, every), problem, found.cleaned
        assert inspection.cleaner is not None
        with one_blas_thread():
            problem = self._with_completions(problem, replace(table, used=every))
            discrete = problem.exog[:, problem.discrete]
            cleaned = self.discrete_ranges.clean(inspection.cleaner, problem.variables, discrete)
        exog = inspection.missing.expected_design(problem, cleaned.values)
        return self._widened(table, exog, every), problem, cleaned

    def _widened(self, table: Table, exog: Floats, rows: Flags) -> Floats:
        """The design of `table`, with `exog` in these `rows` of the fitted columns."""
        columns = fitted_columns(self.design.layout)
        if rows.all() and columns.all():
            return exog
        out = table.exog.copy()
        out[np.ix_(rows, columns)] = exog
        return out

    def predict(self, exog: Floats) -> Floats:
        """The responses (n, q), less any offset and random effects, for a design (n, P)."""
        coefficients = self.estimate.coefficients
        with np.errstate(over="ignore", invalid="ignore"):  # an uncleaned cell may be as large as a float can be
            return coefficients[0] + exog[:, fitted_columns(self.design.layout)] @ coefficients[1:]
