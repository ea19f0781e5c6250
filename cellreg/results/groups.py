"""The random effects of a mixed model, and their variances."""

import numpy as np
import pandas as pd

from cellreg.engine.numerics.arrays import ratio
from cellreg.fitted import Fit, typical_weight
from cellreg.results.labels import response_names
from cellreg.results.traits import has_factor_covariance

OUTLIER_PROBABILITY = "outlier_probability"


def variance_components(fit: Fit) -> pd.DataFrame:
    cov = fit.diagnostics.resid_cov
    variances = (cov**2).sum(1) if has_factor_covariance(fit) else np.diag(cov)
    residual_sds = np.sqrt(variances * typical_weight(fit.table))
    rows = []
    for index, response in enumerate(response_names(fit)):
        rows += [(response, *row) for row in _group_rows(fit, index)]
        rows.append((response, "Residual", "", residual_sds[index], np.nan))
    return pd.DataFrame(rows, columns=["response", "group", "term", "sd", "corr"])


def _group_rows(fit: Fit, response: int) -> list[tuple[str, str, float, float]]:
    """The group, the term, the standard deviation and the correlation of each random effect."""
    random = fit.design.random
    if fit.mixed is None or random is None:
        return []
    rows = []
    for place, effects in enumerate(fit.mixed.responses[response].groupings):
        sds = np.sqrt(np.diag(effects.covariance))
        correlations = np.clip(ratio(effects.covariance, np.outer(sds, sds), np.nan), -1, 1)
        first = 0
        for term in (random.terms[index] for index in effects.terms):
            for column, label in enumerate(term.labels, first):
                correlation = correlations[column, first] if term.correlated and column > first else np.nan
                rows.append((random.groupings[place].name, label, sds[column], correlation))
            first += len(term.labels)
    return rows


def random_effects(fit: Fit) -> dict[str, pd.DataFrame]:
    random = fit.design.random
    if fit.mixed is None or random is None:
        return {}
    tables = {}
    for place, grouping in enumerate(random.groupings):
        parts = [response.groupings[place] for response in fit.mixed.responses]
        labels = [response_names(fit), [*random.labels(place), OUTLIER_PROBABILITY]]
        values = np.hstack([np.column_stack([each.modes, each.probabilities]) for each in parts])
        columns = pd.MultiIndex.from_product(labels, names=["response", "term"])
        tables[grouping.name] = pd.DataFrame(values, grouping.labels, columns)
    return tables


def intraclass_correlations(fit: Fit) -> pd.DataFrame:
    """Each grouping's proportion of the variance that the fixed effects leave, groupings × responses.

    With random slopes, a grouping's variance is its average over the rows.
    """
    assert fit.mixed is not None and fit.design.random is not None
    problem = fit.problem
    shape = len(fit.design.random.groupings), len(fit.mixed.responses)
    variances = np.empty(shape)
    variables = fit.mixed.classify(problem)
    design = fit.mixed.design(problem, variables)[1]
    for index, response in enumerate(fit.mixed.responses):
        covariances = response.predictor.variances.effects
        for place, (columns, covariance) in enumerate(zip(design.random, covariances, strict=True)):
            variances[place, index] = response.errors.width**2 * np.sum(columns.T @ columns * covariance[0])
    variances /= len(problem.endog)
    total = variances.sum(0) + np.diag(fit.diagnostics.resid_cov)
    return pd.DataFrame(variances / total, [each.name for each in fit.design.random.groupings], response_names(fit))
