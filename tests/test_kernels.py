"""Each compiled kernel against its twin in NumPy, on shapes that do not fill a vector or a block."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from regressions import regression

from cellreg import cellmr
from cellreg.engine import kernels
from cellreg.engine.numerics import arrays, conditional, tanh, univariate
from cellreg.engine.numerics.mscale import mscale
from cellreg.engine.numerics.ragged import Ragged
from cellreg.engine.published.cellpca import cellpca
from cellreg.engine.refined.model.covariances import Covariances
from cellreg.engine.screening.outlier_density import log_odds

shapes = given(n=st.integers(3, 110), d=st.integers(1, 27), seed=st.integers(0, 999))
some = settings(max_examples=30, deadline=None, derandomize=True)


@pytest.fixture(autouse=True, scope="module", params=kernels.available()[1:])
def each_compiled_path(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernels, "native", kernels.load(request.param))
        yield


def parts(result):
    if isinstance(result, tuple):
        return result
    return (result,) if isinstance(result, np.ndarray | np.floating) else tuple(vars(result).values())


def agree(function, *arguments, tolerance=1e-9):
    compiled = function(*arguments)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernels, "native", None)
        plain = function(*arguments)
    for one, other in zip(parts(compiled), parts(plain), strict=True):
        assert np.shape(one) == np.shape(other)
        assert_allclose(1.0 * one, 1.0 * other, rtol=tolerance, atol=tolerance)


def dirty(rng, *shape, missing=0.1):
    values = rng.standard_normal(shape) + 8 * (rng.random(shape) < 0.1)
    return np.where(rng.random(shape) < missing, np.nan, values)


def definite(rng, count, d):
    roots = rng.standard_normal((count, d + 3, d))
    return arrays.transpose(roots) @ roots / d + 0.1 * np.eye(d)


@some
@shapes
def test_scales(n, d, seed):
    rng = np.random.default_rng(seed)
    for values in dirty(rng, d, n), dirty(rng, d, n).round(), dirty(rng, n, d, missing=0.7).T:
        agree(univariate.median, values)
        agree(mscale, values)
        agree(univariate.qn_scale, np.nan_to_num(values))
    agree(univariate.median, np.frombuffer(bytearray(81), offset=1))  # not aligned
    agree(tanh.rho_and_weight, np.append(3 * rng.standard_normal(n), [0, 1.5, 4, -1e6]))


@some
@shapes
def test_small_algebra(n, d, seed):
    rng = np.random.default_rng(seed)
    table, weights = rng.standard_normal((n, d)), rng.poisson(1, (3, n))
    agree(arrays.weighted_grams, table, weights)
    agree(arrays.inverse, definite(rng, 3, d))
    agree(arrays.inverse, np.linalg.cholesky(definite(rng, 2, d)))
    agree(arrays.run_sums, table, np.flatnonzero(np.append(True, rng.random(n - 1) < 0.4)))


@some
@shapes
def test_eigenvectors_of_awkward_matrices(n, d, seed):
    rng = np.random.default_rng(seed)
    axes, thin = np.linalg.qr(rng.standard_normal((d, d)))[0], rng.standard_normal((n // 10, d))
    spectra = [rng.standard_normal(d), 10.0 ** rng.uniform(-15, 0, d), rng.integers(2, size=d), np.zeros(d)]
    matrices = [arrays.from_eigen(each, axes) for each in spectra] + [thin.T @ thin, np.diag(spectra[0]), np.eye(d)]
    for size in 1e-150, 1, 1e150:
        values, vectors = kernels.native.eigh(size * np.array(matrices))
        assert_allclose(values / size, np.linalg.eigvalsh(matrices), atol=1e-11)
        assert_allclose(arrays.from_eigen(values / size, vectors), matrices, atol=1e-11)
        assert_allclose(arrays.transpose(vectors) @ vectors - np.eye(d), 0, atol=1e-12)
    assert np.isnan(kernels.native.eigh(np.full((1, d, d), np.inf))[0]).all()


@some
@shapes
def test_cells_given_their_rows(n, d, seed):
    rng = np.random.default_rng(seed)
    z, precisions, model = dirty(rng, n, d), definite(rng, 3, d), rng.integers(3, size=n)
    hidden = np.isnan(z) | (rng.random((n, d)) < rng.random((n, 1)) ** 3)
    agree(conditional.condition, z, hidden, precisions, model)
    agree(conditional.hidden_scatter, hidden, precisions, model)
    agree(conditional.hide_beyond, z, rng.uniform(2, 4, d), precisions, model)
    gain = conditional.Gain(20, rng.uniform(0.5, 2, d), rng.normal(6, 4, (n, d)) + 0 * z, rng.random(d) < 0.2)
    agree(conditional.search, z, hidden, precisions, model, gain)
    effects = Ragged(rng.standard_normal((hidden.sum(), 5)), np.nonzero(hidden)[0], n)
    agree(conditional.correlate_hidden, hidden, precisions[0], effects)
    agree(log_odds, z, rng.random((n, d)) * (z > 2), rng.random(n) < 0.9)


@some
@shapes
def test_the_readings_covariances(n, d, seed):
    rng = np.random.default_rng(seed)
    owners = np.repeat(np.arange(n), rng.poisson(seed % 3, n))
    effects = Ragged(rng.standard_normal((len(owners), d)), owners, n)
    covariances = Covariances(definite(rng, 1, d)[0], rng.uniform(0.2, 2, (n, d)), effects, rng.random((n, d)) < 0.2)
    agree(covariances.solve, rng.standard_normal((n, d)))
    agree(covariances.precisions)
    agree(covariances.shares, rng.random(n))


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize(("n", "d", "rank"), [(20, 3, 0), (48, 8, 1), (101, 13, 4), (60, 70, 9)])
def test_cellpca(n, d, rank, missing):
    rng = np.random.default_rng(0)
    scores, loadings = rng.standard_normal((2, n, rank)), rng.standard_normal((2, d, rank))
    data = scores @ arrays.transpose(loadings) + dirty(rng, 2, n, d, missing=missing)
    agree(cellpca, data, np.zeros((2, d)), loadings, scores + 0.1, tolerance=1e-6)


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize(("n", "p"), [(120, 6), (30, 40)])
def test_a_whole_analysis(n, p, refine):
    case = regression(n, p, cells=0.04, cases=0.03, missing=0.03)

    def numbers():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fit = cellmr(case.formula, case.data.assign(g=["a", "b"] * (n // 2)), refine=refine, n_boot=100)
            found = [fit.params, fit.cell_residuals, fit.diagnostics["residual_distance"]]
            return tuple(each.to_numpy() for each in found + [fit.bse] * (n > p))

    agree(numbers, tolerance=1e-4)


def test_arguments_that_would_be_read_out_of_bounds_are_refused():
    hidden, precisions, model = np.ones((4, 2), dtype=bool), np.eye(2)[None], np.zeros(4, dtype=int)
    with pytest.raises(ValueError, match="shapes"):
        kernels.native.hidden_scatter(hidden, np.eye(3)[None], model)
    with pytest.raises(IndexError):
        kernels.native.hidden_scatter(hidden, precisions, model + 1)
    with pytest.raises(IndexError):
        kernels.native.hidden_scatter(hidden, precisions)
    with pytest.raises(IndexError):
        kernels.native.run_sums(np.ones((4, 2)), [0, 5])
