"""The paper's designs against their formulas and large samples; replications on any workers."""

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cellreg import CellRegError, cellmr
from cellreg.simulate import paper_design, replicate


def joint_covariance(sample):
    p, q = sample.slopes.shape
    mixing = np.block([[np.eye(p), sample.slopes], [np.zeros((q, p)), np.eye(q)]])
    sources = np.block([[sample.cov_x, np.zeros((p, q))], [np.zeros((q, p)), np.diag(sample.noise_variances)]])
    return mixing.T @ sources @ mixing


def test_clean_rows_follow_the_model():
    sample = paper_design(100_000, 3, q=2)
    assert list(sample.data) == ["x1", "x2", "x3", "y1", "y2"]
    x, y = np.hsplit(sample.data.to_numpy(), [3])
    assert_allclose(np.cov(x.T), [[1, -0.4, 0.16], [-0.4, 1, -0.4], [0.16, -0.4, 1]], atol=0.02)
    assert_allclose(np.linalg.lstsq(x, y, rcond=None)[0], sample.slopes, atol=0.003)
    assert_allclose((y - x @ sample.slopes).var(0), sample.noise_variances, rtol=0.02)
    assert paper_design(1, 80).slopes.std() == pytest.approx(0.2, rel=0.03)


def test_error_is_the_relative_test_error():
    sample = paper_design(100_000, 3, q=2)
    x, y = np.hsplit(sample.data.to_numpy(), [3])
    params = np.vstack([sample.intercept, sample.slopes]) + np.random.default_rng(0).normal(0, 0.1, (4, 2))
    observed = np.mean((y - params[0] - x @ params[1:]) ** 2) / np.mean((y - x @ sample.slopes) ** 2)
    assert sample.error(params) == pytest.approx(observed, rel=0.02)
    assert sample.error(np.zeros((4, 2))) == pytest.approx(11)
    named = pd.DataFrame(params, ["Intercept", "x1", "x2", "x3"], ["y1", "y2"])
    assert sample.error(named.iloc[::-1, ::-1]) == pytest.approx(sample.error(params))
    with pytest.raises(CellRegError, match="row of intercepts"):
        sample.error(sample.slopes)


@pytest.mark.parametrize(
    ("scenario", "cells", "cases"), [("cellwise", 0.2, 0), ("casewise", 0, 0.2), ("mixed", 0.09, 0.1)]
)
def test_outliers_lie_where_the_paper_puts_them(scenario, cells, cases):
    clean, sample = paper_design(500, 4), paper_design(500, 4, scenario=scenario, gamma=5)
    cov, values = joint_covariance(sample), sample.data.to_numpy()
    assert sample.bad_cells.mean() == pytest.approx(cells, abs=0.005)
    assert sample.bad_cases.mean() == cases
    change = values - clean.data.to_numpy()
    assert_array_equal(change != 0, sample.bad_cells | sample.bad_cases[:, None])
    assert_allclose(values[sample.bad_cells], 5 * np.diag(cov)[np.nonzero(sample.bad_cells)[1]])
    for shift in change[sample.bad_cases]:
        assert np.sqrt(shift @ np.linalg.solve(cov, shift)) == pytest.approx(0.2 * 5 * 8**1.5)
        assert_allclose(cov @ shift, np.linalg.eigvalsh(cov)[0] * shift, atol=1e-10)


def test_gamma_zero_is_clean_and_gaps_are_not_outliers():
    pd.testing.assert_frame_equal(paper_design(50, 3, scenario="mixed").data, paper_design(50, 3).data)
    sample = paper_design(50, 3, scenario="cellwise", gamma=4, missing=0.1)
    gaps = sample.data.isna().to_numpy()
    assert gaps.sum() == 30
    assert not (gaps & sample.bad_cells).any()


def test_the_formula_fits():
    sample = paper_design(200, 3, q=2)
    assert sample.error(cellmr(sample.formula, sample.data, rank=3, ridge=0).params) < 1.3


@pytest.mark.parametrize(
    "options", [{"q": 0}, {"scenario": "rowwise"}, {"gamma": np.nan}, {"fraction": 20}, {"missing": -0.1}]
)
def test_bad_arguments_are_named(options):
    with pytest.raises(CellRegError, match=f"^{next(iter(options))} must"):
        paper_design(20, 2, **options)


def make_task():
    # A closure travels to the workers by value, so they need not import this file.
    return lambda seed: (seed, float(paper_design(20, 2, random_state=seed).data.iloc[0, 0]))


def test_replications_do_not_depend_on_the_workers():
    serial = replicate(make_task(), 6)
    assert len(set(serial)) == 6
    assert replicate(make_task(), 6, n_jobs=2) == serial
    assert replicate(make_task(), 3) == serial[:3]
    assert not set(replicate(make_task(), 6, random_state=1)) & set(serial)


def test_replications_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=2, processes=False, host="127.0.0.1", protocol="tcp", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        remote = replicate(make_task(), 6)
        workers = replicate(lambda seed: distributed.get_worker().address, 2)
    assert remote == replicate(make_task(), 6)
    assert all("127.0.0.1" in address for address in workers)
