"""The names that an expression may use besides columns: the built-in helpers, and the caller's own."""

import ast
import builtins
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
import patsy

from cellreg.errors import CellRegError
from cellreg.formula import transforms
from cellreg.formula.checks import nearest, unknown_column
from cellreg.formula.syntax import CONTRASTS, PLACEHOLDER


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


HELPERS: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "pi")},
    **{name: getattr(patsy, name) for name in (*CONTRASTS, "ContrastMatrix")},
    "log": _log,
    "I": lambda x: x,
    "c": lambda *values: list(values),
    "np": np,
    "TRUE": True,
    "FALSE": False,
}
OF_NUMBERS = {"log", "log2", "log10", "log1p", "exp", "sqrt", "abs", *transforms.NAMES}
_BUILT_IN = {*HELPERS, *transforms.NAMES}
# A function of a helper's name from these libraries (math.log, patsy.bs) is an import, not the caller's own version.
_LIBRARIES = {"builtins", "math", "numpy", "patsy", "scipy", "sklearn"}
_UNSUPPORTED = {
    "offset": "It takes one argument, and stands alone on the right of '~', as in 'y ~ x + offset(log(z))'.",
    "s": "For a smooth term, use bs(x, df=5) or cr(x, df=5, constraints='center').",
    "lo": "For a smooth term, use bs(x, df=5).",
    "ns": "For a natural spline, use cr(x, df=4, constraints='center').",
    "lag": "Make the lag a column first, as in data['before'] = data['x'].shift(1).",
    "relevel": "Choose the reference level with C(g, Treatment('b')).",
    "interaction": "Write an interaction as a:b.",
    "ifelse": "Use np.where(condition, a, b).",
    "cut": "Use pd.cut(x, [0, 10, 20]).",
    "Error": "Remove it, and give the column that names the subjects as clusters=, as in clusters='id'.",
    "Surv": (
        "The model is linear, and cannot allow for censored times. For a Cox regression, use import statsmodels.api "
        "as sm; sm.PHReg.from_formula('time ~ x', data, status=data['event']).fit(). If no time is censored, fit "
        "'log(time) ~ x' here."
    ),
    "cbind": "It works only on the left of '~'; join predictors with '+'.",
    "Q": "It takes one name in quotes, as in Q('gene 1').",
    "C": "It takes a column and must be the outermost function, as in C(x > 3).",
    "factor": "It takes a column and must be the outermost function, as in factor(x > 3).",
}


@dataclass(frozen=True)
class Stored:
    """A caller's object as a saved fit describes it. It is looked up only when an expression needs it."""

    record: dict[str, Any]


def capture(code: str, label: str, namespace: Mapping[str, Any], columns: list[str]) -> dict[str, Any]:
    """Collect the caller's objects that `code` uses, and refuse any name that means nothing."""
    nodes = list(ast.walk(ast.parse(code, mode="eval")))
    called = {node.func.id for node in nodes if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)}
    names = [node for node in nodes if isinstance(node, ast.Name)]
    bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    captured = {}
    for name in (node.id for node in names if node.id not in bound and not PLACEHOLDER.fullmatch(node.id)):
        if name in namespace and _is_callers(name, namespace[name], name in called):
            captured[name] = _snapshot(namespace[name])
        elif name not in _BUILT_IN and not hasattr(builtins, name):
            raise _unknown_name(name, code, label, columns)
    return captured


def defines(function: str, namespace: Mapping[str, Any]) -> bool:
    """Whether the caller has a function of this name."""
    return callable(namespace.get(function))


def resolve(captured: dict[str, Any], label: str) -> dict[str, Any]:
    """Return the caller's objects, importing those that a saved fit names."""
    found = dict(captured)
    for name, value in captured.items():
        if isinstance(value, Stored):
            try:
                found[name] = reduce(getattr, value.record["path"], import_module(value.record["module"]))
            except (KeyError, ImportError, AttributeError):
                module = value.record.get("module")
                cause = f"cannot be found in the module '{module}'" if module else "could not be saved with the fit"
                raise CellRegError(
                    f"Cannot compute '{label}': '{name}' {cause}. Define it at the top level of a module that can be "
                    "imported both where the model is fitted and here, or compute the column in the data and refit."
                ) from None
    return found


def _is_callers(name: str, value: Any, called: bool) -> bool:
    if called and not callable(value):  # a variable s = 2 must not hide the message about s(x), nor scale = 2 scale(x)
        return False
    if name in _BUILT_IN and callable(value):
        module = getattr(value, "__module__", None) or type(value).__module__
        return module.partition(".")[0] not in _LIBRARIES
    return True


def _snapshot(value: Any) -> Any:
    # A later change to the caller's list of knots must not change the fit.
    return value.copy() if isinstance(value, list | dict | set | np.ndarray | pd.Series) else value


def _unknown_name(name: str, code: str, label: str, columns: list[str]) -> CellRegError:
    use = re.search(rf"(?<![\w.])({re.escape(name)}(?:\.\w+)*)(?![\w=])(\()?", code)
    if use is None or not use[2]:
        return unknown_column(use[1] if use else name, columns)
    if use[1] in _UNSUPPORTED:
        return CellRegError(f"{name}() is not supported in '{label}'. {_UNSUPPORTED[name]}")
    match = nearest(use[1], sorted(_BUILT_IN))
    return CellRegError(
        f"The function '{use[1]}' in '{label}' is not known. {f'Did you mean {match}? ' if match else ''}"
        "Define or import your own functions where you call the model."
    )
