"""(W6): the debiased lasso (Zhang and Zhang, 2014), with Bellec and Zhang's (2022) allowance for the terms selected."""

import numpy as np

from cellreg.engine.estimators.lasso.constants import NEIGHBOURS, NODE_PENALTY
from cellreg.engine.estimators.lasso.path import descend
from cellreg.engine.numerics.arrays import Floats, chunks, ratio


def own_parts(x: Floats) -> Floats:
    """z (n, P) of (W6): each column's residual from a lasso on its most correlated columns.

    Parameters
    ----------
    x : ndarray of shape (n, P)
        The design, centred and weighted.
    """
    n, size = x.shape
    unit = ratio(x, np.sqrt(np.mean(x**2, axis=0)))
    out = unit.copy()
    penalty = NODE_PENALTY * np.sqrt(np.log(size) / n)
    for part in chunks(size, size, 1 << 22):
        correlations = np.abs(unit[:, part].T @ unit) / n
        np.fill_diagonal(correlations[:, part], 0)
        nearest = np.argpartition(-correlations, min(NEIGHBOURS, size - 1), axis=1)[:, : min(NEIGHBOURS, size - 1)]
        for j in np.flatnonzero(correlations.max(1) > penalty):
            others = np.asfortranarray(unit[:, nearest[j]])
            own = unit[:, [part.start + j]]
            out[:, [part.start + j]] -= others @ descend(others, own, penalty, np.zeros((others.shape[1], 1)))[0]
    return out


def debias(x: Floats, own: Floats, slopes: Floats, residuals: Floats) -> tuple[Floats, Floats]:
    """Debias one response's slopes; equation (W6).

    Parameters
    ----------
    x, own : ndarray of shape (n, P)
        The design and the result of `own_parts`, both centred and weighted.
    slopes : ndarray of shape (P,)
        The lasso's.
    residuals : ndarray of shape (n,)
        The lasso's, weighted.

    Returns
    -------
    slopes : ndarray of shape (P,)
    influence : ndarray of shape (n, P)
        Of each row's error on those.
    """
    chosen = np.flatnonzero(slopes)
    duals = np.linalg.pinv(x[:, chosen], 1e-8).T
    rest = own - duals @ (x[:, chosen].T @ own)
    duals = ratio(duals, np.linalg.norm(duals, axis=0))
    rest[:, chosen] += duals * (duals * own[:, chosen]).sum(0)  # a selected column is not taken out of itself
    # A column that the selected ones span has no information of its own, and gets a huge error.
    information = np.maximum((rest * x).sum(0), 1e-3 * np.linalg.norm(own, axis=0) * np.linalg.norm(x, axis=0) + 1e-300)
    spanned = np.linalg.norm(rest, axis=0) < 1e-3 * np.linalg.norm(own, axis=0)
    return slopes + residuals @ own / information, np.where(spanned, own, rest) / information


def least_squares_influence(x: Floats) -> Floats:
    """Of each row's error on the slopes of the centred `x` (n, P)."""
    lengths = np.linalg.norm(x, axis=0)
    return ratio(np.linalg.pinv(ratio(x, lengths), 1e-8).T, lengths)
