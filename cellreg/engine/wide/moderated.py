"""(W3) and (W4): each response's weighted regression, and its covariance under a moderated variance."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.numerics.arrays import Floats, Indices, chunks, label_sums, ratio, stable_inverse, symmetric_root
from cellreg.engine.wide.judging import Cells, products
from cellreg.engine.wide.moderation import fit_prior


@dataclass(frozen=True)
class Moderated:
    solution: Floats  # (k, q)
    roots: Floats  # (q, k, k) of its covariances
    df: Floats  # (q,)
    deviations: Floats  # (q,) of the errors
    errors: Floats  # (n, q) over their rows' scales, times the root of their trust


def moderated_fit(
    design: Floats, cells: Cells, trust: Floats, weights: Floats, variances: Floats, clusters: Indices | None
) -> Moderated:
    """Each cell (n, q) counts by its `trust` times its `weights`, and its error has these relative `variances`."""
    (_, q), k, pairs = cells.y.shape, design.shape[1], products(design)
    solution, errors, df = np.empty((k, q)), np.empty(trust.shape), np.empty(q)
    apart, shared, wavering = np.zeros((3, q, k, k))
    for part in chunks(q, k * k + len(design) * (1 if clusters is None else k)):
        counted, y, relative = trust[:, part] * weights[:, part], cells.y[:, part], variances[:, part]
        inverses = stable_inverse((counted.T @ pairs).reshape(-1, k, k))

        def sandwiched(values: Floats, bread: Floats = inverses) -> Floats:
            return bread @ (values.T @ pairs).reshape(-1, k, k) @ bread

        solution[:, part] = np.einsum("jab,bj->aj", inverses, design.T @ (counted * y))
        residuals = y - design @ solution[:, part]
        apart[part] = sandwiched(counted * weights[:, part] * relative)
        # The doubt about which cells are bad.
        wavering[part] = sandwiched(
            2 * trust[:, part] * (1 - trust[:, part]) ** 2 * (weights[:, part] * residuals) ** 2
        )
        errors[:, part] = residuals * np.sqrt(trust[:, part] / relative)
        leverages, spread = (pairs @ each.reshape(-1, k * k).T for each in (inverses, apart[part]))
        df[part] = (trust[:, part] * (1 - 2 * counted * leverages + spread / relative)).sum(0)
        if clusters is not None:
            sums = (
                label_sums((counted * np.sqrt(relative))[..., None] * design[:, None], clusters).swapaxes(0, 1)
                @ inverses
            )
            shared[part] = sums.swapaxes(1, 2) @ sums
    within, df = _moderate((errors**2).sum(0), np.maximum(df, 0), cells)
    between = np.zeros(q)
    if clusters is not None:
        within, between, df = _components(design, cells, errors, trust, clusters) or (within, between, df)
    cov = within[:, None, None] * apart + between[:, None, None] * shared + wavering
    return Moderated(solution, symmetric_root(cov), np.maximum(df, 1), np.sqrt(within + between), errors)


def _moderate(squares: Floats, df: Floats, cells: Cells) -> tuple[Floats, Floats]:
    variances, total = fit_prior(squares * cells.units**2, df).moderate(squares * cells.units**2, df)
    return np.maximum(variances / cells.units**2, cells.least**2 / 3), total


def _components(
    design: Floats, cells: Cells, errors: Floats, trust: Floats, clusters: Indices
) -> tuple[Floats, Floats, Floats] | None:
    """The variances (q,) within and between clusters, by moderated mean squares, and the latter's degrees of freedom.

    None if the design leaves only one of the two.
    """
    n, k, counts = len(design), design.shape[1], np.bincount(clusters)[:, None]
    axes, sizes, _ = np.linalg.svd(design - (label_sums(design, clusters) / counts)[clusters], full_matrices=False)
    inner, whole = axes[:, sizes > 1e-7 * np.sqrt(n)], np.linalg.qr(design)[0]
    df_within, df_between = n - len(counts) - inner.shape[1], len(counts) + inner.shape[1] - k
    if min(df_within, df_between) < 1:
        return None
    totals = label_sums(trust, clusters)
    means = ratio(label_sums(errors * np.sqrt(trust), clusters), totals)[clusters]
    filled = errors * np.sqrt(trust) + (1 - trust) * means * np.minimum(totals, 1)[clusters]
    centred = filled - (label_sums(filled, clusters) / counts)[clusters]
    inside = np.maximum((centred**2).sum(0) - ((inner.T @ centred) ** 2).sum(0), 0)
    outside = np.maximum((filled**2).sum(0) - ((whole.T @ filled) ** 2).sum(0) - inside, 0)
    lost = np.maximum(1 - totals, 0).sum(0)  # clusters
    within, _ = _moderate(inside, np.maximum(df_within - (1 - trust).sum(0) + lost, 0), cells)
    square, df = _moderate(outside, np.maximum(df_between - lost, 0), cells)
    size = (n - (label_sums(whole, clusters) ** 2).sum()) / df_between
    return within, np.maximum(square - within, 0) / size, df
