"""The sampling distribution of a fit's coefficients, and of contrasts of them.

Where coefficients form one axis, they run response by response.
"""

from typing import TYPE_CHECKING

import numpy as np

from cellreg.caveats import bootstrap_caveats
from cellreg.engine.estimate import Bootstrap
from cellreg.engine.numerics.arrays import Floats, transpose
from cellreg.errors import CellRegError, warn
from cellreg.fitted import fitted_columns
from cellreg.inference.laws import Drawn, Law, Student
from cellreg.results.estimates import all_terms

if TYPE_CHECKING:
    from cellreg.results.results import CellMRResults

RESAMPLES_PER_CONSTRAINT = 10


def resampled(res: "CellMRResults") -> Bootstrap:
    """The fit's inference. The first call runs it, and warns."""
    if res._fit.resampled is None:
        for caveat in bootstrap_caveats(res._fit):
            warn(caveat)
    return res._fit.bootstrap


def flatten(res: "CellMRResults", coefficients: Floats) -> Floats:
    """From the engine's coefficients (..., 1 + fitted columns, q) to (..., q * terms)."""
    return transpose(all_terms(res, coefficients)).reshape(*coefficients.shape[:-2], -1)


def coefficient_law(res: "CellMRResults") -> Law:
    """Of all coefficients (q * terms,), each taken alone."""
    found = resampled(res)
    centre = flatten(res, found.corrected)
    if found.student is None:
        return Drawn(centre, flatten(res, found.good_draws))
    df = found.student.df.repeat(len(centre) // len(found.student.df))
    return Student(centre, flatten(res, found.student.errors)[:, None], df)


def response_law(res: "CellMRResults", matrix: Floats, shift: float = 0.0) -> Law:
    """Of the same contrasts (c, 1 + fitted columns) in each response, plus `shift`; (q * c,), in families of c."""
    found = resampled(res)
    centre = (matrix @ found.corrected).T.ravel() + shift
    if found.student is None:
        return Drawn(centre, transpose(matrix @ found.good_draws).reshape(-1, len(centre)) + shift)
    root = transpose(found.student.roots @ matrix.T).reshape(len(centre), -1)
    return Student(centre, root, found.student.df.repeat(len(matrix)))


def joint_law(res: "CellMRResults", matrix: Floats) -> Law:
    """Of any contrasts (c, q, 1 + fitted columns), as one family."""
    found = resampled(res)
    responses, columns = np.nonzero(matrix.any(0))
    weights = matrix[:, responses, columns]
    centre = weights @ found.corrected[columns, responses]
    if found.student is None:
        return Drawn(centre, found.good_draws[:, columns, responses] @ weights.T)
    student, involved = found.student, np.unique(responses)
    if (matrix.any(2).sum(1) > 1).any():
        check_across(res)
    parts = student.roots[responses, :, columns], student.loadings[responses]
    root = np.array([((row[:, None] * parts[0]).T @ parts[1]).ravel() for row in weights])
    each = np.where(matrix.any(2), student.df, np.inf).min(1)
    if len(involved) > 1:  # the correlations have only the rows' own degrees of freedom
        each = np.where(matrix.any(2).sum(1) > 1, np.minimum(each, max(res.df_resid, 1)), each)
    return Student(centre, root, each, min(len(involved), len(matrix)))


def check_across(res: "CellMRResults") -> None:
    """Refuse what needs the covariances between many responses, which differ within and between clusters."""
    if res._fit.estimate.many and res._fit.table.clusters is not None:
        raise CellRegError(
            "With many responses and clusters, the covariances between responses are not estimated. Test one response "
            "at a time, or fit the few that you want to compare on their own."
        )


def in_every_response(matrix: Floats, q: int) -> Floats:
    """The contrasts (c, k) of one response, as contrasts (q * c, q, k) of all."""
    return np.einsum("jl,ca->jcla", np.eye(q), matrix).reshape(-1, q, matrix.shape[1])


def fitted_part(res: "CellMRResults", matrix: Floats) -> Floats:
    """From weights (..., terms) to those (..., 1 + fitted columns) of the engine's coefficients."""
    layout = res._fit.design.layout
    if not layout.intercept:
        matrix = np.concatenate([np.zeros((*matrix.shape[:-1], 1)), matrix], axis=-1)
    return matrix[..., np.append(True, fitted_columns(layout))]


def unit_count(res: "CellMRResults") -> int:
    """The rows or clusters that are resampled."""
    clusters = res._fit.table.clusters
    return res.nobs if clusters is None else int(clusters.max()) + 1


def check_support(res: "CellMRResults", count: int, subject: str, instead: str = "conf_int(simultaneous=True)") -> None:
    """Refuse a joint test of more constraints than the rows or the resamples can bear."""
    n_boot, units = res._fit.options.n_boot, "rows" if res._fit.table.clusters is None else "clusters"
    if count > unit_count(res) / 2:
        raise CellRegError(
            f"{subject} has {count:,} constraints, more than {unit_count(res)} {units} can support. Test at most "
            f"{unit_count(res) // 2} at once, or use {instead}."
        )
    if count * RESAMPLES_PER_CONSTRAINT > n_boot and not res._fit.analytic:
        raise CellRegError(
            f"{subject} has {count} constraints, more than {n_boot} resamples can support. Fit with "
            f"n_boot={count * RESAMPLES_PER_CONSTRAINT} or more, test fewer, or use {instead}."
        )
