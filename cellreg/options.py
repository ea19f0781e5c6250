"""Check the arguments of a fit."""

import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from cellreg.engine.limits import MAX_INTERVAL_COLUMNS, MAX_WIDE_COEFFICIENTS
from cellreg.engine.problem import Options, Problem
from cellreg.engine.robust_pca.ranks import max_rank
from cellreg.engine.settings import DEFAULT, PAPER
from cellreg.errors import CellRegError
from cellreg.formula import Table
from cellreg.formula.checks import nearest
from cellreg.parallel import Workers

METHODS = ("auto", "cellMR", "refined", "paper")
MIN_RESAMPLES = 10
MAX_BOOTSTRAP_VALUES = 200_000_000


_LINEAR = (
    "The model is linear, and has no link function. For a logistic or Poisson regression use statsmodels.formula.api."
    "glm; res.cleaned() of a linear fit gives it cleaned predictors. For differences in proportions or in mean counts, "
    "give target='mean'."
)
# What users of R and statsmodels type, and what serves here.
_INSTEAD = {
    "family": _LINEAR,
    "link": _LINEAR,
    "exposure": _LINEAR,
    "offset": "Write offset(x) in the formula. The model is linear, so that is subtracted from the response as it is.",
    "subset": "Select the rows of the data first.",
    "groups": "Write (1 | g) in the formula for a random intercept, or give clusters= for rows that belong together.",
    "re_formula": "Write the random slopes in the formula, as in y ~ t + (1 + t | g).",
    "cov_type": "Give clusters= or time= for dependent rows.",
}


class UnknownArgumentError(CellRegError, TypeError):
    """Bad input, which Python itself would report as a TypeError."""


def refuse_unknown(unknown: Iterable[str], known: Iterable[str]) -> None:
    """Refuse keyword arguments that a fit does not have."""
    for name in unknown:
        match = nearest(name, list(known))
        hint = f"Did you mean {match}?" if match else "See help(cellmr)."
        raise UnknownArgumentError(f"A fit has no argument '{name}'. {_INSTEAD.get(name, hint)}")


def check_bootstrap_size(problem: Problem, n_boot: int, closed_form: bool) -> None:
    """Refuse resamples, or a sandwich covariance in `closed_form`, that would take hours, or gigabytes."""
    q = problem.endog.shape[1]
    remedy = "The fit, flags, predictions and summary(inference=False) still work."
    if problem.p + q > MAX_INTERVAL_COLUMNS and not closed_form:
        raise CellRegError(
            f"cellBoot is limited to {MAX_INTERVAL_COLUMNS} continuous predictors and responses together; this model "
            f"has {problem.p + q:,}. For intervals and tests, fit with method='refined'. {remedy}"
        )
    if q > MAX_INTERVAL_COLUMNS:
        raise CellRegError(
            f"Under a full covariance, intervals and tests are limited to {MAX_INTERVAL_COLUMNS} responses; this model "
            f"has {q:,}. Fit fewer responses at once. {remedy}"
        )
    if problem.p + q > MAX_INTERVAL_COLUMNS and (problem.exog.shape[1] + 1) * q > MAX_WIDE_COEFFICIENTS:
        raise CellRegError(
            f"Beyond {MAX_INTERVAL_COLUMNS} columns, intervals and tests are limited to {MAX_WIDE_COEFFICIENTS:,} "
            f"coefficients; this model has {(problem.exog.shape[1] + 1) * q:,}. Fit fewer responses at once. {remedy}"
        )
    count = (problem.exog.shape[1] + 1) * q
    if count * n_boot > MAX_BOOTSTRAP_VALUES:
        raise CellRegError(
            f"{n_boot:,} resamples of {count:,} coefficients are beyond the limit of {MAX_BOOTSTRAP_VALUES:,} values. "
            f"Lower n_boot, or fit fewer columns. {remedy}"
        )


def check_alpha(alpha: Any) -> float:
    """One minus a confidence level."""
    if not is_number(alpha) or not 0 < alpha < 1:
        raise CellRegError(f"alpha must lie between 0 and 1, such as 0.05 for 95% intervals; got {alpha!r}.")
    return float(alpha)


def read_options(
    problem: Problem,
    table: Table,
    *,
    target: Any,
    penalty: Any,
    rank: Any,
    ridge: Any,
    folds: Any,
    standardize: Any,
    method: str,
    n_boot: Any,
    random_state: Any,
) -> Options:
    """The arguments of `CellMR.fit` as the engine takes them."""
    n = len(problem.endog)
    d = problem.p + problem.endog.shape[1]
    folds = whole_number("folds", folds, 2)
    if folds > n:
        raise CellRegError(f"folds is {folds}, but only {n} rows can be used. Give at most that many folds.")
    ranks = _grid("rank", rank)
    penalties = _grid("ridge", ridge)
    tuned = ranks is None or penalties is None or len(ranks) * len(penalties) > 1
    most = max_rank(n - math.ceil(n / folds) if tuned else n, d)
    for value in ranks or ():
        if value != int(value) or not min(1, most) <= value <= most:
            raise CellRegError(
                f"rank must be a whole number from {min(1, most)} to {most}, for {d} continuous columns and {n} rows; "
                f"got {value:g}. Leave it as None to choose it by cross-validation."
            )
    if penalties and min(penalties) < 0:
        raise CellRegError(f"ridge must be 0 or more; got {min(penalties):g}. Leave it as None to cross-validate it.")
    paper = method == "paper"
    target = _choice("target", target, ("auto", "mean", "typical"))
    penalty = _choice("penalty", penalty, ("ridge", "lasso", "group"))
    if table.sampling_weights is not None and target == "typical":
        raise CellRegError(
            "sampling_weights estimate a population's mean, so they do not go with target='typical'. Leave target out."
        )
    return Options(
        ranks=ranks and [int(value) for value in ranks],
        penalties=penalties,
        folds=folds,
        standardize=read_switch("standardize", standardize) and not paper,
        method=method,
        n_boot=whole_number("n_boot", n_boot, MIN_RESAMPLES),
        seed=read_seed(random_state),
        settings=PAPER if paper else DEFAULT,
        target=target if table.sampling_weights is None else "mean",
        penalty=penalty,
    )


def read_method(method: Any, refine: Any, paper: Any) -> str:
    """The one method that `method`, `refine` and `paper` ask for together."""
    method = _choice("method", method, METHODS)
    automatic = isinstance(refine, str) and refine == "auto"
    if not automatic and not isinstance(refine, bool | np.bool_):
        raise CellRegError(f"refine must be True or False, or 'auto' to choose by the data; got {refine!r}.")
    requests = {} if method == "auto" else {f"method={method!r}": method}
    if read_switch("paper", paper):
        requests["paper=True"] = "paper"
    if not automatic and refine:
        requests["refine=True"] = "refined"
    elif not automatic and "paper" not in requests.values():  # the paper's method is not refined either
        requests["refine=False"] = "cellMR"
    if len(set(requests.values())) > 1:
        raise CellRegError(
            f"{' and '.join(requests)} ask for different methods. Give only method=, as 'cellMR', 'refined' or 'paper'."
        )
    return next(iter(requests.values()), "auto")


def _choice(name: str, value: Any, allowed: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise CellRegError(f"{name} must be {', '.join(map(repr, allowed[:-1]))} or {allowed[-1]!r}; got {value!r}.")
    return value


def read_workers(n_jobs: Any, progress: Any) -> Workers:
    """`n_jobs` and `progress`, checked."""
    if n_jobs is not None and not (is_number(n_jobs) and isinstance(n_jobs, Integral) and n_jobs != 0):
        raise CellRegError(f"n_jobs must be None, a number of workers, or -1 for all cores; got {n_jobs!r}.")
    return Workers(
        None if n_jobs is None else int(n_jobs), None if progress is None else read_switch("progress", progress)
    )


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def whole_number(name: str, value: Any, least: int) -> int:
    if not is_number(value) or value != int(value) or value < least:
        raise CellRegError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def read_switch(name: str, value: Any) -> bool:
    """An argument that must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise CellRegError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def _grid(name: str, given: Any) -> list[Any] | None:
    if given is None:
        return None
    value = given.tolist() if isinstance(given, np.ndarray) else given
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not values or not all(map(is_number, values)):
        raise CellRegError(
            f"{name} must be a finite number, a sequence of them to choose from, or None for the default grid; "
            f"got {given!r}."
        )
    return sorted(set(map(float, values)))


def read_seed(random_state: Any) -> int:
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    return whole_number("random_state", random_state, 0)
