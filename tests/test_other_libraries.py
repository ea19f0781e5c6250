"""Frames, sheets and estimators of other libraries, at the points where they meet this one."""

import errno
import gc
import pickle
import re
import subprocess
import sys
import threading
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.ensemble import BaggingRegressor
from sklearn.exceptions import NotFittedError
from threadpoolctl import threadpool_info, threadpool_limits

from cellreg import CellMR, CellRegError, CellRegWarning, cellmr, memory
from cellreg.formula import Sampling, from_arrays, from_formula
from cellreg.parallel import one_blas_thread
from cellreg.sklearn import CellMRRegressor

LEVELS = ["placebo", "low", "high"]
DUMMIES = ["g[T.low]", "g[T.high]"]


@pytest.fixture
def df():
    rng = np.random.default_rng(0)
    x = rng.normal(size=60)
    return pd.DataFrame({"y": 2 * x + rng.normal(size=60), "x": x, "g": pd.Categorical(LEVELS[::-1] * 20, LEVELS)})


def terms(data, formula="y ~ g"):
    return from_formula(formula, data, {})[0].layout.terms


def with_enum(df):
    polars = pytest.importorskip("polars")
    return polars.DataFrame({"y": df.y.tolist(), "g": polars.Series(df.g.tolist(), dtype=polars.Enum(LEVELS))})


def test_an_enum_keeps_its_reference_level_without_pyarrow(df, monkeypatch):
    def absent(*args, **options):
        raise ModuleNotFoundError("pyarrow")

    data = with_enum(df)
    monkeypatch.setattr(type(data), "to_pandas", absent)
    monkeypatch.setattr(type(data["g"]), "to_pandas", absent)
    assert terms(data) == DUMMIES


def test_an_enum_keeps_its_reference_level_outside_a_frame(df):
    data = with_enum(df)
    assert terms(data.to_dict()) == DUMMIES
    assert from_arrays(data["y"], data["g"])[0].layout.terms == ["x1[T.low]", "x1[T.high]"]


def test_a_category_keeps_its_reference_level_through_arrow_and_narwhals(df):
    narwhals = pytest.importorskip("narwhals")
    arrow = pytest.importorskip("pyarrow").Table.from_pandas(df)
    for data in (arrow, narwhals.from_native(df), narwhals.from_native(arrow), narwhals.from_native(with_enum(df))):
        assert terms(data) == DUMMIES


def test_a_polars_column_that_arrow_lacks(df):
    polars = pytest.importorskip("polars")
    data = with_enum(df).with_columns(key=polars.Series([2**100] * 60, dtype=polars.Int128))
    assert terms(data) == DUMMIES


@pytest.mark.parametrize("dtype", ["int64", "UInt64", object])
def test_long_integer_keys_stay_separate_clusters(df, dtype):
    data = df.assign(key=pd.Series(2**60 + np.arange(60) // 2).astype(dtype))
    for clusters in ("key", data.key):
        assert_array_equal(from_formula("y ~ x", data, {}, Sampling(clusters=clusters))[1].clusters, np.arange(60) // 2)


def test_big_endian_numbers(df):
    native = df[["y", "x"]].assign(w=1 + np.arange(60) / 7)
    swapped = pd.DataFrame({name: native[name].to_numpy().astype(">f8") for name in native})
    expected = cellmr("y ~ x", native, weights="w")
    res = cellmr("y ~ x", swapped, weights="w")
    assert_frame_equal(res.params, expected.params)
    assert_frame_equal(res.predict(swapped), expected.predict(native))
    table = from_arrays(swapped.y, native.to_numpy().astype(">f8"))[1]
    assert_array_equal(table.exog, native)


def test_a_dask_frame_is_refused_with_a_remedy(df):
    lazy = pytest.importorskip("dask.dataframe").from_pandas(df, npartitions=2)
    design = from_formula("y ~ g", lazy[["y", "g"]].compute(), {})[0]
    with pytest.raises(CellRegError, match=r"Dask.*compute\(\)"):
        cellmr("y ~ g", lazy)
    with pytest.raises(CellRegError, match=r"Dask.*compute\(\)"):
        design.read(lazy)


def test_a_refit_does_not_see_changes_to_the_array_behind_a_frame(df):
    values = df[["y", "x"]].to_numpy(copy=True)
    res = cellmr("y ~ x", pd.DataFrame(values, columns=["y", "x"], copy=False), method="refined")
    values[:, 0] *= 10
    assert_frame_equal(res.refit().params, res.params)


@pytest.fixture
def sheet(df):
    data = df.rename(columns={"x": "a<b & $c_1"}).set_axis(["=2+2", "{=3+3}", *map(str, range(58))])
    data.iloc[3, 0] = 50
    return cellmr("y ~ . - g", data.rename_axis("row_id"), method="refined").style()


@pytest.mark.parametrize(("mode", "written"), [("overlay", "data"), ("new", "data1")])
def test_a_sheet_keeps_the_users_formulas_and_adds_none(sheet, tmp_path, mode, written):
    book = openpyxl.Workbook()
    book.active.title = "data"
    book.active["K1"] = "=1+1"
    book.save(tmp_path / "book.xlsx")
    with pd.ExcelWriter(tmp_path / "book.xlsx", engine="openpyxl", mode="a", if_sheet_exists=mode) as writer:
        sheet.to_excel(writer, sheet_name="data")
    book = openpyxl.load_workbook(tmp_path / "book.xlsx")
    assert book["data"]["K1"].data_type == "f"
    assert (book[written]["A2"].value, book[written]["A2"].data_type) == ("=2+2", "s")


def test_the_same_under_xlsxwriter(sheet, tmp_path):
    pytest.importorskip("xlsxwriter")
    with pd.ExcelWriter(tmp_path / "book.xlsx", engine="xlsxwriter") as writer:
        page = writer.book.add_worksheet("data")
        sheet.to_excel(writer, sheet_name="data")
        page.write("K1", "=1+1")
    page = openpyxl.load_workbook(tmp_path / "book.xlsx")["data"]
    assert [page[cell].data_type for cell in ("A2", "A3", "K1")] == ["s", "s", "f"]


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # openpyxl leaves its zip open
def test_a_full_disk_leaves_the_earlier_sheet(sheet, tmp_path, monkeypatch):
    def full(*args, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "check.xlsx"
    sheet.to_excel(path, engine="openpyxl")
    earlier = path.read_bytes()
    monkeypatch.setattr(zipfile.ZipFile, "writestr", full)
    with pytest.raises(CellRegError, match="No space left"):
        sheet.to_excel(path, engine="openpyxl")
    assert path.read_bytes() == earlier
    assert list(tmp_path.iterdir()) == [path]
    gc.collect()


def test_each_output_of_a_sheet_has_its_own_escapes(sheet):
    latex = sheet.to_latex()
    assert re.search(r"b \\& \\\$c\\_1", latex)
    assert r"row\_id" in latex
    assert r"\cellcolor" in latex
    assert not re.search("&lt;|&amp;|span|background", latex)
    assert "a<b & $c_1" in sheet.to_string()
    assert "a&lt;b &amp; <span>$</span>c_1" in sheet.to_html()


@pytest.mark.filterwarnings("ignore::cellreg.CellRegWarning")
@pytest.mark.parametrize("options", [{"refine": False}, {"method": "cellMR"}])
def test_bagging_cellmr(df, options):
    bag = BaggingRegressor(CellMRRegressor(rank=1, ridge=0, **options), n_estimators=2, random_state=0)
    bag.fit(df[["x"]], df.y)
    for member, rows in zip(bag.estimators_, bag.estimators_samples_, strict=True):
        drawn = df.iloc[np.sort(rows)]
        direct = CellMR(drawn.y.to_numpy(), drawn.x.to_numpy()).fit(rank=1, ridge=0, method="cellMR")
        assert_allclose(member.coef_, direct.params.iloc[1], rtol=1e-6)


def test_cellmr_still_refuses_other_weights(df):
    with pytest.raises(CellRegError, match="takes no weights"):
        CellMRRegressor(method="cellMR").fit(df[["x"]], df.y, sample_weight=np.linspace(1, 2, 60))


def test_a_failed_fit_leaves_the_estimator_unfitted(df):
    model = CellMRRegressor(method="refined").fit(df[["x"]], df.y)
    with pytest.raises(CellRegError, match="constant"):
        model.fit(df[["x"]], np.ones(60))
    with pytest.raises(NotFittedError):
        model.predict(df[["x"]])


def test_the_advice_on_imputed_cells_works_from_the_wrapper(df):
    model = CellMRRegressor(method="refined").fit(df[["x"]].to_numpy(), df.y)
    new = np.array([[500.0]])
    with pytest.warns(CellRegWarning, match=r"results.*predict\(new, clean=False\)"):
        model.predict(new)
    assert_allclose(model.results_.predict(new, clean=False).iloc[0], model.intercept_ + 500 * model.coef_)


def test_a_pickled_estimator_without_method():
    model = CellMRRegressor(refine=True)
    del model.method
    assert pickle.loads(pickle.dumps(model)).get_params() == CellMRRegressor(refine=True).get_params()


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_overlapping_threads_keep_the_blas_limit_and_then_lift_it():
    entered = threading.Event()
    may_leave = threading.Event()

    def other():
        with one_blas_thread():
            entered.set()
            may_leave.wait(30)

    with threadpool_limits(2, user_api="blas"):
        before = blas_threads()
        if before != {2}:
            pytest.skip("this BLAS has no threads to limit")
        thread = threading.Thread(target=other)
        thread.start()
        entered.wait(30)
        with one_blas_thread():
            may_leave.set()
            thread.join()
            assert blas_threads() == {1}
        assert blas_threads() == before


def test_the_blas_limit_covers_a_scipy_that_loads_later(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    code = (
        "from cellreg.parallel import one_blas_thread\n"
        "with one_blas_thread():\n"
        "    import scipy.linalg, threadpoolctl\n"
        "    print(max([1] + [each['num_threads'] for each in threadpoolctl.threadpool_info()]))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "1\n"


def test_thousands_of_levels_are_refused_before_the_memory_runs_out(monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=2400), "x": rng.normal(size=2400), "id": np.arange(2400) % 1100})
    monkeypatch.setattr(memory, "memory_limit", lambda: 2e8)
    with pytest.raises(CellRegError, match=r"'C\(id\)' has 1,099 columns.*can have 0.2 GB.*clusters="):
        cellmr("y ~ x + C(id)", data)
    assert cellmr("y ~ x", data, clusters="id", method="refined").nobs == 2400


def test_an_unforeseen_shortage_of_memory_gets_a_remedy(df, monkeypatch):
    def exhausted(*args):
        raise MemoryError("Unable to allocate 9 GiB")

    monkeypatch.setattr("cellreg.formula.coding.fill", exhausted)
    with pytest.raises(CellRegError, match="9 GiB.*Merge rare levels"):
        cellmr("y ~ g", df)
