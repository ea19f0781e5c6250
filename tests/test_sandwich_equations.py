"""Equations (8) and (12) to (14) of docs/refinement.md, in plain loops from the data alone.

With every cell verified, the mean's fit is least squares, so no part of the refinement is needed to state them.
"""

import numpy as np
import pandas as pd
from scipy import linalg, stats
from statsmodels.stats.sandwich_covariance import S_hac_simple

from cellreg import cellmr

N = 120


class LeastSquares:
    def __init__(self, errors):
        rng = np.random.default_rng(3)
        self.data = pd.DataFrame({"x": rng.normal(size=N), "arm": 1.0 * (np.arange(N) % 40 < 10)})
        self.data["y"] = self.data["x"] + errors
        self.design = np.column_stack([np.ones(N), self.data[["x", "arm"]]])
        self.bread = np.linalg.inv(self.design.T @ self.design)
        hat = self.design @ self.bread @ self.design.T
        self.residuals = (np.eye(N) - hat) @ self.data["y"].to_numpy()
        self.leverages = np.diag(hat)
        self.variance = self.residuals @ self.residuals / (N - 3)
        self.scores = self.design * (self.residuals * np.sqrt(1 + self.leverages))[:, None]

    def gram(self, weights):
        return sum(weight * np.outer(row, row) for weight, row in zip(weights, self.design, strict=True))

    def fitting_term(self):
        """The expectation in (8)."""
        return self.gram(self.variance * self.leverages * (1 + self.leverages))

    def small_group_term(self):
        """Equation (14)."""
        kurtosis = max(stats.kurtosis(self.residuals), 0)
        pooled = self.gram(np.full(N, self.variance))
        shares, directions = linalg.eigh(self.gram(self.residuals**2 + self.variance * self.leverages), pooled)
        out = np.zeros((3, 3))
        for share, direction in zip(shares, directions.T, strict=True):
            loads = (self.design @ direction) ** 2
            chance = 4 * kurtosis / (loads.sum() ** 2 / (loads**2).sum())
            out += max(1 - share, 0) * chance / (1 + chance) * np.outer(pooled @ direction, pooled @ direction)
        return out

    def group_term(self, labels):
        """The expectation in (12), and the correlation within groups that an analysis of variance gives."""
        groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        sizes = np.array([len(rows) for rows in groups])
        sums = [self.design[rows].sum(0) for rows in groups]
        leverages = np.array([total @ self.bread @ total for total in sums]) / sizes
        means = np.array([self.residuals[rows].mean() for rows in groups])
        within = sum(len(rows) * self.residuals[rows].var() for rows in groups) / (sizes - 1).sum()
        between = (sizes @ means**2 - within * (1 - leverages).sum()) / (sizes @ (1 - leverages))
        correlation = between / (between + within)
        assert correlation > 0.1
        factors = self.variance * (correlation + (1 - correlation) / sizes) * (1 - 1 / sizes) * leverages
        return sum(factor * np.outer(total, total) for factor, total in zip(factors, sums, strict=True)), correlation

    def variances(self, middle):
        return np.diag(self.bread @ (middle + self.fitting_term() + self.small_group_term()) @ self.bread)

    def found(self, **options):
        fit = cellmr("y ~ x + arm", self.data, target="mean", verified=["y", "x"], **options)
        solved = fit._fit.outcome.model.refined.solved[-1]
        assert np.ptp(solved.state.rows.relative_scales) == 0
        to_coefficients = solved.state.basis.coefficients(np.eye(3)) * solved.state.scale.scale
        return solved.sandwich.variances(to_coefficients)[:, 0]


def test_independent_rows_have_the_covariance_of_8():
    case = LeastSquares(np.random.default_rng(0).uniform(size=N))
    assert not case.small_group_term().any()
    np.testing.assert_allclose(case.found(), case.variances(case.scores.T @ case.scores), rtol=1e-6)


def test_heavy_tails_add_the_term_of_14():
    case = LeastSquares(np.random.default_rng(0).standard_t(3, N))
    middle = case.scores.T @ case.scores
    assert np.max(np.diag(case.small_group_term()) / np.diag(middle)) > 0.05
    np.testing.assert_allclose(case.found(), case.variances(middle), rtol=1e-6)


def test_clusters_have_the_covariance_of_12():
    rng = np.random.default_rng(0)
    labels = np.repeat(np.arange(30), [2, 4, 6] * 10)
    case = LeastSquares(rng.uniform(size=N) + rng.uniform(size=30)[labels])
    means = np.array([case.design[labels == label].mean(0) for label in labels])
    deviations = case.design - means
    within = np.einsum("ia,ab,ib->i", deviations, case.bread, deviations)
    h = case.leverages
    scores = means * np.sqrt(1 + h)[:, None] + deviations * np.sqrt(1 + np.maximum(within, 1 / 29))[:, None]
    totals = [case.residuals[labels == label] @ scores[labels == label] for label in range(30)]
    term, correlation = case.group_term(labels)
    by_stratum = (means.T * h * (1 + h)) @ means + (1 - correlation) * (
        deviations.T * within * (1 + within)
    ) @ deviations
    middle = sum(np.outer(total, total) for total in totals) + term + case.variance * by_stratum
    assert not case.small_group_term().any()
    # The code takes the correlation from the residuals of the t fit, which differ a little from those of least squares.
    np.testing.assert_allclose(case.found(clusters=labels), np.diag(case.bread @ middle @ case.bread), rtol=5e-4)


def test_a_series_has_newey_and_wests_covariance_of_13():
    errors = np.random.default_rng(0).normal(size=N)
    for time in range(1, N):
        errors[time] += 0.6 * errors[time - 1]
    case = LeastSquares(errors)
    r = case.residuals[1:] @ case.residuals[:-1] / (case.residuals @ case.residuals) + 3 / N
    length = round(14 * r / (1 - r**2))
    assert N ** (1 / 3) < length < N / 3
    middle = S_hac_simple(case.scores, nlags=length - 1) + case.group_term(np.arange(N) // length)[0]
    np.testing.assert_allclose(case.found(time=np.arange(N)), case.variances(middle), rtol=1e-6)
