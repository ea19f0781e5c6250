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
    monkeypatch.setattr("cellreg.fit.cellboot", None)  # the bootstrap must come from the stored state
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
        assert ("refined" in str(opened.summary())) == (name == "refined")


def test_damaged_foreign_and_newer_files_are_refused(fit, tmp_path):
    path = tmp_path / "fit"
    fit.save(path)
    state, content = archive.read(path), path.read_bytes()
    for changed, message in (
        (state | {"cellreg_format": FORMAT + 1}, "newer cellreg.*Upgrade"),
        ({"something": "else"}, "not a saved cellreg fit"),
        (state | {"estimate": {}}, "damaged"),
    ):
        archive.write(path, changed)
        with pytest.raises(CellRegError, match=message):
            cellreg.load(path)
    path.write_bytes(content[: len(content) // 2])
    with pytest.raises(CellRegError, match="truncated"):
        cellreg.load(path)
