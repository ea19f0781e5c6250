"""Transforms that learn from the training rows: centring, scaling, polynomials and splines.

Each is a pair. `learn` sees only finite rows and returns plain values, which a saved fit stores. `apply` takes those
values as keywords, so their names ("shift", "spread" and so on) are part of the file format. patsy computes the spline
bases, from knots that are given to it.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import patsy

from cellreg.errors import warn
from cellreg.formula.checks import check_width

Parameters = dict[str, Any]

# The bounds on the distance from the median at which a value is extreme, as multiples of the median distance.
_MIN_EXTREME = 20
_MAX_EXTREME = 1e4


def bind(memory: list[Parameters], *, learn: bool, clip: bool) -> dict[str, Callable[..., np.ndarray]]:
    """Make the transforms for one evaluation of an expression.

    Parameters
    ----------
    memory : list of dict
        The fitted parameters of each call in the expression, in the order of the calls.
    learn : bool
        Whether to fill `memory`, or to follow it.
    clip : bool
        Whether a value beyond the range of a B-spline moves to its end, or gives NaN.
    """
    steps = iter(memory)

    def call(name: str, /, *args: Any, **options: Any) -> np.ndarray:
        count = len(args) if name == "te" else 1
        data = [np.asarray(arg, dtype=np.float64) for arg in args[:count]]
        if not data or any(x.ndim == 0 or (x.ndim > 1 and name in _ONE_COLUMN) for x in data):
            raise ValueError(f"the first argument of {name}() must be a column")
        rows = np.asarray(np.isfinite(np.column_stack(data)).all(axis=1))
        learner, apply = _TRANSFORMS[name]
        if learn:
            if not rows.any():
                raise ValueError(f"{name}() is given no finite value")
            # The TypeError of `bind` does not name our private function.
            given = inspect.signature(learner).bind(*data, *args[count:], **options).arguments
            degree = _whole(given.get("degree", 1), "degree", 1) if name == "poly" else 1
            training = rows if name == "te" else _without_extremes(name, data[0], rows, degree)
            arguments = [*(x[training] for x in data), *args[count:]]
            memory.append({"transform": name, **learner(*arguments, **options)})
        parameters = {key: value for key, value in next(steps).items() if key != "transform"}
        if name == "bs":
            inside = np.clip(data[0], parameters["lower_bound"], parameters["upper_bound"])
            rows &= clip | (inside == data[0])
            data = [inside]
        # Unusable rows get a placeholder, so that the result has its columns even if no row is usable.
        placeholder = parameters.get("lower_bound", 0.0)
        result = np.array(
            apply(*(np.where(np.isfinite(x), x, placeholder) for x in data), **parameters), dtype=np.float64
        )
        result[~rows] = np.nan
        return result

    return {name: partial(call, name) for name in _TRANSFORMS}


def _without_extremes(name: str, x: np.ndarray, rows: np.ndarray, degree: int) -> np.ndarray:
    """The `rows`, less those so far out that a mean or a basis fitted to them would round the others away."""
    if x.ndim > 1:
        return rows
    distances = np.abs(x - np.median(x[rows]))
    positive = distances[rows & (distances > 0)]
    # Among the other rows, what sets a polynomial's last column apart shrinks by a power of the distance.
    multiple = np.clip(1e6 ** (1 / max(degree - 1, 1)), _MIN_EXTREME, _MAX_EXTREME)
    extreme = rows & (distances > multiple * np.median(positive)) if len(positive) else np.zeros_like(rows)
    if extreme.any():
        warn(
            f"{name}() learns its centre, scale or knots without the values that lie extremely far from the rest, "
            f"such as {x[extreme][0]:g}. If they are errors, replace them with NaN; if not, take logarithms."
        )
    return rows & ~extreme


def _whole(value: Any, what: str, minimum: int) -> int:
    if np.ndim(value) or not isinstance(value, int | float | np.number) or value != int(value) or value < minimum:
        raise ValueError(f"{what} must be a whole number of at least {minimum}")
    check_width(int(value), f"{what}={value}")
    return int(value)


def _learn_standardize(x: np.ndarray, center: bool = True, rescale: bool = True, ddof: int = 0) -> Parameters:
    sd = np.sqrt(((x - x.mean(axis=0)) ** 2).sum(axis=0) / (len(x) - ddof)) if rescale else 1.0
    return {"shift": np.asarray(x.mean(axis=0) if center else 0.0), "spread": np.asarray(sd)}


def _learn_center(x: np.ndarray) -> Parameters:
    return _learn_standardize(x, rescale=False)


def _learn_scale(x: np.ndarray, center: Any = True, scale: Any = True) -> Parameters:
    """R's scale(): each option is a switch or a number, and the root mean square is taken about the shift."""
    shift = center
    if isinstance(center, bool):
        shift = x.mean(axis=0) if center else 0.0
    if isinstance(scale, bool):
        scale = np.sqrt(((x - shift) ** 2).sum(axis=0) / (len(x) - 1)) if scale else 1.0
    return {"shift": np.array(shift, dtype=np.float64), "spread": np.array(scale, dtype=np.float64)}


def _apply_scale(x: np.ndarray, shift: np.ndarray, spread: np.ndarray) -> np.ndarray:
    return (x - shift) / spread


def _learn_poly(x: np.ndarray, degree: int = 1, raw: bool = False) -> Parameters:
    """Find the recurrence p[k+1] = ((x - shifts[k]) p[k] - norms[k] p[k-1]) / norms[k+1], with p[0] = 1 / norms[0]."""
    degree = _whole(degree, "degree", 1)
    if raw:
        return {"shifts": np.zeros(degree), "norms": None}
    if len(np.unique(x)) <= degree:
        raise ValueError(f"a polynomial of degree {degree} needs more than {degree} distinct values")
    shifts = np.zeros(degree)
    norms = np.full(degree + 1, np.sqrt(len(x)))
    previous = np.zeros_like(x)
    current = np.full_like(x, 1 / norms[0])
    for k in range(degree):
        shifts[k] = x @ current**2
        following = (x - shifts[k]) * current - norms[k] * previous
        norms[k + 1] = np.linalg.norm(following)
        previous = current
        current = following / norms[k + 1]
    return {"shifts": shifts, "norms": norms}


def _apply_poly(x: np.ndarray, shifts: np.ndarray, norms: np.ndarray | None) -> np.ndarray:
    if norms is None:
        return x[:, None] ** np.arange(1, len(shifts) + 1)
    basis = [np.zeros_like(x), np.full_like(x, 1 / norms[0])]
    for k, shift in enumerate(shifts):
        basis.append(((x - shift) * basis[-1] - norms[k] * basis[-2]) / norms[k + 1])
    return np.column_stack(basis[2:])


def _place_knots(x: np.ndarray, count: int | None, knots: Any, lower: float, upper: float) -> Parameters:
    if not lower < upper:
        raise ValueError("a spline needs a range of values, but its lower bound is not below its upper bound")
    if knots is None:
        if count is None:
            raise ValueError("a spline needs df or knots, as in df=4")
        knots = np.quantile(x[(lower <= x) & (x <= upper)], np.linspace(0, 1, count + 2)[1:-1])
    knots = np.array(knots, dtype=np.float64, ndmin=1)
    if count is not None and len(knots) != count:
        raise ValueError(f"df calls for {count} knots, not {len(knots)}; give only one of df and knots")
    return {"knots": knots, "lower_bound": lower, "upper_bound": upper}


def _bounds(x: np.ndarray, lower: float | None, upper: float | None) -> tuple[float, float]:
    return float(x.min() if lower is None else lower), float(x.max() if upper is None else upper)


def _learn_bs(
    x: np.ndarray,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> Parameters:
    degree = _whole(degree, "degree", 0)
    minimum = degree + 1 if include_intercept else degree
    count = None if df is None else _whole(df, "df", max(minimum, 1)) - minimum
    placed = _place_knots(x, count, knots, *_bounds(x, lower_bound, upper_bound))
    return {**placed, "degree": degree, "include_intercept": bool(include_intercept)}


def _learn_cubic(
    cyclic: bool,
    x: np.ndarray,
    df: int | None = None,
    knots: Any = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: Any = None,
) -> Parameters:
    n_constraints = 0 if constraints is None else len(np.atleast_2d(constraints))
    minimum = (1 if cyclic else 2) - n_constraints
    count = None if df is None else _whole(df, "df", max(minimum, 1)) - minimum
    placed = _place_knots(np.unique(x), count, knots, *_bounds(x, lower_bound, upper_bound))
    return {**placed, "constraints": _constraints(constraints, partial(patsy.cc if cyclic else patsy.cr, x, **placed))}


def _learn_te(*bases: np.ndarray, constraints: Any = None) -> Parameters:
    check_width(int(np.prod([basis[0].size for basis in bases], dtype=float)), "te()")
    return {"constraints": _constraints(constraints, partial(patsy.te, *bases))}


def _constraints(constraints: Any, free_basis: Callable[[], np.ndarray]) -> np.ndarray | None:
    if isinstance(constraints, str) and constraints == "center":
        constraints = free_basis().mean(axis=0)
    return None if constraints is None else np.array(constraints, dtype=np.float64, ndmin=2)


_TRANSFORMS: dict[str, tuple[Callable[..., Parameters], Callable[..., np.ndarray]]] = {
    "center": (_learn_center, _apply_scale),
    "standardize": (_learn_standardize, _apply_scale),
    "scale": (_learn_scale, _apply_scale),
    "poly": (_learn_poly, _apply_poly),
    "bs": (_learn_bs, patsy.bs),
    "cr": (partial(_learn_cubic, False), patsy.cr),
    "cc": (partial(_learn_cubic, True), patsy.cc),
    "te": (_learn_te, patsy.te),
}
_ONE_COLUMN = {"poly", "bs", "cr", "cc"}
NAMES = frozenset(_TRANSFORMS)
