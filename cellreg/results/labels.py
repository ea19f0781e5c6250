"""From the engine's arrays to labelled tables. Each table is built anew, so changing one never changes the fit.

Where coefficients form one axis, they run response by response, and are indexed by (response, term).
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cellreg.engine.numerics.arrays import Floats, transpose
from cellreg.fitted import Fit, fitted_columns


def response_names(fit: Fit) -> list[str]:
    return fit.design.layout.responses


def with_intercept(fit: Fit, names: list[str]) -> list[str]:
    """The `names`, after "Intercept" if the model has one."""
    return ["Intercept", *names] if fit.design.layout.intercept else list(names)


def term_names(fit: Fit) -> list[str]:
    """The labels of a response's coefficients."""
    return with_intercept(fit, fit.design.layout.terms)


def all_terms(fit: Fit, coefficients: Floats) -> Floats:
    """From the engine's coefficients (..., 1 + fitted columns, q) to (..., terms, q), with NaN for the rest."""
    layout = fit.design.layout
    fitted = np.append(True, fitted_columns(layout))
    out = np.full((*coefficients.shape[:-2], len(fitted), coefficients.shape[-1]), np.nan)
    out[..., fitted, :] = coefficients
    return out if layout.intercept else out[..., 1:, :]


def flatten(fit: Fit, coefficients: Floats) -> Floats:
    """From the engine's coefficients (..., 1 + fitted columns, q) to (..., q * terms)."""
    return transpose(all_terms(fit, coefficients)).reshape(*coefficients.shape[:-2], -1)


def fitted_part(fit: Fit, weights: Floats) -> Floats:
    """From `weights` (..., terms) to those (..., 1 + fitted columns) of the engine's coefficients."""
    layout = fit.design.layout
    if not layout.intercept:
        weights = np.concatenate([np.zeros((*weights.shape[:-1], 1)), weights], axis=-1)
    return weights[..., np.append(True, fitted_columns(layout))]


def coefficient_index(fit: Fit) -> pd.MultiIndex:
    # Levels in the model's own order keep the codes sorted, so that .loc is quick and unstack keeps that order.
    responses = response_names(fit)
    terms = term_names(fit)
    codes = [np.repeat(np.arange(len(responses)), len(terms)), np.tile(np.arange(len(terms)), len(responses))]
    return pd.MultiIndex([responses, terms], codes, names=["response", "term"])


def by_row(fit: Fit, values: Floats, columns: list[str]) -> pd.DataFrame:
    return pd.DataFrame(values, fit.table.index.copy(), columns, copy=True)


def by_term(fit: Fit, values: Floats) -> pd.DataFrame:
    """A table of `values` (terms, q)."""
    table = pd.DataFrame(values, term_names(fit), response_names(fit))
    # A subclass would change the released type, so only this frame's own look-up of a column learns the hint.
    vars(table.columns)["get_loc"] = partial(_locate, table.columns.copy(), table.index)
    return table


def like_params(fit: Fit, flat: Floats) -> pd.DataFrame:
    """A table of terms × responses, from values (q * terms,)."""
    return by_term(fit, flat.reshape(len(response_names(fit)), -1).T)


def term_hint(term: str, response: str) -> str:
    """The message for looking up a term among the responses."""
    return (
        f"{term!r} is a term, and terms are the rows here: use res.params.loc[{term!r}] for all responses, or "
        f"res[{response!r}].params[{term!r}] for one."
    )


def _locate(responses: pd.Index, terms: pd.Index, key: Any) -> Any:
    try:
        return responses.get_loc(key)
    except KeyError:
        if isinstance(key, str) and key in terms:
            raise KeyError(term_hint(key, responses[0])) from None
        raise
