"""DDC, CellPCA, CellCov and CellCleaner against scikit-learn's checks, R's cellWise and the truth."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import subspace_angles
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks
from spectra import add_spikes, simulate_spectra

from cellreg import CellRegError, CellRegWarning
from cellreg.sklearn import DDC, CellCleaner, CellCov, CellPCA

REFERENCE = Path(__file__).parent / "reference"


@pytest.fixture(scope="module")
def low_rank():
    """Clean rows of rank 2 plus noise, the same with 5% outlying and 3% missing cells, and the outlying cells."""
    rng = np.random.default_rng(0)
    loadings = np.linalg.qr(rng.normal(size=(12, 2)))[0]
    clean = 50 + (rng.normal(size=(300, 2)) * [9, 5]) @ loadings.T + 0.4 * rng.normal(size=(300, 12))
    draws = rng.random(clean.shape)
    outlying = draws < 0.05
    given = np.where(draws > 0.97, np.nan, clean + 15 * outlying)
    return clean, pd.DataFrame(given).add_prefix("v").rename(index="row{}".format), outlying


@pytest.mark.filterwarnings("ignore::cellreg.CellRegWarning")
@parametrize_with_checks([DDC(), CellPCA(), CellCov(), CellCleaner()])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("name", ["ar", "lowrank"])
def test_ddc_agrees_with_cellwise(name):
    data = pd.read_csv(REFERENCE / name / "input.csv")
    flags = pd.read_csv(REFERENCE / name / "ddc_flagged_cells.csv").to_numpy(bool)
    estimates = pd.read_csv(REFERENCE / name / "ddc_Xest.csv")
    model = DDC().fit(data)
    assert_array_equal(model.cell_flags_, flags)
    assert (
        model.case_flags_.nonzero()[0].tolist()
        == json.loads((REFERENCE / name / "ddc.json").read_text())["flagged_rows"]
    )
    assert_allclose(model.transform(data), np.where(flags | data.isna(), estimates, data), atol=1e-6)


@pytest.mark.parametrize("kind", [DDC, CellCleaner])
def test_a_cleaner_repairs_new_rows_and_keeps_their_names(low_rank, kind):
    clean, given, outlying = low_rank
    given = given.assign(dummy=np.arange(300) % 2, constant=1.0)
    repaired = kind().set_output(transform="pandas").fit(given[:200]).transform(given[200:])
    assert repaired.index.equals(given.index[200:])
    assert repaired.columns.equals(given.columns)
    assert_array_equal(repaired[["dummy", "constant"]], given[["dummy", "constant"]][200:])
    assert np.abs(repaired.to_numpy()[:, :12] - clean[200:])[outlying[200:]].mean() < 1.5


@pytest.mark.parametrize("kind", [DDC, CellPCA, CellCov, CellCleaner])
def test_flags_find_the_cells_in_any_units(low_rank, kind):
    _, given, outlying = low_rank
    model = pickle.loads(pickle.dumps(kind().fit(given)))
    assert model.cell_flags_[outlying].mean() > 0.95
    assert model.cell_flags_[~outlying].mean() < 0.04
    assert (kind().fit(given * 1e-12).cell_flags_ != model.cell_flags_).mean() < 0.002


def test_cellpca_recovers_the_components_of_the_clean_table(low_rank):
    clean, given, _ = low_rank
    classical = PCA(2).fit(clean)
    model = CellPCA().set_output(transform="pandas").fit(given)
    assert model.n_components_ == 2
    assert subspace_angles(model.components_.T, classical.components_.T).max() < 0.02
    assert_allclose(model.components_ @ model.components_.T, np.eye(2), atol=1e-12)
    assert_allclose(model.explained_variance_, classical.explained_variance_, rtol=0.2)
    scores = model.transform(given)
    assert scores.columns.tolist() == ["cellpca0", "cellpca1"]
    errors = model.inverse_transform(scores) - classical.inverse_transform(classical.transform(clean))
    assert np.sqrt(np.mean(errors**2)) < 0.2


def test_cellcov_recovers_the_covariance_of_the_clean_table(low_rank):
    clean, given, _ = low_rank
    model = CellCov().fit(given)
    truth = np.cov(clean.T)
    assert np.linalg.norm(model.covariance_ - truth) < 0.2 * np.linalg.norm(truth)
    assert_allclose(model.location_, clean.mean(0), atol=0.5)
    row = given.iloc[[given.isna().any(axis=1).argmax()]]
    seen = row.notna().to_numpy()[0]
    offset = (row.to_numpy()[0] - model.location_)[seen]
    assert_allclose(model.mahalanobis(row), offset @ np.linalg.solve(model.covariance_[np.ix_(seen, seen)], offset))


def test_the_cleaner_before_pls_removes_small_spikes():
    rng = np.random.default_rng(0)
    x, y = simulate_spectra(250, rng)
    spiked = add_spikes(x, rng)[0]

    def error(model, table):
        return np.sqrt(np.mean((model.fit(table[:150], y[:150]).predict(table[150:]) - y[150:]) ** 2))

    reference = error(PLSRegression(8), x)
    assert error(PLSRegression(8), spiked) > 2 * reference
    assert error(make_pipeline(CellCleaner(), PLSRegression(8)), spiked) < 1.1 * reference


def test_the_cleaner_warns_of_a_row_that_it_cannot_repair():
    x = simulate_spectra(100, np.random.default_rng(0))[0].rename(index="sample{}".format)
    model = CellCleaner().fit(x)
    x.iloc[3] = 0
    with pytest.warns(CellRegWarning, match=r"cannot repair 1 row \('sample3'\)"):
        model.transform(x)


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        (CellCleaner(), lambda x: x.assign(empty=np.nan), "have fewer: 'empty'"),
        (CellPCA(), lambda x: x.assign(rare=np.arange(300) < 9), "no robust scale: 'rare'"),
        (CellPCA(12), lambda x: x, "from 1 to 11, not 12"),
        (CellCov(1.5), lambda x: x, "from 0 to 11, not 1.5"),
    ],
)
def test_bad_input_is_explained(low_rank, model, change, message):
    with pytest.raises(CellRegError, match=message):
        model.fit(change(low_rank[1]))


def test_ddc_warns_if_it_can_screen_nothing(low_rank):
    with pytest.warns(CellRegWarning, match="nothing is flagged"):
        DDC().fit(low_rank[1] > 50)


def test_the_cleaner_fills_a_table_of_discrete_columns():
    x = np.column_stack([np.arange(40) % 2, np.arange(40) % 2, np.arange(40) % 3]).astype(float)
    given = x.copy()
    given[:2, 0] = np.nan, 99
    assert_allclose(CellCleaner().fit_transform(given), x, atol=0.1)
