"""DDC, MacroPCA and the deterministic MCD agree with the R implementations to 1e-10."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cellreg.engine.robust_pca.ddc import ddc
from cellreg.engine.robust_pca.macropca import macropca, principal_subspace, screen
from cellreg.engine.robust_pca.mcd import mcd

REFERENCE = Path(__file__).parent / "reference"


def table(name, file):
    return pd.read_csv(REFERENCE / name / f"{file}.csv").to_numpy(float)


def record(name, file):
    return json.loads((REFERENCE / name / f"{file}.json").read_text())


def agree(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", ["ar", "lowrank"])
def test_ddc(name):
    theirs = record(name, "ddc")
    ours = ddc(table(name, "input")[theirs["rows_used"]])
    agree(ours.estimates, table(name, "ddc_Xest"))
    agree(ours.flags, table(name, "ddc_flagged_cells"))
    agree(ours.row_outlyingness, theirs["Ti"])


@pytest.mark.parametrize("name", ["ar", "lowrank"])
def test_macropca(name):
    theirs, their_loadings = record(name, "macropca"), table(name, "macropca_loadings")
    rank = theirs["k"]
    ours = macropca(screen(table(name, "macropca_input"), rank, 0.5), rank, 0.5)
    centre, loadings = principal_subspace(ours.imputed, rank, ours.regular_rows)
    agree(ours.imputed, table(name, "macropca_Fullimp"))
    agree(loadings @ loadings.T, their_loadings @ their_loadings.T)
    offset = centre - theirs["center"]
    agree(offset, offset @ loadings @ loadings.T)


def test_mcd():
    theirs, ours = record("ar", "detmcd"), mcd(table("ar", "input")[None], 0.75)
    assert np.flatnonzero(ours.subset[0]).tolist() == sorted(theirs["subset"])
    agree(ours.centre[0], theirs["center"])
    agree(ours.cov[0], theirs["cov"])


@pytest.mark.parametrize(("columns", "quick"), [(1, False), (3, False), (3, True)])
def test_mcd_of_a_long_table_ignores_a_cluster(columns, quick):
    data = 1000 * np.random.default_rng(0).standard_normal((1, 8000, columns))
    data[0, :1500] += 9000
    fit = mcd(data, 0.75, quick)
    np.testing.assert_allclose(fit.centre[0], 0, atol=50)
    np.testing.assert_allclose(fit.cov[0], 1e6 * np.eye(columns), atol=2e5)


def test_ddc_of_a_wide_table_finds_cells_that_only_neighbours_reveal():
    rng = np.random.default_rng(1)
    data = np.repeat(rng.standard_normal((80, 25)), 10, axis=1) + 0.2 * rng.standard_normal((80, 250))
    spoilt = (rng.random(data.shape) < 0.03) & (np.abs(data) > 1) & (np.abs(data) < 2)
    assert ddc(np.where(spoilt, -data, data)).flags[spoilt].mean() > 0.95
