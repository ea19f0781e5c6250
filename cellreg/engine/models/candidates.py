"""The candidate outliers among the predictors, and what each contamination pattern of them implies for its row."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cellreg.engine.models.basis import Basis
from cellreg.engine.models.constants import CANDIDATE_LOG_ODDS, LEAST_RISK, LEVERAGE_BOUND, MOST_ODDS, REMOTE
from cellreg.engine.models.contamination import NEVER, Contamination
from cellreg.engine.models.patterns import Configurations, Patterns, union
from cellreg.engine.models.predictors import PredictorModel, Scored
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, row_dot, zero_missing
from cellreg.engine.numerics.distributions import logistic
from cellreg.engine.numerics.ragged import Ragged
from cellreg.engine.problem import Problem


@dataclass(frozen=True)
class Candidates:
    """The n rows of a problem as the model of the m predictor variables sees them."""

    problem: Problem
    model: PredictorModel
    contamination: Contamination
    shifts: Floats  # (m,) of each column's log odds
    scored: Scored
    odd: Flags  # (n, m) cells that say nothing about the rest of their row: missing, or outlying even if verified
    cells: Flags  # (n, m) the candidate outliers
    log_odds: Floats  # (n, m) of (3): that a candidate is contaminated, given the predictors alone

    @property
    def likely(self) -> Flags:
        """The cells (n, m) that are more probably contaminated than not, given the predictors alone."""
        return self.cells & (self.log_odds > 0)

    @cached_property
    def missing(self) -> Flags:
        return np.isnan(self.scored.z)

    @cached_property
    def anchors(self) -> Floats:
        """The design (n, P) with every candidate imputed."""
        return self.design(self.cells)

    def imputed(self, rows: Indices, masked: Flags) -> tuple[Floats, Floats]:
        """The variables (r, m) of `rows` with the `masked` ones imputed, and the imputations' standard deviations."""
        values = self.problem.variables.take(rows, 0)
        deviations = np.zeros(masked.shape)
        incomplete = np.flatnonzero(masked.any(1))
        cells = masked.take(incomplete, 0)
        values[masked], deviations[masked] = self.model.impute(self.scored.take(rows[incomplete]), cells)
        return values, deviations

    def design(self, outlying: Flags) -> Floats:
        """The design (n, P) with the `outlying` and the missing variables imputed. Discrete columns keep their NaN."""
        rows = np.arange(len(outlying))
        return self.problem.design(rows, self.imputed(rows, outlying | self.missing)[0])

    @cached_property
    def completed(self) -> "Candidates":
        """With a row for each way to fill the missing levels. The candidates and their odds stay those of its owner."""
        completions = self.problem.completions
        if completions is None:
            return self
        problem = completions.problem
        owners = completions.owners
        return replace(
            self,
            problem=problem,
            scored=self.model.score(problem.variables, problem.exog[:, problem.discrete]),
            odd=self.odd[owners],
            cells=self.cells[owners],
            log_odds=self.log_odds[owners],
        )

    def configure_once(self, x: Flags, y: Flags, basis: Basis, completions: Indices | None = None) -> Configurations:
        """One pattern for each row, which masks these cells (n, m) and (n, q) and the missing ones.

        Missing levels are filled by these `completions` (n,), or else imputed linearly.
        """
        patterns = Patterns(rows=np.arange(len(x)), x=x | self.missing, y=y | np.isnan(self.problem.endog))
        if completions is None:
            return self._configure(patterns, basis)
        return self._configure_completed(patterns, completions, basis)

    def configure(self, patterns: Patterns, basis: Basis) -> Configurations:
        """What the `patterns` imply. In a row with missing levels, each becomes one for every completion."""
        completions = self.problem.completions
        if completions is None:
            return self._configure(patterns, basis)
        # A response that is outlying at one level may be clean at another.
        incomplete = patterns.take(np.flatnonzero(completions.counts[patterns.rows] > 1))
        return self.sum_over_levels(
            union([patterns, replace(incomplete, y=np.isnan(self.problem.endog[incomplete.rows]))]), basis
        )

    def sum_over_levels(self, patterns: Patterns, basis: Basis) -> Configurations:
        """Each of the distinct `patterns` with every completion of its row, and that completion's prior (15)."""
        completions = self.problem.completions
        assert completions is not None
        places, chosen = completions.of_rows(patterns.rows)
        found = self._configure_completed(patterns.take(places), chosen, basis)
        return replace(found, log_prior=found.log_prior + completions.log_prior[chosen])

    def _configure_completed(self, patterns: Patterns, completions: Indices, basis: Basis) -> Configurations:
        found = self.completed._configure(replace(patterns, rows=completions), basis)
        return replace(found, patterns=patterns, completions=completions)

    def _configure(self, patterns: Patterns, basis: Basis) -> Configurations:
        """The design, prior probability and leverage weight that each of the `patterns` implies."""
        # Neighbours that differ only in their responses imply the same.
        is_new = np.append(True, (np.diff(patterns.rows) != 0) | (patterns.x[1:] != patterns.x[:-1]).any(1))
        distinct = patterns.take(np.flatnonzero(is_new))
        rows = distinct.rows
        design, imputation_root = self._design_moments(rows, distinct.x, basis)

        cells = self.cells.take(rows, 0)
        pattern_of_cell = np.nonzero(cells)[0]
        log_odds = self.log_odds.take(rows, 0)[cells]
        masked = distinct.x[cells]
        log_prior = np.bincount(pattern_of_cell, masked * log_odds - np.logaddexp(0, log_odds), len(rows))

        outlier_prob = np.zeros(len(rows))
        np.maximum.at(outlier_prob, pattern_of_cell, np.maximum(logistic(log_odds), LEAST_RISK) * ~masked)
        retaining = np.flatnonzero(outlier_prob)
        anchors = basis.coordinates(self.anchors[rows[retaining]])
        bound = np.ones(len(rows))
        bound[retaining] = _mallows_weights(design[retaining], anchors, outlier_prob[retaining])

        found = Configurations(
            patterns=distinct, design=design, imputation_root=imputation_root, log_prior=log_prior, bound=bound
        )
        return replace(found.take(np.cumsum(is_new) - 1), patterns=patterns)

    def _design_moments(self, rows: Indices, masked: Flags, basis: Basis) -> tuple[Floats, Ragged]:
        """The conditional mean (R, k) of the design of `rows`, and a root of its covariance.

        The variables that are not `masked` (R, m) are given.
        """
        problem = self.problem
        values, deviations = self.imputed(rows, masked)
        exog = problem.design(rows, values)
        design = basis.coordinates(exog)
        pattern, column = np.nonzero(masked)
        effects = deviations[pattern, column, None] * problem.by_variable(basis.axes)[column]
        is_source = (problem.p <= column) & (column < problem.p + problem.sources.shape[1])
        if is_source.any():  # a derived column is averaged over one standard deviation to each side of the imputation
            at = pattern[is_source]
            step = np.eye(values.shape[1])[column[is_source]] * deviations[at]
            up = basis.coordinates(problem.design(rows[at], values[at] + step))
            down = basis.coordinates(problem.design(rows[at], values[at] - step))
            effects[is_source] = (up - down) / 2
            np.add.at(design, at, (up + down) / 2 - design[at])
        root = self.model.correlate(masked, Ragged(effects, pattern, len(rows)))
        if np.isnan(exog).any():
            root = root.joined(basis.missing.imputation_root(basis.missing.fill(exog)[1], basis.axes))
        return design, root


def _mallows_weights(design: Floats, anchors: Floats, outlier_prob: Floats) -> Floats:
    """Down-weight the patterns that retain a candidate outlier; equation (7).

    Were that cell contaminated after all, it would attenuate the slope, and a slope near 0 fits every other outlier.

    Parameters
    ----------
    design, anchors : ndarray of shape (R, k)
        The whitened design under each pattern, and with every candidate imputed.
    outlier_prob : ndarray of shape (R,)
        The largest prior outlier probability among the retained candidates.
    """
    offsets = design - anchors
    return 1 / (1 + outlier_prob * row_dot(offsets, offsets) / LEVERAGE_BOUND)


def find_candidates(
    problem: Problem, model: PredictorModel, contamination: Contamination, shifts: Floats
) -> Candidates:
    """The candidate outliers of any rows, and their prior log odds; equation (3).

    A row's own responses are not used, so the selection cannot bias the slopes.

    Parameters
    ----------
    contamination : Contamination
        Of the m predictor variables.
    shifts : ndarray of shape (m,)
        What each column adds to the log odds of its candidates.
    """
    scored = model.score(problem.variables, problem.exog[:, problem.discrete])
    point_masses = contamination.log_densities(problem.variables)[1]
    # In a long tail even a slipped decimal point has low odds, yet unexamined it would settle the slope alone.
    transforms = model.transforms
    remote = (np.abs(problem.variables - transforms.centre) > REMOTE * transforms.widths) & transforms.curvatures.any(0)
    masked, log_odds = model.mask_outlying(scored, np.where(remote, NEVER, CANDIDATE_LOG_ODDS - point_masses))
    cells = masked & ~np.isnan(scored.z) & ~problem.verified_variables
    # The cap holds for all outliers together, whereas the shift is that of those without a factor.
    cap = MOST_ODDS if model.rescaling is None else MOST_ODDS + np.log1p(model.rescaling.odds)
    prior = np.clip(zero_missing(log_odds), NEVER, cap) + point_masses + shifts
    return Candidates(
        problem=problem,
        model=model,
        contamination=contamination,
        shifts=shifts,
        scored=scored,
        odd=masked,
        cells=cells,
        log_odds=np.where(cells, prior, 0),
    )
