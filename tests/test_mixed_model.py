"""The mixed model's algebra against dense matrices, and its treatment of outlying cells, rows and groups."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from cellreg import CellRegError
from cellreg.engine.estimators.mixed.fit import fit_mixed
from cellreg.engine.estimators.mixed.solver import Rows, make_layout, solve
from cellreg.engine.estimators.mixed.terms import Design, make_grouping
from cellreg.engine.problem import RandomTerm, plain_problem


def intercepts(codes):
    return RandomTerm(codes=codes, design=np.ones((len(codes), 1)))


def study(seed=0, groups=40, size=5, q=1, group_sd=3.0):
    """An age that is constant in a group, and a dose that varies within and between groups. Both slopes are 1."""
    rng = np.random.default_rng(seed)
    codes = np.arange(groups).repeat(size)
    age = rng.normal(50, 5, groups)[codes]
    dose = 3 * rng.normal(size=groups)[codes] + rng.normal(size=len(codes))
    y = (age + dose)[:, None] + group_sd * rng.normal(size=(groups, q))[codes] + rng.normal(size=(len(codes), q))
    return np.column_stack([age, dose]), y, codes


def grouped(x, y, term):
    return replace(plain_problem(x, y), random=(term,))


def fit(x, y, codes, means=False, **fields):
    return fit_mixed(replace(grouped(x, y, intercepts(codes)), **fields), means)


def errors(result):
    return np.sqrt(np.diag(result.model.responses[0].inference.covariance))


def shift(result, clean):
    """The largest change of a coefficient, in standard errors."""
    return np.abs((result.model.coefficients - clean.model.coefficients)[:, 0] / errors(clean)).max()


def test_the_solver_agrees_with_dense_matrices():
    rng = np.random.default_rng(0)
    n = 120
    inner = np.arange(n) // 5
    codes = [inner // 2, rng.integers(0, 4, n), inner, inner // 6, rng.integers(0, 3, n)]
    random = [rng.normal(size=(n, width)) for width in (2, 2, 2, 1, 1)]
    terms = [RandomTerm(codes=each, design=columns) for each, columns in zip(codes, random, strict=True)]
    groupings = [make_grouping(terms, (index,), np.empty((n, 0)), np.empty((n, 0))) for index in range(5)]
    x = rng.normal(size=(n, 3))
    y = rng.normal(size=n)
    weights = rng.uniform(0.5, 2, n)
    roots = [rng.normal(size=(each.levels, each.width, 1)) for each in groupings]
    priors = [root @ root.swapaxes(1, 2) for root in roots]
    layout = make_layout(groupings, codes, 3)
    rows = Rows(layout, Design(fixed=x, random=random, codes=codes))
    found = solve(layout, rows.cross_products(y, weights), priors)

    covariance = np.diag(1 / weights)
    for each, columns, prior in zip(codes, random, priors, strict=True):
        covariance += (each[:, None] == each) * np.einsum("ir,irs,js->ij", columns, prior[each], columns)
    precision = np.linalg.inv(covariance)
    gram = x.T @ precision @ x
    projection = precision - precision @ x @ np.linalg.solve(gram, x.T @ precision)
    fitted = np.diag(1 / weights) - projection / np.outer(weights, weights)
    determinant = np.linalg.slogdet(covariance * weights)[1] + np.linalg.slogdet(gram)[1]
    others = inner * 5 + (np.arange(n) + 1) % 5
    assert [stage.groupings for stage in layout.stages] == [(2,), (0,), (3,), (1, 4), ()]
    np.testing.assert_allclose(found.coefficients, np.linalg.solve(gram, x.T @ precision @ y))
    np.testing.assert_allclose([found.squares, found.log_determinant], [y @ projection @ y, determinant])
    np.testing.assert_allclose(rows.covariances(found.inverse), np.diag(fitted))
    np.testing.assert_allclose(rows.covariances(found.inverse, others), fitted[np.arange(n), others])
    for place in range(5):
        z = random[place] * (codes[place] == 1)[:, None]
        np.testing.assert_allclose(found.information[place][1], z.T @ projection @ z)
        np.testing.assert_allclose(found.scores[place][1], z.T @ projection @ y)


def test_pairs_give_the_paired_t_test():
    _, y, codes = study(groups=12, size=2)
    after = np.tile([0.0, 1.0], 12)[:, None]
    result = fit(after, y, codes, True, continuous=np.array([False]), verified=np.ones((24, 1), dtype=bool))
    assert errors(result)[1] == pytest.approx(stats.sem(y[1::2, 0] - y[::2, 0]), rel=1e-3)
    assert result.model.responses[0].inference.df(np.array([[0.0, 1.0]]))[0] == pytest.approx(11, rel=1e-2)


def test_an_f_test_within_balanced_groups_has_the_classical_degrees_of_freedom():
    _, y, codes = study(groups=10, size=3)
    visits = np.tile(np.eye(3)[:, 1:], (10, 1))
    result = fit(visits, y, codes, True, continuous=np.zeros(2, dtype=bool), verified=np.ones((30, 1), dtype=bool))
    assert result.model.responses[0].inference.joint_df(np.eye(3)[1:]) == pytest.approx(18, rel=1e-2)


@pytest.mark.parametrize("means", [False, True])
@pytest.mark.parametrize("size", [12, 1e3, 1e30])
def test_bad_responses_are_set_aside(means, size):
    x, y, codes = study()
    clean = fit(x, y, codes, means)
    bad = [3, 41, 42, 117, 160]
    y[bad] += size
    result = fit(x, y, codes, means)
    assert np.flatnonzero(result.response_cells.probabilities > 0.5).tolist() == bad
    assert shift(result, clean) < 0.6


@pytest.mark.parametrize("means", [False, True])
@pytest.mark.parametrize("size", [30, 3000])
def test_an_outlying_group_is_reported_and_moves_nothing(means, size):
    x, y, codes = study()
    without = fit(x[5:], y[5:], codes[5:] - 1, means)
    y[:5] += size
    y[2] += 12
    result = fit(x, y, codes, means)
    groups = result.model.responses[0].groupings[0]
    assert np.flatnonzero(groups.probabilities > 0.5).tolist() == [0]
    assert np.flatnonzero(result.response_cells.probabilities[:5] > 0.5).tolist() == [2]
    assert groups.covariance[0, 0] == pytest.approx(without.model.responses[0].groupings[0].covariance[0, 0], rel=0.03)
    assert abs(result.model.coefficients[1, 0] - without.model.coefficients[1, 0]) < 0.1 * errors(without)[1]


def test_a_group_with_an_outlying_slope_is_reported():
    x, y, codes = study(size=8)
    time = np.tile(np.arange(8.0) - 3.5, 40)
    slopes = 0.5 * np.random.default_rng(1).normal(size=40)
    slopes[7] = 8
    term = RandomTerm(codes=codes, design=np.column_stack([np.ones(320), time]))
    groups = fit_mixed(grouped(x, y + (slopes[codes] * time)[:, None], term)).model.responses[0].groupings[0]
    assert np.flatnonzero(groups.probabilities > 0.5).tolist() == [7]
    assert groups.covariance[1, 1] ** 0.5 < 0.7


def test_a_pair_that_disagrees_shares_the_blame():
    x, y, codes = study(groups=80, size=2, group_sd=6)
    y[:2, 0] = x[:2].sum(1) + [6, -6]
    result = fit(x, y, codes)
    np.testing.assert_allclose(result.response_cells.probabilities[:2, 0], 0.5, atol=0.15)
    assert not result.weights[:2].any()


def test_a_row_can_be_bad_as_a_whole():
    x, y, codes = study(q=4)
    y[17] += [9, -8, 10, -9]
    y[60, 1] += 12
    assert np.flatnonzero(fit(x, y, codes).row_probabilities > 0.5).tolist() == [17]


def test_a_constant_predictor_is_checked_against_its_group():
    x, y, codes = study()
    ages = x[[7, 21], 0]
    x[7, 0] += 4
    x[21, 0] = np.nan
    cells = fit(x, y, codes).variable_cells
    assert cells.flags[7, 0]
    np.testing.assert_array_equal(cells.cleaned[[7, 21], 0], ages)


def test_a_wrong_value_that_a_group_shares_does_not_mask_itself():
    x, y, codes = study()
    clean = fit(x, y, codes)
    x[:5, 0] *= 10
    result = fit(x, y, codes)
    assert result.variable_cells.flags[:5, 0].all()
    assert shift(result, clean) < 0.6


def test_a_predictor_is_judged_within_its_group():
    x, y, codes = study()
    row = np.abs(x[:, 1] + 3.5).argmin()
    x[row, 1] += 7  # ordinary in its column
    result = fit(x, y, codes)
    assert result.variable_cells.probabilities[row, 1] > 0.9
    assert result.response_cells.probabilities[row, 0] < 0.1


def test_a_far_predictor_that_the_response_confirms_is_kept():
    x, y, codes = study()
    x[11, 1] += 8
    y[11] += 8
    assert fit(x, y, codes).variable_cells.probabilities[11, 1] < 0.5


def test_a_bad_cell_in_a_random_slope_is_imputed():
    x, y, codes = study(size=8)
    y += (0.5 * np.random.default_rng(1).normal(size=40)[codes] * x[:, 1])[:, None]

    def columns(rows, variables):
        return np.column_stack([np.ones(len(rows)), variables[:, 1]])

    def fit_slopes():
        term = RandomTerm(codes=codes, design=columns(codes, x), rebuild=columns)
        return fit_mixed(grouped(x, y, term)).model.responses[0].groupings[0].covariance

    clean = fit_slopes()
    x[[5, 90], 1] = 500
    x[200, 1] = np.nan
    np.testing.assert_allclose(np.diag(fit_slopes()), np.diag(clean), rtol=0.15)


def test_a_missing_discrete_value_comes_from_its_group():
    x, y, codes = study()
    x[:, 0] = codes % 2
    x[7, 0] = np.nan
    problem = replace(grouped(x, y, intercepts(codes)), continuous=np.array([False, True]))
    assert fit_mixed(problem).model.predict(problem).exog[7, 0] == 1


def test_missing_responses_count_as_absent_rows():
    x, y, codes = study()
    kept = (np.arange(200) % 7 > 0) & (codes != 3)
    verified = np.ones((200, 3), dtype=bool)
    absent = fit(x[kept], y[kept], codes[kept], True, verified=verified[kept])
    y[~kept] = np.nan
    assert shift(fit(x, y, codes, True, verified=verified), absent) < 1e-3


def test_the_targets_part_under_skew():
    x, y, codes = study(groups=200, group_sd=1)
    y = y + 4 * np.random.default_rng(1).lognormal(0, 0.8, y.shape)
    heights = [np.mean(y - fit(x, y, codes, means).fitted) for means in (True, False)]
    assert abs(heights[0]) < 0.15
    assert heights[1] > 0.6


def test_units_and_order_change_nothing():
    x, y, codes = study()
    y[8] += 10
    x[30, 1] += 9
    order = np.random.default_rng(1).permutation(200)
    result = fit(x, y, codes)
    other = fit(x[order] * 1e4, y[order] * 1e-3 + 50, 39 - codes[order])
    np.testing.assert_allclose(other.model.coefficients[1:] * 1e7, result.model.coefficients[1:], rtol=1e-4)


def test_no_intercept_is_generalised_least_squares_through_the_origin():
    x, y, codes = study()
    response = fit(x, y, codes, True, intercept=False, verified=np.ones((200, 3), dtype=bool)).model.responses[0]
    covariance = response.residual_sd**2 * np.eye(200) + response.groupings[0].covariance * (codes[:, None] == codes)
    weighted = np.linalg.solve(covariance, x).T
    np.testing.assert_allclose(response.coefficients, [0, *np.linalg.solve(weighted @ x, weighted @ y[:, 0])])


def test_a_response_that_is_constant_in_its_groups_is_refused():
    x, y, codes = study()
    with pytest.raises(CellRegError, match="no variation left"):
        fit(x, y[::5].repeat(5, axis=0), codes)


def test_several_outlying_groups_do_not_mask_each_other():
    x, y, codes = study(groups=30)
    y[np.isin(codes, [1, 3, 5])] += 33
    assert np.flatnonzero(fit(x, y, codes).model.responses[0].groupings[0].probabilities > 0.5).tolist() == [1, 3, 5]


def test_derived_columns_are_rebuilt_from_an_imputed_source():
    x, y, codes = study()
    y = y - x[:, :1] + 0.1 * x[:, 1:] ** 2

    def fit_parabola(dose):
        def rebuild(rows, sources):
            return np.hstack([sources, sources**2])

        fields = {"continuous": np.zeros(2, dtype=bool), "depends": np.ones((2, 1), dtype=bool)}
        return fit(rebuild(None, dose), y, codes, sources=dose, rebuild=rebuild, **fields)

    clean = fit_parabola(x[:, 1:].copy())
    x[[4, 77, 130], 1] = [60, -45, np.nan]
    assert shift(fit_parabola(x[:, 1:]), clean) < 0.6
