"""The package's exception and its warning."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


class CellRegError(ValueError):
    """The input cannot be used. The message names the column or term, the cause and the remedy."""


class ResponseError(CellRegError):
    """A fault of one response, found by the engine, which knows its position but not its name."""

    def __init__(self, response: int, predicate: str) -> None:
        super().__init__(f"Response {response + 1} {predicate}")
        self.response = response
        self.predicate = predicate


class CellRegWarning(UserWarning):
    """The result stands, with a caveat that the user should know."""


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect the messages of `warn` and issue none. Unlike `warnings.catch_warnings`, it affects no other thread."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def warn(message: str) -> None:
    """Issue a `CellRegWarning` that points at the first caller outside this package."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    package = os.path.dirname(__file__) + os.sep
    frame = sys._getframe()
    level = 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(package) or frame.f_globals.get("__name__") == "functools"
    ):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, CellRegWarning, stacklevel=level)
