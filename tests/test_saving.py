"""A saved fit opens whole: in another process, and from every released format."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from regressions import regression

import cellreg
from cellreg import CellRegError, cellmr
from cellreg.storage import archive
from cellreg.storage.fit_state import FORMAT

pytestmark = pytest.mark.filterwarnings("ignore:Before predicting")
SAVED = Path(__file__).parent / "saved"
FORMULA = "y1 + y2 ~ g + bs(x1, df=4) + x2 + x3"
TABLES = [
    "params",
    "fittedvalues",
    "resid",
    "resid_cov",
    "cv",
    "cell_residuals",
    "cell_weights",
    "diagnostics",
    "boot_params",
]


def frame():
    return regression(80, 3, 2, cells=0.03, missing=0.02).data.assign(g=list("abcd") * 20).rename(lambda i: f"r{i}")


@pytest.fixture(scope="module", params=[False, True])
def fit(request):
    fit = cellmr(FORMULA, frame(), refine=request.param, n_boot=50)
    fit.conf_int()
    return fit


def assert_same(opened, fit):
    for name in TABLES:
        pd.testing.assert_frame_equal(getattr(opened, name), getattr(fit, name), check_exact=True)
    pd.testing.assert_frame_equal(opened.predict(frame()), fit.predict(frame()))
    assert str(opened.summary()) == str(fit.summary())


def test_files_pickles_and_copies_are_whole(fit, tmp_path, monkeypatch):
    fit.save(tmp_path / "fit")
    monkeypatch.setattr("cellreg.engine.fit.fit", None)  # the bootstrap must come from the stored state
    for opened in (cellreg.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)):
        assert_same(opened, fit)


def test_a_fit_saved_before_its_bootstrap_can_run_it_later(fit, tmp_path):
    cellmr(FORMULA, frame(), refine="refined" in repr(fit), n_boot=50).save(tmp_path / "fit")
    np.testing.assert_allclose(cellreg.load(tmp_path / "fit").conf_int(), fit.conf_int(), atol=1e-6)


def test_a_fresh_process_predicts_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit")
    frame().to_csv(tmp_path / "new.csv")
    code = "import cellreg, pandas; cellreg.load('fit').predict(pandas.read_csv('new.csv', index_col=0)).to_csv('out')"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out", index_col=0), fit.fittedvalues, atol=1e-9)


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
@pytest.mark.parametrize("name", ["default", "refined"])
def test_every_format_opens_with_the_numbers_it_had(version, name):
    folder = SAVED / f"format{version}"
    data = pd.read_csv(folder / "data.csv", index_col=0)
    for opened in (cellreg.load(folder / f"{name}.fit"), pickle.loads((folder / f"{name}.pickle").read_bytes())):
        rows = pd.concat([opened.predict(data), opened.cell_residuals, opened.diagnostics.iloc[:, :3]], axis=1)
        np.testing.assert_allclose(rows, pd.read_csv(folder / f"{name}-rows.csv", index_col=0), atol=1e-8)
        np.testing.assert_allclose(opened.tidy().iloc[:, 2:], pd.read_csv(folder / f"{name}-tidy.csv").iloc[:, 2:])
        assert opened.method == {"default": "cellMR"}.get(name, name) and opened.method in str(opened.summary())
        again = pickle.loads(pickle.dumps(opened))
        pd.testing.assert_frame_equal(again.predict(data.iloc[::-1]), opened.predict(data.iloc[::-1]))
        assert str(again.summary()) == str(opened.summary())
        assert opened.rsquared.between(0.6, 1).all() and opened.style().data["g"].tolist() == data["g"].tolist()
        assert opened.compare("~ g + x1 + x2 + bs(x1, df=4)").df == 2


@pytest.mark.parametrize("name", ["default", "refined"])
def test_a_first_format_fit_that_had_not_resampled_gives_intervals(name):
    opened, before = (
        cellreg.load(SAVED / "format1" / f"{name}-unresampled.fit"),
        pd.read_csv(SAVED / "format1" / f"{name}-tidy.csv"),
    )
    now = opened.tidy()
    np.testing.assert_allclose(now["estimate"], before["estimate"], atol=1e-8)
    assert ((now["corrected"] - before["corrected"]).abs() < 2 * before["std_error"]).all()
    assert 0.7 < (now["std_error"] / before["std_error"]).median() < 1.5


def test_the_papers_cleaner_and_a_weighted_fit_keep_their_numbers():
    data = pd.read_csv(SAVED / "format2" / "data.csv", index_col=0)
    for name in "paper", "weighted":
        found = cellreg.load(SAVED / "format2" / f"{name}.fit").get_prediction(data.assign(w=2)).summary_frame(0.2)
        np.testing.assert_allclose(found, pd.read_csv(SAVED / "format2" / f"{name}-intervals.csv"), atol=1e-8)


def test_a_path_may_start_at_home_and_a_read_only_file_stays(fit, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    fit.save("~/fit")
    assert cellreg.load("~/fit").params.equals(fit.params)
    (tmp_path / "fit").chmod(0o444)
    with pytest.raises(CellRegError, match="read-only"):
        fit.save(tmp_path / "fit")


def test_damaged_foreign_and_newer_files_are_refused(fit, tmp_path):
    path = tmp_path / "fit"
    fit.save(path)
    state, content = archive.read(path), path.read_bytes()
    for changed, message in (
        (state | {"cellreg_format": FORMAT + 1}, "newer cellreg.*Upgrade"),
        ({"something": "else"}, "not a saved cellreg fit"),
        (state | {"estimate": {}}, "damaged"),
        (state | {"imputed": state["imputed"][1:]}, "damaged.*shape"),
    ):
        archive.write(path, changed)
        with pytest.raises(CellRegError, match=message):
            cellreg.load(path)
    path.write_bytes(content[: len(content) // 2])
    with pytest.raises(CellRegError, match="truncated"):
        cellreg.load(path)


@pytest.mark.parametrize("name", ["study", "many", "sparse"])
def test_the_newer_kinds_of_fit_open_with_the_numbers_they_had(name):
    opened, known = cellreg.load(SAVED / f"format3/{name}.fit"), pd.read_csv(SAVED / f"format3/{name}-tidy.csv")
    np.testing.assert_allclose(opened.tidy().iloc[:, 2:], known.iloc[:, 2:])
    cleaned = opened.cleaned()
    assert cleaned.notna().all().all() and np.isfinite(opened.predict(cleaned, clean=False)).all().all()


@pytest.mark.filterwarnings("ignore::cellreg.CellRegWarning")
@pytest.mark.parametrize("version", [1, 2])
def test_the_newer_members_work_on_older_fits(version):
    opened = cellreg.load(SAVED / f"format{version}/refined.fit")
    data = pd.read_csv(SAVED / f"format{version}/data.csv", index_col=0)
    assert opened.target.eq("typical").all() and opened.cleaned().notna().all().all()
    assert opened.marginal_means("g").shape == (6, 6) and opened.sensitivity()["mean"].notna().all()
    fresh = cellreg.cellmr(opened.formula, data, refine=True, n_boot=40)
    np.testing.assert_allclose(opened.refit().params, fresh.params, atol=1e-6)


ESTIMATORS = ["cellmr", "typical", "mean", "responses", "lasso", "group"]


def assert_same_rows(opened, name):
    rows = pd.concat([opened.predict(opened.cleaned().iloc[:8]), opened.cell_residuals.iloc[:8]], axis=1)
    np.testing.assert_allclose(rows, pd.read_csv(SAVED / f"format3/{name}-rows.csv", index_col=0), atol=1e-8)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_opens_from_a_file_and_a_pickle_of_format_3(name):
    known = pd.read_csv(SAVED / f"format3/{name}-tidy.csv")
    path = SAVED / f"format3/{name}.fit"
    for opened in (cellreg.load(path), pickle.loads(path.with_suffix(".pickle").read_bytes())):
        np.testing.assert_allclose(opened.tidy().iloc[:, 2:], known.iloc[:, 2:])
        assert_same_rows(opened, name)
        assert "Intercept" in str(opened.summary())


@pytest.mark.parametrize("name", ["spectra", "discrete"])
def test_a_saved_fit_cleans_new_rows_as_it_did(name):
    folder = SAVED / "format4"
    opened = cellreg.load(folder / f"{name}.fit")
    with pytest.warns(cellreg.CellRegWarning):
        predicted = opened.predict(pd.read_csv(folder / f"{name}-new.csv", index_col=0))
    np.testing.assert_allclose(predicted, pd.read_csv(folder / f"{name}-rows.csv", index_col=0), atol=1e-4)


def test_a_mixed_fit_opens_with_the_numbers_it_had():
    path = SAVED / "format4/mixed.fit"
    known = pd.read_csv(SAVED / "format4/mixed-rows.csv", index_col=0)
    for opened in (cellreg.load(path), pickle.loads(path.with_suffix(".pickle").read_bytes())):
        np.testing.assert_allclose(opened.tidy().iloc[:, 2:], pd.read_csv(SAVED / "format4/mixed-tidy.csv").iloc[:, 2:])
        np.testing.assert_allclose(opened.predict(opened.cleaned().iloc[:8]), known.iloc[:, :2], atol=1e-8)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_of_format_3_gives_intervals_if_it_was_saved_without_them(name):
    known = pd.read_csv(SAVED / f"format3/{name}-tidy.csv")
    opened = cellreg.load(SAVED / f"format3/{name}-unresampled.fit")
    found = opened.tidy()
    np.testing.assert_allclose(found["estimate"], known["estimate"], atol=1e-8)
    assert_same_rows(opened, name)
    # The intervals come from a new fit, by today's estimator.
    assert ((found["corrected"] - known["corrected"]).abs() / known["std_error"]).median() < 0.5
    assert 0.75 < (found["std_error"] / known["std_error"]).median() < 1.33
