"""(M4): the normal equations of a mixed model, solved by eliminating one block of effects after another."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cellreg.engine.estimators.mixed.terms import Design, Grouping
from cellreg.engine.numerics.arrays import Floats, Indices, transpose

RIDGE = 1e-11  # on the orthonormal fixed columns, so that one without any observed response has a vast variance


@dataclass(frozen=True)
class Stage:
    """Effects that are eliminated together: a nested grouping's, all crossed ones', or the fixed effects.

    A *strip* (count, width, later) holds each block's entries against its own columns and those of all later stages.
    """

    groupings: tuple[int, ...]
    count: int  # of independent blocks
    width: int
    start: int  # its first column
    parents: Indices  # (count,) each block's block in the next stage

    @property
    def stop(self) -> int:
        return self.start + self.width


@dataclass(frozen=True)
class Layout:
    groupings: list[Grouping]
    stages: list[Stage]  # the last is that of the fixed effects

    def entries(self, design: Design) -> list[tuple[Indices, Indices, Floats]]:
        """For each stage, the rows' blocks (n,), and the columns and values (n, k) of their nonzero entries."""
        n = len(design.fixed)
        found = []
        for stage in self.stages[:-1]:
            start = stage.start
            columns = []
            for index in stage.groupings:
                grouping = self.groupings[index]
                shift = np.maximum(design.codes[index], 0) * grouping.width if stage.count == 1 else np.zeros(n, int)
                columns.append(start + shift[:, None] + np.arange(grouping.width))
                start += grouping.levels * grouping.width
            blocks = np.zeros(n, int) if stage.count == 1 else np.maximum(design.codes[stage.groupings[0]], 0)
            values = [np.where(design.codes[index][:, None] >= 0, design.random[index], 0) for index in stage.groupings]
            found.append((blocks, np.hstack(columns), np.hstack(values)))
        last = self.stages[-1]
        found.append((np.zeros(n, int), np.tile(np.arange(last.start, last.stop), (n, 1)), design.fixed))
        return found

    def nested(self, codes: Sequence[Indices]) -> list[Indices]:
        """The `codes` (n,) of new rows, in which a known group under another parent than in the fit is a new one."""
        codes = list(codes)
        for inner, outer in reversed(list(pairwise(self.stages))):
            if outer.count > 1:
                own = codes[inner.groupings[0]]
                codes[inner.groupings[0]] = np.where(inner.parents[own] == codes[outer.groupings[0]], own, -1)
        return codes


def make_layout(groupings: list[Grouping], codes: Sequence[Indices], p: int) -> Layout:
    """Chain the largest grouping and those that it is nested in. The others are crossed."""
    order = sorted(range(len(groupings)), key=lambda index: -groupings[index].levels * groupings[index].width)
    for index in order[1:]:  # a finer grouping goes first even if it has fewer effects
        if groupings[index].levels > groupings[order[0]].levels and _parents(codes[index], codes[order[0]]) is not None:
            order.insert(0, order.pop(order.index(index)))
    chain = order[:1]
    parents = []
    crossed = []
    for index in sorted(order[1:], key=lambda index: -groupings[index].levels):
        found = _parents(codes[chain[-1]], codes[index])
        if found is None:
            crossed.append(index)
        else:
            chain.append(index)
            parents.append(found)
    parents.append(np.zeros(groupings[chain[-1]].levels, int))
    stages = []
    start = 0
    for index, above in zip(chain, parents, strict=True):
        width = groupings[index].width
        stages.append(Stage(groupings=(index,), count=len(above), width=width, start=start, parents=above))
        start += width
    if crossed:
        width = sum(groupings[index].levels * groupings[index].width for index in crossed)
        stages.append(Stage(groupings=tuple(crossed), count=1, width=width, start=start, parents=np.zeros(1, int)))
        start += width
    stages.append(Stage(groupings=(), count=1, width=p, start=start, parents=np.zeros(1, int)))
    return Layout(groupings=groupings, stages=stages)


def _parents(inner: Indices, outer: Indices) -> Indices | None:
    """The outer group of each inner one; None unless they are nested."""
    parents = np.zeros(inner.max() + 1, int)
    parents[inner] = outer
    return parents if np.array_equal(parents[inner], outer) else None


class Rows:
    """A design, with the places of its products in the strips."""

    def __init__(self, layout: Layout, design: Design) -> None:
        self.layout = layout
        self.design = design
        entries = layout.entries(design)
        size = layout.stages[-1].stop
        self.parts = []
        for index, stage in enumerate(layout.stages[:-1]):
            blocks, columns, values = entries[index]
            lines = blocks[:, None] * stage.width + columns - stage.start
            later_columns = np.hstack([each[1] for each in entries[index:]]) - stage.start
            later_values = np.hstack([each[2] for each in entries[index:]])
            self.parts.append((lines, values, later_columns, later_values, size - stage.start))

    def cross_products(self, y: Floats, weights: Floats) -> list[Floats]:
        """The strips of the weighted cross-products, with `y` (n,) as a last column and a last stage."""
        strips = []
        for stage, (lines, values, columns, later, size) in zip(self.layout.stages, self.parts, strict=False):
            weighted = values * weights[:, None]
            total = stage.count * stage.width
            places = lines[:, :, None] * size + columns[:, None]
            products = np.bincount(places.ravel(), (weighted[:, :, None] * later[:, None]).ravel(), total * size)
            with_y = np.bincount(lines.ravel(), (weighted * y[:, None]).ravel(), total)
            strips.append(
                np.column_stack([products.reshape(total, size), with_y]).reshape(stage.count, stage.width, -1)
            )
        table = np.column_stack([self.design.fixed, y])
        gram = (table.T * weights) @ table
        return [*strips, gram[None, :-1], gram[None, -1:, -1:]]

    def covariances(self, inverse: Sequence[Floats], others: Indices | None = None) -> Floats:
        """Over σ², the covariance (n,) of each row's fitted value with that of a row in the same smallest block.

        `inverse` holds the strips of the inverse of the normal equations. By default the other row is the row itself.
        """
        fixed = self.design.fixed
        mine = slice(None)
        theirs = mine if others is None else others
        total = np.einsum("np,np->n", fixed @ inverse[-1][0], fixed[theirs])
        for strip, (lines, values, columns, later, size) in zip(inverse, self.parts, strict=False):
            own = values.shape[1]
            halved = later.copy()
            halved[:, :own] /= 2  # the stage's own square is met from both sides
            for left, right in [(mine, mine)] if others is None else [(mine, theirs), (theirs, mine)]:
                block = strip.take(lines[left][:, :, None] * size + columns[right][:, None])
                part = np.einsum("nr,nr->n", np.einsum("nrk,nk->nr", block, halved[right]), values[left])
                total += 2 * part if others is None else part
        return total


@dataclass(frozen=True)
class Solution:
    """All variances are over σ². The lists of groups have an entry for each grouping."""

    log_determinant: float  # the first two terms of (M3)
    squares: float  # y'Py
    coefficients: Floats  # (p,)
    effects: list[Floats]  # (levels, r)
    scores: list[Floats]  # (levels, r) Z'Py
    information: list[Floats]  # (levels, r, r) Z'PZ
    inverse: list[Floats]  # a strip for each stage

    @property
    def covariance(self) -> Floats:
        """Of the coefficients, shape (p, p)."""
        return self.inverse[-1][0]


def solve(layout: Layout, cross_products: Sequence[Floats], priors: Sequence[Floats]) -> Solution:
    """Solve the normal equations by (M4).

    Parameters
    ----------
    layout : Layout
    cross_products : list of ndarray
        As from `Rows.cross_products`.
    priors : list of ndarray of shape (levels, r, r)
        For each grouping, every group's covariance over σ². It may be singular.
    """
    stages = layout.stages
    strips = [strip.copy() for strip in cross_products]
    log_determinant = 0.0
    eliminated = []
    for index, stage in enumerate(stages[:-1]):
        prior = priors[stage.groupings[0]] if stage.count > 1 else _block_diagonal(layout, stage, priors)
        matrix = np.eye(stage.width) + strips[index][..., : stage.width] @ prior
        log_determinant += np.linalg.slogdet(matrix)[1].sum()
        shrinkage = np.linalg.inv(matrix)
        shrunk = shrinkage @ strips[index]
        _subtract(stages, strips, index, prior @ shrunk[..., stage.width :])
        eliminated.append((prior, shrinkage, shrunk))

    gram = strips[-2][0, :, :-1] + RIDGE * np.eye(stages[-1].width)
    covariance = np.linalg.inv(gram)
    coefficients = covariance @ strips[-2][0, :, -1]
    squares = strips[-1].item() - coefficients @ strips[-2][0, :, -1]
    log_determinant += np.linalg.slogdet(gram)[1]

    inverse = [covariance[None]]
    later = coefficients[None]
    by_grouping = {}
    for index in reversed(range(len(eliminated))):
        stage = stages[index]
        prior, shrinkage, shrunk = eliminated[index]
        coupling = shrunk[..., stage.width : -1]
        later = later[stage.parents]
        scores = shrunk[..., -1] - np.einsum("grk,gk->gr", coupling, later)
        effects = np.einsum("grs,gs->gr", prior, scores)
        spread = _times_inverse(coupling, stages[index + 1 :], inverse, stage.parents)
        explained = spread @ transpose(coupling)
        information = shrunk[..., : stage.width] - explained
        own = prior @ (shrinkage + explained @ prior)
        inverse.insert(0, np.concatenate([own, -prior @ spread], axis=2))
        later = np.hstack([effects, later])
        if stage.count > 1:
            by_grouping[stage.groupings[0]] = (effects, scores, information)
            continue
        for place, at in _places(layout, stage).items():
            by_grouping[place] = (effects[0, at], scores[0, at], information[0, at[:, :, None], at[:, None]])
    ordered = [by_grouping[place] for place in range(len(priors))]
    return Solution(
        log_determinant=float(log_determinant),
        squares=float(squares),
        coefficients=coefficients,
        effects=[each[0] for each in ordered],
        scores=[each[1] for each in ordered],
        information=[each[2] for each in ordered],
        inverse=inverse,
    )


def _places(layout: Layout, stage: Stage) -> dict[int, Indices]:
    """The columns (levels, r) of each grouping within the crossed stage."""
    places = {}
    start = 0
    for index in stage.groupings:
        grouping = layout.groupings[index]
        places[index] = start + np.arange(grouping.levels * grouping.width).reshape(grouping.levels, -1)
        start += places[index].size
    return places


def _block_diagonal(layout: Layout, stage: Stage, priors: Sequence[Floats]) -> Floats:
    matrix = np.zeros((1, stage.width, stage.width))
    for index, at in _places(layout, stage).items():
        matrix[0, at[:, :, None], at[:, None]] = priors[index]
    return matrix


def _subtract(stages: Sequence[Stage], strips: list[Floats], index: int, solved: Floats) -> None:
    """Take (M4) from the strips after stage `index`. `solved` is its product without the first factor."""
    from scipy import sparse  # slow to import

    stage = stages[index]
    coupling = strips[index][..., stage.width :]
    blocks = stage.parents
    for later, strip in zip(stages[index + 1 :], strips[index + 1 :], strict=False):
        left = coupling[..., later.start - stage.stop : later.stop - stage.stop]
        right = solved[..., later.start - stage.stop :]
        if later.count == 1:
            lines = stage.count * stage.width
            strip[0] -= left.reshape(lines, -1).T @ right.reshape(lines, -1)
            continue
        ones = (np.ones(stage.count), blocks, np.arange(stage.count + 1))
        members = sparse.csc_array(ones, shape=(later.count, stage.count))
        strip -= (members @ (transpose(left) @ right).reshape(stage.count, -1)).reshape(strip.shape)
        blocks = later.parents[blocks]
    strips[-1] -= np.vdot(coupling[..., -1], solved[..., -1])


def _times_inverse(values: Floats, stages: Sequence[Stage], inverse: Sequence[Floats], blocks: Indices) -> Floats:
    """Multiply `values` (g, r, k) by the inverse over the later `stages`, in the first of which they have `blocks`."""
    stage = stages[0]
    width = stage.width
    shape = values.shape
    if stage.count == 1:
        strip = inverse[0][0]
        values = values.reshape(shape[0] * shape[1], shape[2])
    else:
        strip = inverse[0][blocks]
    own = (values @ strip.swapaxes(-1, -2)).reshape(*shape[:2], width)
    if len(stages) == 1:
        return own
    rest = (values[..., :width] @ strip[..., width:]).reshape(*shape[:2], shape[2] - width)
    rest += _times_inverse(values.reshape(shape)[..., width:], stages[1:], inverse[1:], stage.parents[blocks])
    return np.concatenate([own, rest], axis=2)
