"""The refinement against plain loops, written from the numbered equations of docs/refinement.md."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from regressions import regression
from scipy import stats

from cellreg import cellmr
from cellreg.engine.refined import constants
from cellreg.engine.refined.readings import Patterns
from cellreg.engine.refined.sandwich import linearise


@pytest.fixture(scope="module")
def state():
    case = regression(160, 3, 2, cells=0.06, cases=0.03, missing=0.03)
    case.data["y1"] += np.exp(case.data.x1.fillna(0).clip(-2, 1)) * np.random.default_rng(1).normal(size=160)
    found = cellmr(case.formula, case.data, refine=True)._fit.outcome.refined.learnt
    assert not found.suspects.model.shapes.bends.any() and found.rows.spreads.std() > 0.1
    return found


def subsets(asked, gaps):
    for choice in product([False, True], repeat=asked.sum()):
        hidden = gaps.copy()
        hidden[asked] = choice
        yield hidden


@pytest.fixture(scope="module")
def complete(state):
    """The same state with every reading, and not only the plausible ones."""
    suspects, answered = state.suspects, ~np.isnan(state.rows.y)
    every = [
        (i, x, y)
        for i in range(len(answered))
        for x in subsets(suspects.cells[i], suspects.gaps[i])
        for y in subsets(answered[i], ~answered[i])
    ]
    patterns = Patterns(*map(np.array, zip(*every, strict=True)))
    return replace(state, readings=suspects.read(patterns, state.basis))


def true_predictors(state, i, hidden):
    """(1): the mean and covariance of a row's true predictors, whose scores are straight lines here."""
    model, x = state.suspects.model, state.problem.exog[i]
    units = model.shapes.scales[0] * model.standardiser.scale
    centre = model.shapes.centre + model.shapes.scales[0] * model.standardiser.centre
    cov = np.linalg.inv(model.precisions[0]) * np.outer(units, units)
    slopes = cov[:, ~hidden] @ np.linalg.inv(cov[np.ix_(~hidden, ~hidden)])
    return centre + slopes @ (x - centre)[~hidden], cov - slopes @ cov[~hidden]


def reading(state, i, x_hidden, y_hidden):
    """Its likelihood in (5), and its term (1 + p, q) in (6)."""
    errors, rows, seen = state.errors, state.rows, ~y_hidden
    plane = state.basis.coefficients(state.solution)
    mean, doubt = true_predictors(state, i, x_hidden)
    own = errors.correlation * np.outer(*[errors.scales * rows.spreads[i]] * 2)
    total, residual = own + plane[1:].T @ doubt @ plane[1:], np.nan_to_num(rows.y[i] - plane[0] - mean @ plane[1:])
    inverse = np.zeros(total.shape)
    inverse[np.ix_(seen, seen)] = np.linalg.inv(total[np.ix_(seen, seen)])
    density = (
        stats.multivariate_t(shape=total[np.ix_(seen, seen)], df=errors.df).pdf(residual[seen]) if seen.any() else 1
    )

    suspects, odds = state.suspects.cells[i], np.exp(state.suspects.log_odds[i])
    prior = np.prod(np.where(x_hidden, odds, 1)[suspects] / (1 + odds[suspects]))
    likelihood = prior * np.exp(rows.bad_odds[i][y_hidden].sum()) * density

    kept, bound = suspects & ~x_hidden, 1.0
    if kept.any():  # (7)
        anchor = true_predictors(state, i, suspects | state.suspects.gaps[i])[0]
        risk = max(np.max((odds / (1 + odds))[kept]), constants.LEAST_RISK)
        bound = 1 / (1 + risk * np.sum(((mean - anchor) @ state.basis.axes) ** 2) / constants.LEVERAGE_BOUND)
    tail = (errors.df + seen.sum()) / (errors.df + residual @ inverse @ residual)
    through, error = np.vstack([np.zeros(len(seen)), doubt @ plane[1:]]), own @ inverse @ residual
    term = tail * np.outer(np.append(1, mean) + through @ inverse @ residual, error) - through @ inverse @ own
    return likelihood, term * bound * rows.spreads[i] ** -constants.TEMPERED


def test_a_suspects_prior_odds_are_those_of_3(state):
    suspects, shapes = state.suspects, state.suspects.model.shapes
    clumps = suspects.strays.log_densities(state.problem.variables)[1]
    for i, j in np.argwhere(suspects.cells):
        mean, cov = true_predictors(state, i, suspects.cells[i] | suspects.gaps[i])
        x = state.problem.exog[i, j]
        good = stats.t(constants.GOOD_DF, mean[j], np.sqrt(cov[j, j])).logpdf(x)
        bad = np.log(constants.BAD_RATE) + stats.cauchy(shapes.centre[j], 4 * shapes.widths[j]).logpdf(x)
        assert suspects.log_odds[i, j] == pytest.approx(
            min(bad - good, constants.MOST_ODDS) + suspects.shifts[j] + clumps[i, j]
        )
    assert suspects.cells.sum() > 20


def test_the_posterior_and_the_equations_are_those_of_5_and_6(complete):
    patterns, fit = complete.readings.patterns, complete.fit
    found = [reading(complete, *each) for each in zip(patterns.rows, patterns.x, patterns.y, strict=True)]
    likelihoods, terms = map(np.array, zip(*found, strict=True))
    bad_rows = complete.errors.row_odds * np.exp(complete.rows.log_bad_row)
    totals = np.bincount(patterns.rows, likelihoods) + bad_rows
    np.testing.assert_allclose(fit.shares, likelihoods / totals[patterns.rows], atol=1e-7)
    np.testing.assert_allclose(fit.row_badness, bad_rows / totals, atol=1e-7)
    to_basis = complete.basis.coefficients(np.eye(4)).T
    np.testing.assert_allclose(complete.gradient, to_basis @ np.tensordot(fit.shares, terms, 1), atol=1e-5)


def test_the_few_readings_that_are_kept_stand_for_all(state, complete):
    np.testing.assert_allclose(np.hstack(state.badness), np.hstack(complete.badness), atol=0.05)
    step = np.einsum("jab,bj->aj", complete.inverses, complete.gradient)
    assert np.abs(step / state.errors.scales).max() * np.sqrt(160) < 0.1  # in standard errors


def test_the_sandwich_of_8_has_the_equations_own_derivative(state):
    steps = 1e-6 * np.eye(8).reshape(8, 2, 4).swapaxes(1, 2)
    changes = [state.gradient - replace(state, solution=state.solution + step).gradient for step in steps]
    numerical, found = np.array([each.T.ravel() / 1e-6 for each in changes]).T, linearise(state, state.inverses)
    assert np.linalg.norm(found.derivatives[0] - numerical) < 0.04 * np.linalg.norm(numerical)
    np.testing.assert_allclose(found.terms.sum(0), state.gradient.T.ravel(), atol=1e-8)
