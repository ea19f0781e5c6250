"""cellPCA, cellCov, the ridge plug-in and the criterion, against plain loops over the paper's formulas."""

from dataclasses import replace

import numpy as np
import pytest
from regressions import regression, standardised

from cellreg.engine.estimators.cellmr import tuning
from cellreg.engine.numerics.mscale import mscale
from cellreg.engine.numerics.ridge import matching_ridge, path_from_root
from cellreg.engine.numerics.tanh import Tanh, rho_and_weight, weight
from cellreg.engine.problem import Options, deal_folds, plain_problem
from cellreg.engine.robust_pca.case_weights import case_tanh
from cellreg.engine.robust_pca.cellcov import cellcov, fit_subspace
from cellreg.engine.robust_pca.cellpca import cellpca
from cellreg.engine.robust_pca.macropca import macropca, principal_subspace, screen


def table(**options):
    return standardised(regression(60, 5, 3, correlation=0.8, cells=0.05, cases=0.05, **options).data)


def plain_cellpca(z, centre, loadings, scores, rounds):
    centre, loadings, scores, seen = centre.copy(), loadings.copy(), scores.copy(), ~np.isnan(z)
    values, losses = np.nan_to_num(z), []
    cell_scales, case_scale = mscale((z - centre - scores @ loadings.T).T), None
    for index in range(rounds + 1):
        rho, cell_weights = rho_and_weight((values - centre - scores @ loadings.T) / cell_scales)
        deviation = np.sqrt((seen * cell_scales**2 * rho).sum(1) / seen.sum(1))
        case_scale = case_scale or mscale(deviation)
        case_rho, case_weights = case_tanh(z.shape[1]).rho_and_weight(deviation / case_scale)
        losses.append(case_scale**2 * seen.sum(1) @ case_rho / seen.sum())
        if index == rounds:
            return centre + scores @ loadings.T, losses
        for j in range(z.shape[1]):
            root = np.sqrt(case_weights * cell_weights[:, j] * seen[:, j])
            design = np.column_stack([root, scores * root[:, None]])
            centre[j], *loadings[j] = np.linalg.lstsq(design, values[:, j] * root, rcond=None)[0]
        for i in range(len(z)):
            root, residuals = np.sqrt(cell_weights[i] * seen[i]), values[i] - centre - loadings @ scores[i]
            scores[i] += np.linalg.lstsq(loadings * root[:, None], residuals * root, rcond=None)[0]


def start(z, rank):
    first = macropca(screen(z), rank)
    centre, loadings = principal_subspace(first.imputed, rank, first.regular_rows)
    return centre, loadings, (first.imputed - centre) @ loadings


@pytest.mark.parametrize("rank", [1, 2])
def test_batched_cellpca_matches_a_plain_loop(rank):
    z = standardised(regression(60, 7, 3, correlation=0.8, cells=0.05, missing=0.05).data)
    first = start(z, rank)
    fit = cellpca(z[None], *(part[None] for part in first), solver_steps=rank + 1)
    fitted, losses = plain_cellpca(z, *first, len(fit.losses) - 1)
    np.testing.assert_allclose(fit.losses[:, 0], losses, rtol=1e-6)
    np.testing.assert_allclose(fit.centre[0] + fit.scores[0] @ fit.loadings[0].T, fitted, atol=1e-5)


def test_inexact_half_steps_reach_the_plain_loops_minimum():
    z = standardised(regression(80, 9, 3, correlation=0.8, cells=0.03).data)
    first = start(z, 3)
    fit = cellpca(z[None], *(part[None] for part in first), tolerance=1e-9)
    assert fit.losses[-1, 0] == pytest.approx(plain_cellpca(z, *first, 100)[1][-1], rel=5e-3)


@pytest.mark.parametrize("rank", [1, 3, 5, 7])
@pytest.mark.parametrize("seed", range(3))
def test_the_loss_never_rises_in_any_fold(rank, seed):
    z = table(seed=seed, missing=0.1)
    fit = fit_subspace(z, macropca(screen(z), rank), rank, np.array(tuning.make_folds(np.arange(60) % 5, True).train))
    assert fit.converged
    assert (np.diff(fit.losses, axis=0) <= 1e-9 * fit.losses[0]).all()
    assert (fit.losses[-1] < fit.losses[0]).all()


def test_cellcov_follows_the_formulas():
    z = table()
    z[np.arange(16), np.arange(16) % 3] = np.nan
    fit = cellcov(z, macropca(screen(z), 2), 2)
    pca, outside, divisor = fit.pca, np.zeros((8, 8)), 0
    for row, scores, case, cells in zip(z, pca.scores[0], pca.case_weights[0], pca.cell_weights[0], strict=True):
        residual = np.nan_to_num(row - pca.centre[0] - pca.loadings[0] @ scores)
        np.testing.assert_allclose(cells, weight(residual / pca.cell_scales[0]) * ~np.isnan(row), atol=1e-5)
        outside += case * np.outer(cells * residual, cells * residual)
        divisor += case * np.outer(cells, cells).sum() / 64
    inside = pca.loadings[0] @ fit.scores.cov[0] @ pca.loadings[0].T
    np.testing.assert_allclose(fit.root[0].T @ fit.root[0], inside + outside / divisor, atol=1e-10)
    np.testing.assert_allclose(fit.mean[0], pca.centre[0] + pca.loadings[0] @ fit.scores.centre[0])


@pytest.mark.parametrize("p", [4, 30])
def test_the_ridge_path_matches_a_direct_solve(p):
    rng = np.random.default_rng(0)
    mean, root, units = rng.normal(size=p + 2), rng.normal(size=(12, p + 2)), rng.uniform(0.5, 3, p)
    cov, path = root.T @ root, path_from_root(mean[None], root[None], units)
    slopes = np.linalg.solve(cov[:p, :p] + 0.7 * np.diag(units**-2), cov[:p, p:])
    intercepts, x = mean[p:] - mean[:p] @ slopes, rng.normal(size=(5, p))
    np.testing.assert_allclose(path.coefficients(0.7)[0][0], intercepts, atol=1e-10)
    np.testing.assert_allclose(path.coefficients(0.7)[1][0], slopes, atol=1e-10)
    np.testing.assert_allclose(path.error_cov(0.7)[0], cov[p:, p:] - cov[p:, :p] @ slopes, atol=1e-10)
    np.testing.assert_allclose(path.predict(0, x, np.array([5, 0.7]))[1], intercepts + x @ slopes, atol=1e-10)


def test_the_first_criterion_is_the_papers():
    residuals = np.random.default_rng(1).standard_t(3, (3, 80))
    residuals[0, :5] = np.nan
    cells = np.array([weight(row / mscale(row)) for row in residuals])
    squares = np.nan_to_num(residuals) ** 2
    deviation = (cells * squares).sum(0) / cells.sum(0)
    weights = cells**2 * case_tanh(3).weight(deviation / mscale(deviation))
    expected = np.mean([np.average(row, weights=w) for row, w in zip(squares, weights, strict=True)])
    assert tuning.paper_criterion(residuals[None])[0] == pytest.approx(expected)


def test_a_candidate_that_keeps_under_half_of_the_weight_is_ruled_out():
    rng = np.random.default_rng(0)
    sound = rng.normal(size=(2, 200))
    collapsed = np.where(np.arange(200) < 104, 0.1, 50) * rng.normal(size=(2, 200))
    criteria = tuning.paper_criterion(np.array([sound, collapsed]))
    assert np.isfinite(criteria).tolist() == [True, False]


def test_the_optimal_tanh_function_has_the_papers_constants():
    found = Tanh.optimal(1.5, 4)
    np.testing.assert_allclose([found.q1, found.q2], [1.540793, 0.8622731], rtol=1e-6)


@pytest.mark.parametrize(("d", "cells"), [(2, 1), (11, 6), (50, 10)])
def test_the_case_weights_fall_between_the_simulated_quantiles(d, cells):
    deviations = np.sqrt(rho_and_weight(np.random.default_rng(0).normal(size=(100_000, cells)))[0].mean(1))
    simulated = np.quantile(deviations, [0.7, 0.99]) / mscale(deviations)
    np.testing.assert_allclose([case_tanh(d).b, case_tanh(d).c], simulated, rtol=0.01)


@pytest.mark.parametrize(("n", "count"), [(59, 10), (10, 10), (23, 2)])
def test_each_row_is_held_out_once_by_a_fold_that_does_not_train_on_it(n, count):
    problem = plain_problem(np.zeros((n, 1)), np.zeros((n, 1)))
    fold = deal_folds(problem, Options(None, None, count, True, "cellMR", 10, 0))
    folds = tuning.make_folds(fold, True)
    assert sorted(np.concatenate(folds.test)) == list(range(n))
    assert not any(set(train) & set(test) for train, test in zip(folds.train, folds.test, strict=True))
    assert np.ptp(np.bincount(fold)) <= 1


def test_a_cluster_shares_its_fold():
    problem = replace(plain_problem(np.zeros((60, 1)), np.zeros((60, 1))), clusters=np.arange(60) % 20)
    fold = deal_folds(problem, Options(None, None, 5, True, "cellMR", 10, 0))
    assert (fold.reshape(3, 20) == fold[:20]).all() and len(set(fold)) == 5


def test_the_matching_ridge_estimates_the_slopes_shrunken_by_its_target():
    rng, n, p, target = np.random.default_rng(0), 40, 60, 2.0
    grams = [x.T @ x / n for x in rng.standard_normal((30, n, p))]
    values = np.linalg.eigvalsh(grams)
    ridge, reached = matching_ridge(target, lambda each: (values / (values + each)).sum(1).mean() / n)
    kept = np.mean([np.diag(np.linalg.solve(gram + ridge * np.eye(p), gram)) for gram in grams])
    assert reached == target and kept == pytest.approx(1 / (1 + target), rel=0.02)
