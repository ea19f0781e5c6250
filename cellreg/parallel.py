"""Run independent tasks through joblib, with a progress bar, so that the numbers never depend on the workers."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

Result = TypeVar("Result")
QUIET_SECONDS = 1.0  # shorter work shows no bar unless one was asked for


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_blas_thread() -> Any:
    """A context in which BLAS uses one thread: faster for small matrices, and the same rounding everywhere."""
    return _controller().limit(limits=1, user_api="blas")


def _call(function: Callable[..., Result], arguments: tuple[Any, ...]) -> Result:
    with one_blas_thread():
        return function(*arguments)


@dataclass(frozen=True)
class Workers:
    """`n_jobs` as in joblib, where None follows `joblib.parallel_config`; `progress` as in `cellmr`."""

    n_jobs: int | None = None
    progress: bool | None = False

    def map(self, function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]], label: str) -> list[Result]:
        """`function(*task)` for each task, in order."""
        from joblib import Parallel, delayed

        try:
            pool = Parallel(n_jobs=self.n_jobs, return_as="generator")
        except ValueError:  # some backends, such as "multiprocessing", hand over all results at once
            pool = Parallel(n_jobs=self.n_jobs)
        results = pool(delayed(_call)(function, task) for task in tasks)
        return list(self.track(results, label, len(tasks)))

    def track(self, steps: Iterable[Result], label: str, count: int | None = None) -> Iterator[Result]:
        """The `steps`, with a progress bar if one is wanted."""
        if not (self.progress or (self.progress is None and _watched())):
            yield from steps
            return
        from tqdm import tqdm

        with tqdm(
            steps, desc=label, total=count, leave=False, delay=0 if self.progress else QUIET_SECONDS, unit="step"
        ) as bar:
            yield from bar


def _watched() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())
