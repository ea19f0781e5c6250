"""Linear hypotheses about the coefficients, from text or matrices."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import patsy

from cellreg.errors import CellRegError
from cellreg.formula.checks import listing, nearest

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_END = r"(?![^\s=,+\-*/)])"  # a name or a number ends at an operator, a blank or the end of the text
_FORMS = "Write it as 'Y1:a = Y2:a' or 'Y1:a = 0, Y1:b = 2*Y2:b', or give a matrix R or a pair (R, r)."


def parse_constraints(
    hypothesis: Any, responses: list[str], terms: list[str]
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Turn a hypothesis into ``R @ coefficients = r``.

    Parameters
    ----------
    hypothesis : str, list of str, dict, array or tuple (R, r)
        Text names a coefficient "response:term", or just by its term if there is one response.
    responses : list of str, length q
    terms : list of str, length P
        With "Intercept", if the model has one.

    Returns
    -------
    R : ndarray, shape (m, q * P)
        The coefficients run response by response.
    r : ndarray, shape (m,)
    labels : list of str, length m
        Each row as an equation, such as "Y1:a - Y2:a = 0".
    """
    if isinstance(hypothesis, Mapping):
        hypothesis = [f"{name} = {value}" for name, value in hypothesis.items()]
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts):
        parsed = [_from_text(text, responses, terms) for text in texts]
        matrix = np.vstack([rows for rows, _ in parsed])
        values = np.concatenate([sides for _, sides in parsed])
    else:
        matrix, values = _from_numbers(hypothesis, len(responses), len(terms))
    for i, (row, value) in enumerate(zip(matrix, values, strict=True), start=1):
        if not (np.isfinite(row).all() and np.isfinite(value)):
            raise CellRegError(f"Row {i} of the hypothesis has a number that is not finite. Correct it.")
        if not row.any():
            raise CellRegError(f"Row {i} of the hypothesis gives every coefficient the weight zero. Remove it.")
    values = values + 0.0  # no negative zero
    return matrix, values, [_label(row, value, responses, terms) for row, value in zip(matrix, values, strict=True)]


def _any_of(names: list[str]) -> str:
    """Match any of the names, bare or in backticks, and the longest first."""
    escaped = [re.escape(name) for name in sorted(names, key=len, reverse=True)]
    return "|".join([*(f"`{name}`" for name in escaped), *escaped])


def _position(name: str, names: list[str]) -> int:
    return names.index(name if name in names else name[1:-1])


def _from_text(text: str, responses: list[str], terms: list[str]) -> tuple[np.ndarray, np.ndarray]:
    # patsy gets placeholders, because it would split names that hold brackets or operators.
    bare = text.replace("`", "")
    seen = _any_of([term for term in terms if term in text or term in bare] or terms[:1])
    token = re.compile(
        rf"(?P<response>{_any_of(responses)}):(?P<term>{seen}){_END}|(?P<number>{_NUMBER}){_END}"
        rf"|(?P<bare>{seen}){_END}|[\s=,+\-*/()]"
    )
    pieces: list[str] = []
    columns: dict[str, int] = {}
    at = 0
    while at < len(text):
        match = token.match(text, at)
        if match is None or (match["bare"] is not None and len(responses) > 1) or match.end() == at:
            raise _unknown(text[at:], match["bare"] if match else None, responses, terms)
        at = match.end()
        term = match["bare"] if match["term"] is None else match["term"]
        if term is None:
            pieces.append(f"{match[0]}0" if match[0].endswith(".") else match[0])
            continue
        response = 0 if match["response"] is None else _position(match["response"], responses)
        column = response * len(terms) + _position(term, terms)
        pieces.append(f"b{column}_")
        columns[pieces[-1]] = column
    if not columns:
        raise CellRegError(
            f"The hypothesis {text!r} names no coefficient. Name one as '{responses[0]}:{terms[-1]}'. {_FORMS}"
        )
    try:
        with np.errstate(all="ignore"):
            constraint = patsy.DesignInfo(list(columns)).linear_constraint("".join(pieces))
    except (patsy.PatsyError, ValueError, RecursionError) as error:
        cause = error.message if isinstance(error, patsy.PatsyError) else error
        raise CellRegError(f"Cannot read {text!r:.200} as a linear hypothesis: {cause}. {_FORMS}") from None
    matrix = np.zeros((len(constraint.coefs), len(responses) * len(terms)))
    matrix[:, list(columns.values())] = constraint.coefs
    return matrix, constraint.constants[:, 0]


def _unknown(rest: str, term: str | None, responses: list[str], terms: list[str]) -> CellRegError:
    if term is not None:
        return CellRegError(
            f"With several responses, say whose coefficient '{term}' is, as in '{responses[0]}:{term}'."
        )
    name = re.split(r"[=,]|\s[-+*/]\s", rest)[0].strip()
    left, colon, right = name.partition(":")
    response = nearest(left, responses) if colon else None
    match = nearest(name if response is None else right, terms)
    hint = f"The responses are {listing(responses)}, and the terms {listing(terms, 12)}."
    if match is not None:
        hint = f"Did you mean '{response or responses[0]}:{match}'?"
    if any(each.startswith(f"{right or name}[") for each in terms):
        hint = "To test a whole factor or spline, use wald_test_terms()."
    return CellRegError(f"'{name}' in the hypothesis is not a coefficient. {hint}")


def _from_numbers(hypothesis: Any, q: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    is_pair = isinstance(hypothesis, tuple) and len(hypothesis) == 2 and not np.isscalar(hypothesis[0])
    left, right = hypothesis if is_pair else (hypothesis, 0.0)
    try:
        matrix = np.array(left, dtype=np.float64, ndmin=2)
        values = np.array(right, dtype=np.float64).ravel()
    except (TypeError, ValueError):
        raise CellRegError(f"Cannot read the hypothesis. {_FORMS}") from None
    if matrix.ndim != 2 or matrix.shape[1] != q * count or not len(matrix):
        raise CellRegError(
            f"The hypothesis matrix has shape {matrix.shape}, but needs at least one row and {q * count} columns: the "
            f"{count} coefficients of the first response, then those of the next."
        )
    if len(values) not in (1, len(matrix)):
        raise CellRegError(f"In the hypothesis (R, r), r needs one value for each of the {len(matrix)} rows of R.")
    return matrix, np.broadcast_to(values, len(matrix)).copy()


def _label(row: np.ndarray, value: float, responses: list[str], terms: list[str]) -> str:
    text = ""
    for j in np.flatnonzero(row):
        weight = "" if abs(row[j]) == 1 else f"{abs(row[j]):g}*"
        if row[j] < 0:
            text += " - " if text else "-"
        elif text:
            text += " + "
        response, term = divmod(j, len(terms))
        text += f"{weight}{responses[response]}:{terms[term]}"
    return f"{text} = {value:g}"
