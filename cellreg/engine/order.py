"""An order of the rows that depends on their values alone, so that no random choice falls by their position."""

import numpy as np

from cellreg.engine.numerics.arrays import Floats, Indices, ratio, row_dot
from cellreg.engine.numerics.univariate import median
from cellreg.engine.problem import Problem


def order_by_value(problem: Problem) -> Indices:
    """From how far out the responses lie, then the variables. Units, signs and the columns' order play no part."""
    parts = problem.endog, problem.exog, problem.weights, problem.sampling_weights, problem.time, problem.verified
    rest = np.arcsinh(np.nan_to_num(np.column_stack([each for each in parts if each is not None]), nan=np.pi))
    # Only rows that are alike in both distances come to the last key, and then to their groups.
    last = row_dot(rest, np.sqrt(np.pi + np.arange(rest.shape[1])))
    grouped = [key for term in problem.random for key in (term.codes, *term.design.T)]
    order = np.lexsort([*grouped, last, _outlyingness(problem.variables), _outlyingness(problem.endog)])
    return order[np.random.default_rng(0).permutation(len(order))]  # so that a position says nothing about its row


def _outlyingness(values: Floats) -> Floats:
    """The sum (n,) over each row of `values` (n, d) of log(1 + |x - median| / MAD), rounded so that units tie."""
    sizes = np.abs(values - median(values.T))
    sizes = np.log1p(ratio(sizes, median(np.where(sizes > 0, sizes, np.nan).T)))
    return np.nan_to_num(sizes, nan=-1).sum(1).round(4)
