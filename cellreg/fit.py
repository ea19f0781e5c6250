"""A fit's numbers, unlabelled: it joins the formula layer to the engine, and runs each later stage on first need."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats
from cellreg.engine.outliers.diagnostics import Diagnostics, diagnose
from cellreg.engine.problem import MAX_CELL, Options, Problem
from cellreg.engine.published.cellboot import Bootstrap, cellboot
from cellreg.engine.published.cleaning import Cleaned
from cellreg.engine.published.estimate import Estimate
from cellreg.engine.published.predictors import PredictorModel, choose_cleaner, fit_predictor_model
from cellreg.errors import CellRegError
from cellreg.formula import Design, Layout, Table
from cellreg.options import MIN_RESAMPLES, check_bootstrap_size
from cellreg.parallel import Workers, one_blas_thread


def fitted_columns(layout: Layout) -> Flags:
    """Which design columns take part in the fit."""
    return np.array([role != "aside" for role in layout.roles], dtype=bool)


def fitted_terms(layout: Layout) -> list[str]:
    """The labels of those columns."""
    return [term for term, role in zip(layout.terms, layout.roles, strict=True) if role != "aside"]


def variable_names(layout: Layout) -> list[str]:
    """The predictor variables that are judged cell by cell, then the responses."""
    continuous = [term for term, role in zip(layout.terms, layout.roles, strict=True) if role == "continuous"]
    return continuous + layout.sources + layout.responses


def make_problem(layout: Layout, table: Table) -> Problem:
    """The used rows and fitted columns of `table`."""
    columns = fitted_columns(layout)
    rows = slice(None) if table.used.all() else table.used
    exog = table.exog if columns.all() else table.exog[:, columns]
    continuous = np.array([role == "continuous" for role in layout.roles], dtype=bool)[columns]
    exog, endog, sources = (_bounded(block[rows]) for block in (exog, table.endog, table.sources))
    return Problem(exog, endog, sources, continuous, layout.depends[columns], layout.intercept)


def _bounded(values: Floats) -> Floats:
    return np.clip(values, -MAX_CELL, MAX_CELL) if (np.abs(values) > MAX_CELL).any() else values


@dataclass(eq=False, repr=False)
class Fit:
    design: Design
    table: Table
    options: Options
    estimate: Estimate
    workers: Workers = field(default_factory=Workers)

    @cached_property
    def problem(self) -> Problem:
        return make_problem(self.design.layout, self.table)

    @cached_property
    def predictors(self) -> PredictorModel:
        with one_blas_thread():
            model = fit_predictor_model(self.problem)
            return choose_cleaner(model, self.problem, self.estimate.coefficients, self.options.seed)

    @cached_property
    def _training(self) -> tuple[Floats, Cleaned]:
        return self.clean(self.table)

    @cached_property
    def imputed(self) -> Floats:
        """The cleaned design (n, P) of all training rows."""
        return self._training[0]

    @cached_property
    def fitted(self) -> Floats:
        return self.predict(self.imputed)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """Of the used rows."""
        used, cleaned = self.table.used, self._training[1]
        if not used.all():
            cleaned = Cleaned(*(values[used] for values in vars(cleaned).values()))
        with one_blas_thread():
            out = diagnose(self.problem, self.estimate, self.predictors, cleaned, self.fitted[used], self.options.seed)
        del self._training
        return out

    @cached_property
    def bootstrap(self) -> Bootstrap:
        check_bootstrap_size(self.problem, self.options.n_boot)
        with one_blas_thread():
            result = cellboot(self.problem, self.options, self.estimate, self.workers)
        if self.options.n_boot - result.failed < max(MIN_RESAMPLES, self.options.n_boot / 2):
            raise CellRegError(
                f"{result.failed} of the {self.options.n_boot} resamples failed, so there are no intervals: a column "
                "has too few good values, or the terms use up the rows. Leave out sparse columns or terms, or use "
                "summary(inference=False)."
            )
        return result

    def clean(self, table: Table) -> tuple[Floats, Cleaned]:
        """The design (n, P) of any rows, without bad cells or gaps, and what happened to each predictor variable."""
        problem, columns = self.problem, np.flatnonzero(fitted_columns(self.design.layout))
        continuous, fixed = columns[problem.continuous], columns[~problem.continuous]
        variables = _bounded(np.hstack([table.exog[:, continuous], table.sources]))
        with one_blas_thread():
            cleaned = self.predictors.clean(variables, _bounded(table.exog[:, columns[problem.discrete]]))
        sources = cleaned.values[:, problem.p :]
        exog = self.design.rebuild(table, sources) if sources.size else table.exog.copy()
        exog[:, continuous] = cleaned.values[:, : problem.p]
        exog[:, fixed] = np.where(np.isnan(exog[:, fixed]), self.estimate.standardiser.fixed_means, exog[:, fixed])
        return exog, cleaned

    def predict(self, exog: Floats) -> Floats:
        """The responses (n, q) for a design (n, P)."""
        coefficients = self.estimate.coefficients
        with np.errstate(over="ignore", invalid="ignore"):  # an uncleaned cell may be as large as a float can be
            return coefficients[0] + exog[:, fitted_columns(self.design.layout)] @ coefficients[1:]
