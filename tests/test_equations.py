"""The refinement against plain loops, written from the numbered equations of docs/refinement.md."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pytest
from regressions import regression
from scipy import optimize, stats

from cellreg import cellmr
from cellreg.engine.diagnostics import noise
from cellreg.engine.estimators.refined import classification as cells
from cellreg.engine.estimators.refined import error_model, sandwich
from cellreg.engine.estimators.refined.state import make_rows
from cellreg.engine.estimators.refined.targets import ImputedRows
from cellreg.engine.models import constants
from cellreg.engine.models.contamination import fit_contamination
from cellreg.engine.models.patterns import Patterns

CUTOFF = stats.norm.ppf(0.995)


def refinement(**options):
    case = regression(160, 3, 2, cells=0.06, cases=0.03, missing=0.03)
    case.data["y1"] += np.exp(case.data.x1.fillna(0).clip(-2, 1)) * np.random.default_rng(1).normal(size=160)
    found = cellmr(case.formula, case.data, refine=True, **options)._fit.outcome.model.refined
    assert not found.trained.candidates.model.transforms.curvatures.any()
    assert found.trained.rows.relative_scales.std() > 0.1
    return found


@pytest.fixture(scope="module")
def state():
    return refinement().trained


@pytest.fixture(scope="module")
def mean_fit():
    return refinement(target="mean", sampling_weights=1.0 + np.arange(160) % 3)


def subsets(asked, gaps):
    for choice in product([False, True], repeat=asked.sum()):
        masked = gaps.copy()
        masked[asked] = choice
        yield masked


@pytest.fixture(scope="module")
def complete(state):
    """The same state with every reading, and not only the plausible ones."""
    candidates, answered = state.candidates, ~np.isnan(state.rows.y)
    every = [
        (i, x, y)
        for i in range(len(answered))
        for x in subsets(candidates.cells[i], candidates.missing[i])
        for y in subsets(answered[i], ~answered[i])
    ]
    patterns = Patterns(*map(np.array, zip(*every, strict=True)))
    return replace(state, configurations=candidates.configure(patterns, state.basis))


def true_predictors(state, i, masked):
    """(1): the mean and covariance of a row's true predictors, whose scores are straight lines here."""
    model, x = state.candidates.model, state.problem.exog[i]
    units = model.transforms.scales[0] * model.standardiser.scale
    centre = model.transforms.centre + model.transforms.scales[0] * model.standardiser.centre
    cov = np.linalg.inv(model.precisions[0]) * np.outer(units, units)
    slopes = cov[:, ~masked] @ np.linalg.inv(cov[np.ix_(~masked, ~masked)])
    return centre + slopes @ (x - centre)[~masked], cov - slopes @ cov[~masked]


@dataclass
class Reading:
    likelihood: float  # L of (5)
    prior: float  # its factor besides the t density
    term: np.ndarray  # (1 + p, q) in (6)
    tail_weight: float
    residual: np.ndarray  # (k,) of the good responses
    total_cov: np.ndarray  # (k, k) of those
    error: np.ndarray  # (q,) expected
    error_cov: np.ndarray  # (q, q)
    precision: np.ndarray  # (q, q) Omega


def configurations(state):
    patterns = state.configurations.patterns
    return [reading(state, *each) for each in zip(patterns.rows, patterns.x, patterns.y, strict=True)]


def reading(state, i, x_hidden, y_hidden):
    errors, rows, seen = state.errors, state.rows, ~y_hidden
    plane = state.basis.coefficients(state.solution)
    mean, doubt = true_predictors(state, i, x_hidden)
    own = errors.correlation * np.outer(*[errors.scales * rows.relative_scales[i]] * 2)
    total, residual = own + plane[1:].T @ doubt @ plane[1:], np.nan_to_num(rows.y[i] - plane[0] - mean @ plane[1:])
    inverse = np.zeros(total.shape)
    inverse[np.ix_(seen, seen)] = np.linalg.inv(total[np.ix_(seen, seen)])
    density = (
        stats.multivariate_t(shape=total[np.ix_(seen, seen)], df=errors.df).pdf(residual[seen]) if seen.any() else 1
    )

    candidates, odds = state.candidates.cells[i], np.exp(state.candidates.log_odds[i])
    prior = np.prod(np.where(x_hidden, odds, 1)[candidates] / (1 + odds[candidates]))
    prior *= np.exp(rows.log_outlying_cell[i][y_hidden].sum())

    kept, bound = candidates & ~x_hidden, 1.0
    if kept.any():  # (7)
        anchor = true_predictors(state, i, candidates | state.candidates.missing[i])[0]
        risk = max(np.max((odds / (1 + odds))[kept]), constants.LEAST_RISK)
        bound = 1 / (1 + risk * np.sum(((mean - anchor) @ state.basis.axes) ** 2) / constants.LEVERAGE_BOUND)
    tail = (errors.df + seen.sum()) / (errors.df + residual @ inverse @ residual)
    through, error = np.vstack([np.zeros(len(seen)), doubt @ plane[1:]]), own @ inverse @ residual
    term = tail * np.outer(np.append(1, mean) + through @ inverse @ residual, error) - through @ inverse @ own
    return Reading(
        likelihood=prior * density,
        prior=prior,
        term=term * bound * rows.relative_scales[i] ** -constants.TEMPERED,
        tail_weight=tail,
        residual=residual[seen],
        total_cov=total[np.ix_(seen, seen)],
        error=error,
        error_cov=own,
        precision=inverse,
    )


def test_a_suspects_prior_odds_are_those_of_3(state):
    candidates, transforms = state.candidates, state.candidates.model.transforms
    point_masses = candidates.contamination.log_densities(state.problem.variables)[1]
    for i, j in np.argwhere(candidates.cells):
        mean, cov = true_predictors(state, i, candidates.cells[i] | candidates.missing[i])
        x = state.problem.exog[i, j]
        good = stats.t(constants.GOOD_DF, mean[j], np.sqrt(cov[j, j])).logpdf(x)
        bad = np.log(constants.BAD_RATE) + stats.cauchy(transforms.centre[j], 4 * transforms.widths[j]).logpdf(x)
        assert candidates.log_odds[i, j] == pytest.approx(
            min(bad - good, constants.MOST_ODDS) + candidates.shifts[j] + point_masses[i, j]
        )
    assert candidates.cells.sum() > 20


def test_the_posterior_and_the_equations_are_those_of_5_and_6(complete):
    patterns, fit = complete.configurations.patterns, complete.fit
    found = configurations(complete)
    likelihoods = np.array([each.likelihood for each in found])
    terms = np.array([each.term for each in found])
    bad_rows = complete.errors.row_odds * np.exp(complete.rows.log_outlying_row)
    totals = np.bincount(patterns.rows, likelihoods) + bad_rows
    np.testing.assert_allclose(fit.shares, likelihoods / totals[patterns.rows], atol=1e-7)
    np.testing.assert_allclose(fit.row_outlier_prob, bad_rows / totals, atol=1e-7)
    to_basis = complete.basis.coefficients(np.eye(4)).T
    np.testing.assert_allclose(complete.gradient, to_basis @ np.tensordot(fit.shares, terms, 1), atol=1e-5)


def test_the_few_readings_that_are_kept_stand_for_all(state, complete):
    np.testing.assert_allclose(np.hstack(state.outlier_prob), np.hstack(complete.outlier_prob), atol=0.05)
    step = np.einsum("jab,bj->aj", complete.inverses, complete.gradient)
    assert np.abs(step / state.errors.scales).max() * np.sqrt(160) < 0.1  # in standard errors


def numerical_derivative(state):
    steps = 1e-6 * np.eye(8).reshape(8, 2, 4).swapaxes(1, 2)
    changes = [
        replace(state, solution=state.solution - step).gradient
        - replace(state, solution=state.solution + step).gradient
        for step in steps
    ]
    return np.array([each.T.ravel() / 2e-6 for each in changes]).T


def test_the_sandwich_of_8_has_nearly_the_equations_own_derivative(state):
    numerical = numerical_derivative(state)
    found = sandwich.linearise(state, state.inverses).derivatives[0]
    assert np.linalg.norm(found - numerical) < 0.04 * np.linalg.norm(numerical)


def test_it_is_exact_where_nothing_is_imputed_and_no_row_is_capped(monkeypatch):
    case = regression(160, 3, 2, cells=0.05)
    data = regression(160, 3, 2).data.assign(y1=case.data["y1"], y2=case.data["y2"])
    state = cellmr(case.formula, data, verified=["x1", "x2", "x3"])._fit.outcome.model.refined.trained
    monkeypatch.setattr(sandwich, "MOST_LOSS", 1e9)
    found = sandwich.linearise(state, state.inverses).derivatives[0]
    np.testing.assert_allclose(found, numerical_derivative(state), atol=1e-4)


def test_a_rows_score_in_8_is_its_term_in_6(state):
    expected = np.zeros((160, 4, 2))
    for i, share, each in zip(state.fit.rows, state.fit.shares, configurations(state), strict=True):
        expected[i] += share * state.basis.coefficients(np.eye(4)).T @ each.term
    found = sandwich.linearise(state, state.inverses).terms
    np.testing.assert_allclose(found, expected.swapaxes(1, 2).reshape(160, 8), atol=1e-6)


def test_a_responses_odds_are_those_of_4(state):
    y, probabilities, kept = state.rows.y, state.outlier_prob[1], state.kept
    contamination = fit_contamination(y, probabilities, kept, np.zeros(2, dtype=bool), np.ones(2))
    found = make_rows(state.candidates, state.scale, contamination, state.shifted_rows, ~kept).log_outlying_cell
    shares = [probabilities[kept & ~np.isnan(y[:, j]), j].mean() for j in range(2)]
    for i, j in np.argwhere(~np.isnan(y)):
        rate = (shares[j] + np.mean(shares)) / 2 + 0.002
        centre = np.nanmedian(y[probabilities[:, j] < 0.5, j])
        assert np.exp(found[i, j]) == pytest.approx(rate * stats.cauchy.pdf(y[i, j], centre, 4))


def test_a_clump_adds_its_kernel_density_to_those_odds():
    values = np.append(stats.norm.ppf((np.arange(171) + 0.5) / 171), np.full(29, 5.0))[:, None]
    bad = 1.0 * (values == 5)
    contamination = fit_contamination(values, bad, np.ones(200, dtype=bool), np.ones(1, dtype=bool), np.ones(1))
    at = np.array([[5.0], [0.0], [-5.0]])
    wide = (29 / 200 + 0.002) * stats.cauchy.pdf(at, 0, 4)
    clump = (29 - 2) / 200 * stats.norm.pdf(at, 5, 0.15)
    np.testing.assert_allclose(np.exp(np.add(*contamination.log_densities(at))), wide + clump, rtol=1e-5)


def test_a_rows_odds_are_those_of_4(state):
    candidates, y = state.candidates, state.rows.y
    were_bad = np.arange(160) % 7 == 0
    found = make_rows(candidates, state.scale, state.contamination, state.shifted_rows, were_bad).log_outlying_row
    rate = np.clip(candidates.likely.sum() / (~candidates.missing).sum(), 0.02, 0.5)
    raised = 0
    for i, row in enumerate(y):
        if np.isnan(row).any():  # one response is left, and it can only be a bad cell
            assert found[i] == -np.inf
            continue
        density = np.mean([stats.t.pdf(row, 2, scale=scale).prod() for scale in (1.3, 5)])
        tail = stats.binom.sf(candidates.likely[i].sum() - 1, (~candidates.missing[i]).sum(), rate)
        odds = np.clip(np.exp(-3) / tail, 1, np.exp(6))
        raised += odds > 1
        assert np.exp(found[i]) == pytest.approx(density * odds * np.exp(0.8 * were_bad[i]))
    assert raised


def test_one_step_for_the_scales_and_correlations(state):
    correlation = np.array([[1, 0.5], [0.5, 1]])  # away from the solution, so that the step is a long one
    start = replace(
        state, errors=replace(state.errors, scales=state.errors.scales * [1.3, 0.8], correlation=correlation)
    )
    observed, expected, counts = np.zeros((2, 2)), np.zeros((2, 2)), np.zeros(2)
    for share, each in zip(start.fit.shares, configurations(start), strict=True):
        deviations = np.sqrt(np.diag(each.error_cov))
        z = each.error / deviations
        observed += share * each.tail_weight * np.outer(z, z)
        expected += share * each.error_cov @ each.precision @ each.error_cov / np.outer(deviations, deviations)
        counts += share * np.clip(np.diag(each.error_cov @ each.precision), 0, 1)
    growth = np.sqrt(np.diag(observed) / np.diag(expected))
    cov = correlation + (observed / np.outer(growth, growth) - expected) / start.fit.shares.sum()
    r = cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])
    shrinkage = (1 - r**2) ** 2 / np.mean(counts - 4) / r**2

    found = start.step().errors
    np.testing.assert_allclose(found.scales, start.errors.scales * growth * np.sqrt(counts / (counts - 4)), rtol=1e-6)
    assert 0 < shrinkage < 1
    assert found.correlation[0, 1] == pytest.approx((1 - shrinkage) * r)


def posterior_inverse_df(log_likelihoods):
    weights = np.exp(np.array(log_likelihoods) - max(log_likelihoods) - 12 * constants.INVERSE_DFS)
    return weights @ constants.INVERSE_DFS / weights.sum()


def test_the_degrees_of_freedom_are_a_posterior_mean_over_their_profile(state):
    found = configurations(state)
    answered = [index for index, each in enumerate(found) if len(each.residual)]
    counts = np.array([len(found[index].residual) for index in answered])
    squares = np.array([found[i].residual @ np.linalg.solve(found[i].total_cov, found[i].residual) for i in answered])
    profile, sizes = [], []
    for df in 1 / constants.INVERSE_DFS:
        # The size maximises the likelihood of the good responses, with the readings' probabilities as they are.
        def loss(size, df=df):
            logs = counts * np.log(size) + (df + counts) / 2 * np.log1p(squares / size**2 / df)
            return state.fit.shares[answered] @ logs

        size = optimize.minimize_scalar(loss, bounds=(0.3, 3)).x
        likelihoods = np.array([each.prior for each in found])
        for index in answered:
            each = found[index]
            likelihoods[index] *= stats.multivariate_t.pdf(each.residual, shape=size**2 * each.total_cov, df=df)
        bad_rows = state.errors.row_odds * np.exp(state.rows.log_outlying_row)
        profile.append(np.log(np.bincount(state.fit.rows, likelihoods) + bad_rows).sum())
        sizes.append(size)
    inverse = posterior_inverse_df(profile)
    after, before = np.interp([inverse, 1 / state.errors.df], constants.INVERSE_DFS, sizes)

    updated = error_model.update_df(state.fit, state.errors, state.scale.least)
    assert 1 / updated.df == pytest.approx(inverse, rel=1e-3)  # the code takes four steps toward each size
    np.testing.assert_allclose(updated.scales, state.errors.scales * after / before, rtol=1e-4)


def test_a_columns_own_t_distribution_is_found_in_the_same_way():
    errors = 1.2 * np.random.default_rng(0).standard_t(5, 200)
    sizes = [stats.t.fit(errors, fdf=df, floc=0)[2] for df in 1 / constants.INVERSE_DFS]
    profile = [
        stats.t.logpdf(errors, 1 / at, scale=size).sum() for at, size in zip(constants.INVERSE_DFS, sizes, strict=True)
    ]
    inverse = posterior_inverse_df(profile)
    found = noise.fit_margins(errors[:, None], np.ones((200, 1)), np.zeros(1))
    assert 1 / found.dfs[0] == pytest.approx(inverse, rel=1e-3)
    assert found.sizes[0] == pytest.approx(np.interp(inverse, constants.INVERSE_DFS, sizes), rel=1e-3)


def test_the_cell_residuals_are_those_of_9(state, monkeypatch):
    given = {}

    def fit_margins(errors, *others):
        given.update(errors=errors, margins=noise.fit_margins(errors, *others))
        return given["margins"]

    monkeypatch.setattr(cells, "fit_margins", fit_margins)
    classification = cells.classify_cells(state, state.problem, None, np.zeros(2, dtype=bool))[0]
    cleared = raised = 0
    for i, j in np.argwhere(~np.isnan(given["errors"])):
        margin = stats.t(given["margins"].dfs[j], scale=given["margins"].sizes[j])
        error, c = given["errors"][i, j], classification.outlier_prob[i, j]
        last = margin.ppf(0.995)
        z = stats.norm.ppf(margin.cdf(abs(error))) if abs(error) < last else CUTOFF * abs(error) / last
        gamma = 0.0
        if j < 3:
            gamma = np.clip(-state.evidence[i, j] * (1 - state.fit.row_outlier_prob[i]) / 6, 0, 1) * (1 - c)
        from_distance = z**2 - gamma * max(z**2 - 2.5**2, 0)
        from_odds = CUTOFF**2 + 2 * min(stats.logistic.ppf(min(c, 1)), 6)
        cleared += from_odds < from_distance < z**2
        raised += from_odds > from_distance
        expected = np.copysign(np.sqrt(max(from_distance, from_odds)), error)
        assert classification.residuals[i, j] == pytest.approx(expected, abs=1e-6)
    assert cleared
    assert raised


def imputed_row(state, i):
    """The design row (1 + p,) with outliers and missing values imputed; and the variances (q,) that this adds."""
    mean, cov = true_predictors(state, i, (state.x_outlier_prob[i] > 0.5) | state.candidates.missing[i])
    slopes = state.basis.coefficients(state.solution)[1:]
    return np.append(1, mean), np.diag(slopes.T @ cov @ slopes)


def test_the_means_outlier_probabilities_are_those_of_10(mean_fit):
    state, mean = mean_fit.trained, mean_fit.mean
    found = mean.judge(ImputedRows.of(state)).outlier_prob
    sizes, plane = mean.error_scale, state.basis.coefficients(state.solution)
    point_masses = np.exp(state.contamination.log_densities(state.rows.y)[1])
    for i, j in np.argwhere(~np.isnan(state.rows.y)):
        row, added = imputed_row(state, i)
        unit = np.sqrt((sizes.size[j] * state.rows.relative_scales[i, j]) ** 2 + added[j])
        centre, log_scale, skew, log_length = mean.tails.parameters[:, j]
        location = row @ plane[:, j] + sizes.middle[j] + unit * centre
        good = stats.johnsonsu(skew, np.exp(-log_length), location, unit * np.exp(log_scale - log_length))
        y = state.rows.y[i, j]
        tenth = (state.problem.endog[i, j] / 10 - state.scale.centre[j]) / state.scale.scale[j]
        bad = stats.cauchy.pdf(y, sizes.centre[j], 4 * sizes.width[j]) * point_masses[i, j] + good.pdf(tenth) / 10
        rate = mean.tails.rates[j]
        assert found[i, j] == pytest.approx(rate * bad / (rate * bad + (1 - rate) * 2 * good.pdf(y)), abs=1e-7)
    assert (found > 0.5).sum() > 10


def test_a_slipped_decimal_point_counts_in_10():
    data = regression(100, 1, 1).data.eval("y1 = y1 - 46")
    data.loc[0, "y1"] *= 10
    refined = cellmr("y1 ~ x1", data, target="mean")._fit.outcome.model.refined
    found = refined.mean.error_scale.measure(ImputedRows.of(refined.trained))
    row = refined.trained.problem.endog.argmax()
    assert found.errors[row, 0] > 20
    assert abs(found.slipped[row, 0]) < 3


def test_the_mean_solves_11(mean_fit):
    state, mean = mean_fit.trained, mean_fit.mean
    judged = mean.judge(ImputedRows.of(state))
    for j in range(2):
        cross, gram = np.zeros(4), np.zeros((4, 4))
        for i in np.flatnonzero(~np.isnan(state.rows.y[:, j]) & ~judged.dropped):
            row, added = imputed_row(state, i)
            anchor = true_predictors(state, i, state.candidates.cells[i] | state.candidates.missing[i])[0]
            risk = max([each for each in state.x_outlier_prob[i] if each <= 0.5], default=0)
            bound = 1 / (1 + risk * np.sum(((row[1:] - anchor) @ state.basis.axes) ** 2) / constants.LEVERAGE_BOUND)
            trust = np.interp(judged.outlier_prob[i, j], [1 / 22, 21 / 22], [1, 0])
            variance = (mean.state.errors.scales[j] * state.rows.relative_scales[i, j]) ** 2
            weight = state.problem.sampling_weights[i] * bound * trust * variance / (variance + added[j])
            cross += weight * row * state.problem.endog[i, j]
            gram += weight * np.outer(row, row)
        # The code's weights use the scales from before their last update.
        np.testing.assert_allclose(mean_fit.coefficients[:, j], np.linalg.solve(gram, cross), rtol=0, atol=2e-3)
