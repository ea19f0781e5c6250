"""The ranks that a table can bear."""

from cellreg.engine.numerics.arrays import Floats
from cellreg.errors import CellRegError

MAX_DEFAULT_RANK = 64  # a higher one costs much time, and predicts no better


def max_rank(n: int, d: int) -> int:
    """The largest rank that leaves a residual, and enough rows for the scores' MCD."""
    return min(d - 1, max(n * 3 // 5, 1))


def start_rank(n: int, d: int, p: int) -> int:
    """The rank at which cellCov best starts a screening: room for the regression itself, and one direction more."""
    return min(p + 1, max_rank(n, d), n // 2, MAX_DEFAULT_RANK)


def check_ranks(ranks: list[int], z: Floats) -> list[int]:
    """Refuse `ranks` that the rows `z` (n, d) cannot support."""
    if max(ranks) > max_rank(*z.shape):
        raise CellRegError(
            f"rank {max(ranks)} is too high for the {len(z)} rows that missing values leave to the fit. Give at most "
            f"{max_rank(*z.shape)}, or leave it as None."
        )
    return ranks
