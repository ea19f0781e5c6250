"""Influence functions of cellMR, of cellBoot's interval and of least squares, at a Gaussian model.

Each is a difference quotient. A quasi-random table stands for the model, a small share of contaminated rows is
added, and the estimators run on both with ridge 0, a fixed rank and the same random numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.stats import beta, chi, norm

from cellreg.engine.estimators.cellmr.correction import correct
from cellreg.engine.estimators.cellmr.fastcellcov import FastCellCov, moments, weighted_sums
from cellreg.engine.estimators.cellmr.fit import CellMRFit, cellmr
from cellreg.engine.estimators.cellmr.indirect import Simulator, invert, project
from cellreg.engine.estimators.cellmr.resamplers import IndirectResampler
from cellreg.engine.numerics.arrays import Floats, from_eigen, transpose
from cellreg.engine.numerics.fixed_point import pack, unpack
from cellreg.engine.numerics.ridge import path_from_cov
from cellreg.engine.prepared import prepare
from cellreg.engine.problem import Options, plain_problem
from cellreg.engine.settings import DEFAULT
from cellreg.errors import CellRegError
from cellreg.options import check_alpha, is_number, read_workers, whole_number
from cellreg.parallel import Workers, one_blas_thread

__all__ = ["Influence", "casewise", "cellwise"]

_BIVARIATE = ((1.0, 0.9), (0.9, 1.0))
_STEP = 1e-7  # of the central differences from moments to coefficients, on the standardised scale
_TOLERANCE = 1e-6
_LIGHT_WEIGHT = 0.05


@dataclass(frozen=True, eq=False)
class Influence:
    """Four influence functions at m points. Each has shape (m, 1 + p, q): intercepts, then slopes, as in `params`.

    Attributes
    ----------
    coefficients : ndarray
        Of the coefficients that cellCov implies, before their bias is corrected. Hard thresholds make this the
        noisiest of the four, so compare two values of `size`.
    centre : ndarray
        Of the centres of cellBoot's intervals. These are the corrected coefficients, which cellMR reports as
        `params` where there are more rows than predictors.
    length : ndarray
        Of their asymptotic lengths, scaled by the square root of the sample size.
    least_squares : ndarray
        Of the least-squares coefficients.
    """

    coefficients: Floats
    centre: Floats
    length: Floats
    least_squares: Floats


def casewise(
    points: ArrayLike,
    cov: ArrayLike | None = None,
    *,
    q: int = 1,
    rank: int = 1,
    alpha: float = 0.1,
    size: int = 8192,
    share: float = 0.02,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Influence:
    """The change in each estimate, per unit of contamination, when whole rows are replaced by a point.

    Parameters
    ----------
    points : array, shape (m, d) or (d,)
        The predictors, then the responses. Each distinct point costs one fit.
    cov : array, shape (d, d), optional
        The covariance of the Gaussian model, whose mean is 0. By default, two columns with correlation 0.9.
    q : int
        How many of the last columns are responses.
    rank : int
        The dimension of cellPCA's subspace.
    alpha : float
        One minus the level of the interval.
    size : int
        The rows that stand for the model. More rows give less noise.
    share : float
        The contamination in the difference quotient. A smaller share gives less bias and more noise.
    n_jobs, progress
        As in `cellmr`.

    Returns
    -------
    Influence

    Examples
    --------
    >>> found = casewise([[10, -10]], size=1024)
    >>> round(float(found.least_squares[0, 1, 0])), bool(abs(found.coefficients[0, 1, 0]) < 1)
    (-190, True)
    """
    model = _read_model(cov, q, rank, alpha, size, share)
    distinct, index = np.unique(_read_points(points, len(model.cov)), axis=0, return_inverse=True)
    blocks = [np.broadcast_to(point, model.spare.shape) for point in distinct]
    return Influence(*model.quotients(blocks, read_workers(n_jobs, progress))[:, index.ravel()])


def cellwise(
    points: ArrayLike,
    cov: ArrayLike | None = None,
    *,
    q: int = 1,
    rank: int = 1,
    alpha: float = 0.1,
    size: int = 8192,
    share: float = 0.02,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Influence:
    """The change in each estimate, per unit of contamination, when cells are replaced independently.

    To first order a row has at most one contaminated cell, so this is a sum with one term for each column,
    and each distinct value in a column of `points` costs one fit.

    Parameters
    ----------
    points : array, shape (m, d) or (d,)
        The value that a contaminated cell takes in each column.
    cov, q, rank, alpha, size, share, n_jobs, progress
        As in `casewise`.

    Returns
    -------
    Influence
    """
    model = _read_model(cov, q, rank, alpha, size, share)
    d = len(model.cov)
    blocks: list[Floats] = []
    places = []
    for j, column in enumerate(_read_points(points, d).T):
        distinct, index = np.unique(column, return_inverse=True)
        places.append(len(blocks) + index)
        blocks += [np.where(np.arange(d) == j, value, model.spare) for value in distinct]
    return Influence(*model.quotients(blocks, read_workers(n_jobs, progress))[:, np.array(places)].sum(1))


@dataclass(frozen=True)
class _Model:
    cov: Floats  # (d, d)
    p: int
    rank: int
    alpha: float
    table: Floats  # (size, d) stands for the model
    spare: Floats  # (added rows, d) likewise; these are the rows that get contaminated
    normals: Floats  # (N, d) for indirect inference
    whole_rows: bool  # FastCellCov's choice at the model, which a vanishing share could not overturn

    def quotients(self, blocks: list[Floats], workers: Workers) -> Floats:
        """The difference quotients (4, blocks, 1 + p, q) for adding each block of rows to the table."""
        with one_blas_thread():
            before = self.functionals(self.spare[:0])
        after = np.stack(workers.map(self.functionals, [(block,) for block in blocks], "influence"), axis=1)
        return (after - before[:, None]) * (1 + len(self.table) / len(self.spare))

    def functionals(self, added: Floats) -> Floats:
        """The four estimates (4, 1 + p, q), in the order of `Influence`."""
        z = np.vstack([self.table, added])
        fit, tuned = _fit(z, self.p, self.rank)
        return np.stack([fit.coefficients, *self._interval(fit, tuned), self._least_squares(z)])

    def _least_squares(self, z: Floats) -> Floats:
        """One Newton step from the truth. It has least squares' derivative, and is linear, so no share biases it."""
        p = self.p
        truth = _regression(pack(np.zeros(len(self.cov)), self.cov), p)
        design = np.column_stack([np.ones(len(z)), z[:, :p]])
        score = design.T @ (z[:, p:] - design @ truth) / len(z)
        return truth + np.vstack([score[0], np.linalg.solve(self.cov[:p, :p], score[1:])])

    def _interval(self, fit: CellMRFit, tuned: IndirectResampler) -> Floats:
        """The centre and the scaled length (2, 1 + p, q) of cellBoot's interval.

        Only the tuning needs the whole share to move clear of its noise. With the tuning fixed both are smooth, but
        far from linear, so they are extrapolated from a much smaller weight on the added rows.
        """
        standardiser = fit.table.standardiser
        estimator = replace(tuned.estimator, whole_rows=self.whole_rows)
        # The resampler drops irregular rows, so the table's own are found by value.
        standardised = (self.table - standardiser.centre) / standardiser.scale
        own = np.isin(tuned.values, estimator.standardise(standardised)).all(1)
        origin = standardiser.centre + standardiser.scale * estimator.centre
        unit = standardiser.scale * estimator.scales

        def coefficients(parameters: Floats) -> Floats:
            mean, cov = unpack(parameters)
            return _regression(pack(origin + unit * mean, cov * unit * unit[:, None]), self.p)

        def limit(weight: float) -> Floats:
            centre, errors = _sandwich(estimator, tuned, np.where(own, 1, weight), self.normals, coefficients)
            rows = len(self.table) + weight * (len(fit.table.z) - len(self.table))
            return np.stack([centre, 2 * norm.isf(self.alpha / 2) * np.sqrt(rows) * errors])

        start = limit(0)
        return start + (limit(_LIGHT_WEIGHT) - start) / _LIGHT_WEIGHT


def _fit(z: Floats, p: int, rank: int) -> tuple[CellMRFit, IndirectResampler]:
    """cellMR of the table, and cellBoot's resampler for it."""
    settings = replace(DEFAULT, corrected=False, completed=False)
    options = Options([rank], [0], folds=10, standardize=True, method="cellMR", n_boot=0, seed=0, settings=settings)
    fit = cellmr(prepare(plain_problem(z[:, :p], z[:, p:])), options, Workers(1))
    return fit, correct(fit.table, fit.start, rank, settings).resampler


def _sandwich(
    estimator: FastCellCov,
    table: IndirectResampler,
    counts: Floats,
    normals: Floats,
    coefficients: Callable[[Floats], Floats],
) -> tuple[Floats, Floats]:
    """The indirect-inference coefficients (1 + p, q) for row `counts` (n,), and their asymptotic standard errors."""
    # The screening turns far cells into missing values.
    auxiliary, terms = _linearise(estimator, table.values, table.observed, counts)
    # The resampler's own inversion is too coarse to differentiate, so it is redone in double precision.
    simulator = Simulator(estimator, normals, None)
    (solution,), (converged,) = invert(simulator, auxiliary[None], auxiliary[None], _TOLERANCE)
    if not converged:
        raise CellRegError("Indirect inference did not converge. Raise size, or give a cov further from singular.")

    # Under a Gaussian, the derivative of an expectation is its regression on the sufficient statistics. That is far
    # steadier than differences of steep weights.
    free, steps = _free_entries(normals.shape[1])
    offsets = normals @ project(solution)[1]
    response = _linearise(estimator, solution[0] + offsets, None, None)[1]
    sufficient = pack(offsets, offsets[:, None] * offsets[..., None] - solution[1:])
    binding = np.linalg.lstsq(sufficient[:, free], response[:, free], rcond=None)[0]

    gradient = (coefficients(solution + _STEP * steps) - coefficients(solution - _STEP * steps)) / (2 * _STEP)
    effects = terms[:, free] @ np.linalg.solve(binding, gradient.reshape(len(steps), -1))
    return coefficients(solution), np.sqrt(counts @ effects**2).reshape(gradient.shape[1:]) / counts.sum()


def _linearise(
    estimator: FastCellCov, values: Floats, observed: Floats | None, counts: Floats | None
) -> tuple[Floats, Floats]:
    """FastCellCov (d + 1, d) of `values` (n, d), and each row's influence on it (n, d + 1, d) with the tuning fixed."""
    cells, rows = estimator.weights(values, observed)
    each_row = weighted_sums(values[:, None], None if cells is None else cells[:, None], rows[:, None])
    means = np.average(each_row, axis=0, weights=counts)
    auxiliary = moments(means)
    return auxiliary, (each_row[:, 0] - auxiliary * each_row[:, 1]) / means[1]


def _regression(parameters: Floats, p: int) -> Floats:
    """Intercepts and slopes (..., 1 + p, q) from a mean stacked on a covariance (..., d + 1, d)."""
    d = parameters.shape[-1]
    intercepts, slopes = path_from_cov(*unpack(parameters.reshape(-1, d + 1, d)), np.ones(p)).coefficients(0)
    return np.concatenate([intercepts[:, None], slopes], axis=1).reshape(*parameters.shape[:-2], p + 1, d - p)


def _free_entries(d: int) -> tuple[Floats, Floats]:
    """Mark the mean and the covariance's upper triangle (d + 1, d), and make a symmetric step along each."""
    free = np.vstack([np.ones(d), np.triu(np.ones((d, d)))]) > 0
    steps = np.eye(free.size).reshape(-1, d + 1, d)[free.ravel()]
    steps[:, 1:] = np.maximum(steps[:, 1:], transpose(steps[:, 1:]))
    return free, steps


def _normals(count: int, d: int) -> Floats:
    """About `count` quasi-random rows in opposite pairs, with exactly mean 0 and covariance I.

    Their lengths are quantiles and their directions follow a golden-ratio lattice, which fills the tails evenly.
    """
    pairs = max(round(count / 2), d)
    order = np.arange(pairs) + 0.5
    golden = brentq(lambda x: x**d - x - 1, 1, 2)
    angles = np.pi * (order / golden % 1)
    half = np.column_stack([np.cos(angles), np.sin(angles)])
    for k in range(2, d):
        height = 2 * beta.ppf(order / golden**k % 1, k / 2, k / 2) - 1
        half = np.column_stack([half * np.sqrt(1 - height**2)[:, None], height])
    half *= chi.isf(order / pairs, d)[:, None]
    values, axes = np.linalg.eigh(half.T @ half / pairs)
    half = half @ from_eigen(values**-0.5, axes)
    return np.vstack([half, -half])


def _read_model(cov: ArrayLike | None, q: int, rank: int, alpha: float, size: int, share: float) -> _Model:
    matrix = _read_array("cov", _BIVARIATE if cov is None else cov)
    d = len(matrix)
    if matrix.shape != (d, d) or d < 2 or not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise CellRegError("cov must be a symmetric, positive definite matrix of at least two columns.")
    if whole_number("q", q, 1) >= d:
        raise CellRegError(f"q must be below the {d} columns of cov, so that a predictor is left; got {q}.")
    size = whole_number("size", size, 100)
    if not is_number(share) or not 2 * d / size <= share <= 0.1:
        raise CellRegError(
            f"share must be at most 0.1, and add at least {2 * d} rows to the {size}; got {share!r}. Raise size to "
            "allow a smaller share."
        )
    root = np.linalg.cholesky(matrix).T
    table = _normals(size, d) @ root
    spare = _normals(round(size * share / (1 - share)), d) @ root
    p = d - int(q)
    alpha = check_alpha(alpha)
    if whole_number("rank", rank, 1) >= d:
        raise CellRegError(f"rank must be below the {d} columns of cov; got {rank}.")
    with one_blas_thread():
        whole_rows = _fit(table, p, int(rank))[1].estimator.whole_rows
    return _Model(
        cov=matrix,
        p=p,
        rank=int(rank),
        alpha=alpha,
        table=table,
        spare=spare,
        normals=_normals(4 * size, d),
        whole_rows=whole_rows,
    )


def _read_points(points: ArrayLike, d: int) -> Floats:
    array = _read_array("points", points)
    if array.shape[1:] != (d,) or not len(array):
        raise CellRegError(f"points must have shape (m, {d}), with a column for each of cov's; got {array.shape}.")
    return array


def _read_array(name: str, given: ArrayLike) -> Floats:
    try:
        array = np.atleast_2d(np.asarray(given, dtype=float))
    except (TypeError, ValueError) as error:
        raise CellRegError(f"{name} must be an array of numbers: {error}.") from None
    if not np.isfinite(array).all():
        raise CellRegError(f"{name} must be finite. Use a large number for a point far away.")
    return array
