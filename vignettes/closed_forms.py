"""The paper's influence functions of the slope in its two-variable model, by quadrature and without any sample.

Each function gives the casewise influence at points (m, 2). `cellwise` integrates any of them to the cellwise one.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize, stats

from cellreg import influence
from cellreg.engine.estimators.cellmr.fastcellcov import weighted_sums
from cellreg.engine.numerics import mscale
from cellreg.engine.numerics.tanh import rho_and_weight
from cellreg.engine.robust_pca.case_weights import case_tanh

COV = np.array([[1, 0.9], [0.9, 1]])
ACROSS, ALONG = np.linalg.eigvalsh(COV)
CASE_TANH = case_tanh(2)  # behind the case weights, as the authors tune it
NODES = np.linspace(-6, 6, 6001)
MASSES = stats.norm.pdf(NODES) / stats.norm.pdf(NODES).sum()
Function = Callable[[np.ndarray], np.ndarray]


def jacobian(function: Function, at: np.ndarray, step: float = 1e-4) -> np.ndarray:
    """By central differences; the last axis is that of `at`."""
    return np.stack([(function(at + move) - function(at - move)) / (2 * step) for move in step * np.eye(len(at))], -1)


def cellwise(casewise: Function, points: np.ndarray) -> np.ndarray:
    """Definition (16): for each column, the mean casewise influence of the rows that have the point's value there."""
    nodes = NODES[::10]
    masses = MASSES[::10] / MASSES[::10].sum()
    total = np.zeros(len(points))
    for column in range(2):
        values, index = np.unique(points[:, column], return_inverse=True)
        rows = np.stack(np.broadcast_arrays(values[:, None], nodes), -1)[..., [column, 1 - column]]
        total += (casewise(rows.reshape(-1, 2)).reshape(len(values), -1) @ masses)[index]
    return total


def cellmr_slope(points: np.ndarray) -> np.ndarray:
    """Proposition 1, from the influence on the axis, on the scores' MCD and on the orthogonal variance.

    The scores are the orthogonal projections. They solve the paper's first-order condition, and give both cells of a
    row the same standardised residual s.
    """
    scores = points.sum(1) / np.sqrt(2 * ALONG)
    s = (points[:, 1] - points[:, 0]) / np.sqrt(2 * ACROSS)

    def equations(s: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        """Of the cells' scale, the total deviation's scale, and the orthogonal variance (9)."""
        rho, cell = rho_and_weight(s / unknowns[0])
        case = CASE_TANH.rho_and_weight(np.sqrt(rho) / unknowns[1])[1]
        return np.stack([chi(s / unknowns[0]), chi(np.sqrt(rho) / unknowns[1]), case * cell**2 * (s**2 - unknowns[2])])

    def weight(s: np.ndarray) -> np.ndarray:
        rho, cell = rho_and_weight(s / model[0])
        return cell * CASE_TANH.rho_and_weight(np.sqrt(rho) / model[1])[1]

    def slope(parts: np.ndarray) -> np.ndarray:
        cos = np.cos(np.pi / 4 + parts[0])
        sin = np.sin(np.pi / 4 + parts[0])
        along = ALONG * parts[1]
        across = ACROSS * parts[2]
        return (along - across) * cos * sin / (along * cos**2 + across * sin**2)

    model = optimize.fsolve(lambda unknowns: equations(NODES, unknowns) @ MASSES, [1, 0.7, 0.7])
    orthogonal = -np.linalg.solve(jacobian(lambda each: equations(NODES, each) @ MASSES, model), equations(s, model))[2]
    turn = weight(s) * s * scores * np.sqrt(ALONG * ACROSS) / (ALONG - ACROSS) / (MASSES @ (NODES**2 * weight(NODES)))
    return jacobian(slope, np.array([0, 1, model[2]])) @ [turn, _mcd_variance(scores), orthogonal]


def chi(z: np.ndarray) -> np.ndarray:
    """The function whose mean the M-scale sets to 0."""
    outer = mscale.HEIGHT * np.tanh(mscale.STEEPNESS * np.maximum(np.log(4 / np.maximum(np.abs(z), 1e-3)), 0))
    return np.minimum(z**2 - mscale.OFFSET, outer)


def _mcd_variance(z: np.ndarray) -> np.ndarray:
    """The influence on the reweighted MCD variance of a standard normal, with half of the rows in its subset."""
    half, cutoff = stats.chi2.ppf([0.5, 0.975], 1)
    raw = ((z**2 <= half) * (z**2 - half) + half / 2) / stats.chi2.cdf(half, 3) - 1
    kept = z**2 <= cutoff
    admitted = stats.chi2.pdf(cutoff, 1) * cutoff * raw
    return (kept * z**2 + cutoff * admitted) / stats.chi2.cdf(cutoff, 3) - (kept + admitted) / 0.975


def cellboot_interval(alpha: float = 0.1) -> tuple[Function, Function]:
    """The proposition of section 4.4: the influence on the interval's centre, and on its scaled length.

    The length's lacks the term for FastCellCov's tuning, whose own influence the paper does not give.
    """
    fit, resampler = influence._fit(influence._normals(16384, 2) @ np.linalg.cholesky(COV).T, 1, 1)
    estimator = resampler.estimator
    standardiser = fit.table.standardiser

    def terms(points: np.ndarray) -> np.ndarray:
        """Z_F (m, 10): the numerators of the two means and three second moments, then their denominators."""
        values = estimator.standardise((points - standardiser.centre) / standardiser.scale)
        cells, rows = estimator.weights(values, None)
        sums = weighted_sums(values[:, None], None if cells is None else cells[:, None], rows[:, None])
        return sums.reshape(len(points), 2, 6)[..., [0, 1, 2, 3, 5]].reshape(len(points), 10)

    grid = np.stack(np.meshgrid(NODES[::20], NODES[::20]), -1).reshape(-1, 2) @ np.linalg.cholesky(COV).T
    on_grid = terms(grid)
    truth = np.array([0, 0, 1, 0.9, 1])

    def masses(theta: np.ndarray) -> np.ndarray:
        density = stats.multivariate_normal.pdf(grid, theta[:2], theta[[2, 3, 3, 4]].reshape(2, 2))
        return density / density.sum()

    def quotient(means: np.ndarray) -> np.ndarray:
        return means[:5] / means[5:]

    def binding(theta: np.ndarray) -> np.ndarray:
        return jacobian(lambda each: quotient(masses(each) @ on_grid), theta)

    model = masses(truth) @ on_grid
    second = (on_grid.T * masses(truth)) @ on_grid

    def gradient(means: np.ndarray) -> np.ndarray:
        """J'KD, where the terms have these `means` (10,)."""
        theta = truth + np.linalg.solve(binding(truth), quotient(means) - quotient(model))
        of_slope = jacobian(lambda each: each[3] / each[2], theta)
        return of_slope @ np.linalg.solve(binding(theta), jacobian(quotient, means))

    direction = gradient(model)
    variance = direction @ second @ direction
    follows = 2 * direction @ second @ jacobian(gradient, model, 1e-3)

    def centre(points: np.ndarray) -> np.ndarray:
        return terms(points) @ direction

    def length(points: np.ndarray) -> np.ndarray:
        of_variance = centre(points) ** 2 - variance + (terms(points) - model) @ follows
        return stats.norm.isf(alpha / 2) * of_variance / np.sqrt(variance)

    return centre, length
