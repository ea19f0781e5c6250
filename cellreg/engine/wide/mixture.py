"""(W1): the chance that a response cell is bad, from its error when it is left out."""

import math

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats, ratio, zero_missing
from cellreg.engine.numerics.distributions import (
    CELL_CUTOFF,
    log_gamma,
    logistic,
    normal_cdf,
    normal_quantile,
    t_cdf,
    t_quantile,
)
from cellreg.engine.numerics.standardise import FARTHEST
from cellreg.engine.numerics.univariate import MAD_FACTOR, median
from cellreg.engine.refined.constants import HEAP_SCORE, TAME
from cellreg.engine.refined.model.responses import ResponseScale
from cellreg.engine.refined.model.tails import ScaledCells, fit_tails
from cellreg.engine.screening.outlier_density import wide_density
from cellreg.engine.wide.constants import BAD_SCALE, LEAST_RATE, LIGHTEST_TAILS, MOST_RATE


def log_densities(errors: Floats, df: Floats, rate: float) -> tuple[Floats, Floats]:
    """Of standardised `errors` (n, q) with `df` (q,), were they good and were they bad, times the prior chances."""
    df = np.minimum(df, LIGHTEST_TAILS)
    constant = log_gamma((df + 1) / 2) - log_gamma(df / 2) - np.log(df * math.pi) / 2
    good = math.log1p(-rate) + constant - (df + 1) / 2 * np.log1p(errors**2 / df)
    return good, math.log(rate / math.pi / BAD_SCALE) - np.log1p((errors / BAD_SCALE) ** 2)


def bad_chances(errors: Floats, df: Floats, doubted: Flags, rate: float) -> tuple[Floats, float]:
    """The chances (n, q) of the `doubted` cells, and the share of bad cells, learnt from `rate` on."""
    good, bad = log_densities(zero_missing(errors), df, 0.5)
    for _ in range(3):
        chances = logistic(bad - good + math.log(rate / (1 - rate))) * doubted
        rate = float(np.clip(ratio(chances.sum(), doubted.sum()), LEAST_RATE, MOST_RATE))
    return chances, rate


def normal_scores(errors: Floats, df: Floats) -> Floats:
    """Of standardised `errors` (n, q) with `df` (q,). Beyond the cutoff they grow in proportion."""
    last = t_quantile(df, normal_cdf(CELL_CUTOFF))
    inner = normal_quantile(t_cdf(df, np.minimum(np.abs(errors), last)))
    return np.clip(np.copysign(inner * np.maximum(np.abs(errors) / last, 1), errors), -FARTHEST, FARTHEST)


def skewed_verdicts(
    y: Floats, scale: ResponseScale, errors: Floats, badness: Floats, doubted: Flags, rate: float
) -> tuple[Floats, Floats]:
    """For a mean, as in (10): the chances (n, q) and the normal scores under each response's own skew and tails.

    The responses `y` are as given. Their `errors`, in units of `scale`, have this `badness` under symmetric tails.
    """
    z, free = zero_missing(scale.apply(y)), (errors == errors) & (y != scale.limits)
    good = free & ((badness < 0.5) | (scale.coarse & (np.abs(z - scale.middle) < TAME)))
    errors = errors - zero_missing(median(np.where(free, errors, np.nan).T))
    size = np.fmax(MAD_FACTOR * median(np.where(free, np.abs(errors), np.nan).T), scale.rounding)
    centre = ratio((z * good).sum(0), good.sum(0))
    width = np.sqrt(ratio(((z - centre) ** 2 * good).sum(0), good.sum(0))) + scale.rounding
    slipped = zero_missing(errors) - 0.9 * (z + scale.centre / scale.scale)
    cells = ScaledCells(
        zero_missing(errors) / size, slipped / size, np.log(wide_density((z - centre) / width) * size / width)
    )
    tails = fit_tails(
        cells, 1.0 * free, 1.0 * (free & doubted), 1.0 * good, np.maximum(scale.rounding / size, 0.02), rate
    )
    scores = np.clip(tails.residuals(cells.errors), -FARTHEST, FARTHEST)
    return tails.badness(cells) * (free & doubted), np.where(
        free, scores, np.clip(scores, -HEAP_SCORE, HEAP_SCORE)
    ) + 0 * errors
