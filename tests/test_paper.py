"""`paper=True` against plain loops over the paper's formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from regressions import regression, resampler_of, standardised
from scipy.stats import chi2

from cellreg import CellRegError, cellmr
from cellreg.engine.estimators.cellmr import fastcellcov, indirect
from cellreg.engine.estimators.cellmr.cleaning import cleaning_rank
from cellreg.engine.estimators.cellmr.fastcellcov import moments, weighted_sums
from cellreg.engine.numerics.mscale import mscale
from cellreg.engine.numerics.tanh import weight
from cellreg.engine.robust_pca.case_weights import case_tanh
from cellreg.engine.robust_pca.cellcov import cellcov
from cellreg.engine.robust_pca.ddc import robust_slope
from cellreg.engine.robust_pca.macropca import macropca, screen
from cellreg.engine.settings import PAPER

pytestmark = pytest.mark.filterwarnings("ignore:Before predicting")
P, RANK, RIDGE = 6, 3, 0.4


@pytest.fixture(scope="module")
def data():
    return regression(120, P, 2, correlation=0.9, cells=0.04, missing=0.03).data * [1, 2, 3, 1, 2, 3, 5, 1]


@pytest.fixture(scope="module")
def fit(data):
    return cellmr("y1 + y2 ~ .", data, paper=True, rank=RANK, ridge=RIDGE)


def plain_cellmr(values, scales):
    """(11), then (2) and (3), in the data's units."""
    centre = np.nanmedian(values, axis=0)
    z = (values - centre) / scales
    scatter = cellcov(z, macropca(screen(z), RANK), RANK, exact=True)
    mean, cov = centre + scales * scatter.mean[0], scatter.root[0].T @ scatter.root[0] * np.outer(scales, scales)
    slopes = np.linalg.solve(cov[:P, :P] + RIDGE * np.eye(P), cov[:P, P:])
    return np.vstack([mean[P:] - mean[:P] @ slopes, slopes]), cov[P:, P:] - cov[P:, :P] @ slopes


def test_the_estimate_is_the_plug_in_of_cellcov(data, fit):
    params, error_cov = plain_cellmr(data.to_numpy(), mscale((data - data.median()).to_numpy().T))
    assert fit.method == "paper"
    assert_allclose(fit.params, params, atol=1e-8)
    assert_allclose(fit.resid_cov, error_cov, atol=1e-8)


def test_a_row_is_cleaned_by_its_weighted_projection(data, fit):
    cleaner, x = fit._fit.inspection.cleaner, data.to_numpy()[:, :P]
    subspace, z = cleaner.blender, cleaner.standardiser.apply(x, x[:, :0])
    projected = subspace.blend(z).expected
    weights = weight((z - projected) / subspace.scales)
    assert subspace.loadings.shape[1] > 0
    # The projection solves the row's weighted least squares, and (12) moves each cell toward it.
    assert np.median(np.abs((weights * np.nan_to_num(z - projected)) @ subspace.loadings)) < 1e-3
    imputed = projected + weights * np.nan_to_num(z - projected)
    assert_allclose(fit.impute(data), cleaner.standardiser.centre + cleaner.standardiser.scale * imputed, atol=1e-9)
    assert_allclose(fit.cell_residuals.iloc[:, :P], (z - projected) / mscale((z - projected).T), atol=1e-9)


def test_the_outlier_rules(fit):
    errors, table = fit.resid.dropna(), fit.diagnostics
    assert_allclose(fit.cell_residuals.iloc[:, P:], fit.resid / np.sqrt(np.diag(fit.resid_cov)))
    distances = [np.sqrt(row @ np.linalg.solve(fit.resid_cov, row)) for row in errors.to_numpy()]
    assert_allclose(table.residual_distance[errors.index], distances, rtol=1e-6)
    assert_allclose(list(table.attrs["cutoffs"].values())[:2], np.sqrt([9.2103, 16.8119]), rtol=1e-4)
    assert fit.case_flags.equals(
        (table.total_deviation > table.attrs["cutoffs"]["total_deviation"]).rename("case_flag")
    )


def test_fastcellcov_as_printed(data):
    z = standardised(data)
    model = fastcellcov.tune(z, fastcellcov.robust_structure(screen(z), 2, exact=True), PAPER)
    values, seen = np.nan_to_num(model.standardise(z)), 1.0 * ~np.isnan(z)
    filters = weight(values) * seen
    predicted = np.array(
        [
            (w * row) @ model.neighbour_slopes / (w @ model.neighbour_weights + 1e-10)
            for w, row in zip(filters, values, strict=True)
        ]
    )
    predicted *= robust_slope(np.where(seen, values, np.nan).T, predicted.T)
    top, bottom = np.zeros((2, 9, 8))
    for row, guess, trust, observed in zip(values, predicted, filters, seen, strict=True):
        trust = trust * weight((row - guess) * model.prediction_precision)
        scores = (trust * row + (1 - trust) * guess) @ model.to_scores
        residuals = row - scores @ model.from_scores
        cells = weight(residuals * model.residual_precision) * observed
        misfit = cells @ (residuals * model.scales) ** 2 / (cells.sum() + 1e-10)
        distance = ((scores - model.score_centre) ** 2).sum()
        case = case_tanh(8).weight(np.array([misfit / model.case_range[1] * case_tanh(8).c]))[0]
        case *= weight(np.interp([distance], chi2.ppf([0.99, 0.9999], 2), [1.5, 4]))[0]
        top += case * np.outer(np.append(1, cells * row), cells * row)
        bottom += case * np.outer(np.append(1, cells), cells)
    assert_allclose(moments(weighted_sums(values, *model.weights(values, seen))), top / bottom, atol=1e-6)


def test_a_resample_solves_the_indirect_equation_with_separate_samples():
    z = standardised(regression(100, 2, 1, correlation=0.7).data)
    resampler = resampler_of(z, 1, np.random.default_rng(0), 2, PAPER)
    model, rows = resampler.estimator, np.sort(np.random.default_rng(1).integers(100, size=100))
    (found,), _ = resampler.resample(1.0 * np.bincount(rows, minlength=100)[None])
    theta, root = indirect.project(
        np.vstack([model.standardise(found[0]), found[1:] / np.outer(model.scales, model.scales)])
    )

    def auxiliary(sample):
        return moments(weighted_sums(sample, *model.weights(sample, None)))

    simulated = [auxiliary(theta[0] + each @ root) for each in np.split(resampler.simulator.normals, 40)]
    assert_allclose(np.mean(simulated, axis=0), auxiliary(resampler.values[rows]), atol=0.02)


def test_tuning_and_intervals_run_and_keep_the_fits_penalty():
    case = regression(100, 3, 1, cells=0.03)
    fit = cellmr(case.formula, case.data, paper=True, rank=[1, 2], ridge=[0.05, 50], folds=4, n_boot=20)
    assert fit.ridge == 0.05
    with pytest.warns(UserWarning, match="ridge penalty of 0.05"):
        assert_allclose(fit.params_corrected, case.params, atol=0.25)


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("x1 + g", {}, r"factors.*'g\[T.b\]'"),
        ("x1 * x2", {}, "interactions"),
        ("x1 - 1", {}, "without an intercept"),
        ("x1", {"weights": 1.0 + np.arange(120) % 2}, "weights"),
        ("x1", {"clusters": np.arange(120) // 2}, "clusters"),
    ],
)
def test_what_the_paper_does_not_cover_is_refused(data, right, options, message):
    with pytest.raises(CellRegError, match=f"does not cover.*{message}"):
        cellmr(f"y1 ~ {right}", data.fillna(0).assign(g=["a", "b"] * 60), paper=True, **options)


def test_rows_that_are_shifted_as_a_whole_get_no_weight():
    case = regression(100, 8, 3, cells=0.03)
    data = case.data + (np.arange(100) < 5)[:, None] * np.resize([2.5, -2.5], 11)
    weights = cellmr(case.formula, data, method="paper", rank=2, ridge=0.1).case_weights
    assert weights[:5].max() == 0
    assert weights[5:].median() == 1


@pytest.mark.parametrize("rank", [1, 3])
def test_the_scree_test_finds_the_rank_of_the_predictors(rank):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(150, rank)) @ rng.normal(size=(rank, 15)) + 0.7 * rng.normal(size=(150, 15))
    assert cleaning_rank(x / x.std(0)) == rank
