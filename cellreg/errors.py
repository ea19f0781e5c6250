"""The package's one exception and one warning."""

import os
import sys
import warnings


class CellRegError(ValueError):
    """The input cannot be used. The message names the column or term, the cause and the remedy."""


class CellRegWarning(UserWarning):
    """The result stands, with a caveat that the user should know."""


def warn(message: str) -> None:
    """Issue a `CellRegWarning` that points at the first caller outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame = sys._getframe()
    level = 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(package) or frame.f_globals.get("__name__") == "functools"
    ):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, CellRegWarning, stacklevel=level)
