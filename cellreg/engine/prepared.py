"""The table as the estimators need it. It is prepared once, and handed on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats, Indices
from cellreg.engine.numerics.collinearity import Relations, collinear_columns, find_relations
from cellreg.engine.numerics.fixed_effects import FixedBasis, fixed_basis, unsupported_columns
from cellreg.engine.numerics.standardise import Standardiser, fit_standardiser
from cellreg.engine.problem import MIN_OBSERVED, MIN_ROWS, Problem
from cellreg.engine.screening.filling import far_cells
from cellreg.errors import CellRegError


@dataclass(frozen=True)
class Prepared:
    problem: Problem
    fixed: Floats  # (n, r) the columns that are not continuous, NaN where a source is missing or outlying
    basis: FixedBasis  # of those
    standardiser: Standardiser  # of the joint columns, given those
    relations: Relations
    collinear: Flags  # (P,)

    @cached_property
    def z(self) -> Floats:
        """The standardised joint columns (n, p + q)."""
        return self.standardiser.apply(self.problem.joint(), self.fixed)

    def free_slopes(self, units: Floats) -> Floats | None:
        """A basis (p, f) of the standardised slopes that the data determine, under a penalty in these `units`."""
        return self.relations.free_slopes(self.standardiser.scale[: len(units)], units)

    def unsupported(self, cells: Flags) -> Flags:
        """The coefficients (P, c) of fixed columns that need more rows than each column of `cells` (n, c) marks."""
        out = np.zeros((len(self.collinear), cells.shape[1]), dtype=bool)
        out[~self.problem.continuous] = unsupported_columns(self.fixed, cells)
        return out

    def rows(self, answered: bool = False) -> Indices | slice:
        """The rows of `z` that hold a cell, or those that hold a response if they are enough for every column."""
        observed = ~np.isnan(self.z)
        choices = [observed.any(1)]
        if answered:
            choices.insert(0, observed[:, self.problem.p :].any(1))
        for rows in choices:
            if rows.sum() >= MIN_ROWS and observed[rows].sum(0).min() >= MIN_OBSERVED:
                return slice(None) if rows.all() else np.flatnonzero(rows)
        raise CellRegError(
            "Too few rows are left once those with a missing or far-out value in a discrete column, an interaction, "
            "a polynomial or a spline are set aside. Drop the terms that have many missing values, "
            "or add rows."
        )


def prepare(problem: Problem) -> Prepared:
    """Standardise the table, and find its exact relations."""
    fixed = problem.exog[:, ~problem.continuous]
    if problem.sources.size:
        x = problem.variables[:, : problem.p + problem.sources.shape[1]]
        discrete = problem.exog[:, problem.discrete]
        outlying = far_cells(fit_standardiser(x, discrete, fixed_basis(discrete)).apply(x, discrete))
        fixed[outlying[:, problem.p :] @ problem.depends[~problem.continuous].T] = np.nan
    basis = fixed_basis(fixed, problem.sources)
    relations = find_relations(problem.exog[:, problem.continuous], fixed)
    standardiser = fit_standardiser(problem.joint(), fixed, basis)
    return Prepared(
        problem=problem,
        fixed=fixed,
        basis=basis,
        standardiser=standardiser,
        relations=relations,
        collinear=_collinear(problem, fixed, relations),
    )


def _collinear(problem: Problem, fixed: Floats, relations: Relations) -> Flags:
    """The design columns (P,) that are collinear, in all complete rows or in all but a few contaminated ones."""
    exog = problem.exog
    continuous = problem.continuous
    if problem.sources.size:  # a row with a far-out source takes no part, so it cannot tell columns apart
        exog = exog.copy()
        exog[:, ~continuous] = fixed
    found = collinear_columns(exog[relations.rows] if relations.vectors.size else exog, problem.intercept)
    # Those rows may lack a level that others have, so dependencies among the fixed columns are sought apart.
    found &= found[continuous].any()
    found[~continuous] |= collinear_columns(fixed, problem.intercept)
    return found
