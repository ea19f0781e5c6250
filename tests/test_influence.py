"""Influence functions against least squares' closed forms, a real bootstrap, and their own bounds."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cellreg import CellMR, CellRegError, influence

COV = np.array([[2.0, 0.5, 1.0, -0.3], [0.5, 1.0, 0.6, 0.2], [1.0, 0.6, 1.5, 0.1], [-0.3, 0.2, 0.1, 1.0]])
ROBUST = ["coefficients", "centre", "length"]


def test_least_squares_in_the_bivariate_model():
    points = np.array([[3, -2], [0.5, 1], [3, -2], [40, 7]])
    x, y = points.T
    casewise = influence.casewise(points, size=512).least_squares[..., 0]
    assert_allclose(casewise, np.column_stack([y - 0.9 * x, x * (y - 0.9 * x)]), atol=1e-8)
    cellwise = influence.cellwise(points, size=512).least_squares[..., 0]
    assert_allclose(cellwise, np.column_stack([y - 0.9 * x, -0.9 * (x**2 + 1)]), atol=1e-8)


def test_least_squares_with_several_predictors_and_responses():
    point, eps = np.array([2.0, -1.0, 4.0, 0.5]), 1e-7

    def regression(mean, second):
        gram = np.block([[np.ones((1, 1)), mean[None]], [mean[:, None], second]])
        return np.linalg.solve(gram[:3, :3], gram[:3, 3:])

    # The exact second moments of the two contaminated distributions.
    whole = (1 - eps) * COV + eps * np.outer(point, point)
    cells = (1 - eps) ** 2 * COV + eps**2 * np.outer(point, point)
    np.fill_diagonal(cells, np.diag(whole))
    for function, second in [(influence.casewise, whole), (influence.cellwise, cells)]:
        found = function(point, COV, q=2, rank=2, size=1024)
        expected = (regression(eps * point, second) - regression(0 * point, COV)) / eps
        assert_allclose(found.least_squares[0], expected, atol=1e-4)
        assert all(getattr(found, name).shape == (1, 3, 2) for name in ROBUST)


@pytest.mark.parametrize("function", [influence.casewise, influence.cellwise])
def test_ours_level_off_where_least_squares_grows(function):
    near, far = ([[t, t], [t, -t], [t, 1], [1, t]] for t in (100, 10_000))
    found = function(near + far, size=1024)
    assert np.abs(found.least_squares[4:, 1]).max() > 1e7
    for name, bound in zip(ROBUST, [3, 1, 10], strict=True):
        slopes = getattr(found, name)[:, 1, 0]
        assert np.abs(slopes).max() < bound
        assert_allclose(slopes[4:], slopes[:4], atol=bound / 5)


def test_the_papers_closed_forms(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "vignettes")
    import closed_forms

    points = np.array([[1.5, 1.85], [1.5, 0.85], [2, 1.8], [-1, -0.6], [30, 1.85]])
    centre, length = closed_forms.cellboot_interval()
    found = influence.casewise(points[:4], size=4096)
    assert_allclose(found.centre[:, 1, 0], centre(points[:4]), atol=0.1)
    assert_allclose(found.length[:, 1, 0], length(points[:4]), atol=1)
    assert_allclose(found.coefficients[:2, 1, 0], closed_forms.cellmr_slope(points[:2]), atol=0.35)
    found = influence.cellwise(points[[0, 4]], size=4096)
    assert_allclose(found.centre[:, 1, 0], closed_forms.cellwise(centre, points[[0, 4]]), atol=0.1)


def test_a_contaminated_cell_of_ordinary_size_pulls_as_it_pulls_least_squares():
    found = influence.cellwise([[0.0, 0.0]], size=4096)
    assert found.least_squares[0, 1, 0] == pytest.approx(-0.9)
    assert -1.5 < found.centre[0, 1, 0] < -0.2
    assert found.coefficients[0, 1, 0] < -0.05


def test_a_point_on_the_line_shortens_the_interval_and_one_off_it_lengthens_it():
    on, off = influence.casewise([[1.5, 1.35], [1.5, 2.1]], size=4096).length[:, 1, 0]
    assert on < -0.5
    assert off > 0.5


def test_regular_points_pull_the_slope_their_way_at_any_setting():
    points = [[1.5, 1.85], [1.5, 0.85]]  # half a unit above and below the line: least squares has ±0.75
    first = influence.casewise(points, size=2048)
    second = influence.casewise(points, size=4096, share=0.01)
    assert_allclose(first.centre[:, 1, 0], [0.75, -0.75], rtol=0.8)
    assert_allclose(first.centre, second.centre, atol=0.3)
    for found in (first, second):  # cellMR's hard thresholds make its quotient too noisy for more at these sizes
        assert found.coefficients[0, 1, 0] > 0 > found.coefficients[1, 1, 0]


@pytest.mark.filterwarnings("ignore:Rows look like replicates")  # the quasi-random rows come in order
def test_the_length_functional_is_that_of_the_bootstrap():
    model = influence._read_model(None, 1, 1, 0.1, 2048, 0.02)
    _, centre, length, _ = model.functionals(model.spare[:0])
    ends = (
        CellMR(
            model.table[:, 1],
            model.table[:, 0],
        )
        .fit(rank=1, ridge=0, method="cellMR")
        .conf_int(0.1)
        .to_numpy()
    )
    assert_allclose(centre[:, 0], [0, 0.9], atol=0.01)
    assert_allclose(length[:, 0], np.sqrt(2048) * (ends[:, 1] - ends[:, 0]), rtol=0.25)


@pytest.mark.parametrize(
    "options",
    [
        {"points": [1, 2, 3]},
        {"points": [np.inf, 0]},
        {"cov": [[1, 2], [2, 1]]},
        {"cov": "identity"},
        {"q": 2},
        {"rank": 5},
        {"alpha": 90},
        {"share": 1e-6},
    ],
)
def test_bad_arguments_are_named(options):
    with pytest.raises(CellRegError, match=f"^{next(iter(options))} must"):
        influence.casewise(**({"points": [1, 2], "size": 512} | options))
