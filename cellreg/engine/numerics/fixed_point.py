"""Anderson acceleration for a batch of fixed-point problems whose unknowns are a mean and a covariance."""

from collections.abc import Callable

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats, Indices, row_dot, stable_inverse, transpose

MEMORY = 4

# Maps the problems still open (b,) and their current values (b, d + 1, d) to their next values.
Update = Callable[[Indices, Floats], Floats]


def pack(mean: Floats, cov: Floats) -> Floats:
    """Stack means (..., d) on covariances (..., d, d) as moments (..., d + 1, d)."""
    return np.concatenate([mean[..., None, :], cov], axis=-2)


def unpack(moments: Floats) -> tuple[Floats, Floats]:
    """The inverse of `pack`."""
    return moments[..., 0, :], moments[..., 1:, :]


def solve(update: Update, start: Floats, tolerance: Floats | float, max_steps: int) -> tuple[Floats, Flags]:
    """Iterate each problem until `update` moves it by less than its `tolerance`, in the Frobenius norm.

    Returns the solutions, shaped like `start`, and which converged. One that did not is its best iterate.
    """
    count = len(start)
    shape = start.shape[1:]
    current = start.reshape(count, -1)
    limits = np.broadcast_to(tolerance, count) ** 2
    solutions = current.copy()
    best = np.full(count, np.inf)
    active = np.arange(count)
    images = moves = np.empty((count, 0, current.shape[1]), dtype=start.dtype)
    for _ in range(max_steps):
        image = update(active, current.reshape(-1, *shape)).reshape(current.shape)
        move = image - current
        size = row_dot(move, move)
        images = np.concatenate([images[:, 1 - MEMORY :], image[:, None]], axis=1)
        moves = np.concatenate([moves[:, 1 - MEMORY :], move[:, None]], axis=1)
        better = size < best[active]
        solutions[active[better]] = image[better]
        best[active[better]] = size[better]
        going = size > limits[active]
        if not going.all():
            active = active[going]
            images = images[going]
            moves = moves[going]
        if not len(active):
            break
        gram = (moves @ transpose(moves)).astype(float)
        mix = stable_inverse(gram * (1 + 1e-4 * np.eye(gram.shape[-1]))).sum(-1)
        current = ((mix / mix.sum(-1, keepdims=True)).astype(start.dtype)[:, None] @ images)[:, 0]
    return solutions.reshape(start.shape), best <= limits
