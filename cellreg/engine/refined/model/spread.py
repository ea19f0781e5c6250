"""How the errors' scale varies from row to row: with the fitted value, and with each design column."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.numerics.arrays import Floats, ratio
from cellreg.engine.numerics.distributions import chi2_cdf, chi2_quantile, normal_cdf

KNOTS = np.linspace(-2.4, 2.4, 13)  # normal scores of the fitted value
SOFTENING, SENSITIVITY = 0.25, 0.7  # log(|z| + 0.25) of a Gaussian z grows by 0.7 of the log of its scale
ROWS_PER_COLUMN = 12  # with fewer, the design columns are not asked
LEVEL = 0.95  # a trend counts by how far its test passes this quantile
WIDEST = 2.0  # the log of a row's scale over the typical one


@dataclass(frozen=True)
class Spread:
    """The log scale is a broken line in the fitted value's normal score, plus a trend in each flattened column."""

    knots: Floats  # (q, K) fitted values
    heights: Floats  # (q, K) log scales there
    centre: Floats  # (P,)
    widths: Floats  # (P,)
    slopes: Floats  # (P, q)
    pvalues: Floats  # (q,) the lesser of the two tests' for an even spread

    def at(self, fitted: Floats, exog: Floats) -> Floats:
        """The relative scales (n, q) of rows with these `fitted` values (n, q) and this design (n, P)."""
        logs = np.column_stack([np.interp(*each) for each in zip(fitted.T, self.knots, self.heights, strict=True)])
        if self.slopes.any():
            logs += _flatten(exog, self.centre, self.widths) @ self.slopes
        return np.exp(np.clip(logs, -WIDEST, WIDEST))


def even_spread(size: int, q: int) -> Spread:
    """The same scale in every row of a design with `size` columns."""
    return Spread(np.zeros((q, 1)), np.zeros((q, 1)), np.zeros(size), np.ones(size), np.zeros((size, q)), np.ones(q))


def _flatten(exog: Floats, centre: Floats, widths: Floats) -> Floats:
    return np.nan_to_num(np.tanh(ratio(exog - centre, 2 * widths)))


def fit_spread(fitted: Floats, exog: Floats, scales: Floats, errors: Floats, weights: Floats) -> Spread:
    """One step from the relative `scales`, given the standardised `errors` and how far each counts; all (n, q)."""
    (n, size), q = exog.shape, fitted.shape[1]
    centre = np.median(exog, axis=0)
    widths = np.abs(exog - centre).mean(0)
    columns = _flatten(exog, centre, widths) if n >= ROWS_PER_COLUMN * size else np.empty((n, 0))
    knots = np.quantile(fitted, normal_cdf(KNOTS), axis=0).T
    knots += 1e-9 * KNOTS  # tied fitted values must fall between two knots, whichever way they are rounded
    heights, slopes, pvalues = np.zeros(knots.shape), np.zeros((size, q)), np.ones(q)
    shape = np.column_stack([KNOTS, np.abs(KNOTS)])
    for j in np.flatnonzero(weights.sum(0) > 20):
        share, target = weights[:, j] / weights[:, j].sum(), np.log(np.abs(errors[:, j]) + SOFTENING) / SENSITIVITY
        noise = share @ (target - share @ target) ** 2 / weights[:, j].sum()
        target += np.log(scales[:, j])
        line = np.column_stack([np.interp(fitted[:, j], knots[j], each) for each in shape.T])
        trend, pvalues[j] = _shrunken(line, target, share, noise)
        heights[j] = (shape - share @ line) @ trend
        if columns.size:
            slopes[:, j], more = _shrunken(columns, target - line @ trend, share, noise)
            heights[j] -= share @ columns @ slopes[:, j]
            pvalues[j] = min(pvalues[j], more)
    return Spread(knots, heights, centre, widths, slopes, pvalues)


def _shrunken(features: Floats, target: Floats, share: Floats, noise: float) -> tuple[Floats, float]:
    """Weighted least-squares slopes, shrunk to 0 unless they are clear; and their test's p-value."""
    features = features - share @ features
    cross = (share * target) @ features
    slopes, _, rank, _ = np.linalg.lstsq((features.T * share) @ features, cross, rcond=1e-6)
    statistic, df = max(float(slopes @ cross / (noise + 1e-12)), 1e-6), max(rank, 1)
    return slopes * max(1 - (chi2_quantile(df, LEVEL) / statistic) ** 2, 0), 1 - chi2_cdf(df, statistic)
