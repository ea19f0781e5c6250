"""What is estimated. A target turns rows that the posterior has weighed into those that its equations (6) sum over."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.estimators.refined.posterior import Errors, Rows
from cellreg.engine.estimators.refined.state import State
from cellreg.engine.models.constants import (
    BEYOND_LIMIT,
    LEAST_RATE,
    LEVERAGE_BOUND,
    SETTLED_BAD,
    SOFTNESS,
    TAME,
    TIED_SCORE,
)
from cellreg.engine.models.johnson import ScaledCells, Tails, fit_tails
from cellreg.engine.models.levels import Concentration, find_concentrations
from cellreg.engine.models.patterns import Configurations
from cellreg.engine.numerics.arrays import Flags, Floats, ratio, row_dot, zero_missing
from cellreg.engine.numerics.ragged import Ragged
from cellreg.engine.numerics.standardise import FARTHEST
from cellreg.engine.numerics.univariate import MAD_FACTOR, median
from cellreg.engine.screening.outlier_density import wide_density

GAUSSIAN_DF = 1e13  # the tail weights are 1 to within rounding


@dataclass(frozen=True)
class Typical:
    """The robust centre: the posterior's own weights."""

    state: State  # solved, on the rows that it was learnt from

    def weigh(self, rows: State) -> State:
        return rows


@dataclass(frozen=True)
class ImputedRows:
    """Rows with each predictor that is more likely bad than good repaired, beside the typical plane."""

    state: State
    configurations: Configurations  # one for each row
    errors: Floats  # (n, q) with NaN
    doubt: Floats  # (n, q) the variance that repairs add to them
    relative_scales: Floats  # (n, q)

    @classmethod
    def of(cls, state: State, repair: bool = True) -> "ImputedRows":
        y, even = state.rows.y, state.problem.weights[:, None] ** -0.5
        configurations = state.candidates.configure_once(
            (state.x_outlier_prob > 0.5) & repair, np.isnan(y), state.basis
        )
        doubt = (
            configurations.imputation_root.having(configurations.imputation_root.values @ state.solution).padded() ** 2
        ).sum(1)
        # Ties make a row look quiet, though its other values are no nearer.
        spreads = np.where(
            state.scale.is_discrete, np.maximum(state.rows.relative_scales, even), state.rows.relative_scales
        )
        return cls(state, configurations, y - configurations.design @ state.solution, doubt, spreads)

    @property
    def free(self) -> Flags:
        """The responses (n, q) that are observed, and not in the heap at a limit."""
        return (self.errors == self.errors) & (self.state.problem.endog != self.state.scale.limits)

    @property
    def unverified(self) -> Flags:
        """Those of them that may be bad."""
        return self.free & ~self.state.problem.verified_responses


@dataclass(frozen=True)
class ErrorScale:
    """The centre and the size (q,) of the errors, and of the columns."""

    middle: Floats
    size: Floats
    centre: Floats
    width: Floats
    inward: Floats  # 1 at a floor, -1 at a ceiling

    def measure(self, rows: ImputedRows) -> ScaledCells:
        scale, y = rows.state.scale, zero_missing(rows.state.rows.y)
        unit = np.sqrt((self.size * rows.relative_scales) ** 2 + rows.doubt)
        errors = zero_missing(rows.errors - self.middle)
        slipped = errors - 0.9 * (y + scale.centre / scale.scale)
        wide = np.log(wide_density((y - self.centre) / self.width) * unit / self.width)
        wide += rows.state.contamination.log_densities(y)[1]  # a clump is no tail
        beyond = (rows.state.problem.endog - scale.limits) * self.inward < 0
        return ScaledCells(errors / unit, slipped / unit, wide + BEYOND_LIMIT * beyond)


@dataclass(frozen=True)
class ResponseClassification:
    outlier_prob: Floats  # (n, q)
    residuals: Floats  # (n, q) standard normal in good cells; NaN where missing
    dropped: Flags  # (n,)


@dataclass(frozen=True)
class Mean:
    """(10) and (11): least squares on the cells that are no outliers under a skewed, long-tailed distribution."""

    state: State  # solved, on the rows that it was learnt from
    error_scale: ErrorScale
    tails: Tails
    concentrations: list[Concentration]  # far values that one level holds are its effect, and stay

    def judge(self, rows: ImputedRows) -> ResponseClassification:
        state, cells = rows.state, self.error_scale.measure(rows)
        outlier_prob = self.tails.outlier_prob(cells) * rows.unverified
        for each in self.concentrations:
            outlier_prob[
                each.members(state.problem) & (cells.errors[:, each.response] * each.side > 0), each.response
            ] = 0
        residuals = np.clip(self.tails.residuals(cells.errors), -FARTHEST, FARTHEST)
        residuals = np.where(rows.free, residuals, np.clip(residuals, -TIED_SCORE, TIED_SCORE)) + 0 * rows.errors
        # A row that is far out in all responses may be a real tail. It goes only if more speaks against it.
        spoilt = ((state.x_outlier_prob > 0.5).sum(1) > 1) | ((outlier_prob > 0.5).sum(1) > rows.free.sum(1) / 2)
        return ResponseClassification(
            outlier_prob, residuals, ~state.kept & (spoilt | state.shifted_rows.members(state.problem))
        )

    def weigh(self, rows: State) -> State:
        repaired, problem, errors = ImputedRows.of(rows), rows.problem, self.state.errors
        found, configurations = self.judge(repaired), repaired.configurations
        trust = np.clip(0.5 + SOFTNESS * (0.5 - found.outlier_prob), 0, 1)
        variances = (errors.scales * repaired.relative_scales) ** 2
        offsets = configurations.design - rows.basis.coordinates(rows.candidates.anchors)
        risk = np.where(rows.x_outlier_prob > 0.5, 0, rows.x_outlier_prob).max(1, initial=0)
        counts = problem.weights * problem.sampling_weights * ~found.dropped
        weights = (counts / (1 + risk * row_dot(offsets, offsets) / LEVERAGE_BOUND))[:, None]
        weights = weights * variances / (variances + repaired.doubt)
        masked, ones = configurations.patterns.y | (trust == 0), np.ones(len(counts))
        classification_variance = (
            2 * found.outlier_prob * (1 - found.outlier_prob) * (found.outlier_prob < SETTLED_BAD) * weights**2
        )
        certain = Ragged(configurations.design[:0], np.empty(0, dtype=int), len(ones))
        return replace(
            self.state,
            candidates=rows.candidates,
            evidence=rows.evidence,
            configurations=Configurations(
                replace(configurations.patterns, y=masked), configurations.design, certain, 0 * ones, ones
            ),
            rows=Rows(
                rows.rows.y,
                repaired.relative_scales,
                weights * np.where(masked, 1, trust),
                0 * trust,
                -np.inf * ones,
                classification_variance,
            ),
        )


Target = Typical | Mean


def fit_mean(typical: State) -> Mean:
    """Learn the errors' shape about the `typical` plane, and solve the mean's equations."""
    rows, problem, scale, y = ImputedRows.of(typical), typical.problem, typical.scale, typical.rows.y
    good = rows.free & (typical.inliers | ~rows.unverified | (scale.is_discrete & (np.abs(y - scale.middle) < TAME)))
    middle, centre = (zero_missing(median(np.where(rows.free, each, np.nan).T)) for each in (rows.errors, y))
    size = MAD_FACTOR * median(np.where(rows.free, np.abs(rows.errors - middle) / rows.relative_scales, np.nan).T)
    size = np.fmax(size, scale.rounding)
    inward = np.sign((problem.endog > scale.limits).sum(0) - (problem.endog < scale.limits).sum(0))
    error_scale = ErrorScale(middle, size, centre, _deviations(y, good) + scale.rounding, inward)
    # Where predictors are often bad, responses will be too.
    rate = LEAST_RATE + float(ratio((typical.x_outlier_prob > 0.5).sum(), (~typical.candidates.missing).sum()))
    least = np.maximum(scale.rounding / size, 0.02)
    tails = fit_tails(error_scale.measure(rows), 1.0 * rows.free, 1.0 * rows.unverified, 1.0 * good, least, rate)

    mean = Mean(typical, error_scale, tails, [])
    first = mean.judge(rows)
    concentrations = find_concentrations(problem, zero_missing(np.sign(first.residuals)) * (first.outlier_prob > 0.5))
    scales = _deviations(rows.errors / rows.relative_scales, (y == y) & (first.outlier_prob < 0.5)) + scale.rounding
    errors = Errors(scales, typical.errors.correlation, GAUSSIAN_DF, 1.0)
    mean = Mean(
        replace(typical, errors=errors, scale=replace(scale, least=scale.rounding)), error_scale, tails, concentrations
    )
    return replace(mean, state=mean.weigh(typical).step(3).solved()[0])


def _deviations(values: Floats, chosen: Flags) -> Floats:
    """The standard deviations (q,) of the `chosen` ones of `values` (n, q)."""
    shares, values = ratio(1.0 * chosen, chosen.sum(0)), np.where(chosen, values, 0)
    return np.sqrt((shares * (values - (shares * values).sum(0)) ** 2).sum(0))
