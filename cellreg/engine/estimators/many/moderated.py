"""(W3) and (W4): each response's weighted regression, and its covariance under a moderated variance."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.estimators.wide.classification import Cells, products
from cellreg.engine.estimators.wide.moderation import fit_prior
from cellreg.engine.numerics.arrays import Floats, Indices, chunks, label_sums, ratio, stable_inverse, symmetric_root


@dataclass(frozen=True)
class Moderated:
    solution: Floats  # (k, q)
    roots: Floats  # (q, k, k) of its covariances
    df: Floats  # (q,)
    error_sds: Floats  # (q,)
    errors: Floats  # (n, q) over their rows' scales, times the root of their weights p


@dataclass(frozen=True)
class ClusterEffects:
    """A random effect of each cluster. Unlike the rest of an error, it does not shrink with the row's precision."""

    labels: Indices  # (n,)
    loadings: Floats  # (n,) the effect's size in a row, over the root of the row's relative variance
    row_variances: Floats  # (n,) relative, as far as all responses share them


def moderated_fit(
    design: Floats,
    cells: Cells,
    clean: Floats,
    weights: Floats,
    variances: Floats,
    clusters: ClusterEffects | None,
    information: Floats | float = 1.0,
) -> Moderated:
    """Regress each response by weighted least squares, with the covariance (W4).

    Parameters
    ----------
    design : ndarray of shape (n, k)
    cells : Cells
        The q responses, or their pseudo-responses (W9).
    clean, weights : ndarray of shape (n, q)
        A cell counts by their product. The first is its probability of being clean.
    variances : ndarray of shape (n, q)
        The relative variances of the errors within a cluster.
    clusters : ClusterEffects or None
    information : ndarray of shape (n, q)
        Below 1 in a cell that the tail weights discount. The covariance then takes the cell as less precise.
    """
    n, k = design.shape
    q = cells.y.shape[1]
    pairs = products(design)
    information = np.broadcast_to(information, clean.shape)
    solution = np.empty((k, q))
    errors = np.empty(clean.shape)
    df = np.empty(q)
    independent, shared, classification = np.zeros((3, q, k, k))

    def grams(values: Floats) -> Floats:
        return (values.T @ pairs).reshape(-1, k, k)

    for part in chunks(q, k * k + n * (1 if clusters is None else k)):
        p = clean[:, part]
        counted = p * weights[:, part]
        relative = variances[:, part]
        middle = counted * weights[:, part] * relative
        inverses = stable_inverse(grams(counted))
        solution[:, part] = np.einsum("jab,bj->aj", inverses, design.T @ (counted * cells.y[:, part]))
        residuals = cells.y[:, part] - design @ solution[:, part]
        errors[:, part] = residuals * np.sqrt(p / relative)
        leverages = counted * (pairs @ inverses.reshape(-1, k * k).T)
        fitted_variances = pairs @ (inverses @ grams(middle) @ inverses).reshape(-1, k * k).T
        df[part] = (p * (1 - 2 * leverages + fitted_variances / relative)).sum(0)

        bread = stable_inverse(grams(counted * information[:, part]))
        independent[part] = bread @ grams(middle * information[:, part]) @ bread
        classification[part] = bread @ grams(2 * p * (1 - p) * (weights[:, part] * residuals) ** 2) @ bread
        if clusters is not None:
            effects = counted * np.sqrt(relative) * clusters.loadings[:, None]
            sums = label_sums(effects[..., None] * design[:, None], clusters.labels).swapaxes(0, 1) @ inverses
            shared[part] = sums.swapaxes(1, 2) @ sums
    within, df = _moderate((errors**2).sum(0), np.maximum(df, 0), cells)
    between = np.zeros(q)
    if clusters is not None:
        within, between, df = variance_components(design, cells, errors, clean, clusters) or (within, between, df)
    cov = within[:, None, None] * independent + between[:, None, None] * shared + classification
    return Moderated(
        solution=solution,
        roots=symmetric_root(cov),
        df=np.maximum(df, 1),
        error_sds=np.sqrt(within + between),
        errors=errors,
    )


def _moderate(squares: Floats, df: Floats, cells: Cells) -> tuple[Floats, Floats]:
    """(W3) and its degrees of freedom, from sums of `squares` (q,) on `df` (q,)."""
    variances, total = fit_prior(squares * cells.units**2, df).moderate(squares * cells.units**2, df)
    return np.maximum(variances / cells.units**2, cells.min_scales**2 / 3), total


def variance_components(
    design: Floats, cells: Cells, errors: Floats, clean: Floats, clusters: ClusterEffects
) -> tuple[Floats, Floats, Floats] | None:
    """Estimate the variances within and between clusters from moderated mean squares; equation (W10).

    Parameters
    ----------
    design : ndarray of shape (n, k)
    cells : Cells
    errors : ndarray of shape (n, q)
        The residuals over the roots of their relative variances, times the root of `clean`.
    clean : ndarray of shape (n, q)
        The probability that a cell is no outlier; 0 where missing.
    clusters : ClusterEffects

    Returns
    -------
    within, between, df : ndarray of shape (q,)
        The degrees of freedom are those between clusters. None if the design leaves only one of the two variances.
    """
    n, k = design.shape
    labels = clusters.labels
    loadings = clusters.loadings[:, None]
    sizes = label_sums(loadings**2, labels)

    def within_clusters(values: Floats) -> Floats:
        return values - loadings * (label_sums(loadings * values, labels) / sizes)[labels]

    whole = np.linalg.qr(design / np.sqrt(clusters.row_variances)[:, None])[0]
    axes, singular_values, _ = np.linalg.svd(within_clusters(whole), full_matrices=False)
    inner = axes[:, singular_values > 1e-7]
    df_within = n - len(sizes) - inner.shape[1]
    df_between = len(sizes) + inner.shape[1] - k
    if min(df_within, df_between) < 1:
        return None
    # A missing or outlying cell is filled in with its cluster's effect.
    totals = label_sums(clean, labels)
    effects = ratio(label_sums(errors * np.sqrt(clean) * loadings, labels), label_sums(clean * loadings**2, labels))
    filled = errors * np.sqrt(clean) + (1 - clean) * loadings * (effects * np.minimum(totals, 1))[labels]
    centred = within_clusters(filled)
    inside = np.maximum((centred**2).sum(0) - ((inner.T @ centred) ** 2).sum(0), 0)
    outside = np.maximum((filled**2).sum(0) - ((whole.T @ filled) ** 2).sum(0) - inside, 0)
    lost_clusters = np.maximum(1 - totals, 0).sum(0)
    within, _ = _moderate(inside, np.maximum(df_within - (1 - clean).sum(0) + lost_clusters, 0), cells)
    square, df = _moderate(outside, np.maximum(df_between - lost_clusters, 0), cells)
    size = (sizes.sum() - (label_sums(loadings * whole, labels) ** 2).sum()) / df_between
    return within, np.maximum(square - within, 0) / size, df
