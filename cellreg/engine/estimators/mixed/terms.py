"""The random-effect terms, and the design of a mixed model on a well-conditioned scale."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cellreg.engine.estimators.mixed.identifiability import check_columns
from cellreg.engine.numerics.arrays import Flags, Floats, Indices
from cellreg.engine.problem import RandomTerm


@dataclass(frozen=True)
class Grouping:
    """The terms that share their groups, side by side."""

    terms: tuple[int, ...]
    levels: int
    transform: Floats  # (r, r) the terms' columns times this are those that the solver sees
    free: Flags  # (r, r) the entries of the triangular root of the covariance that are estimated
    constant: Floats | None  # (r,) the combination of the solver's columns that is 1, if there is one

    @property
    def width(self) -> int:
        return len(self.transform)


@dataclass(frozen=True)
class Design:
    """Rows as the solver sees them."""

    fixed: Floats  # (n, p)
    random: list[Floats]  # (n, r) for each grouping
    codes: list[Indices]  # (n,) for each grouping

    def times(self, coefficients: Floats, effects: Sequence[Floats]) -> Floats:
        """The linear predictor (n,) of (M1), for `coefficients` (p,) and each grouping's `effects` (levels, r)."""
        total = self.fixed @ coefficients
        for columns, codes, values in zip(self.random, self.codes, effects, strict=True):
            total += np.where(codes >= 0, np.einsum("nr,nr->n", columns, values[codes]), 0)
        return total

    def minus(self, other: "Design") -> "Design":
        random = [mine - theirs for mine, theirs in zip(self.random, other.random, strict=True)]
        return Design(fixed=self.fixed - other.fixed, random=random, codes=self.codes)


def group_terms(terms: Sequence[RandomTerm]) -> list[tuple[int, ...]]:
    """The places of the terms, gathered by their groups."""
    gathered: list[tuple[int, ...]] = []
    for index, term in enumerate(terms):
        for place, members in enumerate(gathered):
            if np.array_equal(terms[members[0]].codes, term.codes):
                gathered[place] = (*members, index)
                break
        else:
            gathered.append((index,))
    return gathered


def make_grouping(terms: Sequence[RandomTerm], members: tuple[int, ...], variables: Floats, exog: Floats) -> Grouping:
    """Join the `members` among the terms, at the complete `variables` (n, m) and fixed design `exog` (n, P)."""
    from scipy.linalg import block_diag  # slow to import

    first = terms[members[0]]
    designs = [terms[index].columns(np.arange(len(variables)), variables, exog) for index in members]
    joined = np.hstack(designs)
    check_columns([terms[index] for index in members], joined)
    transforms = []
    free = []
    for index, design in zip(members, designs, strict=True):
        width = design.shape[1]
        moments = design.T @ design / len(design)
        if terms[index].correlated:
            transforms.append(np.linalg.inv(np.linalg.cholesky(moments)).T)
            free.append(np.tri(width))
        else:
            transforms.append(np.diag(np.diag(moments) ** -0.5))
            free.append(np.eye(width))
    transform = block_diag(*transforms)
    constant = np.linalg.lstsq(joined @ transform, np.ones(len(joined)), rcond=None)[0]
    return Grouping(
        terms=members,
        levels=int(first.codes.max()) + 1,
        transform=transform,
        free=block_diag(*free) > 0,
        constant=constant if np.allclose(joined @ transform @ constant, 1) else None,
    )


@dataclass(frozen=True)
class Coordinates:
    """From the user's columns to the solver's."""

    fixed: Floats  # (1 + P, p) the design, with a leading one, times this is orthonormal
    groupings: list[Grouping]

    def design(self, exog: Floats, terms: Sequence[RandomTerm], rows: Indices, variables: Floats) -> Design:
        """Of some `rows` (k,), with their complete `exog` (k, P) and `variables` (k, m)."""
        random = [
            np.hstack([terms[index].columns(rows, variables, exog) for index in grouping.terms]) @ grouping.transform
            for grouping in self.groupings
        ]
        codes = [terms[grouping.terms[0]].codes[rows] for grouping in self.groupings]
        return Design(fixed=self.fixed[0] + exog @ self.fixed[1:], random=random, codes=codes)


def orthonormal_axes(exog: Floats, intercept: bool) -> Floats:
    """The matrix `Coordinates.fixed` for a complete `exog` (n, P). Collinear columns share their effect."""
    centre = exog.mean(0) * intercept
    lengths = np.linalg.norm(exog - centre, axis=0)
    lengths[lengths <= 1e-12 * np.linalg.norm(exog, axis=0)] = np.inf
    _, values, axes = np.linalg.svd((exog - centre) / lengths, full_matrices=False)
    real = values > 1e-7
    slopes = axes[real].T / values[real] / lengths[:, None]
    transform = np.vstack([-centre @ slopes, slopes])
    if not intercept:
        return transform
    return np.column_stack([np.eye(len(transform))[0] / np.sqrt(len(exog)), transform])
