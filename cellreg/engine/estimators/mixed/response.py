"""The weights and the fit of one response, as the algorithm's passes update them."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.estimators.mixed import outliers
from cellreg.engine.estimators.mixed.groups import group_leaders, group_means
from cellreg.engine.estimators.mixed.imputation import Imputation
from cellreg.engine.estimators.mixed.reml import LARGEST_ROOT, Likelihood, diagonal_entries, roots
from cellreg.engine.estimators.mixed.solver import Rows
from cellreg.engine.estimators.mixed.start import ABSURD, first_weights, regroup
from cellreg.engine.models.constants import BAD_RATE, MOST_EVIDENCE, TIED_PROPORTION
from cellreg.engine.models.johnson import ScaledCells, Tails, fit_tails
from cellreg.engine.models.levels import Concentration, find_concentrations
from cellreg.engine.numerics.arrays import Flags, Floats, ratio, subsample, zero_missing
from cellreg.engine.numerics.distributions import logistic
from cellreg.engine.numerics.standardise import positive_scale
from cellreg.engine.numerics.student import t_log_density, t_normal_scores
from cellreg.engine.numerics.univariate import commonest, rounding_step
from cellreg.engine.screening.outlier_density import WIDE_SCALE, wide_density
from cellreg.errors import ResponseError

FARTHEST = 1e6  # in column widths; a farther response counts as this far
LEAST_SCALE = 1e-6  # of the errors, in column widths
FIRST_RATE = 0.02  # of contaminated responses
PRIOR_ROWS = 50  # that the prior rate is worth
SWAYED = 0.05  # the leverage from which a row's deleted residual can be another row's fault
LEAST_EFFICIENCY = 0.4  # of (M10)
ARRIVED = 0.02  # a weight this near its aim takes it at once
NODES = np.sqrt(3) * np.array([[-1], [0], [1]])  # of Gauss-Hermite quadrature
NODE_WEIGHTS = np.array([[1], [4], [1]]) / 6
MOST_SQUARE = 16.0  # of a standardised residual in (M10)


@dataclass(frozen=True)
class ErrorModel:
    """The distribution of one response's regular errors, and of its contaminated values."""

    centre: float
    width: float  # of the column; the fit works in this unit
    least: float  # the least scale by which an error is judged, for a response with ties
    df: float
    scale_df: float  # of the estimate of σ
    rate: float  # π
    tails: Tails | None  # for the mean

    def standardise(self, y: Floats) -> Floats:
        return np.clip((y - self.centre) / self.width, -FARTHEST, FARTHEST)

    def log_density(self, z: Floats) -> Floats:
        """Of regular errors over their estimated scale, whose own error lengthens the tails."""
        if self.tails is None:
            return t_log_density(z**2, 1 / (1 / self.df + 1 / self.scale_df))
        log_scales = NODES / np.sqrt(2 * self.scale_df)
        logs = self.tails.log_density(z * np.exp(-log_scales)) - log_scales + np.log(NODE_WEIGHTS)
        return np.logaddexp.reduce(logs, axis=0)

    def normal_scores(self, z: Floats) -> Floats:
        return t_normal_scores(z, self.df) if self.tails is None else self.tails.residuals(z)

    def slipped(self, y: Floats, errors: Floats) -> Floats:
        """The `errors` of the standardised `y`, were each value a tenth of what it is."""
        return errors - 0.9 * (y + self.centre / self.width)

    def log_contamination(self, y: Floats, errors: Floats, variances: Floats) -> Floats:
        """The log of η. For the mean, half of the contaminated values have a slipped decimal point."""
        logs = np.log(wide_density(y))
        if self.tails is not None:
            slips = outliers.scaled_log_density(self.log_density, self.slipped(y, errors), variances) - np.log(10)
            logs = np.logaddexp(logs, slips) - np.log(2)
        return logs + np.log(self.rate / (1 - self.rate))


def first_error_model(y: Floats) -> ErrorModel:
    """From the observed values `y` of a response."""
    centre = float(np.median(y))
    width = float(positive_scale((y - centre)[None], 1e-100)[0])
    value, count = (each[0] for each in commonest(y[None]))
    tied = max(TIED_PROPORTION * len(y), 5) <= count < len(y)
    if tied:  # the ties say nothing about the spread of the other values
        width = max(width, float(positive_scale((y[y != value] - centre)[None], 1e-100)[0]))
    least = max(float(rounding_step(y[None])[0]) / width / 2, 0.5 if tied else LEAST_SCALE)
    return ErrorModel(centre=centre, width=width, least=least, df=30.0, scale_df=len(y), rate=FIRST_RATE, tails=None)


class Response:
    """Its values are in column widths. `refit`, `judge` and `reweigh` follow each other in every pass."""

    def __init__(self, imputation: Imputation, rows: Rows, index: int, between: list[int]) -> None:
        problem = imputation.problem
        y = problem.endog[:, index]
        self.index = index
        self.imputation = imputation
        self.between = between
        self.seen = ~np.isnan(y)
        self.unverified = self.seen & ~problem.verified_responses[:, index]
        self.errors = first_error_model(y[self.seen])
        self.y = zero_missing(self.errors.standardise(y))
        # Without an intercept the model cannot absorb the centre.
        self.offset = 0.0 if problem.intercept else self.errors.centre / self.errors.width
        self.precisions = problem.weights / problem.weights.mean()
        start = first_weights(
            rows.design, np.where(self.seen, self.y + self.offset, np.nan), self.unverified, self.errors.least
        )
        self.coefficients, self.weights, self.group_weights = start
        # A group whose responses are all verified is real, however far it lies.
        self.suspected_groups = [np.bincount(codes, self.unverified) > 0 for codes in rows.design.codes]
        self.group_weights = [
            np.where(suspected, weights, 1)
            for suspected, weights in zip(self.suspected_groups, self.group_weights, strict=True)
        ]
        self.probabilities = self.seen - self.weights
        self.tail_weights = np.ones(len(y))
        self.theta = 1.0 * diagonal_entries(rows.layout)
        self.variance = 1.0
        self.doubt: Floats = np.zeros(len(y))  # D
        self.group_doubt = [np.zeros(grouping.levels) for grouping in rows.layout.groupings]
        self.movement = np.inf
        self.concentrations: list[Concentration] = []

    def refit(self, rows: Rows, leverage_weights: Floats, tolerance: float, final: bool = False) -> None:
        """Step 3: minimise (M3) under the present weights."""
        layout = rows.layout
        counted = self.weights * leverage_weights
        omega = counted * self.tail_weights / (1 / self.precisions + self.doubt / self.variance)
        self.counts = [np.bincount(codes, counted) for codes in rows.design.codes]
        self.spreads = []
        extras = []
        for place, root in enumerate(roots(layout, self.theta)):
            sampling = 1 / np.maximum(np.bincount(rows.design.codes[place], omega), 0.1)
            self.spreads.append(root @ root.T + sampling[:, None, None] * np.eye(len(root)))
            extra = (1 / self.group_weights[place] - 1)[:, None, None] * self.spreads[place]
            if (constant := layout.groupings[place].constant) is not None:
                extra += (self.group_doubt[place] / self.variance)[:, None, None] * np.outer(constant, constant)
            extras.append(extra)
        # Only the change is solved for, so that large fixed effects cost the sums of squares no precision.
        remainder = self.y + self.offset - rows.design.fixed @ self.coefficients
        cross_products = rows.cross_products(remainder, omega)
        residual_df = counted.sum() - np.count_nonzero(np.linalg.eigvalsh(cross_products[-2][0, :, :-1]) > 1e-9)
        if residual_df < 1:
            raise ResponseError(self.index, "has no more usable values than coefficients. Fit fewer terms.")
        self.likelihood = Likelihood(
            layout=layout, cross_products=cross_products, extras=extras, residual_df=residual_df
        )
        theta, solution, self.optimised = self.likelihood.minimise(self.theta, tolerance)
        if final:
            if np.abs(theta).max() > LARGEST_ROOT / 2:
                raise ResponseError(
                    self.index,
                    "has no variation left within its groups, so its errors have no variance. "
                    "Keep one row of each group, and fit those without the random term.",
                )
            theta, solution = self.likelihood.snap(theta, solution)
        variance = self.likelihood.variance(solution)
        judged = max(variance, self.errors.least**2)
        moves = np.abs(solution.coefficients) / np.sqrt(judged * np.diag(solution.covariance))
        self.movement = max(moves.max(initial=0) / 0.03, abs(np.log(variance / self.variance)) / 0.01)
        self.theta = theta
        self.solution = solution
        self.variance = variance
        self.coefficients = self.coefficients + solution.coefficients
        self.residuals = outliers.Residuals(
            values=self.seen * (remainder - rows.design.times(solution.coefficients, solution.effects)),
            fitted_variances=np.maximum(rows.covariances(solution.inverse), 0),
            weights=omega,
            noise=np.maximum(variance / self.precisions + self.doubt, self.errors.least**2),
            variance=variance,
        )

    def judge(self, rows: Rows) -> None:
        """(M6) for each response cell."""
        leverages = self.residuals.weights * self.residuals.fitted_variances
        self.errors = replace(self.errors, scale_df=max(float(self.weights.sum() - leverages.sum()), 3))
        errors, variances = self.residuals.deleted()
        self.z = errors / np.sqrt(variances)
        # The contaminated values of an outlying group lie about that group, and not about the column's centre.
        apart = [(1 - a)[:, None] * b for a, b in zip(self.group_weights, self.solution.effects, strict=True)]
        self.levelled = self.y - rows.design.times(0 * self.coefficients, apart)
        self.contamination = np.where(
            self.unverified, self.errors.log_contamination(self.levelled, errors, variances), -np.inf
        )
        sizes = np.where(self.seen, np.abs(self.z), -1)
        codes = rows.design.codes[rows.layout.stages[0].groupings[0]]
        own = np.arange(len(codes))
        first, second = group_leaders(sizes, codes)
        rivals = np.where(first == own, second, first)
        self.rivals = np.where(self.seen[rivals], rivals, own)
        covariances = rows.covariances(self.solution.inverse, self.rivals)
        self.regular = self.residuals.regular_log_density(
            self.rivals, covariances, self.contamination, self.errors.log_density
        )
        self.probabilities = logistic(self.contamination - self.regular)
        self.smallest_groups = codes

    def judge_groups(self) -> None:
        """(M7) for each group."""
        solution = self.solution
        variance = max(self.variance, self.errors.least**2)
        self.deleted_groups = []
        self.groups = []
        for place, extras in enumerate(self.likelihood.extras):
            deleted = outliers.delete_groups(solution.information[place], solution.scores[place], extras)
            self.deleted_groups.append(deleted)
            self.groups.append(
                outliers.judge_groups(
                    deleted,
                    self.spreads[place],
                    variance,
                    self.group_weights[place],
                    self.counts[place] * self.suspected_groups[place],
                    self.between[place],
                )
            )

    def _common_cells(self, rows: Rows) -> list[tuple[int, Flags]]:
        """For each constant variable, its grouping, and which of the S cells stand for the value of a whole group."""
        imputation = self.imputation
        common = imputation.candidates.common[imputation.cells]
        return [
            (each.grouping, common & (imputation.columns == column))
            for column, each in imputation.designer.predictors.constant.items()
            if rows.layout.groupings[each.grouping].constant is not None
        ]

    def evidence(self, rows: Rows, shares: Floats) -> Floats:
        """The log likelihood ratio (S,) that this response gives for each candidate predictor being contaminated."""
        imputation = self.imputation
        at = imputation.rows
        shifts, imputed_variances = imputation.effects(self.coefficients, self.solution.effects)
        steps = imputation.kept.fixed
        shift_variances = self.variance * np.einsum("sp,sp->s", steps @ self.solution.covariance, steps)
        errors, variances = (each[at] for each in self.residuals.deleted())
        variances -= shares * (imputed_variances + (1 - shares) * shifts**2)
        contamination = self.contamination[at]
        informative = self.seen[at]
        common = self._common_cells(rows)
        for place, cells in common:
            groups = rows.design.codes[place][at[cells]]
            constant = rows.layout.groupings[place].constant
            assert constant is not None
            group_errors, group_variances = self.deleted_groups[place].shifts(constant)
            errors[cells] = group_errors[groups]
            variances[cells] = self.variance * group_variances[groups]
            contamination[cells] = np.log(BAD_RATE * wide_density(errors[cells]))
            informative[cells] = self.counts[place][groups] > 0
        least = np.minimum(np.maximum(self.variance / self.precisions[at], self.errors.least**2), np.abs(variances))
        variances = np.maximum(variances - (1 - shares) ** 2 * shift_variances, np.maximum(least, LEAST_SCALE**2))
        density = self.errors.log_density
        imputed = errors + (1 - shares) * shifts
        if_imputed = outliers.scaled_log_density(density, imputed, variances + imputed_variances)
        kept_variances = variances + shift_variances
        if_kept = density((imputed - shifts) / np.sqrt(kept_variances)) - np.log(kept_variances) / 2
        ratios = informative * (np.logaddexp(if_imputed, contamination) - np.logaddexp(if_kept, contamination))
        for place, cells in common:
            ratios[cells] = group_means(ratios[cells], rows.design.codes[place][at[cells]])
        return np.clip(ratios, -MOST_EVIDENCE, MOST_EVIDENCE)

    def update_doubt(self, rows: Rows, shares: Floats) -> None:
        """The variances that imputed predictors add to the rows and to the groups."""
        imputation = self.imputation
        variances = imputation.cell_variances(shares, self.coefficients, self.solution.effects)
        self.group_doubt = [np.zeros(len(each)) for each in self.group_doubt]
        for place, cells in self._common_cells(rows):
            codes = rows.design.codes[place]
            totals = np.bincount(codes[imputation.rows[cells]], variances[cells], codes.max() + 1)
            self.group_doubt[place] += ratio(1.0 * totals, np.bincount(codes))
            variances[cells] = 0
        self.doubt = np.bincount(imputation.rows, variances, len(self.y)) + imputation.discrete_variances(
            self.coefficients
        )

    def reweigh(self, row_probabilities: Floats, step: float) -> float:
        """Move the weights by this `step` toward (M2) and (M8), and learn ν and π. Returns how far they had to go."""
        residuals = self.residuals
        unverified = self.unverified
        rate = (self.probabilities @ (1 - row_probabilities) + PRIOR_ROWS * BAD_RATE) / (unverified.sum() + PRIOR_ROWS)
        self.add_rows(row_probabilities)
        contamination = self.contamination + np.log(np.minimum(residuals.deleted()[1], WIDE_SCALE**2)) / 2
        contamination -= np.log(self.errors.rate / (1 - self.errors.rate))
        df = 1 / outliers.learn_inverse_df(
            self.z[self.seen] ** 2, np.ones(self.seen.sum(), int), contamination[self.seen]
        )
        self.errors = replace(self.errors, df=df, rate=min(rate, outliers.MOST_RATE))
        squares = (residuals.values**2 + self.variance * residuals.fitted_variances) / residuals.noise
        # A row without weight is far from the fit for that reason, so it would return with too little.
        squares = self.weights * squares + (1 - self.weights) * self.z**2
        self.tail_weights += step * ((df + 1) / (df + squares) - self.tail_weights)
        wanted = self.seen * outliers.outlier_weights(self.probabilities, self.rivals)
        distance = np.sum((wanted - self.weights) ** 2) / max(0.01, 1e-4 * len(wanted))
        leaders = group_leaders(np.where(wanted < self.weights - ARRIVED, np.abs(self.z), -1), self.smallest_groups)
        may_fall = np.any(np.equal(leaders, np.arange(len(wanted))), axis=0)
        may_fall |= residuals.weights * residuals.fitted_variances < SWAYED
        wanted = np.where(may_fall, wanted, np.maximum(wanted, self.weights - ARRIVED))
        self.weights = step_toward(self.weights, wanted, step)
        for place, classification in enumerate(self.groups):
            change = np.sum((classification.weights - self.group_weights[place]) ** 2)
            distance = max(distance, change / max(0.003, 1e-4 * len(classification.weights)))
            self.group_weights[place] = step_toward(self.group_weights[place], classification.weights, step)
        return float(distance)

    def regroup(self, rows: Rows) -> bool:
        """Try as an outlying group each one that has lost many rows, which no single row's return would show."""
        scales = np.sqrt(self.residuals.noise)
        z = np.where(self.seen, self.residuals.values / scales, np.nan)
        changed = False
        for place in np.argsort([len(each) for each in self.group_weights], kind="stable"):
            for group, members, offered in regroup(rows.design, place, z, scales, self.weights):
                size = np.abs(z[members] * offered).max()
                if size < ABSURD:
                    self.weights[members] = np.where(self.unverified[members], offered, 1)
                    self.tail_weights[members] = 1
                    self.group_weights[place][group] = outliers.least_group_weights(size**2)
                    changed = True
        return changed

    def add_rows(self, row_probabilities: Floats) -> None:
        """Count a response as contaminated also if its whole row is."""
        self.probabilities = self.unverified * (1 - (1 - self.probabilities) * (1 - row_probabilities))

    def aim_at_mean(self, rows: Rows, row_probabilities: Floats, rate: float) -> None:
        """Step 6: judge the responses under skewed errors, where about this `rate` is contaminated."""
        errors, variances = self.residuals.deleted()
        scales = np.sqrt(variances)
        at = np.flatnonzero(self.seen)
        at = at[subsample(len(at), outliers.LEARNT_FROM), None]
        cells = ScaledCells(
            self.z[at],
            (self.errors.slipped(self.levelled, errors) / scales)[at],
            np.log(wide_density(self.levelled) * np.minimum(scales, WIDE_SCALE))[at],
        )
        counted = 1 - row_probabilities[at]
        least = np.array([1.0 if self.errors.least**2 > self.variance / 4 else 0.3])
        tails = fit_tails(cells, counted, counted * self.unverified[at], 1 - self.probabilities[at], least, rate)
        self.errors = replace(self.errors, tails=tails, rate=float(tails.rates[0]))
        self.judge(rows)
        problem = self.imputation.problem
        sides = np.zeros(problem.endog.shape)
        sides[:, self.index] = np.sign(self.z) * (self.probabilities > 0.5)
        self.concentrations = find_concentrations(problem, sides)
        for each in self.concentrations:  # far values that one level holds are its effect, and stay
            self.unverified = self.unverified & ~(each.members(problem) & (self.z * each.side > 0))
        if self.concentrations:
            self.judge(rows)
        self.add_rows(row_probabilities)
        self.weights = self.seen * outliers.outlier_weights(self.probabilities, self.rivals)
        self.tail_weights = np.ones(len(self.y))

    def efficiency(self) -> float:
        """(M10)."""
        squares = np.minimum((self.tail_weights * self.z) ** 2, MOST_SQUARE)
        lost = (self.probabilities * (1 - self.probabilities)) @ squares / self.weights.sum()
        if self.errors.tails is None:
            lost += 2 / (self.errors.df + 3)
        return max(1 - float(lost), LEAST_EFFICIENCY)


def step_toward(weights: Floats, wanted: Floats, step: float) -> Floats:
    """A damped step that does arrive, since a gross outlier must end without any weight."""
    return np.where(np.abs(wanted - weights) < ARRIVED, wanted, weights + step * (wanted - weights))
