"""What a check of a fit found, as a named record."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from cellreg.engine.numerics.arrays import Indices


@dataclass(frozen=True)
class Finding:
    """The result of one check.

    Attributes
    ----------
    code : str
        Names the check. `cellreg.caveats` has the message for each code.
    status : "found", "clear" or "not_run"
    values : mapping
        Plain numbers, text and lists, so that a new check needs no new file format. The keys "row", "column" (of the
        design), "variable" and "response", and their plurals, hold positions in the problem.
    """

    code: str
    status: Literal["found", "clear", "not_run"]
    values: Mapping[str, Any] = field(default_factory=dict)

    def renumbered(self, **places: Indices) -> "Finding":
        """With the positions in a part of a problem replaced by their `places` in the whole, such as row=order."""
        values = dict(self.values)
        for kind, whole in places.items():
            for key in (kind, kind + "s"):
                if values.get(key) is not None:
                    values[key] = whole[np.asarray(values[key], dtype=int)].tolist()
        return replace(self, values=values)


def found(code: str, **values: Any) -> Finding:
    """A check that found something. NumPy's numbers and arrays among the `values` become plain ones."""
    plain = {key: each.tolist() if isinstance(each, np.ndarray | np.generic) else each for key, each in values.items()}
    return Finding(code=code, status="found", values=plain)


def clear(code: str) -> Finding:
    """A check that ran, and found nothing."""
    return Finding(code=code, status="clear")


def not_run(code: str, reason: str) -> Finding:
    """A check that applies, but could not run. The `reason` completes a sentence after "since"."""
    return Finding(code=code, status="not_run", values={"reason": reason})


def found_under(findings: Iterable[Finding], code: str) -> list[Finding]:
    """What the check with this `code` found."""
    return [finding for finding in findings if finding.code == code and finding.status == "found"]
