"""cellCov: robust location and scatter, from cellPCA's subspace and its weighted residuals."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.numerics.arrays import Floats, Indices, eigh, row_dot, transpose
from cellreg.engine.robust_pca.cellpca import CellPCA, cellpca
from cellreg.engine.robust_pca.macropca import MacroPCA, principal_subspace
from cellreg.engine.robust_pca.mcd import MCD, mcd

MCD_ALPHA = 0.5
EXACT_TOLERANCE = 1e-6  # of cellPCA, in the authors' code
FOLD_TOLERANCE = 0.01  # of cellPCA in a fold; tuned on the paper's design, where a finer one chooses no better


@dataclass(frozen=True)
class CellCov:
    """The scatter is `root.T @ root`, so that a wide table never needs a d x d matrix."""

    mean: Floats  # (batch, d)
    root: Floats  # (batch, m, d)
    pca: CellPCA
    scores: MCD


def fit_subspace(data: Floats, start: MacroPCA, rank: int, rows: Indices | None = None, exact: bool = False) -> CellPCA:
    """The model (4) of `data` (n, d), or of each set of its `rows` (batch, m), from MacroPCA's imputed table.

    An `exact` fit solves each weighted system in full, and iterates as long as the authors do.
    """
    pick = np.s_[None, :] if rows is None else rows
    imputed = start.imputed[pick]
    centre, loadings = principal_subspace(imputed, rank, start.regular_rows[pick])
    scores = (imputed - centre[:, None]) @ loadings
    if exact:
        return cellpca(data[pick], centre, loadings, scores, EXACT_TOLERANCE, solver_steps=rank + 1)
    return cellpca(data[pick], centre, loadings, scores, None if rows is None else FOLD_TOLERANCE)


def cellcov(data: Floats, start: MacroPCA, rank: int, rows: Indices | None = None, exact: bool = False) -> CellCov:
    """The scatter (7) in the subspace, the scatter (9) of the weighted residuals, and their sum in (11).

    Parameters
    ----------
    data : ndarray of shape (n, d)
        The standardised table, with NaN.
    start : MacroPCA
        The start of cellPCA.
    rank : int
        The dimension of the subspace.
    rows : ndarray of shape (batch, m), optional
        Sets of rows, each of which gets its own estimate.
    exact : bool
        As in `fit_subspace`.
    """
    pca = fit_subspace(data, start, rank, rows, exact)
    weighted = pca.case_weights[0] > 0
    if rows is None and weighted.sum() > rank + 1:
        scores = mcd(pca.scores[:, weighted], MCD_ALPHA)
    else:  # the folds of a batch must keep the same number of rows
        scores = mcd(pca.scores, MCD_ALPHA, quick=rows is not None)
    values, axes = eigh(scores.cov)
    inside = transpose(pca.loadings @ (axes * np.sqrt(np.maximum(values, 0))[:, None]))  # (7)
    effective_rows = row_dot(pca.case_weights, pca.cell_weights.mean(-1) ** 2)
    outside = pca.cell_weights * pca.residuals  # (9)
    outside *= np.sqrt(pca.case_weights / effective_rows[:, None])[..., None]
    mean = pca.centre + (pca.loadings @ scores.centre[..., None])[..., 0]
    return CellCov(mean=mean, root=np.concatenate([inside, outside], axis=1), pca=pca, scores=scores)
