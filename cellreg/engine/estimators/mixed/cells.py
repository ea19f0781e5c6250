"""The classification of cells, and the cleaner of new rows' variables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.diagnostics.builder import floor_by_probability
from cellreg.engine.diagnostics.cleaner import FLAT, MAX_EXTRAPOLATION, row_keys
from cellreg.engine.estimators.mixed.imputation import Designer
from cellreg.engine.estimators.mixed.predictors import Candidates
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, ratio, zero_missing
from cellreg.engine.numerics.distributions import CELL_CUTOFF, logistic
from cellreg.engine.problem import Problem


@dataclass(frozen=True)
class Cells:
    """The classification of the m variables or the q responses of n rows. All arrays are (n, m) or (n, q)."""

    probabilities: Floats  # of being contaminated; 0 where verified or missing
    expected: Floats  # given the rest of the row and of its groups, and not the cell itself
    deviations: Floats  # the scale of a regular value about that
    residuals: Floats  # standard normal in regular cells; NaN where missing
    flags: Flags
    imputed: Flags  # missing, or more likely contaminated than not
    cleaned: Floats  # the expected value in those cells

    def as_candidates(self) -> Candidates:
        """With the imputed cells as the only candidates."""
        nowhere = np.zeros(self.imputed.shape, dtype=bool)
        return Candidates(
            cells=self.imputed,
            log_odds=np.zeros(nowhere.shape),
            expected=self.expected,
            deviations=self.deviations,
            residuals=self.residuals,
            common=nowhere,
            contradicted=nowhere,
        )


def classify_cells(
    values: Floats, verified: Flags, probabilities: Floats, expected: Floats, deviations: Floats, scores: Floats
) -> Cells:
    """The classification that follows from the `probabilities` and the normal `scores`. All arrays have one shape."""
    missing = np.isnan(values)
    probabilities = np.where(missing | verified, 0, probabilities)
    residuals = np.where(missing, np.nan, floor_by_probability(scores, probabilities, CELL_CUTOFF))
    imputed = missing | (probabilities > 0.5)
    return Cells(
        probabilities=probabilities,
        expected=expected,
        deviations=deviations,
        residuals=residuals,
        flags=(np.abs(residuals) > CELL_CUTOFF) & ~verified,
        imputed=imputed,
        cleaned=np.where(imputed, expected, values),
    )


@dataclass(frozen=True)
class GroupedCleaner:
    """What the fitted rows taught about the m variables, beyond their model."""

    shifts: Floats  # (m,) of the candidates' log odds
    verified: Flags  # (m,) a verified column is so in new rows too
    unspoilt: Flags  # (m,) columns that held no contaminated cell
    flat: Flags  # (m,) columns that look laid out, like time, and so may go on beyond their training range
    known: Floats  # (e, keys) fitted rows that were cleaned otherwise than a new row would be
    classification: Floats  # (3, e, m) their cells' probabilities, expected values and deviations

    def classify(self, designer: Designer, problem: Problem, codes: Sequence[Indices]) -> Cells:
        """Classify the variables of new rows, whose groups have these `codes` (n,)."""
        predictors = designer.predictors
        x = problem.variables
        followed = np.zeros(x.shape, dtype=bool)
        candidates = predictors.candidates(problem, codes, followed)
        if predictors.model is not None:
            low, high = predictors.model.transforms.limits
            beyond = zero_missing(np.maximum(low - x, x - high) / np.maximum(high - low, 1e-100))
            unusual = (candidates.cells | (beyond > 0)) & ~candidates.contradicted
            # With one variable, nothing in the row speaks against a value beyond the training range.
            lone = (x.shape[1] == 1) & (beyond > 0)
            followed = unusual & self.unspoilt & (self.flat | lone) & (beyond < MAX_EXTRAPOLATION)
        if followed.any():  # such a value is kept, and says nothing against the rest of its row
            candidates = predictors.candidates(problem, codes, followed)
        log_odds = candidates.log_odds + self.shifts * ~candidates.contradicted
        probabilities = logistic(log_odds) * (candidates.cells & ~followed)
        table = np.array([probabilities, candidates.expected, candidates.deviations])
        if len(self.known):
            places = {key: place for place, key in enumerate(row_keys(self.known))}
            found = np.array([places.get(key, -1) for key in row_keys(_identity(problem, codes))], dtype=int)
            table[:, found >= 0] = self.classification[:, found[found >= 0]]
        verified = problem.verified_variables | self.verified
        return classify_cells(x, verified, table[0], table[1], table[2], zero_missing(candidates.residuals))


def make_cleaner(designer: Designer, problem: Problem, cells: Cells, shifts: Floats) -> GroupedCleaner:
    """A cleaner that gives the fitted rows their classification `cells` again. The `shifts` are (m,)."""
    m = len(shifts)
    codes = designer.codes(problem)
    identity = _identity(problem, codes)
    squares = cells.residuals**2
    flat = ratio(np.nanmean(squares**2, axis=0), np.nanmean(squares, axis=0) ** 2) < FLAT
    cleaner = GroupedCleaner(
        shifts=shifts,
        verified=problem.verified_variables.all(0),
        unspoilt=~(cells.probabilities > 0.5).any(0),
        flat=flat,
        known=identity[:0],
        classification=np.empty((3, 0, m)),
    )
    rows = (cleaner.classify(designer, replace(problem, verified=None), codes).cleaned != cells.cleaned).any(1)
    table = np.array([cells.probabilities, cells.expected, cells.deviations])
    return replace(cleaner, known=identity[rows], classification=table[:, rows])


def _identity(problem: Problem, codes: Sequence[Indices]) -> Floats:
    """All (n, keys) by which a row's variables are classified."""
    return np.column_stack([problem.variables, problem.exog[:, problem.discrete], *codes])
