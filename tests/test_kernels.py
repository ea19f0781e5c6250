"""Each compiled kernel against its twin in NumPy, on shapes that do not fill a vector or a block."""

import itertools
import os
import platform
import runpy
import shlex
import shutil
import signal
import subprocess
import sys
import sysconfig
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from regressions import regression

from cellreg import CellRegError, CellRegWarning, cellmr
from cellreg.engine import kernels
from cellreg.engine.estimators.refined.covariances import Covariances
from cellreg.engine.numerics import arrays, conditional, tanh, univariate
from cellreg.engine.numerics.mscale import _CONSTANTS as MSCALE_CONSTANTS
from cellreg.engine.numerics.mscale import mscale
from cellreg.engine.numerics.ragged import Ragged
from cellreg.engine.robust_pca.cellpca import cellpca
from cellreg.engine.screening.outlier_density import _CONSTANTS as ODDS_CONSTANTS
from cellreg.engine.screening.outlier_density import log_odds

ROOT = Path(__file__).resolve().parents[1]
AWKWARD = [(3, 1), (4, 2), (17, 3), (9, 4), (7, 5), (5, 7), (48, 8), (65, 9), (16, 16), (49, 17), (8, 25)]  # n and d

# The sanitiser's test runs this file again, and names the folder of the kernels that it built.
if SANITISED := os.environ.get("CELLREG_TEST_SANITISED"):
    kernels.__path__[:] = [SANITISED]
    for name in kernels.PATHS:
        sys.modules.pop(f"{kernels.__name__}._{name}", None)

COMPILED = kernels.available()[1:]
NAMES = [name for name in dir(kernels.load("baseline") if COMPILED else None) if name[0] != "_" and name != "widest"]
some = settings(max_examples=30, deadline=None, derandomize=True, phases=[Phase.explicit] if SANITISED else list(Phase))


def transforms(test):
    for seed, (n, d) in enumerate(AWKWARD):
        test = example(n=n, d=d, seed=seed)(test)
    return given(n=st.integers(3, 110), d=st.integers(1, 27), seed=st.integers(0, 999))(test)


@pytest.fixture(autouse=True, scope="module", params=COMPILED)
def each_compiled_path(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernels, "native", kernels.load(request.param))
        assert not SANITISED or Path(kernels.native.__file__).parent == Path(SANITISED)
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
@transforms
def test_scales(n, d, seed):
    rng = np.random.default_rng(seed)
    for values in dirty(rng, d, n), dirty(rng, d, n).round(), dirty(rng, n, d, missing=0.7).T:
        agree(univariate.median, values)
        agree(mscale, values)
        agree(univariate.qn_scale, np.nan_to_num(values))
    agree(univariate.median, np.frombuffer(bytearray(81), offset=1))  # not aligned
    agree(tanh.rho_and_weight, np.append(3 * rng.standard_normal(n), [0, 1.5, 4, -1e6]))


@some
@transforms
def test_small_algebra(n, d, seed):
    rng = np.random.default_rng(seed)
    table, weights = rng.standard_normal((n, d)), rng.poisson(1, (3, n))
    agree(arrays.weighted_grams, table, weights)
    agree(arrays.inverse, definite(rng, 3, d))
    agree(arrays.inverse, np.linalg.cholesky(definite(rng, 2, d)))
    agree(arrays.run_sums, table, np.flatnonzero(np.append(True, rng.random(n - 1) < 0.4)))


@some
@transforms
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
@transforms
def test_cells_given_their_rows(n, d, seed):
    rng = np.random.default_rng(seed)
    z, precisions, model = dirty(rng, n, d), definite(rng, 3, d), rng.integers(3, size=n)
    masked = np.isnan(z) | (rng.random((n, d)) < rng.random((n, 1)) ** 3)
    agree(conditional.condition, z, masked, precisions, model)
    agree(conditional.masked_scatter, masked, precisions, model)
    agree(conditional.mask_beyond, z, rng.uniform(2, 4, d), precisions, model)
    gain = conditional.Gain(20, rng.uniform(0.5, 2, d), rng.normal(6, 4, (n, d)) + 0 * z, rng.random(d) < 0.2)
    agree(conditional.search, z, masked, precisions, model, gain)
    effects = Ragged(rng.standard_normal((masked.sum(), 5)), np.nonzero(masked)[0], n)
    agree(conditional.correlate_masked, masked, precisions[0], effects)
    agree(log_odds, z, rng.random((n, d)) * (z > 2), rng.random(n) < 0.9)


@some
@transforms
def test_the_readings_covariances(n, d, seed):
    rng = np.random.default_rng(seed)
    owners = np.repeat(np.arange(n), rng.poisson(seed % 3, n))
    effects = Ragged(rng.standard_normal((len(owners), d)), owners, n)
    covariances = Covariances(definite(rng, 1, d)[0], rng.uniform(0.2, 2, (n, d)), effects, rng.random((n, d)) < 0.2)
    agree(covariances.solve, rng.standard_normal((n, d)))
    agree(covariances.precisions)
    agree(covariances.precision_products, rng.random(n))


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize(
    ("n", "d", "rank"),
    [(9, 1, 0), (20, 3, 0), (31, 5, 1), (47, 7, 2), (48, 8, 1), (49, 9, 3), (101, 13, 4), (97, 17, 7), (60, 70, 9)],
)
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
    masked, precisions, model = np.ones((4, 2), dtype=bool), np.eye(2)[None], np.zeros(4, dtype=int)
    with pytest.raises(ValueError, match="shapes"):
        kernels.native.hidden_scatter(masked, np.eye(3)[None], model)
    with pytest.raises(IndexError):
        kernels.native.hidden_scatter(masked, precisions, model + 1)
    with pytest.raises(IndexError):
        kernels.native.hidden_scatter(masked, precisions)
    with pytest.raises(IndexError):
        kernels.native.run_sums(np.ones((4, 2)), [0, 5])


@pytest.mark.parametrize("name", NAMES)
def test_empty_and_single_axes(name):
    """Whichever axes are empty, a kernel refuses the call or gives results of the shapes that it declares."""
    kernel, answered = getattr(kernels.native, name), 0
    inputs, outputs = ([word.split(":") for word in side.split()] for side in kernel.__doc__.split("->"))
    constants = {"mscale": MSCALE_CONSTANTS, "outlier_odds": ODDS_CONSTANTS}.get(name, tanh.CELL_TANH.constants)
    letters = sorted({letter for _, axes in inputs for letter in axes} - {"c"})
    for lengths in itertools.product([0, 1, 3], repeat=len(letters)):
        size = dict(zip(letters, lengths, strict=True))

        def argument(kind, axes, size=size):
            if axes in ("", "c"):
                return constants if axes else 1
            shape = [size[letter] for letter in axes]
            return np.zeros(shape, int) if kind == "i" else np.ones(shape, bool if kind == "b" else float)

        try:
            results = parts(kernel(*(argument(*each) for each in inputs)))
        except IndexError:
            continue
        assert [each.shape for each in results] == [tuple(size[letter] for letter in axes) for _, axes in outputs]
        answered += 0 in lengths
    assert answered


def test_nothing_to_work_on():
    masked, model = np.ones((0, 3), dtype=bool), np.zeros(0, dtype=int)
    agree(univariate.median, np.ones((0, 5)))
    agree(univariate.median, np.full((2, 5), np.nan))
    agree(tanh.rho_and_weight, np.ones(0))
    agree(arrays.inverse, np.ones((0, 3, 3)))
    agree(arrays.weighted_grams, np.ones((0, 3)), np.ones((2, 0)))
    agree(conditional.condition, np.ones((0, 3)), masked, np.eye(3)[None], model)
    agree(conditional.masked_scatter, masked, np.eye(3)[None], model)


@pytest.mark.skipif(not hasattr(signal, "setitimer") or bool(SANITISED), reason="it needs a timer, and full speed")
@pytest.mark.parametrize("name", ["solve_readings", "reading_shares", "search"])
def test_a_signal_stops_a_long_kernel(name):
    """Each of these calls would take over ten seconds."""
    n, d = 1000, 1000
    masked = np.zeros((n, d), dtype=bool)
    configurations = np.eye(d), np.ones((n, d)), masked, np.empty((0, d)), np.empty(0, dtype=int)
    rows = np.ones((n, d)), ~masked, np.eye(d)[None], np.zeros(n, dtype=int)
    arguments = {
        "solve_readings": (*configurations, np.ones((n, d))),
        "reading_shares": (*configurations, np.ones(n)),
        "search": (*rows, 0, 0, np.zeros(d), np.empty((0, d)), masked[0]),
    }[name]

    def stop(*_):
        raise TimeoutError

    previous = signal.signal(signal.SIGVTALRM, stop)
    start = time.process_time()
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.05)
    try:
        with pytest.raises(TimeoutError):
            getattr(kernels.native, name)(*arguments)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)
    assert time.process_time() - start < 2


def test_a_compressed_root_keeps_its_cross_product_in_any_units():
    root = (np.random.default_rng(0).normal(size=(30, 4)) + 2) * [1, 1e12, 1e-12, 0]
    found = arrays.compress(root)
    assert found.shape == (4, 4)
    assert_allclose(found.T @ found, root.T @ root, rtol=1e-10)


def address_sanitiser():
    """The compiler's command, and the sanitiser's runtime that belongs to it."""
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    if not shutil.which(compiler[0]) or not Path(sysconfig.get_path("include"), "Python.h").is_file():
        pytest.skip(f"there is no C compiler ({compiler[0]}) with Python's headers")
    for name in f"libclang_rt.asan-{platform.machine()}.so", "libclang_rt.asan.so", "libasan.so":
        found = subprocess.run([*compiler, f"-print-file-name={name}"], capture_output=True, text=True).stdout.strip()
        if os.path.isabs(found):
            return compiler, found
    pytest.skip(f"{compiler[0]} has no address sanitiser that LD_PRELOAD can load")


class TestAllPaths:
    @pytest.fixture
    def each_compiled_path(self):
        """These tests run once, and also where nothing was compiled."""

    def test_under_the_address_sanitiser(self, tmp_path):
        compiler, runtime = address_sanitiser()
        build = runpy.run_path(str(ROOT / "setup.py"))
        paths, sources = COMPILED or ["baseline"], sorted((ROOT / build["FOLDER"]).glob("*.c"))
        # Unoptimised, it compiles several times as fast, and keeps every access.
        flags = ["-O0", "-g1", "-fsanitize=address", "-DCELLREG_SANITISE", f"-I{sysconfig.get_path('include')}"]
        for path in paths:
            own = [*build["BUILDS"][path], f"-DMODULE_INIT=PyInit__{path}", "-o", tmp_path / f"_{path}.so"]
            subprocess.run([*compiler, "-shared", "-fPIC", *build["FLAGS"], *flags, *own, *sources], check=True)
        environment = os.environ | {
            "CELLREG_TEST_SANITISED": str(tmp_path),
            "LD_PRELOAD": runtime,
            "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0",  # Python itself leaves memory behind
        }
        options = ["-v", "--capture=sys", "-p", "no:cacheprovider", "-k", "not TestAllPaths and not whole_analysis"]
        done = subprocess.run(
            [sys.executable, "-m", "pytest", __file__, *options], env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout[-2000:] + done.stderr[:4000]
        assert all(f"test_scales[{path}] PASSED" in done.stdout for path in paths)

    def test_the_processor_is_read_as_numpy_reads_it(self):
        if not COMPILED:
            pytest.skip("the kernels were not compiled")
        core = sys.modules.get("numpy._core._multiarray_umath") or sys.modules["numpy.core._multiarray_umath"]
        has = core.__cpu_features__
        expected = "baseline" if not (has["AVX2"] and has["FMA3"]) else "avx512" if has["AVX512_SKX"] else "avx2"
        found = kernels.load("baseline").widest()
        # macOS enables the AVX-512 registers only on their first use.
        assert found == expected or (sys.platform, expected, found) == ("darwin", "avx512", "avx2")

    def test_the_environment_chooses(self, monkeypatch):
        paths = kernels.available()
        for asked, expected in [("", paths[-1]), *zip(map(str.upper, paths), paths, strict=True)]:
            monkeypatch.setenv("CELLREG_KERNELS", asked)
            assert kernels._chosen() == expected
        monkeypatch.setenv("CELLREG_KERNELS", "sse")
        with pytest.raises(CellRegError, match="can run only numpy"):
            kernels._chosen()

    def test_kernels_that_do_not_load_leave_numpy(self, tmp_path, monkeypatch):
        (tmp_path / f"_baseline{sysconfig.get_config_var('EXT_SUFFIX')}").write_bytes(b"")
        monkeypatch.setattr(kernels, "__path__", [str(tmp_path)])
        monkeypatch.delitem(sys.modules, f"{kernels.__name__}._baseline", raising=False)
        with pytest.warns(CellRegWarning, match="failed to load"):
            assert kernels.available() == ["numpy"]
