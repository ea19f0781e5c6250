"""New rows that are outside the model as a whole, so that replacing some of their cells does not repair them."""

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats
from cellreg.engine.numerics.distances import Calibration
from cellreg.engine.numerics.distributions import binomial_tail

HIGH_RATE = 0.2  # chosen: the proportion of outlying cells in the paper's design, which a cleaner must bear
LEVEL = 1e-4  # chosen: a warning must be rare among thousands of clean rows
MIN_CELLS = 3  # chosen: fewer outlying cells are reported as cells
MIN_SCORE = 6.0  # chosen: the normal score of the distance over a row's other cells
MIN_MEAN_SQUARE = 6.0  # chosen: of those cells, since real rows vary in scale far more than Gaussian ones


def mostly_outlying(outlying: Flags, observed: Flags) -> Flags:
    """The rows (n,) with `outlying` cells (n, m) in over half of their `observed` ones, or in implausibly many."""
    counts = (outlying & observed).sum(1)
    trials = observed.sum(1)
    out = counts >= MIN_CELLS
    out[out] = (counts > trials / 2)[out] | (binomial_tail(counts[out], trials[out], HIGH_RATE) < LEVEL)
    return out


def jointly_far(squared_distances: Floats, kept: Flags) -> Flags:
    """The rows (n,) whose `kept` cells (n, m) each pass, but have implausibly large `squared_distances` (n,)."""
    counts = kept.sum(1)
    scores = Calibration().scores(squared_distances, counts)
    return (counts >= MIN_CELLS) & (scores > MIN_SCORE) & (squared_distances > MIN_MEAN_SQUARE * np.maximum(counts, 1))
