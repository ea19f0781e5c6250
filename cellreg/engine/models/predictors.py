"""(1) and (3): the model of the predictors alone. It suspects cells and repairs them; no slope rests on it."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.models.constants import BAD_RATE, GOOD_DF, ROWS_PER_LEVEL, TIED_SCORE, WIDEST
from cellreg.engine.models.gaussian import fit_gaussian, given
from cellreg.engine.models.transforms import Transforms
from cellreg.engine.models.variance import clear_trend, log_sizes
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, chunks, ratio, zero_missing
from cellreg.engine.numerics.conditional import FAR_ALONE, Conditional, Gain, correlate_masked, left_out, search
from cellreg.engine.numerics.fixed_effects import FixedBasis, choose_penalties
from cellreg.engine.numerics.ragged import Ragged
from cellreg.engine.numerics.standardise import FARTHEST, Standardiser
from cellreg.engine.numerics.student import t_log_density
from cellreg.engine.screening.blocks import column_blocks
from cellreg.engine.screening.outlier_density import wide_density

LEAST_SPREAD = 1e-3  # of a score, given the discrete columns


@dataclass(frozen=True)
class Scored:
    """Rows of variables on the scale of the joint model. All arrays are (n, m)."""

    z: Floats  # NaN where missing
    baseline: Floats  # the scores are baseline + unit * z
    unit: Floats
    offset: Floats  # the part of the log odds that does not depend on the rest of the row

    def take(self, rows: Indices | slice) -> "Scored":
        return Scored(*(each[rows] if isinstance(rows, slice) else each.take(rows, 0) for each in vars(self).values()))


@dataclass(frozen=True)
class PredictorModel:
    transforms: Transforms
    standardiser: Standardiser  # of the scores, given the discrete columns
    widening: Floats  # (r, m) the discrete columns' effects on the scores' log scales
    blocks: list[Indices]  # groups of columns; one unless the table is wide
    precisions: list[Floats]  # one for each group
    own_shares: tuple[float, ...] = ()  # of one training row in each group's covariance; a saved model needs none

    def score(self, x: Floats, discrete: Floats) -> Scored:
        """Prepare the variables `x` (n, m), given the `discrete` columns (n, r)."""
        transforms, groups = self.transforms, self.standardiser
        scores, log_slopes = transforms.scores(x)
        is_tied = transforms.is_tied(x)
        scores = np.clip(np.where(is_tied, np.clip(scores, -TIED_SCORE, TIED_SCORE), scores), -FARTHEST, FARTHEST)
        unknown = np.isnan(discrete) @ (groups.fixed_sds[:, None] * groups.effects) ** 2
        unit = np.sqrt((groups.scale * self.widths(discrete)) ** 2 + unknown)
        baseline = groups.baseline(discrete) + np.zeros(x.shape)
        bad = BAD_RATE * wide_density(np.clip((x - transforms.centre) / transforms.widths, -FARTHEST, FARTHEST))
        offset = np.log(bad / transforms.widths) - log_slopes + np.log(unit)
        return Scored((scores - baseline) / unit, baseline, unit, np.where(is_tied, -np.inf, offset))

    def widths(self, discrete: Floats) -> Floats:
        """The scores' relative scales (n, m), given the `discrete` columns (n, r)."""
        return np.exp(np.clip(zero_missing(discrete - self.standardiser.fixed_means) @ self.widening, -WIDEST, WIDEST))

    def log_odds(self, rows: Scored, cells: Conditional, columns: Indices | slice = slice(None)) -> Floats:
        """That each cell (n, c) of these `columns` is bad, given its conditional mean and variance."""
        residuals, variances = self._misfits(rows, cells, columns)
        return rows.offset[:, columns] - t_log_density(residuals**2 / variances, GOOD_DF) + np.log(variances) / 2

    def _misfits(self, rows: Scored, cells: Conditional, columns: Indices | slice) -> tuple[Floats, Floats]:
        z, alone, unit = rows.z[:, columns], self.transforms.tied[columns], rows.unit[:, columns]
        if not alone.any():
            return z - cells.expected, cells.variances
        # Beside a heap the other values would all look far out, so such a column is judged on its own.
        expected = np.where(alone, -rows.baseline[:, columns] / unit, cells.expected)
        return z - expected, np.where(alone, unit**-2.0, cells.variances)

    def mask_outlying(self, rows: Scored, threshold: Floats) -> tuple[Flags, Floats]:
        """The cells (n, m) that are missing, or whose log odds of being bad pass `threshold`; and those odds.

        They are hidden one at a time, so that each is judged without the others. Far cells that agree stay.
        """
        masked = np.isnan(rows.z)
        odds = self.log_odds(rows, self.given(rows.z, masked))
        asked = np.flatnonzero((odds > threshold).any(1))
        for part in chunks(len(asked), max(map(len, self.blocks), default=1)):
            some = rows.take(asked[part])
            for block, precision in zip(self.blocks, self.precisions, strict=True):
                at, alone = np.ix_(asked[part], block), self.transforms.tied[block]
                cost = 2 * (threshold[at] - np.where(alone, odds[at], rows.offset[at] - t_log_density(0.0, GOOD_DF)))
                z, gain = rows.z[at], Gain(GOOD_DF, np.ones(len(block)), cost, alone)
                # Hiding the cells that are far out on their own first keeps them from casting blame on others.
                cells = search(z, ~(np.abs(z) <= FAR_ALONE), precision[None], np.zeros(len(z), dtype=int), gain)
                masked[at], odds[at] = cells.masked, self.log_odds(some, cells, block)
        return masked, odds

    def given(self, z: Floats, masked: Flags) -> Conditional:
        """Each cell of `z` (n, m) given the row's other cells that are not `masked`."""
        if len(self.blocks) == 1:
            return given(z, masked, self.precisions[0])
        out = Conditional(masked, np.empty(z.shape), np.empty(z.shape), np.zeros(len(z)))
        for block, precision in zip(self.blocks, self.precisions, strict=True):
            cells = given(z[:, block], masked[:, block], precision)
            out.expected[:, block], out.variances[:, block] = cells.expected, cells.variances
        return out

    def residuals(self, rows: Scored, masked: Flags, trained: Flags) -> Floats:
        """Standardised (n, m), given the cells not `masked`. A cell that was `trained` from must not mask itself."""
        out = np.empty(masked.shape)
        for block, precision, share in zip(self.blocks, self.precisions, self.own_shares, strict=True):
            cells = given(rows.z[:, block], masked[:, block], precision)
            misfits, variances = self._misfits(rows, cells, block)
            plain = misfits / np.sqrt(variances)
            out[:, block] = np.where((trained & ~self.transforms.tied)[:, block], left_out(plain, cells, share), plain)
        return out

    def moments(self, rows: Scored, masked: Flags, chosen: Flags) -> Floats:
        """The means and deviations (2, r) of the r `chosen` cells, in the data's units, given those not `masked`."""
        at, cells = np.flatnonzero(chosen), self.given(rows.z, masked)
        out, unit = np.empty((2, len(at)), dtype=float), rows.unit.take(at)
        centre = rows.baseline.take(at) + unit * cells.expected.take(at)
        spread = unit * np.sqrt(cells.variances.take(at))
        for part in chunks(len(at), 8):
            out[:, part] = self.transforms.moments(at[part] % chosen.shape[1], centre[part], spread[part])
        return out

    def correlate(self, masked: Flags, effects: Ragged) -> Ragged:
        """The `effects` of the `masked` (n, m) cells, for independent variables. In a wide table the cells are such."""
        return correlate_masked(masked, self.precisions[0], effects) if len(self.blocks) == 1 else effects


def fit_predictor_model(
    x: Floats,
    discrete: Floats,
    groups: FixedBasis,
    transforms: Transforms,
    bad: Flags,
    thresholds: tuple[float, ...] = (),
) -> PredictorModel:
    """Fit the variables `x` (n, m) without their `bad` cells; then also without those beyond each of these log odds."""
    m, nothing, none = x.shape[1], np.zeros(discrete.shape[1]), np.zeros((discrete.shape[1], x.shape[1]))
    model = PredictorModel(transforms, Standardiser(np.zeros(m), np.ones(m), nothing, nothing, none), none, [], [])
    scores = model.score(x, discrete).z
    masked = bad | ~(np.abs(scores) <= FAR_ALONE)
    for threshold in (None, *thresholds):
        if threshold is not None:
            masked = bad | model.mask_outlying(model.score(x, discrete), np.full(x.shape, threshold))[0]
        model = PredictorModel(transforms, *_regress(scores, masked, discrete, groups), [], [])
        rows, centre = model.score(x, discrete), model.standardiser.centre.copy()
        blocks = column_blocks(np.where(masked, np.nan, rows.z)) if m else []
        found = [fit_gaussian(rows.z[:, block], masked[:, block]) for block in blocks]
        for block, (mean, _, _) in zip(blocks, found, strict=True):
            centre[block] += mean * model.standardiser.scale[block]
        precisions, shares = [each[1] for each in found], tuple(each[2] for each in found)
        standardiser = replace(model.standardiser, centre=centre)
        model = PredictorModel(transforms, standardiser, model.widening, blocks, precisions, shares)
    return model


def _regress(scores: Floats, masked: Flags, discrete: Floats, groups: FixedBasis) -> tuple[Standardiser, Floats]:
    """The discrete columns' effects on the visible `scores` (n, m), and (r, m) on their log scales."""
    scores = np.where(masked, 0, scores)
    shrinkage, vectors = 1 + choose_penalties(groups, scores.T).T, groups.vectors
    for _ in range(4 if masked.any() else 1):
        coordinates = vectors.T @ scores / shrinkage
        scores = np.where(masked, vectors @ coordinates, scores)
    coefficients, counts = groups.to_coefficients @ coordinates, (discrete == discrete).sum(0)
    means = ratio(zero_missing(discrete).sum(0), counts)
    centred, residuals = zero_missing(discrete - means), scores - vectors @ coordinates
    spreads, widening = np.sqrt(ratio((centred**2).sum(0), counts)), np.zeros((len(means), scores.shape[1]))
    rounds = 3 * (0 < ROWS_PER_LEVEL * len(means) <= len(scores))
    for index in range(rounds + 1):
        logs = np.clip(centred @ widening, -WIDEST, WIDEST)
        scale = np.sqrt(ratio((residuals**2 * np.exp(-2 * logs)).sum(0), (~masked).sum(0), 1))
        scale = np.maximum(scale, LEAST_SPREAD)
        if index < rounds and (not index or widening.any()):
            sizes, noise = log_sizes(residuals / scale / np.exp(logs), 1.0 * ~masked)
            ranges = np.fmax(np.ptp(centred, axis=0), 1e-100)
            widening = clear_trend(centred / ranges, sizes + logs, 1.0 * ~masked, noise)[0] / ranges[:, None]
    return Standardiser(coefficients[0] + means @ coefficients[1:], scale, means, spreads, coefficients[1:]), widening
