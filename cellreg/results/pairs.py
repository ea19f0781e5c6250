"""Compare all pairs of a factor's levels, overall or within the levels of other factors."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from cellreg.engine.numerics.arrays import Floats
from cellreg.errors import CellRegError, warn
from cellreg.estimability import inestimable
from cellreg.fitted import Fit, fitted_columns
from cellreg.formula.checks import listing
from cellreg.formula.columns import level_coding, main_effect, model_columns
from cellreg.results.comparisons import tested_at_zero
from cellreg.results.contrasts import resolvable_alpha
from cellreg.results.distribution import within_responses
from cellreg.results.labels import response_names
from cellreg.results.logarithms import exponentiate, read_logarithms
from cellreg.results.means import by_response, mean_rows, read_columns, reference_grid
from cellreg.results.nesting import find_nests

MAX_PAIRWISE_LEVELS = 100
_VALUE_COLUMNS = "effect", "std_error", "pvalue", "pvalue_adjusted", "lower", "upper"


@dataclass(frozen=True)
class _Family:
    """Levels whose comparisons hold together."""

    setting: dict[str, Any]  # of the factors in `by`
    levels: list[Any]
    rows: Floats  # (levels, 1 + P) the design of each, up to what they share


def t_test_pairwise(fit: Fit, term: str, alpha: float, by: Any, back_transform: bool) -> pd.DataFrame:
    logarithms = read_logarithms(fit) if back_transform else None
    within = read_columns(fit, by)
    families = _of_means(fit, term, within) if within or _is_in_a_nest(fit, term) else [_of_main_effect(fit, term)]
    settings = []
    labels = []
    parts = []
    undetermined = 0
    for family in families:
        if len(family.levels) > MAX_PAIRWISE_LEVELS:
            raise CellRegError(
                f"'{term}' has {len(family.levels)} levels, and the limit is {MAX_PAIRWISE_LEVELS}. Use t_test for "
                "some."
            )
        pairs = list(combinations(range(len(family.levels)), 2))
        sign = "-" if logarithms is None else "/"
        settings += [family.setting] * len(pairs)
        labels += [f"{family.levels[second]} {sign} {family.levels[first]}" for first, second in pairs]
        contrasts = np.array([family.rows[second] - family.rows[first] for first, second in pairs])
        estimable = ~inestimable(fit, contrasts)
        undetermined += int(np.count_nonzero(~estimable))
        part = np.full((len(response_names(fit)), len(pairs), len(_VALUE_COLUMNS)), np.nan)
        if estimable.any():
            part[:, estimable] = _test_family(fit, contrasts[estimable], alpha)
        parts.append(part)
    if undetermined:
        warn(
            f"{undetermined} of the {len(labels)} contrasts are NaN: they need a combination of levels that has no "
            "rows. Give the other factor as by= to get those that the data determine, or leave it out of the model."
        )

    values = np.concatenate(parts, axis=1).reshape(-1, len(_VALUE_COLUMNS))
    responses = response_names(fit)
    if logarithms is not None:
        responses = [each.argument for each in logarithms]
        values[:, [0, 1, 4, 5]] = exponentiate(logarithms, values[:, 0], values[:, 1], values[:, 4:])
        if shifted := [each for each in logarithms if each.shift]:
            warn(
                f"These are ratios of '{shifted[0].argument}', not of '{shifted[0].name}', and they depend on that "
                "constant. Report them as such. marginal_means(back_transform=True) gives means without the constant."
            )
    columns = {"contrast": labels * len(responses), **dict(zip(_VALUE_COLUMNS, values.T, strict=True))}
    return by_response(responses, pd.DataFrame(settings, index=range(len(labels))), columns)


def _test_family(fit: Fit, contrasts: Floats, alpha: float) -> Floats:
    """The `_VALUE_COLUMNS` (q, c, 6) of the `contrasts` (c, 1 + P), which hold together in each response."""
    count = len(contrasts)
    distribution = within_responses(fit, contrasts[:, np.append(True, fitted_columns(fit.design.layout))])
    limits = distribution.intervals(resolvable_alpha(alpha, distribution.n_resamples), count)
    pvalues = distribution.pvalues(), distribution.adjusted_pvalues(count)
    values = np.column_stack([distribution.estimate, distribution.std_errors, *pvalues, limits])
    return values.reshape(-1, count, len(_VALUE_COLUMNS))


def _is_in_a_nest(fit: Fit, term: str) -> bool:
    """Whether `term` is a column that is nested in another, or in which another is. Its coefficients then mislead."""
    design = fit.design
    named = [each.column for each in design.factors if each.column and term in (each.label, each.column)]
    if not named or len(design.inputs) < 2:
        return False
    data = model_columns(design, fit.table)[fit.table.used & ~np.isnan(fit.table.endog).all(1)].rename(columns=str)
    factors = {each.column: each.levels for each in design.factors if each.column and each.levels}
    factors = {name: levels for name, levels in factors.items() if name in data}
    if named[0] not in factors:
        return False
    binary = [name for name in design.inputs if name in data and name not in factors and data[name].nunique() == 2]
    nests = find_nests(design, data, factors, {name: [] for name in binary})
    return any(named[0] in nest.parents or (named[0] == nest.child and nest.unique_labels) for nest in nests)


def _of_means(fit: Fit, term: str, within: list[str]) -> list[_Family]:
    """The marginal means of `term`, at each combination of the columns `within`."""
    names = read_columns(fit, term)
    if len(names) != 1:
        raise CellRegError(f"t_test_pairwise compares the levels of one factor, not {term!r}. Give the others as by=.")
    name = names[0]
    if name in within:
        raise CellRegError(f"'{name}' cannot be compared within its own levels. Give another factor as by=.")
    cells, rows = mean_rows(fit, reference_grid(fit, [name, *within]))
    members: dict[tuple[Any, ...], list[int]] = {}
    for position, cell in enumerate(cells.to_dict("records")):
        members.setdefault(tuple(cell[each] for each in within), []).append(position)
    families = [
        _Family(setting=dict(zip(within, key, strict=True)), levels=cells[name][places].tolist(), rows=rows[places])
        for key, places in members.items()
        if len(places) > 1
    ]
    if not families:
        raise CellRegError(
            f"'{name}' has only one level within each level of {listing(within)}, so there is nothing to compare "
            "there. Leave by= out."
        )
    return families


def _of_main_effect(fit: Fit, term: str) -> _Family:
    """The coefficients of the factor `term` alone."""
    design = fit.design
    found = {i: each for i, each in enumerate(design.factors) if len(each.levels) > 1 and main_effect(design, i)}
    named = [i for i, each in found.items() if term in (each.label, each.column)]
    if not named:
        remedy = f"Choose from {listing([each.label for each in found.values()])}." if found else "The model has none."
        raise CellRegError(
            f"{term!r} is not a factor with a main effect in the model. {remedy} C(x) makes a number a factor."
        )
    factor = found[named[0]]
    block = main_effect(design, named[0])
    assert block is not None
    if design.layout.groups[block.start] in tested_at_zero(fit):
        crossed = [
            design.layout.groups[each.start] for each in design.blocks if named[0] in each.term and each is not block
        ]
        warn(
            f"'{factor.label}' is also in {listing(list(dict.fromkeys(crossed)))}, so its levels are compared where "
            "the other variables of that term are 0, or at their reference level. To compare them at each level of "
            "another factor, give that as by=. To compare them on average, write the other factors as C(g, Sum) and "
            "centre the numbers."
        )
    rows = np.zeros((len(factor.levels), 1 + len(design.layout.terms)))
    rows[:, 1 + block.start : 1 + block.stop] = level_coding(block, factor)
    return _Family(setting={}, levels=factor.levels, rows=rows)
