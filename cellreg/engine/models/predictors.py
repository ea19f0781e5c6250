"""(1) and (3): a Gaussian copula for the predictors alone. It finds candidate outliers, and imputes masked cells."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.models.constants import BAD_RATE, GOOD_DF, ROWS_PER_LEVEL, TIED_SCORE, WIDEST
from cellreg.engine.models.gaussian import fit_gaussian, given
from cellreg.engine.models.rescaling import Rescaling
from cellreg.engine.models.transforms import Transforms
from cellreg.engine.models.variance import clear_trend, log_sizes
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, chunks, ratio, zero_missing
from cellreg.engine.numerics.conditional import FAR_ALONE, Conditional, Gain, correlate_masked, left_out, search
from cellreg.engine.numerics.distributions import CELL_CUTOFF, logistic
from cellreg.engine.numerics.fixed_effects import FixedBasis, choose_penalties
from cellreg.engine.numerics.ragged import Ragged
from cellreg.engine.numerics.standardise import FARTHEST, Standardiser
from cellreg.engine.numerics.student import t_log_density
from cellreg.engine.screening.blocks import column_blocks
from cellreg.engine.screening.outlier_density import wide_density

MIN_SCALE = 1e-3  # of a score given the discrete columns, which may determine it exactly
MEAN_ROUNDS = 4  # of EM for the discrete columns' effects; each removes all but the masked proportion of the error
SCALE_ROUNDS = 3  # of the regression of log scales, whose single step understates a large difference


@dataclass(frozen=True)
class Scored:
    """Rows of variables on the scale of the joint model. All arrays are (n, m)."""

    z: Floats  # NaN where missing
    baseline: Floats  # the normal scores are baseline + unit * z
    unit: Floats
    offset: Floats  # the part of the log odds that does not depend on the rest of the row
    # Under a model with multiplicative errors: the values over their column's factor, and their `z` and `offset`.
    converted: Floats | None = None
    converted_z: Floats | None = None
    converted_offset: Floats | None = None

    def take(self, rows: Indices | slice) -> "Scored":
        present = {name: each for name, each in vars(self).items() if each is not None}
        if isinstance(rows, slice):
            return Scored(**{name: each[rows] for name, each in present.items()})
        return Scored(**{name: each.take(rows, 0) for name, each in present.items()})


@dataclass(frozen=True)
class PredictorModel:
    """The distribution (1) of m variables, given r discrete columns."""

    transforms: Transforms
    standardiser: Standardiser  # of the scores, given the discrete columns
    widening: Floats  # (r, m) the discrete columns' effects on the scores' log scales
    blocks: list[Indices]  # groups of columns; one unless the table is wide
    precisions: list[Floats]  # one for each group
    own_shares: tuple[float, ...] = ()  # one training row's weight in each group's covariance; not saved
    rescaling: Rescaling | None = None

    def score(self, x: Floats, discrete: Floats) -> Scored:
        """Standardise the variables `x` (n, m), given the `discrete` columns (n, r); equation (1)."""
        transforms = self.transforms
        groups = self.standardiser
        scores, log_slopes = transforms.scores(x)
        is_tied = transforms.is_tied(x)
        scores = np.clip(np.where(is_tied, np.clip(scores, -TIED_SCORE, TIED_SCORE), scores), -FARTHEST, FARTHEST)
        missing_variance = np.isnan(discrete) @ (groups.fixed_sds[:, None] * groups.effects) ** 2
        unit = np.sqrt((groups.scale * self.widths(discrete)) ** 2 + missing_variance)
        baseline = groups.baseline(discrete) + np.zeros(x.shape)
        standardised = np.clip((x - transforms.centre) / transforms.widths, -FARTHEST, FARTHEST)
        log_wide = np.log(wide_density(standardised) / transforms.widths)
        offset = np.where(is_tied, -np.inf, np.log(BAD_RATE) + log_wide - log_slopes + np.log(unit))
        scored = Scored(z=(scores - baseline) / unit, baseline=baseline, unit=unit, offset=offset)
        if self.rescaling is None or not self.rescaling.odds.any():
            return scored

        factors = self.rescaling.factors
        odds = self.rescaling.odds
        converted = x / factors
        scores, log_slopes = transforms.scores(converted)
        offset = np.log(odds / factors + 1e-300) + log_slopes - np.log(unit) - log_wide
        return replace(
            scored,
            converted=zero_missing(converted),
            converted_z=(np.clip(zero_missing(scores), -FARTHEST, FARTHEST) - baseline) / unit,
            converted_offset=np.where((x > 0) & (odds > 0) & ~transforms.is_tied(converted), offset, -np.inf),
        )

    def log_rescaled(self, rows: Scored, masked: Flags) -> Floats:
        """The log odds (n, m) that a contaminated cell has a multiplicative error, given the cells not `masked`."""
        if rows.converted_z is None:
            return np.full(masked.shape, -np.inf)
        cells = self.given(rows.z, masked)
        residuals, variances = self._raw_residuals(replace(rows, z=rows.converted_z), cells, slice(None))
        return rows.converted_offset + t_log_density(residuals**2 / variances, GOOD_DF) - np.log(variances) / 2

    def widths(self, discrete: Floats) -> Floats:
        """The scores' relative scales (n, m), given the `discrete` columns (n, r)."""
        return np.exp(np.clip(zero_missing(discrete - self.standardiser.fixed_means) @ self.widening, -WIDEST, WIDEST))

    def log_odds(self, rows: Scored, cells: Conditional, columns: Indices | slice = slice(None)) -> Floats:
        """The log odds (n, c) that each cell is contaminated, before shifts and point masses; equation (3).

        Parameters
        ----------
        cells : Conditional
            The conditional means and variances (n, c) of the `columns`.
        columns : ndarray of shape (c,) or slice
        """
        residuals, variances = self._raw_residuals(rows, cells, columns)
        return rows.offset[:, columns] - t_log_density(residuals**2 / variances, GOOD_DF) + np.log(variances) / 2

    def _raw_residuals(self, rows: Scored, cells: Conditional, columns: Indices | slice) -> tuple[Floats, Floats]:
        """The residuals (n, c) of these `columns`, and their variances."""
        z = rows.z[:, columns]
        tied = self.transforms.tied[columns]
        if not tied.any():
            return z - cells.expected, cells.variances
        # Beside a point mass the other values would all look outlying, so such a column is assessed on its own.
        unit = rows.unit[:, columns]
        expected = np.where(tied, -rows.baseline[:, columns] / unit, cells.expected)
        return z - expected, np.where(tied, unit**-2.0, cells.variances)

    def mask_outlying(self, rows: Scored, threshold: Floats, keep_agreeing: bool = True) -> tuple[Flags, Floats]:
        """The cells (n, m) that are missing, or whose log odds (3) pass `threshold` (n, m); and those log odds.

        Cells are masked one at a time, so that each is assessed without the others. A row whose extreme cells agree
        with one another is searched only without `keep_agreeing`.
        """
        masked = np.isnan(rows.z)
        log_odds = self.log_odds(rows, self.given(rows.z, masked))
        suspicious = log_odds > threshold
        if not keep_agreeing:
            suspicious |= np.abs(rows.z) > FAR_ALONE
        searched = np.flatnonzero(suspicious.any(1))
        peak = t_log_density(0.0, GOOD_DF)
        for part in chunks(len(searched), max(map(len, self.blocks), default=1)):
            some = rows.take(searched[part])
            for block, precision in zip(self.blocks, self.precisions, strict=True):
                at = np.ix_(searched[part], block)
                tied = self.transforms.tied[block]
                cost = 2 * (threshold[at] - np.where(tied, log_odds[at], rows.offset[at] - peak))
                gain = Gain(df=GOOD_DF, inflation=np.ones(len(block)), cost=cost, alone=tied)
                z = rows.z[at]
                # Masking the marginal outliers first keeps them from making the other cells look outlying.
                cells = search(z, ~(np.abs(z) <= FAR_ALONE), precision[None], np.zeros(len(z), dtype=int), gain)
                masked[at] = cells.masked
                log_odds[at] = self.log_odds(some, cells, block)
        if rows.converted is not None:
            log_factors = np.logaddexp(0, self.log_rescaled(rows, masked))
            masked |= (log_odds <= threshold) & (log_odds + log_factors > threshold)
            log_odds += log_factors
        return masked, log_odds

    def given(self, z: Floats, masked: Flags) -> Conditional:
        """Each cell of `z` (n, m) given the row's other cells that are not `masked`."""
        if len(self.blocks) == 1:
            return given(z, masked, self.precisions[0])
        expected = np.empty(z.shape)
        variances = np.empty(z.shape)
        for block, precision in zip(self.blocks, self.precisions, strict=True):
            cells = given(z[:, block], masked[:, block], precision)
            expected[:, block] = cells.expected
            variances[:, block] = cells.variances
        return Conditional(masked=masked, expected=expected, variances=variances, distances=np.zeros(len(z)))

    def residuals(self, rows: Scored, masked: Flags, trained: Flags) -> Floats:
        """Standardised residuals (n, m), given the cells that are not `masked` (n, m).

        Those of the cells that the model was `trained` on (n, m) are leave-one-out, so that no outlier hides itself.
        """
        out = np.empty(masked.shape)
        influential = trained & ~self.transforms.tied
        for block, precision, row_weight in zip(self.blocks, self.precisions, self.own_shares, strict=True):
            cells = given(rows.z[:, block], masked[:, block], precision)
            residuals, variances = self._raw_residuals(rows, cells, block)
            plain = residuals / np.sqrt(variances)
            out[:, block] = np.where(influential[:, block], left_out(plain, cells, row_weight), plain)
        return out

    def moments(self, rows: Scored, masked: Flags, chosen: Flags) -> Floats:
        """The conditional means and standard deviations (2, r) of the r `chosen` cells, in the data's units.

        Each is given the other cells of its row that are not `masked` (n, m).
        """
        at = np.flatnonzero(chosen)
        cells = self.given(rows.z, masked)
        unit = rows.unit.take(at)
        means = rows.baseline.take(at) + unit * cells.expected.take(at)
        deviations = unit * np.sqrt(cells.variances.take(at))
        out = np.empty((2, len(at)), dtype=float)
        for part in chunks(len(at), 8):
            out[:, part] = self.transforms.moments(at[part] % chosen.shape[1], means[part], deviations[part])
        return out

    def expected(self, rows: Scored, masked: Flags, chosen: Flags) -> Floats:
        """What the r `chosen` cells would be, shape (r,), given the other cells that are not `masked` (n, m).

        It is the imputation, but that stays within the training range. Where an outlying cell's row implies a value
        beyond the range on the cell's own side, it is the conditional median, so that the residual has its sign.
        """
        expected = self.moments(rows, masked, chosen)[0]
        cells = self.given(rows.z, masked)
        at = np.flatnonzero(chosen)
        outlying = np.flatnonzero(((rows.z - cells.expected) ** 2 > CELL_CUTOFF**2 * cells.variances).take(at))
        at = at[outlying]
        columns = at % chosen.shape[1]
        low, high = self.transforms.limits
        width = high - low
        unbounded = replace(self.transforms, limits=np.array([low - width, high + width]))
        scores = rows.baseline.take(at) + rows.unit.take(at) * cells.expected.take(at)
        medians = unbounded.moments(columns, scores, np.zeros(len(at)))[0]
        beyond = ((medians < low[columns]) | (medians > high[columns])) & ~self.transforms.tied[columns]
        same_side = (rows.baseline.take(at) + rows.unit.take(at) * rows.z.take(at)) * scores > 0
        replaced = beyond & same_side
        expected[outlying[replaced]] = medians[replaced]
        if rows.converted is None:
            return expected
        probabilities = (logistic(self.log_rescaled(rows, masked)) * masked)[chosen]
        return expected + probabilities * (rows.converted[chosen] - expected)

    def impute(self, rows: Scored, masked: Flags) -> Floats:
        """The means and standard deviations (2, r) of the true values of the r `masked` cells (n, m).

        A cell that may have a multiplicative error is drawn toward its converted value, by that probability.
        """
        out = self.moments(rows, masked, masked)
        if rows.converted is None:
            return out
        means, deviations = out
        probabilities = logistic(self.log_rescaled(rows, masked)[masked])
        offsets = np.where(probabilities > 0, rows.converted[masked] - means, 0)
        variances = (1 - probabilities) * (deviations**2 + probabilities * offsets**2)
        return np.array([means + probabilities * offsets, np.sqrt(variances)])

    def correlate(self, masked: Flags, effects: Ragged) -> Ragged:
        """Turn the `effects` of the `masked` (n, m) cells into a root of their covariance.

        In a wide table the imputation errors count as independent.
        """
        if len(self.blocks) == 1:
            return correlate_masked(masked, self.precisions[0], effects)
        return effects


def fit_predictor_model(
    x: Floats,
    discrete: Floats,
    groups: FixedBasis,
    transforms: Transforms,
    outlying: Flags,
    thresholds: tuple[float, ...] = (),
) -> PredictorModel:
    """Estimate the model (1) under given `transforms`.

    Parameters
    ----------
    x : ndarray of shape (n, m)
        The variables, with NaN.
    discrete : ndarray of shape (n, r)
        The discrete columns, of which `groups` is the basis.
    outlying : ndarray of shape (n, m)
        The cells to leave out.
    thresholds : tuple of float
        For each of these log odds in turn, the model is fitted again without the cells beyond it.
    """
    m = x.shape[1]
    r = discrete.shape[1]
    identity = Standardiser(
        centre=np.zeros(m), scale=np.ones(m), fixed_means=np.zeros(r), fixed_sds=np.zeros(r), effects=np.zeros((r, m))
    )
    model = PredictorModel(
        transforms=transforms, standardiser=identity, widening=np.zeros((r, m)), blocks=[], precisions=[]
    )
    scores = model.score(x, discrete).z
    masked = outlying | ~(np.abs(scores) <= FAR_ALONE)
    for threshold in (None, *thresholds):
        if threshold is not None:
            masked = outlying | model.mask_outlying(model.score(x, discrete), np.full(x.shape, threshold))[0]
        standardiser, widening = _regress(scores, masked, discrete, groups)
        model = replace(model, standardiser=standardiser, widening=widening)
        z = model.score(x, discrete).z
        blocks = column_blocks(np.where(masked, np.nan, z)) if m else []
        centre = standardiser.centre.copy()
        precisions = []
        row_weights = []
        for block in blocks:
            mean, precision, row_weight = fit_gaussian(z[:, block], masked[:, block])
            centre[block] += mean * standardiser.scale[block]
            precisions.append(precision)
            row_weights.append(row_weight)
        model = replace(
            model,
            standardiser=replace(standardiser, centre=centre),
            blocks=blocks,
            precisions=precisions,
            own_shares=tuple(row_weights),
        )
    return model


def _regress(scores: Floats, masked: Flags, discrete: Floats, groups: FixedBasis) -> tuple[Standardiser, Floats]:
    """The `discrete` (n, r) columns' effects on the unmasked `scores` (n, m), and (r, m) on their log scales."""
    scores = np.where(masked, 0, scores)
    shrinkage = 1 + choose_penalties(groups, scores.T).T
    vectors = groups.vectors
    for _ in range(MEAN_ROUNDS if masked.any() else 1):
        coordinates = vectors.T @ scores / shrinkage
        scores = np.where(masked, vectors @ coordinates, scores)
    coefficients = groups.to_coefficients @ coordinates
    residuals = scores - vectors @ coordinates

    counts = (~np.isnan(discrete)).sum(0)
    means = ratio(zero_missing(discrete).sum(0), counts)
    centred = zero_missing(discrete - means)
    weights = 1.0 * ~masked
    widening = np.zeros((len(means), scores.shape[1]))
    rounds = SCALE_ROUNDS if 0 < ROWS_PER_LEVEL * len(means) <= len(scores) else 0
    for index in range(rounds + 1):
        logs = np.clip(centred @ widening, -WIDEST, WIDEST)
        scale = np.sqrt(ratio((residuals**2 * np.exp(-2 * logs)).sum(0), (~masked).sum(0), 1))
        scale = np.maximum(scale, MIN_SCALE)
        if index < rounds and (index == 0 or widening.any()):
            sizes, noise = log_sizes(residuals / scale / np.exp(logs), weights)
            ranges = np.fmax(np.ptp(centred, axis=0), 1e-100)
            widening = clear_trend(centred / ranges, sizes + logs, weights, noise)[0] / ranges[:, None]
    standardiser = Standardiser(
        centre=coefficients[0] + means @ coefficients[1:],
        scale=scale,
        fixed_means=means,
        fixed_sds=np.sqrt(ratio((centred**2).sum(0), counts)),
        effects=coefficients[1:],
    )
    return standardiser, widening
