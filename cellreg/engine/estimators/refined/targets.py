"""What is estimated. A target turns rows with their posterior into those that its equations sum over."""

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
from cellreg.engine.models.patterns import Configurations, Patterns
from cellreg.engine.numerics.arrays import Flags, Floats, ratio, row_dot, zero_missing
from cellreg.engine.numerics.ragged import Ragged
from cellreg.engine.numerics.standardise import FARTHEST
from cellreg.engine.numerics.univariate import MAD_FACTOR, median
from cellreg.engine.screening.outlier_density import wide_density

GAUSSIAN_DF = 1e13  # the t weights are 1 to within rounding
SLIP_EXCESS = 0.9  # derived: the proportion of a value that is excess, if its decimal point has slipped by one place
LEAST_JOHNSON_SCALE = 0.02  # chosen: in MADs of the residuals, so that the density cannot collapse onto tied ones


@dataclass(frozen=True)
class Typical:
    """The robust location: equation (6), with the posterior's own weights."""

    state: State  # solved, on the training rows

    def weigh(self, rows: State) -> State:
        return rows


@dataclass(frozen=True)
class ImputedRows:
    """Rows with each probable outlier among their predictors imputed, and their residuals from the typical fit."""

    state: State
    configurations: Configurations  # one for each row
    errors: Floats  # (n, q) with NaN
    imputation_variances: Floats  # (n, q) what the imputations add to the errors' variances
    relative_scales: Floats  # (n, q)

    @classmethod
    def of(cls, state: State, impute: bool = True) -> "ImputedRows":
        y = state.rows.y
        configurations = state.candidates.configure_once(
            (state.x_outlier_prob > 0.5) & impute, np.isnan(y), state.basis, state.completions
        )
        # Ties make a row's scale look small, though its other values are no nearer.
        relative = state.rows.relative_scales
        at_least_constant = np.maximum(relative, state.problem.weights[:, None] ** -0.5)
        return cls(
            state=state,
            configurations=configurations,
            errors=y - configurations.design @ state.solution,
            imputation_variances=imputation_variances(configurations, state.solution),
            relative_scales=np.where(state.scale.is_discrete, at_least_constant, relative),
        )

    @property
    def free(self) -> Flags:
        """The responses (n, q) that are observed, and not at a floor or ceiling."""
        return ~np.isnan(self.errors) & (self.state.problem.endog != self.state.scale.limits)

    @property
    def unverified(self) -> Flags:
        """Those of them that may be outliers."""
        return self.free & ~self.state.problem.verified_responses


def imputation_variances(configurations: Configurations, solution: Floats) -> Floats:
    """The diagonals (R, q) of B'CB in (5), for the coefficients `solution` (k, q)."""
    root = configurations.imputation_root
    return (root.having(root.values @ solution).padded() ** 2).sum(1)


@dataclass(frozen=True)
class ErrorScale:
    """The location and the scale (q,) of the residuals, and of the responses."""

    middle: Floats  # the residuals' median
    size: Floats  # their MAD
    centre: Floats  # the responses' median
    width: Floats  # their standard deviation
    inward: Floats  # 1 at a floor, -1 at a ceiling

    def measure(self, rows: ImputedRows) -> ScaledCells:
        """The ingredients of equation (10), in units of each cell's error scale."""
        state = rows.state
        scale = state.scale
        y = zero_missing(state.rows.y)
        unit = np.sqrt((self.size * rows.relative_scales) ** 2 + rows.imputation_variances)
        errors = zero_missing(rows.errors - self.middle)
        slipped = errors - SLIP_EXCESS * (y + scale.centre / scale.scale)
        log_outlier = np.log(wide_density((y - self.centre) / self.width) * unit / self.width)
        log_outlier += state.contamination.log_densities(y)[1]  # a point mass is no tail
        beyond_limit = (state.problem.endog - scale.limits) * self.inward < 0
        return ScaledCells(errors=errors / unit, slipped=slipped / unit, wide=log_outlier + BEYOND_LIMIT * beyond_limit)


@dataclass(frozen=True)
class ResponseClassification:
    outlier_prob: Floats  # (n, q)
    residuals: Floats  # (n, q) standard normal in clean cells; NaN where missing
    dropped: Flags  # (n,)


@dataclass(frozen=True)
class Mean:
    """Least squares on the cells that are no outliers under a skewed, long-tailed distribution."""

    state: State  # solved, on the training rows
    error_scale: ErrorScale
    tails: Tails
    concentrations: list[Concentration]  # far values that are concentrated in one level are its effect, and stay

    def judge(self, rows: ImputedRows) -> ResponseClassification:
        """Classify the responses (n, q) of `rows`; equation (10)."""
        state = rows.state
        cells = self.error_scale.measure(rows)
        outlier_prob = self.tails.outlier_prob(cells) * rows.unverified
        for each in self.concentrations:
            on_that_side = cells.errors[:, each.response] * each.side > 0
            outlier_prob[each.members(state.problem) & on_that_side, each.response] = 0

        residuals = np.clip(self.tails.residuals(cells.errors), -FARTHEST, FARTHEST)
        residuals = np.where(rows.free, residuals, np.clip(residuals, -TIED_SCORE, TIED_SCORE))
        residuals[np.isnan(rows.errors)] = np.nan

        # A row that is far out in all responses may be a real tail. It goes only if more speaks against it.
        several_predictors = (state.x_outlier_prob > 0.5).sum(1) > 1
        most_responses = (outlier_prob > 0.5).sum(1) > rows.free.sum(1) / 2
        dropped = ~state.kept & (several_predictors | most_responses | state.shifted_rows.members(state.problem))
        return ResponseClassification(outlier_prob=outlier_prob, residuals=residuals, dropped=dropped)

    def weigh(self, rows: State) -> State:
        """A state of these n `rows`, with one pattern for each completion, whose equations (6) are those of (11)."""
        imputed = ImputedRows.of(rows)
        problem = rows.problem
        n = len(problem.endog)
        design = imputed.configurations.design
        found = self.judge(imputed)

        anchors = rows.candidates.completed.anchors
        offsets = design - rows.basis.coordinates(anchors if rows.completions is None else anchors[rows.completions])
        retained_prob = np.where(rows.x_outlier_prob > 0.5, 0, rows.x_outlier_prob).max(1, initial=0)
        row_weights = problem.weights * problem.sampling_weights * ~found.dropped
        row_weights = row_weights / (1 + retained_prob * row_dot(offsets, offsets) / LEVERAGE_BOUND)
        variances = (self.state.errors.scales * imputed.relative_scales) ** 2
        weights = row_weights[:, None] * variances / (variances + imputed.imputation_variances)

        outlier_prob = found.outlier_prob
        cell_weights = np.clip(0.5 + SOFTNESS * (0.5 - outlier_prob), 0, 1)
        masked = imputed.configurations.patterns.y | (cell_weights == 0)
        uncertainty = 2 * outlier_prob * (1 - outlier_prob) * (outlier_prob < SETTLED_BAD)
        return replace(
            self.state,
            candidates=rows.candidates,
            evidence=rows.evidence,
            configurations=_as_if_observed(rows, replace(imputed.configurations.patterns, y=masked), design),
            rows=Rows(
                y=rows.rows.y,
                relative_scales=imputed.relative_scales,
                weights=weights * np.where(masked, 1, cell_weights),
                log_outlying_cell=np.zeros(masked.shape),
                log_outlying_row=np.full(n, -np.inf),
                classification_variance=uncertainty * weights**2,
                completion_scales=_completion_scales(rows),
            ),
        )


def _as_if_observed(rows: State, patterns: Patterns, design: Floats) -> Configurations:
    """The n `patterns` of `rows`, with their imputed `design` (n, k) taken as known. Missing levels are summed over."""
    completions = rows.problem.completions
    if completions is not None:
        found = rows.candidates.sum_over_levels(patterns, rows.basis)
        patterns = found.patterns
        design = found.design
    count = len(design)
    return Configurations(
        patterns=patterns,
        design=design,
        imputation_root=Ragged(design[:0], np.empty(0, dtype=int), count),
        log_prior=np.zeros(count) if completions is None else completions.log_prior,
        bound=np.ones(count),
        completions=None if completions is None else np.arange(count),
    )


def _completion_scales(rows: State) -> Floats | None:
    """As `ImputedRows.relative_scales`, for each completion (c, q)."""
    relative = rows.rows.completion_scales
    if relative is None:
        return None
    constant = rows.problem.weights.repeat(rows.problem.n_completions)[:, None] ** -0.5
    return np.where(rows.scale.is_discrete, np.maximum(relative, constant), relative)


Target = Typical | Mean


def fit_mean(typical: State) -> Mean:
    """Fit the residuals' distribution about the `typical` fit, and solve the mean's equations (11)."""
    rows = ImputedRows.of(typical)
    problem = typical.problem
    scale = typical.scale
    y = typical.rows.y
    moderate = scale.is_discrete & (np.abs(y - scale.middle) < TAME)
    clean_at_first = rows.free & (typical.inliers | ~rows.unverified | moderate)
    error_scale = _fit_error_scale(rows, clean_at_first)

    # Where predictors are often outliers, responses will be too.
    prior_rate = LEAST_RATE + float(ratio((typical.x_outlier_prob > 0.5).sum(), (~typical.candidates.missing).sum()))
    tails = fit_tails(
        error_scale.measure(rows),
        rows.free.astype(float),
        rows.unverified.astype(float),
        clean_at_first.astype(float),
        np.maximum(scale.rounding / error_scale.size, LEAST_JOHNSON_SCALE),
        prior_rate,
    )
    mean = Mean(state=typical, error_scale=error_scale, tails=tails, concentrations=[])

    found = mean.judge(rows)
    outlier_sides = zero_missing(np.sign(found.residuals)) * (found.outlier_prob > 0.5)
    clean = ~np.isnan(y) & (found.outlier_prob < 0.5)
    errors = Errors(
        scales=_standard_deviations(rows.errors / rows.relative_scales, clean) + scale.rounding,
        correlation=typical.errors.correlation,
        df=GAUSSIAN_DF,
        row_odds=1.0,
    )
    mean = replace(
        mean,
        state=replace(typical, errors=errors, scale=replace(scale, least=scale.rounding)),
        concentrations=find_concentrations(problem, outlier_sides),
    )
    return replace(mean, state=mean.weigh(typical).step(3).solved()[0])


def _fit_error_scale(rows: ImputedRows, clean: Flags) -> ErrorScale:
    """From the `rows`' responses that are not at a limit, of which these (n, q) seem `clean`."""
    state = rows.state
    scale = state.scale
    endog = state.problem.endog

    def median_of_free(values: Floats) -> Floats:
        return median(np.where(rows.free, values, np.nan).T)

    middle = zero_missing(median_of_free(rows.errors))
    mad = MAD_FACTOR * median_of_free(np.abs(rows.errors - middle) / rows.relative_scales)
    return ErrorScale(
        middle=middle,
        size=np.fmax(mad, scale.rounding),
        centre=zero_missing(median_of_free(state.rows.y)),
        width=_standard_deviations(state.rows.y, clean) + scale.rounding,
        inward=np.sign((endog > scale.limits).sum(0) - (endog < scale.limits).sum(0)),
    )


def _standard_deviations(values: Floats, chosen: Flags) -> Floats:
    """Of the `chosen` ones of `values` (n, q); shape (q,)."""
    weights = ratio(chosen.astype(float), chosen.sum(0))
    values = np.where(chosen, values, 0)
    return np.sqrt((weights * (values - (weights * values).sum(0)) ** 2).sum(0))
