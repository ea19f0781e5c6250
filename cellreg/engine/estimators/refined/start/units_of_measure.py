"""Find a predictor of which many cells are in other units. Left to itself, its transformation would absorb them.

The logarithm of such a column has two modes, given the rest of its row. So has that of a column with a second
population. The responses tell the two apart: they follow the cells of the first only once those are converted.
"""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.estimators.refined.penalties import MAX_RESPONSES
from cellreg.engine.models.constants import BAD_RATE, PLENTY
from cellreg.engine.models.rescaling import Rescaling, slips_only
from cellreg.engine.numerics.arrays import Flags, Floats, ratio, subsample, zero_missing
from cellreg.engine.numerics.conditional import FAR_ALONE
from cellreg.engine.numerics.student import t_log_density
from cellreg.engine.numerics.univariate import MAD_FACTOR, median
from cellreg.engine.problem import Problem

MIN_CELLS = 5  # chosen: fewer cannot bend a transformation, and are found one by one
MIN_PROPORTION = 0.04  # the same
MAX_PROPORTION = 0.35  # chosen: a quarter, with room for its sampling error
MIN_LOG_FACTOR = np.log(1.4)  # chosen: below that of miles and kilometres
MIN_SEPARATION = 3.0  # chosen: of the two modes, in their scales; a skewed column splits at less
SPLIT_SEPARATION = 2.7  # derived: halving a Gaussian gives 2.65, so a column with less is not examined
MIN_VARIATION = 0.4  # chosen: five converted cells vary less than this, over the others, in 4% of the tables
MIN_LOG_RATIO = 8.0  # chosen: the log likelihood ratio, 3000 to 1, by which the responses must confirm the conversion
MAX_NEGATIVE = 0.05  # chosen: of a column's cells, for it to count as a magnitude
MAX_COLUMNS = 60  # chosen for speed: a wider design is not searched
DF = 6.0  # chosen: of the errors of these regressions, which must withstand the table's other outliers
STEPS = 12  # chosen for speed: of EM, which starts near its solution


@dataclass(frozen=True)
class _Mixture:
    coefficients: Floats  # (k,)
    scale: float
    probabilities: Floats  # (c, n) of each component
    residuals: Floats  # (c, n) standardised
    log_likelihood: float


def find_rescaled(problem: Problem, y: Floats) -> tuple[Rescaling, Flags]:
    """The first multiplicative errors of the variables, and the cells (n, m) that probably have them.

    Parameters
    ----------
    problem : Problem
        With n rows and m variables.
    y : ndarray of shape (n, q)
        The standardised responses, with NaN.
    """
    x = problem.variables
    n, m = x.shape
    magnitudes = (x < 0).sum(0) <= MAX_NEGATIVE * (~np.isnan(x)).sum(0)
    rescaling = slips_only(magnitudes & ~problem.verified_variables.all(0))
    cells = np.zeros((n, m), dtype=bool)
    if m > MAX_COLUMNS or not rescaling.odds.any():
        return rescaling, cells

    responses = _bounded(y[:, subsample(y.shape[1], MAX_RESPONSES)])
    discrete = problem.exog[:, problem.discrete]
    discrete = np.where(np.isnan(discrete), median(discrete.T), discrete)
    x = x.copy()
    bounded = _bounded(x)
    for j in np.flatnonzero(rescaling.odds):
        rows = np.flatnonzero(x[:, j] > 0)
        others = np.column_stack([np.ones(n), np.delete(bounded, j, 1), discrete])[rows]
        if len(rows) < max(2 * PLENTY, 3 * (others.shape[1] + responses.shape[1])):
            continue
        found = _examine(x[rows, j], others, responses[rows])
        if found is not None:
            factor, probabilities = found
            cells[rows, j] = (probabilities > 0.5) & ~problem.verified_variables[rows, j]
            rescaling.factors[j] = factor
            rescaling.odds[j] = probabilities.mean() / BAD_RATE
            x[cells[:, j], j] /= factor
            bounded = _bounded(x)
    return rescaling, cells


def _bounded(values: Floats) -> Floats:
    """The columns (n, d) standardised and winsorised, with 0 where missing."""
    offsets = values - median(values.T)
    scales = MAD_FACTOR * median(np.where(offsets == 0, np.nan, np.abs(offsets)).T)
    return np.clip(zero_missing(ratio(offsets, zero_missing(scales))), -FAR_ALONE, FAR_ALONE)


def _examine(x: Floats, others: Floats, responses: Floats) -> tuple[float, Floats] | None:
    """The factor of the positive column `x` (n,), and each cell's probability (n,) of having it; None without one.

    The `others` (n, k) are the rest of the design with an intercept, and the `responses` are (n, q).
    """
    logs = np.log(x) - np.log(x).mean()
    features = np.hstack([others, responses])
    minority = _split(logs - features @ np.linalg.lstsq(features, logs, rcond=1e-8)[0])
    if minority is None:
        return None
    n = len(x)
    designs = np.array([np.column_stack([features, np.full(n, shifted)]) for shifted in (0.0, 1.0)])
    inverse = _fit_mixture(designs, np.array([logs, logs]), np.array([~minority, minority], dtype=float))
    log_factor = inverse.coefficients[-1]
    proportion = inverse.probabilities[1].mean()
    distinct = abs(log_factor) > max(MIN_LOG_FACTOR, MIN_SEPARATION * inverse.scale)
    if not (distinct and max(MIN_PROPORTION, MIN_CELLS / n) <= proportion <= MAX_PROPORTION):
        return None

    # A stuck value, or one with a constant added, varies less in its logarithm than the clean ones do.
    converted = inverse.probabilities[1] > 0.5
    if not converted.any() or logs[converted].std() < MIN_VARIATION * logs[~converted].std():
        return None

    # The test must not choose the converted cells by their responses, so their prior comes from the predictors alone.
    rows = np.abs(inverse.residuals).min(0) < FAR_ALONE
    prior = _fit_mixture(np.array([others, others]), np.array([logs, logs - log_factor]), inverse.probabilities)
    index = responses @ inverse.coefficients[others.shape[1] : -1]
    factor = _rounded_factor(log_factor, inverse.scale / np.sqrt(proportion * n))
    log_ratio = _confirmation(x[rows] / np.median(x), factor, prior.probabilities[:, rows], others[rows], index[rows])
    return (factor, inverse.probabilities[1]) if log_ratio > MIN_LOG_RATIO else None


def _rounded_factor(log_factor: float, std_error: float) -> float:
    """The nearest power of ten, if the estimated `log_factor` is within three standard errors of it."""
    power = 10.0 ** round(log_factor / np.log(10))
    return power if power != 1 and abs(log_factor - np.log(power)) < 3 * std_error else float(np.exp(log_factor))


def _split(values: Floats) -> Flags | None:
    """The smaller side (n,) of the split of `values` with the least sum of squares; None unless that is a clear one."""
    n = len(values)
    ordered = np.sort(values - values.mean())
    counts = np.arange(1, n)
    sums = ordered.cumsum()[:-1]
    differences = -sums * n / (counts * (n - counts))
    between = -sums * differences
    smaller = np.minimum(counts, n - counts)
    best = np.where((smaller >= MIN_CELLS) & (smaller <= MAX_PROPORTION * n), between, 0).argmax()
    within = np.sqrt(max(ordered @ ordered - between[best], 0) / n)
    if not differences[best] > max(SPLIT_SEPARATION * within, MIN_LOG_FACTOR / 2):
        return None
    upper = values - values.mean() > ordered[best]
    return upper if upper.sum() < n / 2 else ~upper


def _confirmation(x: Floats, factor: float, prior: Floats, others: Floats, y: Floats) -> float:
    """The log likelihood ratio of `y` (n,) for the conversion of `x` (n,), against a line in it or in its log.

    Each cell is as given, or too large by the `factor`, with the `prior` probabilities (2, n).
    """
    designs = np.array([np.column_stack([others, each]) for each in (x, x / factor, np.log(x))])
    converted = _fit_mixture(designs[:2], np.array([y, y]), prior, np.log(prior + 1e-300))
    as_given = (_fit_mixture(designs[[place]], y[None], np.ones((1, len(y)))) for place in (0, 2))
    return converted.log_likelihood - max(each.log_likelihood for each in as_given)


def _fit_mixture(designs: Floats, targets: Floats, probabilities: Floats, log_prior: Floats | None = None) -> _Mixture:
    """A regression with t errors by EM, in which each row is one of c alternatives.

    Parameters
    ----------
    designs : ndarray of shape (c, n, k)
    targets, probabilities : ndarray of shape (c, n)
        The alternatives' responses, and their probabilities to start from.
    log_prior : ndarray of shape (c, n), optional
        By default, the rows share proportions that are estimated.
    """
    design = designs.reshape(-1, designs.shape[-1])
    weights = probabilities
    for _ in range(STEPS):
        weighted = design.T * weights.ravel()
        gram = weighted @ design
        gram[np.diag_indices_from(gram)] += 1e-9 * np.diag(gram) + 1e-100
        coefficients = np.linalg.solve(gram, weighted @ targets.ravel())
        residuals = targets - designs @ coefficients
        scale = max(float(np.sqrt((weights * residuals**2).sum() / weights.sum())), 1e-9)
        squares = (residuals / scale) ** 2
        logs = t_log_density(squares, DF) - np.log(scale)
        logs += np.log(probabilities.mean(1, keepdims=True) + 1e-300) if log_prior is None else log_prior
        totals = np.logaddexp.reduce(logs)
        probabilities = np.exp(logs - totals)
        weights = probabilities * (DF + 1) / (DF + squares)
    return _Mixture(
        coefficients=coefficients,
        scale=scale,
        probabilities=probabilities,
        residuals=residuals / scale,
        log_likelihood=float(totals.sum()),
    )
