"""The model of the predictors alone. It only suspects cells and repairs them; the regression does not rest on it.

The variables' normal scores, less what the discrete columns explain, are taken to be jointly Gaussian.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.numerics.arrays import CHUNK_CELLS, Flags, Floats, Indices, chunks, ratio, zero_missing
from cellreg.engine.numerics.conditional import FAR_ALONE, Conditional, Gain, condition, correlate_hidden, search
from cellreg.engine.numerics.fixed_effects import FixedBasis, choose_penalties
from cellreg.engine.numerics.ragged import Ragged
from cellreg.engine.numerics.standardise import FARTHEST, Standardiser
from cellreg.engine.refined.model.shapes import HEAP_SCORE, Marginals, fit_marginals
from cellreg.engine.screening.blocks import column_blocks
from cellreg.engine.screening.flagging import USUAL_CUTOFF, first_verdict, fit_models
from cellreg.engine.screening.outlier_density import wide_density

BAD_RATE = 0.01  # before a column's own rate is learnt
SUSPECT_ODDS = -3.3  # the log odds from which a cell is a suspect: about 2.75 deviations in a Gaussian column
GOOD_DF = 30  # of a good score about its conditional mean
NUGGET = 0.005  # added to each variance: in spectra, a cell a tenth of a deviation off its neighbours is not bad
LEAST_SPREAD = 1e-3  # of a score, given the discrete columns
LEAST_LEFT = 0.1  # of one less a row's leverage
_T_CONSTANT = math.lgamma((GOOD_DF + 1) / 2) - math.lgamma(GOOD_DF / 2) - math.log(GOOD_DF * math.pi) / 2


@dataclass(frozen=True)
class Scored:
    """Rows of variables on the scale of the joint model. All arrays are (n, m)."""

    z: Floats  # NaN where missing
    baseline: Floats  # the scores are baseline + unit * z
    unit: Floats
    offset: Floats  # the part of the log odds that does not depend on the rest of the row

    def take(self, rows: Indices | slice) -> "Scored":
        return Scored(
            *(values[rows] if isinstance(rows, slice) else values.take(rows, 0) for values in vars(self).values())
        )


@dataclass(frozen=True)
class PredictorModel:
    marginals: Marginals
    standardiser: Standardiser  # of the scores, given the discrete columns
    blocks: list[Indices]  # groups of columns; one unless the table is wide
    precisions: list[Floats]  # one for each group
    own_shares: tuple[float, ...] = ()  # of one training row in each group's covariance; a saved model needs none

    def score(self, x: Floats, discrete: Floats) -> Scored:
        """Prepare the variables `x` (n, m), given the `discrete` columns (n, r)."""
        marginals, given = self.marginals, self.standardiser
        scores, log_slopes = marginals.scores(x)
        in_heap = marginals.in_heap(x)
        scores = np.clip(np.where(in_heap, np.clip(scores, -HEAP_SCORE, HEAP_SCORE), scores), -FARTHEST, FARTHEST)
        unit = np.sqrt(given.scale**2 + np.isnan(discrete) @ (given.fixed_spreads[:, None] * given.effects) ** 2)
        baseline = given.baseline(discrete) + np.zeros(x.shape)
        bad = BAD_RATE * wide_density(np.clip((x - marginals.centre) / marginals.widths, -FARTHEST, FARTHEST))
        offset = np.log(bad / marginals.widths) - log_slopes + np.log(unit)
        return Scored((scores - baseline) / unit, baseline, unit, np.where(in_heap, -np.inf, offset))

    def log_odds(self, rows: Scored, residuals: Floats, variances: Floats, columns: Indices) -> Floats:
        """That each cell (n, c) of these `columns` is bad, given its conditional residual and variance."""
        # Beside a heap the other values would all look far out, so such a column is judged on its own.
        alone = self.marginals.heaped[columns]
        if alone.any():
            unit = rows.unit[:, columns]
            residuals = np.where(alone, rows.baseline[:, columns] / unit + rows.z[:, columns], residuals)
            variances = np.where(alone, unit**-2.0, variances)
        surprise = (GOOD_DF + 1) * np.log1p(residuals**2 / (GOOD_DF * variances)) + np.log(variances)
        return rows.offset[:, columns] + surprise / 2 - _T_CONSTANT

    def suspect(self, rows: Scored, threshold: Floats | float = SUSPECT_ODDS) -> tuple[Conditional, Floats]:
        """Hide the cells whose log odds of being bad pass `threshold` (n, m), one at a time; and give those odds."""
        n, m = rows.z.shape
        threshold, odds = np.broadcast_to(threshold, (n, m)), np.empty((n, m))
        out = Conditional(np.empty((n, m), dtype=bool), np.empty((n, m)), np.empty((n, m)), np.zeros(n))
        for block, precision in zip(self.blocks, self.precisions, strict=True):
            for part in chunks(n, len(block)):
                cells, odds[part, block] = self._search(rows.take(part), threshold[part, block], block, precision)
                out.hidden[part, block], out.expected[part, block] = cells.hidden, cells.expected
                out.variances[part, block] = cells.variances
                out.distances[part] += cells.distances
        return out, odds

    def _search(self, rows: Scored, threshold: Floats, block: Indices, precision: Floats) -> tuple[Conditional, Floats]:
        z, model, alone = rows.z[:, block], np.zeros(len(rows.z), dtype=int), self.marginals.heaped[block]
        odds = self.log_odds(rows, z, np.ones(z.shape), block) if alone.any() else 0  # which the search cannot change
        cost = 2 * (threshold - np.where(alone, odds, rows.offset[:, block] - _T_CONSTANT))
        # Hiding the cells that are far out on their own first keeps them from casting blame on others.
        gain = Gain(GOOD_DF, np.ones(len(block)), cost, alone)
        cells = search(z, ~(np.abs(z) <= FAR_ALONE), precision[None], model, gain)
        return cells, self.log_odds(rows, z - cells.expected, cells.variances, block)

    def odds_together(self, rows: Scored) -> Floats:
        """The log odds (n, m) that each cell is bad if all others are good. Far cells that agree have low ones."""
        cells = self.given(rows.z, np.isnan(rows.z))
        return self.log_odds(rows, rows.z - cells.expected, cells.variances, np.arange(rows.z.shape[1]))

    def given(self, z: Floats, hidden: Flags) -> Conditional:
        """Each cell of `z` (n, m) given the row's other cells that are not `hidden`."""
        if len(self.blocks) == 1 and z.size <= CHUNK_CELLS:
            return condition(z, hidden, self.precisions[0][None], np.zeros(len(z), dtype=int))
        out = Conditional(hidden, np.empty(z.shape), np.empty(z.shape), np.zeros(len(z)))
        for block, precision in zip(self.blocks, self.precisions, strict=True):
            for part in chunks(len(z), len(block)):
                model = np.zeros(part.stop - part.start, dtype=int)
                cells = condition(z[part, block], hidden[part, block], precision[None], model)
                out.expected[part, block], out.variances[part, block] = cells.expected, cells.variances
                out.distances[part] += cells.distances
        return out

    def unmasked(self, z: Floats, hidden: Flags, residuals: Floats) -> Floats:
        """The standardised `residuals` (n, m) of training rows, had each row been left out of the model.

        In a wide table a row bends the covariance toward itself. Sherman and Morrison's formula undoes that.
        """
        out = residuals.copy()
        for block, precision, share in zip(self.blocks, self.precisions, self.own_shares, strict=True):
            distances = condition(z[:, block], hidden[:, block], precision[None], np.zeros(len(z), dtype=int)).distances
            squares = share * residuals[:, block] ** 2
            left = np.maximum(1 - share * distances[:, None] - hidden[:, block] * squares, LEAST_LEFT)
            out[:, block] /= np.sqrt(left * (left + squares))
        return out

    def in_units(self, rows: Scored, cells: Conditional, chosen: Flags) -> tuple[Floats, Floats]:
        """The conditional means and deviations (n, m) of the `chosen` cells, in the data's units; 0 elsewhere."""
        means, deviations = np.zeros(chosen.shape), np.zeros(chosen.shape)
        means[chosen], deviations[chosen] = self.moments(rows, cells, chosen)
        return means, deviations

    def moments(self, rows: Scored, cells: Conditional, chosen: Flags) -> Floats:
        """The same (2, r) for the r `chosen` cells alone."""
        at = np.flatnonzero(chosen)
        out, unit = np.empty((2, len(at)), dtype=float), rows.unit.take(at)
        centre, spread = (
            rows.baseline.take(at) + unit * cells.expected.take(at),
            unit * np.sqrt(cells.variances.take(at)),
        )
        for part in chunks(len(at), 8):
            out[:, part] = self.marginals.moments(at[part] % chosen.shape[1], centre[part], spread[part])
        return out

    def correlate(self, hidden: Flags, effects: Ragged) -> Ragged:
        """The `effects` of the `hidden` (n, m) cells, for independent variables. In a wide table the cells are such."""
        return correlate_hidden(hidden, self.precisions[0], effects) if len(self.blocks) == 1 else effects


def fit_predictor_model(
    x: Floats,
    discrete: Floats,
    basis: FixedBasis,
    bad: Flags,
    doubtful: Flags,
    rounds: int,
    clusters: Floats | None = None,
) -> PredictorModel:
    """Fit the variables `x` (n, m) without their `bad` cells. The `doubtful` ones count toward the shapes alone."""
    good = np.where(bad & ~(bad | np.isnan(x)).all(0), np.nan, x)
    marginals = fit_marginals(good, clusters)
    m, nothing = x.shape[1], np.zeros(discrete.shape[1])
    plain = Standardiser(np.zeros(m), np.ones(m), nothing, nothing, np.zeros((len(nothing), m)))
    model = PredictorModel(marginals, plain, [], [])
    scores = model.score(x, discrete).z
    hidden = np.isnan(good) | doubtful | (np.abs(scores) > USUAL_CUTOFF + 1)
    filled = np.where(hidden, 0, scores)
    for index in range(rounds):
        model = replace(model, standardiser=_regress(filled, hidden, discrete, basis))
        rows = model.score(x, discrete)
        blocks = column_blocks(np.where(hidden, np.nan, rows.z)) if m else []
        found, centre = (
            [_moments(rows.z[:, block], hidden[:, block]) for block in blocks],
            model.standardiser.centre.copy(),
        )
        for block, (mean, _, _) in zip(blocks, found, strict=True):
            centre[block] += mean * model.standardiser.scale[block]
        model = PredictorModel(
            marginals,
            replace(model.standardiser, centre=centre),
            blocks,
            [each[1] for each in found],
            tuple(each[2] for each in found),
        )
        if index < rounds - 1:
            rows = model.score(x, discrete)
            cells = model.suspect(rows, 0.0)[0]
            hidden = np.isnan(good) | doubtful | cells.hidden
            filled = np.where(hidden, rows.baseline + rows.unit * cells.expected, scores)
    return model


def _regress(scores: Floats, hidden: Flags, discrete: Floats, basis: FixedBasis) -> Standardiser:
    """Least squares of the visible `scores` (n, m) on the discrete columns."""
    shrinkage = 1 + choose_penalties(basis, scores.T).T
    for _ in range(4 if hidden.any() else 1):
        coordinates = basis.vectors.T @ scores / shrinkage
        fitted = basis.vectors @ coordinates
        scores = np.where(hidden, fitted, scores)
    coefficients, counts = basis.to_coefficients @ coordinates, (discrete == discrete).sum(0)
    means = ratio(zero_missing(discrete).sum(0), counts)
    spreads = np.sqrt(ratio((zero_missing(discrete - means) ** 2).sum(0), counts))
    scale = np.sqrt(ratio(((scores - fitted) ** 2).sum(0), (~hidden).sum(0), 1))
    centre = coefficients[0] + means @ coefficients[1:]
    return Standardiser(centre, np.maximum(scale, LEAST_SPREAD), means, spreads, coefficients[1:])


def _moments(z: Floats, hidden: Flags) -> tuple[Floats, Floats, float]:
    """The mean and precision by EM, shrunk and scaled so that the variances suit held-out rows; and a row's share."""
    verdict = first_verdict(z, hidden, np.zeros(z.shape[1]), np.eye(z.shape[1]))
    for _ in range(3 if hidden.any() else 1):
        models = fit_models(z, verdict, 0)
        centred = z - models.means[models.of_row]
        verdict = replace(verdict, models=models, cells=condition(centred, hidden, models.precisions, models.of_row))
    cells = verdict.cells
    squares = np.where(hidden, 0, np.minimum((centred - cells.expected) ** 2 / cells.variances, 25)).sum(0)
    counts = (~hidden).sum(0)
    pooled = ratio(squares.sum(), counts.sum(), 1)
    # A factor for each column would bend the close relations among them, so a column only gains variance of its own.
    size, precision = float(np.clip(pooled, 0.5, 1.5)), models.precisions.mean(0)
    own = np.maximum((squares + 20 * pooled) / (counts + 20) - size, 0) / np.diag(precision)
    cov = size * np.linalg.inv(models.precisions).mean(0) + np.diag(own + NUGGET)
    return models.means.mean(0), np.linalg.inv(cov), size * (1 - models.shrinkage) / max(verdict.kept.sum(), 1)
