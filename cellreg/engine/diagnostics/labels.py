"""The likelihood of a row's measurements under a label, and the probability that another label is the right one.

docs/diagnostics.md has the equations.
"""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.diagnostics.builder import Inspection, imputation_variances
from cellreg.engine.diagnostics.cleaner import OddsCleaner
from cellreg.engine.models.constants import FAR
from cellreg.engine.models.gaussian import given
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, ratio, row_dot, zero_missing
from cellreg.engine.numerics.conditional import mask_beyond, masked_scatter
from cellreg.engine.numerics.distributions import chi2_quantile
from cellreg.engine.numerics.standardise import FARTHEST, positive_scale
from cellreg.engine.numerics.student import t_log_density
from cellreg.engine.numerics.univariate import MAD_FACTOR, median
from cellreg.engine.problem import Problem
from cellreg.engine.screening.outlier_density import wide_density

WRONG_LABELS = 0.01  # the prior proportion of each level's labels that are wrong
WRONG_CELLS = 0.02  # the same for cells, which are the rival explanation
TAIL_DF = 10.0  # of clean cells, since real groups have longer tails than Gaussian ones
RELEVANCE_LEVEL = 0.95  # of the test that a factor affects one of many responses
MAD_EFFICIENCY = 0.37  # the degrees of freedom that each row gives a median absolute deviation
MIN_LEVEL_ROWS = 3  # fewer do not show how the rows of a level scatter
MAX_LEVERAGE = 0.9  # a row that is fitted so closely cannot be left out


@dataclass(frozen=True)
class RowLikelihood:
    """A fitted model as a density of rows, given their discrete columns."""

    inspection: Inspection
    coefficients: Floats  # (1 + P, q)
    precision: Floats | None  # (q, q) of the standardised errors; None for many responses, taken as independent
    centre: Floats  # (q,) of the responses
    scale: Floats  # (q,)
    whitening: Floats  # (1 + P, k) of the training design, so that a row's squared length is its leverage

    def log_densities(self, variants: list[Problem], trained: "TrainedRows | None") -> Floats:
        """Of the variables and the responses of n rows, but for a constant in each row; shape (n, K).

        Parameters
        ----------
        variants : list of Problem
            The same rows at each of K levels.
        trained : TrainedRows or None
            If the model was trained on these rows, each is left out of its own fitted values.
        """
        y = variants[0].endog
        fitted, deviations, whitened = map(
            np.array, zip(*(self._predict(rows, trained) for rows in variants), strict=True)
        )
        z = np.clip((y - fitted) / deviations, -FARTHEST, FARTHEST)
        marginal = np.clip((y - self.centre) / self.scale, -FARTHEST, FARTHEST)
        relative = deviations / self.scale
        if self.precision is None:
            clean = t_log_density(z**2, TAIL_DF) - np.log(relative)
            cells = np.logaddexp(zero_missing(clean), zero_missing(_log_outlier(marginal))) * ~np.isnan(z)
            logs = (cells * _relevance(fitted, deviations, whitened)).sum(2)
        else:
            logs = np.array(
                [_mixture_log_density(*each, marginal, self.precision) for each in zip(z, relative, strict=True)]
            )
        return (logs + [self._of_variables(rows) for rows in variants]).T

    def _predict(self, rows: Problem, trained: "TrainedRows | None") -> tuple[Floats, Floats, Floats]:
        """The responses' predictions and standard deviations (n, q), and the whitened design (n, k)."""
        discrete = rows.exog[:, rows.discrete]
        assert self.inspection.cleaner is not None
        cleaned = self.inspection.cleaner.clean(rows.variables, discrete)
        missing = self.inspection.missing
        exog = missing.expected_design(rows, cleaned.values)
        whitened = self.whiten(exog)
        fitted = self.coefficients[0] + exog @ self.coefficients[1:]
        leverages = row_dot(whitened, whitened)
        if trained is not None:
            cross = row_dot(whitened, trained.whitened)
            fitted = fitted - cross[:, None] * trained.pulls
            leverages = leverages + cross**2 / np.maximum(1 - trained.leverages, 1 - MAX_LEVERAGE)
        variances = self.inspection.diagnostics.noise.deviations(exog) ** 2
        variances = variances * (1 / rows.weights + leverages)[:, None]
        variances += imputation_variances(rows, cleaned, missing, self.coefficients[1:])
        return fitted, np.maximum(np.sqrt(variances), 1e-8 * self.scale), whitened

    def whiten(self, exog: Floats) -> Floats:
        return self.whitening[0] + exog @ self.whitening[1:]

    def _of_variables(self, rows: Problem) -> Floats:
        x = rows.variables
        logs = np.zeros(len(x))
        cleaner = self.inspection.cleaner
        if not isinstance(cleaner, OddsCleaner) or not x.size:
            return logs
        model = cleaner.model
        scored = model.score(x, rows.exog[:, rows.discrete])
        z = np.where(model.transforms.tied, np.nan, scored.z)  # a column with a point mass has no density
        marginal = scored.baseline + scored.unit * scored.z
        for block, precision in zip(model.blocks, model.precisions, strict=True):
            logs += _mixture_log_density(z[:, block], scored.unit[:, block], marginal[:, block], precision)
        return logs


@dataclass(frozen=True)
class TrainedRows:
    """What it takes to leave each of n training rows out of the fit, by the formula of least squares."""

    whitened: Floats  # (n, k)
    leverages: Floats  # (n,)
    pulls: Floats  # (n, q) the weighted leave-one-out residuals


def make_row_likelihood(
    training: Problem, exog: Floats, inspection: Inspection, coefficients: Floats, has_factor_covariance: bool
) -> tuple[RowLikelihood, TrainedRows]:
    """From a fit to the `training` rows, whose cleaned design is `exog` (n, P)."""
    n, q = training.endog.shape
    diagnostics = inspection.diagnostics
    precision = None
    if not has_factor_covariance:
        deviations = np.sqrt(np.diag(diagnostics.resid_cov))
        precision = np.linalg.inv(ratio(diagnostics.resid_cov, np.outer(deviations, deviations)) + 1e-3 * np.eye(q))
    centre = zero_missing(median(training.endog.T))

    # The slopes of many columns are shrunk so far that only the discrete ones give a row much leverage.
    columns = training.discrete if exog.shape[1] > n / 2 else np.ones(exog.shape[1], dtype=bool)
    inverse_scales = ratio(np.ones(1), exog.std(0))
    standardise = np.diag(np.append(1, inverse_scales))[:, np.append(True, columns)]
    standardise[0, 1:] = -(exog.mean(0) * inverse_scales)[columns]
    design = (standardise[0] + exog @ standardise[1:]) * np.sqrt(training.weights)[:, None]
    # The small ridge gives a huge variance to a combination of levels that the fit cannot estimate.
    values, axes = np.linalg.eigh(design.T @ design + 1e-6 * np.eye(design.shape[1]))
    model = RowLikelihood(
        inspection=inspection,
        coefficients=coefficients,
        precision=precision,
        centre=centre,
        scale=positive_scale(training.endog.T - centre[:, None], 1e-300),
        whitening=standardise @ axes / np.sqrt(np.maximum(values, 1e-6)),
    )

    whitened = model.whiten(exog)
    leverages = row_dot(whitened, whitened) * training.weights
    weights = diagnostics.cell_weights[:, -q:] * diagnostics.case_weights[:, None]
    residuals = zero_missing(training.endog - coefficients[0] - exog @ coefficients[1:])
    pulls = weights * residuals / (1 - weights * np.minimum(leverages, MAX_LEVERAGE)[:, None])
    return model, TrainedRows(whitened=whitened, leverages=leverages, pulls=pulls * training.weights[:, None])


def _relevance(fitted: Floats, deviations: Floats, whitened: Floats) -> Floats:
    """The weight (n, q) of each of many responses, which is 0 unless the factor clearly affects it.

    Most are unaffected, and the noise in their estimated effects would drown the others' evidence.

    Parameters
    ----------
    fitted, deviations : ndarray of shape (K, n, q)
        The predictions at each level, and the errors' standard deviations.
    whitened : ndarray of shape (K, n, k)
        The design at each level.
    """
    df = len(fitted) - 1
    chance_variance = whitened.var(0).sum(1)[:, None] * (deviations**2).mean(0)
    critical = chi2_quantile(df, RELEVANCE_LEVEL) / df
    return zero_missing(np.maximum(1 - ratio(critical * chance_variance, fitted.var(0), 1), 0))


def _log_outlier(marginal: Floats) -> Floats:
    return np.log(WRONG_CELLS * wide_density(marginal))


def _mixture_log_density(z: Floats, deviations: Floats, marginal: Floats, precision: Floats) -> Floats:
    """The log density (n,) of rows in which any cell may be an outlier.

    Parameters
    ----------
    z : ndarray of shape (n, d)
        Standardised residuals, with NaN.
    deviations, marginal : ndarray of shape (n, d)
        Their standard deviations, and the values themselves, both in the scale of their column.
    precision : ndarray of shape (d, d)
    """
    missing = np.isnan(z)
    log_outlier = np.where(missing, 0, _log_outlier(marginal))
    log_jacobian = np.where(missing, 0, -np.log(deviations))
    single = np.zeros(len(z), dtype=int)

    def masking(masked: Flags) -> Floats:
        distances = given(z, masked, precision).distances
        log_determinant = masked_scatter(masked, precision[None], single)[1]
        clean = t_log_density(distances, TAIL_DF, (~masked).sum(1)) + log_determinant / 2
        return clean + np.where(masked, log_outlier, log_jacobian).sum(1)

    outlying = mask_beyond(z, np.full(z.shape[1], FAR), precision[None], single).masked
    return np.maximum(masking(missing), masking(outlying))


def label_probabilities(logs: Floats, labels: Indices, trained_logs: Floats, trained_labels: Indices) -> Floats:
    """The posterior probability (n, K) of each of K levels, for rows with these observed `labels` (n,).

    The model can overstate a likelihood ratio, above all among many correlated responses. So each is capped by the
    ratio that follows from how the same statistic scatters in the training rows of the two levels.

    Parameters
    ----------
    logs, trained_logs : ndarray of shape (n, K) and (t, K)
        The log densities at each level, of these rows and of the training rows.
    trained_labels : ndarray of shape (t,)
    """
    counts = np.bincount(trained_labels, minlength=logs.shape[1])
    log_odds = np.full(logs.shape, -np.inf)
    usable = np.flatnonzero(counts >= MIN_LEVEL_ROWS)
    for own in usable:
        rows = np.flatnonzero(labels == own)
        for other in usable[usable != own]:
            ratios = logs[rows, other] - logs[rows, own]
            if not (ratios > 0).any():
                continue
            trained_ratios = trained_logs[:, other] - trained_logs[:, own]
            cap = _empirical_log_ratio(
                ratios, trained_ratios[trained_labels == own], trained_ratios[trained_labels == other]
            )
            prior = WRONG_LABELS * counts[other] / (counts.sum() - counts[own])
            log_odds[rows, other] = np.where(ratios > 0, np.minimum(ratios, cap) + np.log(prior), -np.inf)
    log_odds[np.arange(len(labels)), labels] = np.log1p(-WRONG_LABELS)
    return np.exp(log_odds - np.logaddexp.reduce(log_odds, axis=1, keepdims=True))


def _empirical_log_ratio(values: Floats, own: Floats, other: Floats) -> Floats:
    """The log likelihood ratio at `values` of two t distributions, fitted robustly to samples `other` and `own`."""
    centres = np.array([np.median(own), np.median(other)])
    if centres[1] <= centres[0]:
        return np.zeros(len(values))
    offsets = [np.abs(own - centres[0]), np.abs(other - centres[1])]
    pooled = np.median(np.concatenate(offsets))
    # A common scale, so that no row counts as foreign merely for lying in the wider distribution's tail.
    scale = MAD_FACTOR * max(pooled, float(np.median(offsets[0])), 1e-6 * (centres[1] - centres[0]))
    df = min(TAIL_DF, MAD_EFFICIENCY * (len(own) + len(other) - 2))
    logs = t_log_density(((np.minimum(values, centres[1]) - centres[:, None]) / scale) ** 2, df)
    return logs[1] - logs[0]
