"""Checking a fit: the data with its flagged cells coloured, and the estimates beside those of other fits."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cellreg.engine import fit as engine
from cellreg.engine.numerics.arrays import Floats, ratio
from cellreg.engine.numerics.distributions import CELL_CUTOFF
from cellreg.engine.problem import Problem
from cellreg.engine.select import choose
from cellreg.engine.settings import DEFAULT
from cellreg.errors import CellRegError
from cellreg.fitted import Fit
from cellreg.parallel import one_blas_thread
from cellreg.results.distribution import of_coefficients
from cellreg.results.given_columns import sheet_columns
from cellreg.results.labels import coefficient_index, flatten
from cellreg.results.outliers import case_flags, cell_residuals, verified_cells

if TYPE_CHECKING:
    from pandas.io.formats.style import Styler


def style(fit: Fit, rows: Any) -> "Styler":
    from cellreg.report.labels import find_rows
    from cellreg.report.sheet import MOST_COLUMNS, MOST_ROWS, style_cells

    residuals = cell_residuals(fit)
    if residuals.shape[1] > MOST_COLUMNS and residuals.size > MOST_COLUMNS * MOST_ROWS:
        raise CellRegError(
            f"A sheet of {residuals.shape[1]:,} columns is too wide to read. Use outlying_cells() for the list of "
            "flagged cells, or cellmap() for a picture of the worst."
        )
    verified = verified_cells(fit)
    data, column_residuals, column_verified = sheet_columns(fit, residuals, verified)
    caption = "Orange to red: higher than expected. Purple to blue: lower."
    if column_verified.any():
        caption += " Green: verified."
    if rows is not None:
        chosen = find_rows(rows, data.index)
    elif len(data) > MOST_ROWS:
        chosen = np.flatnonzero((residuals.abs() > CELL_CUTOFF).to_numpy().any(1) | case_flags(fit).to_numpy())
        caption = f"The {len(chosen):,} flagged rows of {len(data):,}. {caption}"
    else:
        chosen = np.arange(len(data))
    return style_cells(data, column_residuals, column_verified, chosen, caption)


def sensitivity(fit: Fit) -> pd.DataFrame:
    distribution = of_coefficients(fit)
    for_the_mean = distribution.estimate
    if not fit.estimate.means.all():
        options = replace(fit.options, target="mean", method="refined", settings=DEFAULT)
        with one_blas_thread():
            outcome = engine.fit(choose(fit.problem, options), fit.problem, options, fit.workers)
            for_the_mean = flatten(fit, outcome.distribution(fit.workers).corrected)
    columns = {
        "corrected": distribution.estimate,
        "std_error": distribution.std_errors,
        "mean": for_the_mean,
        "least_squares": flatten(fit, _least_squares(fit.problem)),
    }
    return pd.DataFrame(columns, coefficient_index(fit)).reset_index()


def _least_squares(problem: Problem) -> Floats:
    """The weighted least-squares coefficients (1 + P, q), from the rows that are complete for each response."""
    complete = ~np.isnan(problem.exog).any(1)
    x = problem.exog[complete]
    y = problem.endog[complete]
    weights = (problem.weights * problem.sampling_weights)[complete]
    coefficients = np.full((1 + x.shape[1], y.shape[1]), np.nan)
    # Responses that are observed in the same rows share one solve.
    observed = ~np.isnan(y)
    patterns = np.unique(np.packbits(observed, axis=0), axis=1, return_inverse=True)[1].ravel()
    for responses in np.split(np.argsort(patterns), np.bincount(patterns).cumsum()[:-1]):
        rows = observed[:, responses[0]]
        if rows.sum() >= x.shape[1] + int(problem.intercept):
            values = y[np.ix_(rows, responses)]
            coefficients[:, responses] = _weighted_fit(x[rows], values, weights[rows], problem.intercept)
    return coefficients


def _weighted_fit(x: Floats, y: Floats, weights: Floats, intercept: bool) -> Floats:
    """The coefficients (1 + P, q) of `y` (n, q) on `x` (n, P). Centring and scaling keep extreme units accurate."""
    weights = weights / weights.sum()
    x_mean = weights @ x if intercept else np.zeros(x.shape[1])
    y_mean = weights @ y if intercept else np.zeros(y.shape[1])
    root_weights = np.sqrt(weights)[:, None]
    design = root_weights * (x - x_mean)
    scaling = ratio(np.ones(1), np.linalg.norm(design, axis=0))
    slopes = scaling[:, None] * np.linalg.lstsq(design * scaling, root_weights * (y - y_mean), rcond=1e-12)[0]
    return np.vstack([y_mean - x_mean @ slopes, slopes])
