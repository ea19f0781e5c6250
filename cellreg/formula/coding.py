"""Design columns from factors: contrasts for levels, and products for interactions."""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy
from patsy.contrasts import code_contrast_matrix
from patsy.redundancy import pick_contrasts_for_term

from cellreg.errors import CellRegError
from cellreg.formula import scope
from cellreg.formula.checks import check_width, listing
from cellreg.formula.factors import Factor

# "values" for numbers; "all" or "rest" for a dummy for every level, or for all but the first; else a contrast matrix.
Coding = str | np.ndarray
_MAX_CROSSED = 8  # choosing the contrasts of a term takes time exponential in its number of categorical factors


@dataclass(frozen=True)
class Block:
    """Adjacent design columns: all products of the coded columns of some factors, the first varying fastest.

    Attributes
    ----------
    term : list of int
        The factors of the formula term. If any is missing, so is the block.
    parts : list of (int, Coding)
        The factors to multiply.
    start, stop : int
        The block's place among the design columns.
    """

    term: list[int]
    parts: list[tuple[int, Coding]]
    start: int
    stop: int


def read_options(code: str, label: str, namespace: Mapping[str, Any]) -> tuple[Any, list[Any] | None]:
    """Evaluate the contrast and the levels of ``C(x, contrast, levels)`` or ``factor(x, levels)``."""

    def patsy_form(contrast: Any = None, levels: Any = None) -> tuple[Any, list[Any] | None]:
        return contrast, None if levels is None else list(levels)

    forms = {"C": patsy_form, "factor": lambda levels=None: patsy_form(None, levels)}
    captured = scope.capture("_c0_" + code[code.index("(") :], label, namespace, sorted(scope.HELPERS))
    try:
        return eval(code, {**scope.HELPERS, **captured, **forms})
    except Exception as error:  # the user's code may raise anything
        raise CellRegError(
            f"Cannot read the options of '{label}'. Write, for example, C(g, Sum), C(g, Treatment('b')) or "
            "factor(g, levels=['b', 'a'])."
        ) from error


def plan(
    terms: list[list[int]],
    factors: list[Factor],
    widths: list[int],
    contrasts: Mapping[int, Any],
    intercept: bool,
) -> tuple[list[Block], list[str], list[str]]:
    """Code the terms without redundant columns.

    Parameters
    ----------
    terms : list of list of int
        The factors of each term, in order of degree.
    factors, widths : list
        Each factor and the number of columns of its values.
    contrasts : mapping
        The user's contrasts, by factor.
    intercept : bool

    Returns
    -------
    blocks : list of Block
    labels, groups : list of str, length P
        The label of each design column, and of its term.
    """
    blocks: list[Block] = []
    labels: list[str] = []
    groups: list[str] = []
    plain = 0  # numbers that are design columns as they stand
    # patsy tracks what is already spanned for each set of numeric factors. In the empty set, that is the intercept.
    spanned: dict[frozenset[int], set[Any]] = defaultdict(set)
    main_effect: set[Any] = set()
    pick_contrasts_for_term(patsy.INTERCEPT, set(), main_effect)
    if intercept:
        spanned[frozenset()] |= main_effect
    for term in terms:
        group = ":".join(factors[i].label for i in term)
        numeric = frozenset(i for i in term if factors[i].kind != "level")
        if len(term) == 1 and numeric and widths[term[0]] == 1:
            spanned[numeric] |= main_effect
            blocks.append(Block(term=term, parts=[(term[0], "values")], start=len(labels), stop=len(labels) + 1))
            labels.append(group)
            groups.append(group)
            plain += 1
            continue
        check_width(math.prod(len(factors[i].levels) or widths[i] for i in term), f"The term '{group}'")
        if len(term) - len(numeric) > _MAX_CROSSED:
            raise CellRegError(f"'{group}' crosses more than {_MAX_CROSSED} factors. Use interactions of lower order.")
        for full in pick_contrasts_for_term(patsy.Term(term), numeric, spanned[numeric]):
            present = [i for i in term if i in numeric or i in full]
            coded = [_code(factors[i], widths[i], contrasts.get(i), full.get(i, False)) for i in present]
            stop = len(labels) + math.prod(len(names) for _, names in coded)
            check_width(stop - plain, f"With the term '{group}' the model")
            parts = [(i, coding) for i, (coding, _) in zip(present, coded, strict=True)]
            blocks.append(Block(term=term, parts=parts, start=len(labels), stop=stop))
            groups += [group] * (stop - len(labels))
            labels += [":".join(names[::-1]) for names in itertools.product(*(names for _, names in coded[::-1]))]
    return blocks, labels, groups


def fill(exog: np.ndarray, blocks: Sequence[Block], values: Mapping[int, np.ndarray], factors: list[Factor]) -> None:
    """Write the columns of `blocks` into `exog`, shape (n, P), from the values of their factors."""
    for block in blocks:
        coded = [_expand(values[i], coding, len(factors[i].levels)) for i, coding in block.parts]
        product = coded[0]
        for columns in coded[1:]:
            width = columns.shape[1] * product.shape[1]
            product = (columns[:, :, None] * product[:, None, :]).reshape(len(exog), width)
        target = exog[:, block.start : block.stop]
        target[:] = product
        if len(block.term) > 1 or factors[block.term[0]].kind == "level":
            target[np.isinf(target)] = np.nan  # a product may overflow
            for i in block.term:
                target[np.isnan(values[i][:, 0])] = np.nan


def _expand(values: np.ndarray, coding: Coding, count: int) -> np.ndarray:
    if isinstance(coding, np.ndarray):
        return coding[np.nan_to_num(values[:, 0]).astype(np.intp)]
    if coding == "values":
        return values
    first_level = 1 if coding == "rest" else 0
    return values == np.arange(first_level, count)


def _code(factor: Factor, width: int, contrast: Any, full: bool) -> tuple[Coding, list[str]]:
    """Choose a factor's coding, and name its columns. A `full` coding must span the intercept too."""
    label = factor.label
    levels = factor.levels
    if factor.kind != "level":
        return "values", [label] if width == 1 else [f"{label}[{j}]" for j in range(width)]
    if len(levels) == 1 and not full:  # a column of zeros, so that the factor is reported as set aside
        return np.zeros((1, 1)), [f"{label}[{levels[0]}]"]
    if contrast is None or len(levels) == 1:
        if full:
            return "all", [f"{label}[{level}]" for level in levels]
        return "rest", [f"{label}[T.{level}]" for level in levels[1:]]
    try:
        coded = code_contrast_matrix(full, levels, contrast)
        matrix = np.array(coded.matrix, dtype=np.float64)
        if len(matrix) != len(levels) or not matrix.size or not np.isfinite(matrix).all():
            raise ValueError("a contrast matrix needs one row of finite numbers for each level")
    except Exception as error:  # a contrast may be the user's own object
        raise CellRegError(
            f"Cannot apply the contrast of '{label}': {error}. Its levels in the fitted rows are {listing(levels)}."
        ) from error
    return matrix, [label + suffix for suffix in coded.column_suffixes]


def values_to_keep(
    blocks: list[Block], factors: list[Factor], values: Mapping[int, np.ndarray]
) -> dict[int, np.ndarray]:
    """Copies of the `values` that `fill` needs to change a level: of the categorical factors and all that interact."""
    kept = {i for block in blocks if len(block.term) > 1 for i in block.term}
    kept.update(i for i, factor in enumerate(factors) if factor.kind == "level")
    return {i: values[i].copy() for i in sorted(kept)}
