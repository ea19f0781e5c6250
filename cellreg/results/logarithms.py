"""Undo the logarithm of a response, for geometric means and their ratios."""

import ast
import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from cellreg.engine.numerics.arrays import Floats
from cellreg.errors import CellRegError
from cellreg.fitted import Fit
from cellreg.formula.checks import listing
from cellreg.formula.factors import Factor
from cellreg.formula.syntax import PLACEHOLDER

_BASES = {"log": math.e, "log1p": math.e, "log2": 2.0, "log10": 10.0}


@dataclass(frozen=True)
class Logarithm:
    """A response that is the logarithm of `name` + `shift`."""

    name: str
    base: float
    shift: float

    @property
    def argument(self) -> str:
        """What the logarithm is taken of, in words."""
        if self.shift == 0:
            return self.name
        return f"{self.name} {'+' if self.shift > 0 else '-'} {abs(self.shift):g}"


def read_logarithms(fit: Fit) -> list[Logarithm]:
    """One for each response. A response that the formula does not write as a logarithm is refused."""
    expressions = {factor.label: factor for factor in fit.design.outcomes}
    found = {name: _read(expressions[name]) if name in expressions else None for name in fit.design.layout.responses}
    if others := [name for name, logarithm in found.items() if logarithm is None]:
        raise CellRegError(
            f"back_transform=True needs responses that the formula writes as log(y), log2(y), log10(y), log1p(y) or "
            f"log(y + c), and {listing(others, 4)} {'is' if len(others) == 1 else 'are'} not. Fit those that are on "
            "their own, or leave it out. For a column that already holds natural logarithms, np.exp of the estimates "
            "and of their limits gives the same."
        )
    return [logarithm for logarithm in found.values() if logarithm is not None]


def exponentiate(logarithms: list[Logarithm], estimates: Floats, std_errors: Floats, limits: Floats) -> Floats:
    """Raise each response's base to its estimates and limits. The standard errors follow by the delta method.

    Parameters
    ----------
    logarithms : list of Logarithm, length q
    estimates, std_errors : ndarray of shape (q * c,)
        Response by response.
    limits : ndarray of shape (q * c, 2)

    Returns
    -------
    ndarray of shape (q * c, 4)
        The estimates, their standard errors, and the lower and upper limits.
    """
    factors = np.log([each.base for each in logarithms]).repeat(len(estimates) // len(logarithms))
    with np.errstate(over="ignore"):
        values = np.exp(factors * estimates)
        ends = np.sort(np.exp(factors[:, None] * limits), axis=1)
    return np.column_stack([values, values * np.abs(factors) * std_errors, ends])


def _read(factor: Factor) -> Logarithm | None:
    node = ast.parse(factor.code, mode="eval").body
    while isinstance(node, ast.Call) and ast.unparse(node.func) == "I" and len(node.args) == 1:
        node = node.args[0]
    if not isinstance(node, ast.Call) or not node.args:
        return None
    written = ast.unparse(node.func)
    function = written.removeprefix("np.").removeprefix("numpy.")
    if function not in _BASES or written in factor.captured:  # the caller's own log may be anything
        return None
    options = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
    if options and written != "log":
        return None
    base = _number(options[0], factor) if options else _BASES[function]
    if base is None:
        return None
    variable, shift = _split_shift(node.args[0], factor)
    name = PLACEHOLDER.sub(lambda match: factor.columns[match[0]], ast.unparse(variable))
    return Logarithm(name=name, base=base, shift=shift + 1 if function == "log1p" else shift)


def _split_shift(node: ast.expr, factor: Factor) -> tuple[ast.expr, float]:
    """From y + c, c + y or y - c to y and the constant that is added."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        if (right := _number(node.right, factor)) is not None:
            return node.left, right if isinstance(node.op, ast.Add) else -right
        if isinstance(node.op, ast.Add) and (left := _number(node.left, factor)) is not None:
            return node.right, left
    return node, 0.0


def _number(node: ast.expr, factor: Factor) -> float | None:
    """The value of a literal number, or of a variable of the caller's that holds one."""
    value = None
    if isinstance(node, ast.Constant):
        value = node.value
    elif isinstance(node, ast.Name):
        value = factor.captured.get(node.id)
    return float(value) if isinstance(value, Real) else None
