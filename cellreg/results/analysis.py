"""The questions after a first fit: how sure a prediction is, which groups differ, and whether a term is needed.

Each method runs the bootstrap.
"""

import sys
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cellreg.engine.numerics.arrays import Floats
from cellreg.engine.outliers.diagnostics import repair_variances
from cellreg.errors import CellRegError, warn
from cellreg.fitted import fitted_columns, typical_weight
from cellreg.formula import Table
from cellreg.formula.frames import Frame, to_pandas
from cellreg.formula.sampling import read_weights
from cellreg.results.comparisons import nested_contrasts, pair_contrasts
from cellreg.results.contrasts import WaldResults, resolvable_alpha
from cellreg.results.estimates import cleaned_rows, response_names, warn_of_empty_cells
from cellreg.results.laws import resampled, response_law
from cellreg.results.prediction import PredictionResults, plane_variances
from cellreg.results.tests import zero_in_all

if TYPE_CHECKING:
    from cellreg.results.results import CellMRResults


def get_prediction(
    res: "CellMRResults", new: Any = None, clean: bool = True, *, weights: Any = None
) -> PredictionResults:
    """Predict, with intervals for the mean and for a new observation.

    Parameters
    ----------
    new, clean
        As in `predict`.
    weights : str or array of shape (m,), optional
        The precision weights of the new rows, for a weighted fit. By default, the column that the fit used.

    Returns
    -------
    PredictionResults
        With `summary_frame(alpha)`.
    """
    fit, _ = res._fit, resampled(res)
    table, fitted = fit.table if new is None else fit.design.read(new), fitted_columns(fit.design.layout)
    exog, added = table.exog, np.zeros(table.endog.shape)
    if clean:
        exog, rows, cleaned = fit.clean(table) if new is None else cleaned_rows(res, table)
        exog = fit.inspection.exog if new is None else exog
        added = repair_variances(rows, cleaned, fit.inspection.gaps, fit.estimate.coefficients[1:])
    warn_of_empty_cells(res, table)
    mean, noise = fit.predict(exog) + table.shift, fit.diagnostics.noise
    with np.errstate(divide="ignore"):
        deviations = noise.deviations(exog[:, fitted]) / np.sqrt(_precisions(res, table, new, weights))[:, None]
    frame = pd.DataFrame(mean, table.index.copy(), response_names(res))
    return PredictionResults(frame, plane_variances(fit, exog) + added, deviations, noise)


def t_test_pairwise(res: "CellMRResults", term: str, alpha: float = 0.05) -> pd.DataFrame:
    """Compare all pairs of a factor's levels.

    Parameters
    ----------
    term : str
        The factor.
    alpha : float
        One minus the level at which a response's intervals hold together.

    Returns
    -------
    DataFrame, shape (q * pairs, 8)
        `response`, `contrast`, `effect`, `std_error`, `pvalue`, `pvalue_adjusted`, `lower` and `upper`. The last
        three hold for all of a response's pairs at once, as in `conf_int`.
    """
    labels, matrix = pair_contrasts(res._fit, term)
    law, names = response_law(res, matrix), response_names(res)
    lower, upper = law.intervals(resolvable_alpha(alpha, law.resamples), len(labels)).T
    columns = {"response": np.repeat(names, len(labels)), "contrast": labels * len(names), "effect": law.centre}
    columns |= {"std_error": law.errors, "pvalue": law.pvalues(), "pvalue_adjusted": law.family_pvalues(len(labels))}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper})


def compare(res: "CellMRResults", smaller: Any) -> WaldResults:
    """Test a smaller model against this one, in all responses at once. Only this fit's resamples are used.

    Parameters
    ----------
    smaller : CellMRResults or str
        A fit to the same rows, or its formula, whose left side may be left out. This model must be able to give
        every plane that it can, as a spline can give a line.

    Returns
    -------
    WaldResults
        With `statistic`, `df` and `pvalue`.
    """
    if not isinstance(smaller, type(res) | str):
        raise CellRegError(f"compare takes a smaller fit or its formula; got {type(smaller).__name__}.")
    caller = sys._getframe(1)
    other = smaller if isinstance(smaller, str) else smaller._fit
    matrix = nested_contrasts(res._fit, other, {**caller.f_globals, **caller.f_locals})
    return zero_in_all(res, matrix, "This comparison")


def _precisions(res: "CellMRResults", table: Table, new: Any, given: Any) -> Floats:
    """The weights (m,) of the rows to predict, over the fit's typical one."""
    training, data = res._fit.table, to_pandas(new, "the new rows")
    if given is None and training.named.get("weights") in getattr(data, "columns", ()):
        given = training.named["weights"]
    found = read_weights(given, Frame(pd.DataFrame() if data is None else data), table.index)
    found = table.weights if found is None else found
    if found is None and training.weights is not None:
        warn(
            "The fit is weighted, but the new rows have no weights, so the intervals for an observation take the "
            f"typical one, {typical_weight(training):.3g}. Give weights= to get_prediction."
        )
    return np.ones(len(table.index)) if found is None else found / typical_weight(training)
