"""(W1) and (W2): judge each cell of many responses by its error when it is left out of its own regression."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.estimators.wide import constants
from cellreg.engine.estimators.wide.mixture import outlier_probabilities
from cellreg.engine.estimators.wide.moderation import fit_prior
from cellreg.engine.estimators.wide.rows import RowScales, first_scales
from cellreg.engine.numerics.arrays import (
    Flags,
    Floats,
    Indices,
    chunks,
    eigh,
    label_sums,
    stable_inverse,
    weighted_grams,
    zero_missing,
)
from cellreg.engine.numerics.distributions import binomial_tail
from cellreg.engine.numerics.univariate import MAD_FACTOR, median
from cellreg.parallel import Workers

LEAST_TRUST = 1e-6  # so that a level whose cells all look bad keeps an estimate, with a huge error
MAD_EFFICIENCY = 0.37


def products(design: Floats) -> Floats:
    """Each row's outer product with itself, (n, k * k)."""
    return (design[:, :, None] * design[:, None]).reshape(len(design), -1)


def weighted_solutions(design: Floats, y: Floats, weights: Floats) -> Floats:
    """The coefficients (k, q) of each response (n, q) on the `design` (n, k), under its own `weights` (n, q)."""
    k = design.shape[1]
    solutions = np.empty((k, y.shape[1]))
    for part in chunks(y.shape[1], k * k + len(y)):
        inverses = stable_inverse(weighted_grams(design, weights[:, part].T))
        solutions[:, part] = np.einsum("jab,bj->aj", inverses, design.T @ (weights[:, part] * y[:, part]))
    return solutions


def regress(design: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Each response (n, q) under its own `weights`: the fitted values, and their variances over the errors'."""
    (fitted, reach), k, pairs = np.empty((2, *y.shape)), design.shape[1], products(design)
    for part in chunks(y.shape[1], k * k + len(y)):
        inverses = stable_inverse((weights[:, part].T @ pairs).reshape(-1, k, k))
        fitted[:, part] = design @ np.einsum("jab,bj->aj", inverses, design.T @ (weights[:, part] * y[:, part]))
        reach[:, part] = pairs @ inverses.reshape(-1, k * k).T
    return fitted, reach


@dataclass(frozen=True)
class Cells:
    """The responses (n, q), standardised, and what is known of them beforehand."""

    y: Floats  # 0 where missing
    seen: Flags
    unverified: Flags
    precisions: Floats  # (n, q) or (n, 1) relative
    units: Floats  # (q,) in which variances are compared
    least: Floats  # (q,) error scales

    def take(self, chosen: Flags) -> "Cells":
        """Some of the responses."""
        return Cells(
            y=self.y[:, chosen],
            seen=self.seen[:, chosen],
            unverified=self.unverified[:, chosen],
            precisions=np.broadcast_to(self.precisions, self.y.shape)[:, chosen],
            units=self.units[chosen],
            least=self.least[chosen],
        )

    def trust(self, outlier_prob: Floats) -> Floats:
        """Shape (n, q). The floor falls with the value, or a code such as 99999 would still swell the variance."""
        return self.seen * np.maximum(1 - outlier_prob, LEAST_TRUST / (1 + self.y**2))


@dataclass(frozen=True)
class ResponseClassification:
    outlier_prob: Floats  # (n, q); 0 where missing
    errors: Floats  # (n, q) of a cell when left out, over their deviations; NaN where missing
    df: Floats  # (q,) of those
    expected: Floats  # (n, q) a cell's value when left out
    deviations: Floats  # (q,) of the errors
    rows: RowScales
    rate: float


def judge(
    design: Floats, cells: Cells, workers: Workers, start: ResponseClassification | None = None
) -> ResponseClassification:
    """Under the `design` (n, k). Without a `start`, the first rounds use milder weights and a median scale."""
    y, seen = cells.y, cells.seen
    # Two cells that contradict each other, and nothing else, are told apart by their column.
    offsets = np.where(seen, y, np.nan) - median(np.where(seen, y, np.nan).T)
    margin = seen / (1 + cells.unverified * zero_missing(offsets / constants.MARGIN_REACH) ** 2)
    if start is None:
        trust, rows, rate = margin, first_scales(offsets * np.sqrt(cells.precisions)), constants.FIRST_RATE
    else:
        trust, rows, rate = cells.trust(start.outlier_prob), start.rows, start.rate
    for index in workers.track(range(-constants.START_ROUNDS * (start is None), constants.ROUNDS), "judging cells"):
        precisions = cells.precisions / rows.variances
        fitted, reach = regress(design, y, trust * precisions)
        left = np.maximum(1 - trust * precisions * reach, 1e-9)
        misses = (y - fitted) / left
        errors = np.where(seen, misses / np.sqrt(rows.own**2 / cells.precisions + reach / left), np.nan)
        shares = trust * left
        if index < 0:
            df = MAD_EFFICIENCY * np.maximum(seen.sum(0) - design.shape[1], 0)
            squares = (MAD_FACTOR * zero_missing(median(np.where(left > 0.01, np.abs(errors), np.nan).T))) ** 2 * df
            own = own_df = 0.0
        else:
            own = trust * zero_missing(errors) ** 2
            squares, df, own_df = (own * left).sum(0), shares.sum(0), trust
        prior, sizes = fit_prior(squares * cells.units**2, df), cells.units**2
        variances, _ = prior.moderate(np.maximum(squares - own, 0) * sizes, np.maximum(df - own_df, 0))
        errors /= np.sqrt(np.maximum(variances / sizes, cells.least**2))
        df_left = np.maximum(df + prior.df - 1, 2)
        if index < 0:
            trust = margin / (1 + cells.unverified * zero_missing(errors / constants.START_REACH) ** 2)
        else:
            outlier_prob, rate = outlier_probabilities(errors, df_left, cells.unverified, rate)
            trust = cells.trust(outlier_prob)
        if -constants.START_ROUNDS < index < constants.ROUNDS - 1:
            rows = rows.updated(np.where(left > 0.01, errors, np.nan), design)
    deviations = np.maximum(np.sqrt(prior.moderate(squares * sizes, df)[0] / sizes), cells.least)
    return ResponseClassification(
        outlier_prob, errors, df_left, np.where(left > 0.01, y - misses, fitted), deviations, rows, rate
    )


def widen_for_levels(
    cells: Cells, judged: ResponseClassification, groupings: list[Indices]
) -> tuple[Cells, ResponseClassification]:
    """Start again, on a wider scale, where a response has too many far cells for them to be errors.

    That is more than the table's rate makes plausible, in all rows or at a level of one of the `groupings` (n,), or
    most of a level's. So a gene that is on in some samples and off in the others keeps both kinds.
    """
    bad, crowded = judged.outlier_prob > 0.5, np.zeros(len(judged.df), dtype=bool)
    for labels in [np.zeros(len(bad), dtype=int), *groupings]:
        counts, trials = label_sums(1.0 * bad, labels), label_sums(1.0 * cells.seen, labels)
        some = counts > 1
        unlikely = (
            binomial_tail(counts[some], trials[some], max(judged.rate, constants.FIRST_RATE)) < constants.CROWD_LEVEL
        )
        # With many rows, a response's own tails and variance function account for a minority of far cells.
        unlikely &= np.broadcast_to(cells.seen.sum(0) < constants.TAIL_ROWS, some.shape)[some]
        some[some] = unlikely | (counts > trials / 2)[some]
        crowded |= some.any(0)
    sizes = np.abs(cells.y - judged.expected) * np.sqrt(cells.precisions) / judged.rows.own
    least = np.where(crowded, median(np.where(bad, sizes, np.nan).T) / constants.START_REACH, 0)
    return replace(cells, least=np.maximum(cells.least, least)), replace(
        judged, outlier_prob=judged.outlier_prob * ~crowded
    )


def factor_scores(z: Floats, most: int, clear: bool = True) -> Floats:
    """The leading components (n, f) of standardised `z` (n, q); if `clear`, only those that noise would not give."""
    n, q = z.shape
    values, axes = eigh(z @ z.T if n <= q else z.T @ z)
    values, axes = values[::-1][:most], axes[:, ::-1][:, :most]
    edge = 1.1 * np.mean(z**2) * (np.sqrt(n) + np.sqrt(q)) ** 2  # Marchenko and Pastur's
    kept = values > (edge if clear else 1e-9 * values[:1])
    return np.sqrt(n) * (axes[:, kept] if n <= q else z @ axes[:, kept] / np.sqrt(values[kept]))
