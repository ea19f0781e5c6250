"""The sizes that each kind of estimator can take, so that no fit runs for hours or exhausts the memory."""

from cellreg.engine.problem import Options, Problem
from cellreg.errors import CellRegError, warn

MAX_FULL_COLUMNS = 10_000
MAX_INTERVAL_COLUMNS = 400  # continuous predictors and responses, for cellBoot
MAX_WIDE_COEFFICIENTS = 20_000  # for the sandwich of a table with more columns than that
MAX_MANY_CELLS = 50_000_000  # they take about 8 GB
MAX_MIXED_RESPONSES = 200  # each is a fit of its own
MAX_MIXED_COLUMNS = 1000
MAX_SPARSE_RESPONSES = 200
MAX_SPARSE_CELLS = 40_000_000  # each fold of each response holds the design


def check_full_covariance(problem: Problem, options: Options) -> None:
    """For an estimator that keeps the covariance of all columns."""
    q = problem.endog.shape[1]
    size = problem.exog.shape[1]
    if size + q > MAX_FULL_COLUMNS:
        remedy = "For sparse effects among many predictors, give penalty='lasso'."
        if q > size:
            remedy = (
                "More responses need a design with few columns and at least 3 rows to spare, and none of "
                "method='cellMR', ridge= and time=."
            )
        raise CellRegError(
            f"The model has {size + q:,} design columns and responses, and the limit under a full covariance is "
            f"{MAX_FULL_COLUMNS:,}. {remedy}"
        )
    if problem.time is not None and q > MAX_INTERVAL_COLUMNS:
        warn(
            f"With time=, these {q:,} responses need a full covariance, so the fit will be very slow and will have no "
            "intervals. Interrupt it, and give clusters= blocks of neighbouring times in place of time=."
        )


def check_many_responses(problem: Problem, options: Options) -> None:
    """For a regression of each response."""
    n, q = problem.endog.shape
    if n * q > MAX_MANY_CELLS:
        raise CellRegError(
            f"{n:,} rows by {q:,} responses are beyond the limit of {MAX_MANY_CELLS:,} cells. Fit the responses in "
            "parts, and adjust the p-values of all parts together."
        )


def check_sparse(problem: Problem, options: Options) -> None:
    """For the lasso."""
    n, q = problem.endog.shape
    size = problem.exog.shape[1]
    if q > MAX_SPARSE_RESPONSES or n * size * q > MAX_SPARSE_CELLS:
        raise CellRegError(
            f"A sparse fit is limited to {MAX_SPARSE_RESPONSES} responses, and to {MAX_SPARSE_CELLS:,} for rows "
            f"times design columns times responses; this one has {n:,} by {size:,} by {q:,}. Fit fewer responses "
            "at once."
        )
    if not size or (0 in (options.penalties or []) and size >= n / 2):
        raise CellRegError(
            f"A sparse fit of {size:,} design columns on {n:,} rows needs a predictor, and a penalty above 0. "
            "Leave ridge as None, or penalty as 'ridge'."
        )


def check_mixed(problem: Problem, options: Options) -> None:
    """For a mixed model, which has no penalty and no subspace."""
    q = problem.endog.shape[1]
    size = problem.exog.shape[1]
    if q > MAX_MIXED_RESPONSES:
        raise CellRegError(
            f"A mixed model is limited to {MAX_MIXED_RESPONSES} responses, and this one has {q:,}. Give the groups as "
            "clusters= in place of the random term: the fit for many responses then gives each a random intercept."
        )
    if size > MAX_MIXED_COLUMNS:
        raise CellRegError(
            f"A mixed model is limited to {MAX_MIXED_COLUMNS:,} design columns, and this one has {size:,}. Drop terms, "
            "or make a factor of many levels a random term."
        )
    if options.ranks is not None or any(options.penalties or []):
        raise CellRegError("A mixed model has no rank and no ridge penalty. Leave rank and ridge as None.")
