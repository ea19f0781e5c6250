"""A fit as plain values and arrays, with a format version.

The keys of each part are the field names of its dataclass. Changing such a field therefore changes the format:
raise `FORMAT`, add a step to `MIGRATIONS`, and keep a fixture of each version in the tests.
"""

import types
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, get_args, get_type_hints

import numpy as np

from cellreg.engine.outliers.diagnostics import Diagnostics
from cellreg.engine.problem import Options
from cellreg.engine.published.cellboot import Bootstrap
from cellreg.engine.published.estimate import Estimate
from cellreg.engine.published.predictors import PredictorModel
from cellreg.errors import CellRegError
from cellreg.fit import Fit
from cellreg.formula import Design
from cellreg.parallel import Workers

State = dict[str, Any]

FORMAT = 1
MIGRATIONS: dict[int, Callable[[State], State]] = {}  # each takes a state of that format to the next

# These are always stored, so that a later release reports the same numbers whatever it would compute itself.
_STAGES = {"predictors": PredictorModel, "imputed": np.ndarray, "diagnostics": Diagnostics}


def to_state(fit: Fit) -> State:
    """Everything about `fit`."""
    return {
        "cellreg_format": FORMAT,
        "design": fit.design.to_state(fit.table),
        "options": _encode(fit.options),
        "workers": _encode(fit.workers),
        "estimate": _encode(fit.estimate),
        **{name: _encode(getattr(fit, name)) for name in _STAGES},
        "bootstrap": _encode(vars(fit).get("bootstrap")),
    }


def from_state(state: State) -> Fit:
    """Invert `to_state`, for this format or an earlier one."""
    version = state.get("cellreg_format")
    if not isinstance(version, int) or version < 1:
        raise CellRegError("This is not a saved cellreg fit. Give a file written by CellMRResults.save.")
    if version > FORMAT:
        raise CellRegError(
            f"This fit was saved in format {version} by a newer cellreg; this one reads up to format {FORMAT}. "
            "Upgrade cellreg to open it."
        )
    try:
        for step in range(version, FORMAT):
            state = MIGRATIONS[step](state)
        design, table = Design.from_state(state["design"])
        options, workers = _decode(state["options"], Options), _decode(state["workers"], Workers)
        fit = Fit(design, table, options, _decode(state["estimate"], Estimate), workers)
        vars(fit).update({name: _decode(state[name], kind) for name, kind in _STAGES.items()})
        if state["bootstrap"] is not None:
            vars(fit)["bootstrap"] = _decode(state["bootstrap"], Bootstrap)
    except (KeyError, TypeError) as error:
        raise CellRegError(f"The saved fit is damaged ({error!r}). Restore the file, or fit again.") from None
    return fit


def _encode(value: Any) -> Any:
    if is_dataclass(value):
        return {field.name: _encode(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, list):
        return [_encode(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, kind: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if isinstance(kind, types.UnionType):
        kind = next(option for option in get_args(kind) if is_dataclass(option))
    hints = get_type_hints(kind)
    return kind(**{field.name: _decode(value[field.name], hints[field.name]) for field in fields(kind)})
