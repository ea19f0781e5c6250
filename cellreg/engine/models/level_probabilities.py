"""(15): the probabilities of a row's missing levels, given its other predictors."""

from dataclasses import dataclass, field

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats, Indices, ratio, subsample, zero_missing
from cellreg.engine.numerics.standardise import positive_scale
from cellreg.engine.numerics.univariate import median

MAX_ROWS = 50_000  # to fit to, for speed
MAX_FEATURE_LEVELS = 64  # a factor with more levels says too little in each of them
WINSORISED = 3.0  # in robust scales, so that an outlying cell has a bounded say
LOGIT_VARIANCE = 16.0  # a priori, of all features together: wide, yet finite where they separate the levels


@dataclass(frozen=True)
class FeatureScale:
    """Makes numeric columns bounded, centred and of unit variance, with 0 where they are missing."""

    low: Floats  # (d,)
    high: Floats  # (d,)
    means: Floats  # (d,)
    scales: Floats  # (d,)

    def apply(self, x: Floats) -> Floats:
        return zero_missing(ratio(np.clip(x, self.low, self.high) - self.means, self.scales))


def fit_feature_scale(x: Floats) -> FeatureScale:
    """For the columns `x` (n, d), with NaN."""
    centre = zero_missing(median(x.T))
    offsets = np.abs(x - centre).T
    # Where most values are tied, the others give the scale.
    untied = zero_missing(median(np.where(offsets > 0, offsets, np.nan)))
    width = WINSORISED * np.fmax(positive_scale(offsets, 1e-300), untied)
    clipped = np.clip(x, centre - width, centre + width)
    counts = (~np.isnan(x)).sum(0)
    means = ratio(zero_missing(clipped).sum(0), counts)
    scales = np.sqrt(ratio(zero_missing((clipped - means) ** 2).sum(0), counts))
    return FeatureScale(low=centre - width, high=centre + width, means=means, scales=scales)


@dataclass(frozen=True)
class LevelModel:
    """For each of f factors, a multinomial logistic regression on the numeric predictors and the other factors."""

    scale: FeatureScale
    features: Floats  # (n, d) of the training rows
    indicators: list[Floats]  # (n, levels) of each factor; where it is missing, its probabilities given the whole row
    weights: Floats  # (n,)
    _coefficients: dict[int, Floats] = field(default_factory=dict)  # fitted on first need

    def log_prior(self, x: Floats, codes: Floats, filled: Flags, owners: Indices) -> Floats:
        """The log probability (c,) of each completion among those of its row; equation (15).

        Parameters
        ----------
        x : ndarray of shape (c, d)
            The numeric predictors.
        codes, filled : ndarray of shape (c, f)
            The completion's levels, and which of them were missing.
        owners : ndarray of shape (c,)
            Its row.
        """
        features = self.scale.apply(x)
        # Brook's lemma gives a joint distribution from the conditional ones: change one factor at a time.
        current = np.where(filled, 0, codes)
        logs = np.zeros(len(codes))
        for j in np.flatnonzero(filled.any(0)).tolist():
            rows = np.flatnonzero(filled[:, j])
            indicators = [_indicators(current[rows, i], known) for i, known in enumerate(self.indicators)]
            logits = self._regressors(features[rows], indicators, j) @ self._fitted(j)
            logs[rows] += logits[np.arange(len(rows)), codes[rows, j].astype(int)] - logits[:, 0]
            current[rows, j] = codes[rows, j]
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        return logs - np.logaddexp.reduceat(logs, starts).repeat(np.diff(starts, append=len(owners)))

    def _regressors(self, features: Floats, indicators: list[Floats], factor: int) -> Floats:
        """A one, the `features`, and the standardised `indicators` of every other factor."""
        columns = [np.ones((len(features), 1)), features]
        for j, (given, known) in enumerate(zip(indicators, self.indicators, strict=True)):
            if j != factor and known.shape[1] <= MAX_FEATURE_LEVELS:
                columns.append(ratio(given - known.mean(0), known.std(0)))
        return np.hstack(columns)

    def _fitted(self, factor: int) -> Floats:
        if factor not in self._coefficients:
            regressors = self._regressors(self.features, self.indicators, factor)
            self._coefficients[factor] = fit_multinomial(regressors, self.indicators[factor], self.weights)
        return self._coefficients[factor]


def fit_level_model(x: Floats, codes: Floats, n_levels: Indices, y: Floats, weights: Floats) -> LevelModel:
    """Prepare the model (15) from the training rows.

    Whether a level is missing may depend on the responses, so the rows that have it need not be a fair sample. Given
    the responses they are, so a regression that includes those first fills in the others.

    Parameters
    ----------
    x, codes, y : ndarray of shape (n, d), (n, f) and (n, q)
        The numeric predictors, the factors' levels and the responses, all with NaN.
    n_levels : ndarray of shape (f,)
    weights : ndarray of shape (n,)
        Sampling weights, with a mean of 1.
    """
    rows = subsample(len(x), MAX_ROWS)
    codes = codes[rows]
    weights = weights[rows]
    scale = fit_feature_scale(x[rows])
    missing = np.isnan(codes)
    indicators = []
    for column, count in zip(codes.T, n_levels, strict=True):
        frequencies = np.bincount(column[~np.isnan(column)].astype(int), minlength=count)
        indicators.append(_indicators(column, ratio(frequencies, frequencies.sum())[None]))
    model = LevelModel(scale=scale, features=scale.apply(x[rows]), indicators=indicators, weights=weights)

    incomplete = [j for j in np.flatnonzero(missing.any(0)).tolist() if n_levels[j] <= MAX_FEATURE_LEVELS]
    if incomplete:
        whole_rows = np.hstack([model.features, fit_feature_scale(y[rows]).apply(y[rows])])
    for j in incomplete * min(len(incomplete), 2):  # a second round lets each factor use the others' probabilities
        regressors = model._regressors(whole_rows, indicators, j)
        known = ~missing[:, j]
        coefficients = fit_multinomial(regressors[known], indicators[j][known], weights[known])
        indicators[j][~known] = np.exp(_log_softmax(regressors[~known] @ coefficients))
    return model


def fit_multinomial(regressors: Floats, indicators: Floats, weights: Floats) -> Floats:
    """The coefficients (1 + d, levels) of a multinomial logistic regression with a ridge penalty on the slopes.

    Parameters
    ----------
    regressors : ndarray of shape (n, 1 + d)
        A one, and standardised columns.
    indicators : ndarray of shape (n, levels)
        Each row's level, or its probabilities.
    weights : ndarray of shape (n,)
    """
    from scipy.optimize import minimize

    shape = regressors.shape[1], indicators.shape[1]
    penalties = np.full((shape[0], 1), (shape[0] - 1) / LOGIT_VARIANCE)
    penalties[0] = 1e-6
    total = weights.sum()

    def objective(flat: Floats) -> tuple[float, Floats]:
        coefficients = flat.reshape(shape)
        logs = _log_softmax(regressors @ coefficients)
        value = (penalties * coefficients**2).sum() / 2 - weights @ (indicators * logs).sum(1)
        gradient = penalties * coefficients + regressors.T @ (weights[:, None] * (np.exp(logs) - indicators))
        return value / total, gradient.ravel() / total

    found = minimize(objective, np.zeros(shape).ravel(), jac=True, method="L-BFGS-B", options={"ftol": 0, "gtol": 1e-8})
    return found.x.reshape(shape)


def _log_softmax(logits: Floats) -> Floats:
    logits = logits - logits.max(1, keepdims=True)
    return logits - np.log(np.exp(logits).sum(1, keepdims=True))


def _indicators(codes: Floats, known: Floats) -> Floats:
    """One column for each level of `codes` (n,). A missing one gets the means of the `known` indicators."""
    return np.where(np.isnan(codes[:, None]), known.mean(0), codes[:, None] == np.arange(known.shape[1]))
