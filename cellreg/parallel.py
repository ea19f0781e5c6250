"""Run independent tasks through joblib, with a progress bar, so that the numbers never depend on the workers."""

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

Result = TypeVar("Result")
QUIET_SECONDS = 1.0  # shorter work shows no bar unless one was asked for


@cache
def _controller() -> Any:
    # The controller sees only the libraries that are loaded now, and SciPy has a BLAS of its own.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _BlasLimit:
    """The number of BLAS threads belongs to the process, so it is restored only when its last user leaves."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._users = 0
        self._first_limit: Any = None  # it remembers the caller's own setting

    def enter(self) -> None:
        controller = _controller()
        with self.lock:
            limit = controller.limit(limits=1, user_api="blas")
            if self._users == 0:
                self._first_limit = limit
            self._users += 1

    def leave(self) -> None:
        with self.lock:
            self._users -= 1
            if self._users == 0:
                self._first_limit.restore_original_limits()


_BLAS_LIMIT = _BlasLimit()
if hasattr(os, "register_at_fork"):  # a forked worker must not inherit a lock that another thread holds
    os.register_at_fork(
        before=_BLAS_LIMIT.lock.acquire,
        after_in_parent=_BLAS_LIMIT.lock.release,
        after_in_child=_BLAS_LIMIT.lock.release,
    )


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context in which BLAS uses one thread: faster for small matrices, and the same rounding everywhere."""
    _BLAS_LIMIT.enter()
    try:
        yield
    finally:
        _BLAS_LIMIT.leave()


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
        if not (self.progress or (self.progress is None and _is_interactive())):
            yield from steps
            return
        from tqdm import tqdm

        delay = 0 if self.progress else QUIET_SECONDS
        with tqdm(steps, desc=label, total=count, leave=False, delay=delay, unit="step") as bar:
            yield from bar


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())
