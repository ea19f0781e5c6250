"""The random terms whose variances the data cannot show."""

from collections.abc import Sequence

import numpy as np

from cellreg.engine.numerics.arrays import Floats, label_sums
from cellreg.engine.problem import Problem, RandomTerm
from cellreg.errors import CellRegError, ResponseError

EXACT = 1e-7  # of a column's size


def check_groups(problem: Problem) -> None:
    """Refuse groups that are too few, or too small for their effects."""
    if not problem.intercept and not problem.exog.shape[1]:
        raise CellRegError("A mixed model needs a fixed effect. Keep the intercept.")
    for term in problem.random:
        name = f"'{term.name}'"
        for response, observed in enumerate(~np.isnan(problem.endog.T)):
            counts = np.bincount(term.codes[observed], minlength=1)
            if np.count_nonzero(counts) < 2:
                raise ResponseError(
                    response,
                    f"is observed in only one level of {name}, so nothing shows how the groups vary. Drop the random "
                    "term.",
                )
            if counts.max() < 2:
                raise ResponseError(
                    response,
                    f"has only one row in each level of {name}, so the groups' variance cannot be told from the "
                    "errors'. Drop the random term.",
                )
            width = term.design.shape[1]
            if counts.max() < width + int(term.correlated):
                raise ResponseError(
                    response,
                    f"has at most {counts.max()} rows in each level of {name}, which has {width} random effects, so "
                    f"their variances cannot be told from the errors'. Keep only the intercept: (1 | {term.name}).",
                )


def check_columns(terms: Sequence[RandomTerm], columns: Floats) -> None:
    """Refuse the `columns` (n, r) of one grouping's `terms`, if they are incomplete, constant or collinear."""
    name = terms[0].name
    codes = terms[0].codes
    labels = [label for term in terms for label in term.labels or ["slope"] * term.design.shape[1]]
    one_row = np.zeros(codes.max() + 1, dtype=int)
    one_row[codes] = np.arange(len(codes))
    for label, column in zip(labels, columns.T, strict=True):
        if missing := np.isnan(column).sum():
            raise CellRegError(
                f"The random slope '{label}' is missing in {missing:,} of the rows. Make it a fixed effect too, so "
                "that it is imputed, or drop those rows."
            )
        if not (column == 1).all() and np.abs(column - column[one_row[codes]]).max() <= EXACT * np.ptp(column):
            raise CellRegError(
                f"'{label}' never varies within a level of '{name}', so no group shows a slope of its own. Keep it as "
                "a fixed effect, and take it out of the random term."
            )
    if np.linalg.matrix_rank(columns / np.linalg.norm(columns, axis=0), rtol=EXACT) < columns.shape[1]:
        if others := [term.name for term in terms if term.name != name]:
            raise CellRegError(
                f"'{name}' and '{others[0]}' divide the rows into the same groups, so their variances cannot be told "
                "apart. Drop one of the two."
            )
        raise CellRegError(
            f"The random effects of '{name}' ({', '.join(labels)}) are collinear. Drop those that repeat the others; "
            f"a second term without an intercept is written (0 + x | {name})."
        )


def check_separation(term: RandomTerm, random: Floats, fixed: Floats) -> None:
    """Refuse `random` columns (n, r) in the groups of `term`, if the orthonormal `fixed` ones (n, p) hold one whole."""
    if fixed.shape[1] <= term.codes.max():
        return
    # For each combination of the random columns, the part of its groups' indicators that the fixed columns explain.
    projections = np.array([label_sums(fixed * column[:, None], term.codes).ravel() for column in random.T])
    unexplained = np.eye(len(projections)) - np.linalg.solve(random.T @ random, projections @ projections.T)
    if np.linalg.eigvals(unexplained).real.min() < EXACT:
        raise CellRegError(
            f"The fixed effects already give each level of '{term.name}' an effect of its own, so nothing is left to "
            "show the groups' variance. Drop the random term, or the fixed terms that tell its groups apart."
        )
