"""The refinement's first regression, on the rows with every suspect repaired."""

from dataclasses import replace

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats, ratio, weighted_grams, zero_missing
from cellreg.engine.numerics.univariate import MAD_FACTOR, median
from cellreg.engine.problem import Options
from cellreg.engine.refined import equations, penalties
from cellreg.engine.refined.beliefs import Beliefs
from cellreg.engine.refined.model.responses import ResponseScale
from cellreg.engine.refined.model.spread import even_spread
from cellreg.engine.refined.posterior import Errors, Rows
from cellreg.engine.refined.readings import Reader
from cellreg.engine.refined.state import State, single_readings

# All tuned, on the paper's design and on real tables.
MOST_DISTRUSTED = 0.4  # of the rows, for their predictors
ALIKE, FAR_BETTER = 0.8, 0.5  # the robust fit's error scale over the plain one's, beyond which no contest is needed
CLEARLY_LIKELIER = 0.4  # in log likelihood per row: what the robust fit must gain in that contest
TRIMMED = 0.4  # of the rows, in it
COARSE_SCALE = 0.8  # of its first value: the least error scale of a coarse response
FIRST_DF, FIRST_ROW_ODDS = 6.0, 0.02
FIRST_RESPONSES = 5  # that choose the first ridge


def first_state(reader: Reader, beliefs: Beliefs, scale: ResponseScale, options: Options) -> State:
    """Fit with all responses, and without those that the start distrusts. The first stays unless it clearly loses."""
    problem, suspects = beliefs.problem, reader.suspects
    y, q = scale.apply(problem.endog), problem.endog.shape[1]
    # A predictor that is bad only beside its responses is no suspect, so its row would have full leverage.
    unseen = ((beliefs.x_badness > 0.5) & ~suspects.cells).sum(1)
    least = next(count for count in range(unseen.max() + 1) if np.mean(unseen > count) < MOST_DISTRUSTED)
    distrusted = (beliefs.y_badness > 0.5) | (~beliefs.kept | (unseen > least))[:, None]
    distrusted &= ((~distrusted & (y == y)).sum(0) >= 5) & ~scale.coarse
    precision = np.broadcast_to(problem.weights[:, None], y.shape)
    rows = Rows(
        y,
        precision**-0.5,
        precision,
        beliefs.response_odds(problem, scale),
        beliefs.row_odds(suspects),
        scale.coarse,
        scale.middle,
    )
    counted = precision * (y == y) * ~distrusted
    ridge = penalties.own_ridge(reader, reader.anchors, y, counted, scale, options, FIRST_RESPONSES)[0]
    choices = [np.zeros_like(distrusted)] + [distrusted] * bool(distrusted.any())
    fits = [
        _huber(reader.anchors, np.where(each, np.nan, y), precision, ridge * reader.basis.penalty, scale.coarse)
        for each in choices
    ]
    # The likelihood would draw the plane onto a heap, and then take every other value for bad.
    scale = replace(scale, least=np.maximum(scale.least, COARSE_SCALE * fits[0][1] * scale.coarse))
    gains = np.maximum(fits[-1][1], scale.least) / np.maximum(fits[0][1], scale.least)
    contenders = []
    for index in [0] if gains.min() > ALIKE else [-1] if np.median(gains) < FAR_BETTER else [0, -1]:
        (solution, scales), spread = fits[index], even_spread(problem.exog.shape[1], q)
        errors = Errors(np.maximum(scales, scale.least), np.eye(q), FIRST_DF, FIRST_ROW_ODDS)
        readings = single_readings(reader, suspects.cells, choices[index])
        state = State(reader, readings, rows, scale, solution, errors, spread, ridge, np.zeros(suspects.cells.shape))
        contenders.append(state.step().search(2).step(2))
    # A plane through a cluster of bad rows can be likelier than the true one, but not for the rows that fit best.
    scores = [np.sort(each.fit.log_likelihood)[int(TRIMMED * len(y)) :].mean() for each in contenders]
    return contenders[-1] if scores[-1] > scores[0] + CLEARLY_LIKELIER else contenders[0]


def _huber(design: Floats, y: Floats, precision: Floats, ridge: Floats, coarse: Flags) -> tuple[Floats, Floats]:
    """A monotone fit (k, q) of `y` (n, q) with NaN, and its errors' scales (q,)."""
    observed = y == y
    weights = 1 / np.maximum(np.abs(zero_missing(y - median(y.T))), 3) ** 2
    for _ in range(5):
        solution, used = _weighted_fit(design, y, weights * precision * observed, ridge)
        sizes = np.abs(y - design @ solution) * np.sqrt(precision)
        scales = np.maximum(
            np.where(coarse, 1.25 * np.nanmean(np.minimum(sizes, 4), axis=0), MAD_FACTOR * median(sizes.T))
            / np.sqrt(np.maximum(1 - used / observed.sum(0), 0.1)),
            1e-12,
        )
        weights = 1 / np.maximum(zero_missing(sizes) / scales, 1.5) / np.maximum(zero_missing(sizes) / scales / 5, 1)
    return solution, scales


def _weighted_fit(design: Floats, y: Floats, weights: Floats, ridge: Floats) -> tuple[Floats, Floats]:
    """Ridge coefficients (k, q) of `y` (n, q), and the degrees of freedom (q,) that they take."""
    shares = ratio(weights, weights.sum(0))
    sums = weighted_grams(design, shares.T)
    inverses = equations.step_matrices(sums, ridge[None])
    return np.einsum("jab,bj->aj", inverses, design.T @ (shares * zero_missing(y))), np.einsum(
        "jab,jba->j", inverses, sums
    )
