"""A group of rows that hides by inflating the variance along its own shift."""

import numpy as np
import pytest

from cellreg import cellmr
from cellreg.engine.screening.bimodal import separated_group
from cellreg.simulate import paper_design


@pytest.mark.parametrize(("n", "d"), [(20, 2), (60, 20), (100, 50), (1000, 4)])
def test_gaussian_rows_hold_no_group(n, d):
    samples = np.random.default_rng(0).normal(size=(20, n, d))
    assert all(separated_group(z, 5) is None for z in samples)


def test_the_group_is_found_under_any_linear_map():
    rng = np.random.default_rng(1)
    members = np.arange(100) < 20
    z = rng.normal(size=(100, 12))
    z[members, 0] += 12
    assert np.array_equal(separated_group(z @ rng.normal(size=(12, 12)) + 3, 5), members)


@pytest.mark.filterwarnings("ignore::cellreg.CellRegWarning")
@pytest.mark.parametrize("method", ["cellMR", "refined"])
def test_rows_that_are_ordinary_in_every_column_are_set_aside(method):
    sample = paper_design(100, 10, scenario="casewise", gamma=1, random_state=20)
    fit = cellmr(sample.formula, sample.data, method=method)
    assert sample.error(fit.params) < 1.5  # least squares has about 3
