"""Conditioning, against loops over the rows."""

import numpy as np
import pytest

from cellreg.engine.numerics.conditional import condition, mask_beyond, masked_scatter


def gaussian_rows(n, d, gaps):
    rng = np.random.default_rng(d)
    cov = 0.8 ** np.abs(np.subtract.outer(range(d), range(d)))
    return rng.multivariate_normal(np.zeros(d), cov, n), rng.random((n, d)) < gaps, cov


def given(cov, row, wanted, visible):
    slopes = np.linalg.solve(cov[np.ix_(visible, visible)], cov[np.ix_(visible, wanted)])
    return row[visible] @ slopes, cov[np.ix_(wanted, wanted)] - cov[np.ix_(wanted, visible)] @ slopes


@pytest.mark.parametrize(("n", "d"), [(10, 5), (60, 20)])
def test_conditioning_matches_a_loop(n, d):
    z, hidden, cov = gaussian_rows(n, d, 0.3)
    hidden[0], hidden[1] = False, True
    covs, model = np.array([cov, cov + np.eye(d)]), np.arange(n) % 2
    cells, scatter = condition(z, hidden, np.linalg.inv(covs), model), np.zeros((2, d, d))
    for i, row in enumerate(z):
        visible, own = ~hidden[i], covs[model[i]]
        for j in range(d):
            mean, variance = given(own, row, np.arange(d) == j, visible & (np.arange(d) != j))
            assert (cells.expected[i, j], cells.variances[i, j]) == pytest.approx((mean[0], variance[0, 0]))
        distance = row[visible] @ np.linalg.solve(own[np.ix_(visible, visible)], row[visible])
        assert cells.distances[i] == pytest.approx(distance)
        scatter[model[i]][np.ix_(hidden[i], hidden[i])] += given(own, row, hidden[i], visible)[1]
    np.testing.assert_allclose(masked_scatter(hidden, np.linalg.inv(covs), model)[0], scatter, atol=1e-10)


def test_the_search_blames_the_bad_cell_and_not_its_neighbours():
    z, _, cov = gaussian_rows(300, 8, 0)
    z[:, 3] += 3.5
    hidden = mask_beyond(z, np.full(8, 3.0), np.linalg.inv(cov)[None], np.zeros(300, dtype=int)).masked
    assert hidden[:, 3].mean() > 0.98
    assert np.delete(hidden, 3, axis=1).mean() < 0.01
