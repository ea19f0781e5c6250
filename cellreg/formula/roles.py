"""The role of each design column, and the continuous variables (sources) from which the derived ones are computed."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np

from cellreg.errors import warn
from cellreg.formula import ties
from cellreg.formula.checks import listing
from cellreg.formula.coding import Block
from cellreg.formula.factors import Factor, complete_rows
from cellreg.formula.frames import Frame

# A source is a whole factor, given by its position, or a column of the data, given by its name.
Source = int | str


def source_values(
    sources: Sequence[Source], factors: list[Factor], values: Mapping[int, np.ndarray], frame: Frame
) -> np.ndarray:
    """Gather the sources, shape (n, s). A value that makes its factor fail, as 0 does log(x), counts as missing."""
    columns = np.empty((len(frame.index), len(sources)), order="F")
    for j, source in enumerate(sources):
        columns[:, j] = values[source][:, 0] if isinstance(source, int) else frame.numbers([source])[:, 0]
    for i, positions in sources_by_factor(sources, factors).items():
        factor = factors[i]
        if factor.kind == "number" and factor.column is None:
            complete = complete_rows(factor.inputs(frame))
            columns[np.ix_(complete & np.isnan(values[i][:, 0]), positions)] = np.nan
    return columns


def sources_by_factor(sources: Sequence[Source], factors: list[Factor]) -> dict[int, list[int]]:
    """Map each factor that depends on sources to their positions."""
    position = {source: j for j, source in enumerate(sources)}
    found = {}
    for i, factor in enumerate(factors if sources else []):
        positions = [position[key] for key in (i, *factor.columns.values()) if key in position]
        if positions and factor.kind != "empty":
            found[i] = positions
    return found


def find_sources(
    terms: list[list[int]],
    factors: list[Factor],
    values: Mapping[int, np.ndarray],
    tied: dict[int, bool],
    frame: Frame,
    used: np.ndarray,
) -> tuple[set[int], list[Source]]:
    """Decide what is screened for outlying cells. `tied` says which of the plain numeric factors are discrete.

    Returns
    -------
    continuous : set of int
        The factors that are design columns in their own right.
    sources : list
        The continuous variables behind all other terms.
    """
    live = {i: factor for i, factor in enumerate(factors) if factor.kind != "empty"}
    computed = [i for i, factor in live.items() if factor.column is None]
    discrete = {factors[i].column: flag for i, flag in tied.items()}
    tied = dict(tied)
    if computed:
        inner = list(dict.fromkeys(name for i in computed for name in factors[i].numeric))
        discrete.update(zip(inner, ties.is_discrete(source_values(inner, factors, values, frame), used), strict=True))
        single = [i for i in computed if factors[i].kind == "number" and values[i].shape[1] == 1]
        tied.update((i, bool(ties.is_discrete(values[i], used)[0])) for i in single)
    # C(year) declares that the values of year are labels, in its other terms too.
    discrete.update((factor.column, True) for factor in live.values() if factor.kind == "level" and factor.column)

    variables = {i: [name for name in factor.numeric if not discrete[name]] for i, factor in live.items()}
    factors_of = Counter(name for names in variables.values() for name in names)
    terms_of = Counter(i for term in terms for i in term)
    alone = {term[0] for term in terms if len(term) == 1}
    continuous: set[int] = set()
    sources: dict[Source, None] = {}
    for i, names in variables.items():
        is_continuous = bool(names) if factors[i].column is not None else not tied.get(i, True)
        if not is_continuous or any(factors_of[name] > 1 for name in names):
            sources.update(dict.fromkeys(names))
        elif i in alone and terms_of[i] == 1:
            continuous.add(i)
        else:
            sources[i] = None
    return continuous, list(sources)


def assign(
    blocks: list[Block],
    factors: list[Factor],
    continuous: set[int],
    sources: list[Source],
    constant: np.ndarray,
) -> tuple[list[str], np.ndarray]:
    """Return the role of each design column, and the sources that it depends on, shape (P, s)."""
    factor_sources = sources_by_factor(sources, factors)
    roles: list[str] = []
    depends = np.zeros((len(constant), len(sources)), dtype=bool)
    for block in blocks:
        positions = [j for i in block.term for j in factor_sources.get(i, [])]
        if positions:
            role = "derived"
        elif block.term[0] in continuous:
            role = "continuous"
        else:
            role = "discrete"
        roles += [role] * (block.stop - block.start)
        if positions:
            depends[block.start : block.stop, positions] = True
    for j in np.flatnonzero(constant):
        roles[j] = "aside"
    depends[constant] = False
    return roles, depends


def find_point_masses(
    blocks: list[Block], factors: list[Factor], roles: list[str], exog: np.ndarray, used: np.ndarray
) -> dict[int, int]:
    """The discrete design columns that are measurements with a point mass (role "heaped"), and the factor of each."""
    uses = Counter(name for block in blocks for i in block.term for name in factors[i].columns.values())
    single_columns = {
        block.start: block.term[0]
        for block in blocks
        if len(block.term) == block.stop - block.start == 1 and roles[block.start] == "discrete"
        if factors[block.term[0]].kind == "number" and all(uses[name] == 1 for name in factors[block.term[0]].numeric)
    }
    has_many_values = ties.count_ties(exog[:, list(single_columns)], used)[1] > ties.MOST_LEVELS
    return dict(compress(single_columns.items(), has_many_values))


def set_aside(exog: np.ndarray, used: np.ndarray, labels: list[str], intercept: bool) -> np.ndarray:
    """Mark the design columns, shape (P,), that carry no information, and warn of them."""
    constant, size = ties.is_constant(exog, used)
    if not intercept:  # the first constant column stands in for the intercept
        constant[np.flatnonzero(constant & (size > 0))[:1]] = False
    if constant.any():
        warn(
            "Constant or empty predictor columns are set aside, and their coefficients are NaN: "
            f"{listing([labels[j] for j in np.flatnonzero(constant)])}. Leave them out of the model to avoid this."
        )
    return constant


def warn_of_isolated(
    factors: list[Factor], values: Mapping[int, np.ndarray], screened: set[int], used: np.ndarray
) -> None:
    """Warn of extreme values in the numeric factors that are not `screened`, since nothing else will notice them."""
    found = []
    for i, factor in enumerate(factors):
        if factor.kind == "number" and i not in screened and values[i].shape[1] == 1:
            value = ties.isolated_value(values[i][used, 0])
            if value is not None:
                found.append(f"{value:g} in '{factor.label}'")
    if found:
        more = f" and {len(found) - 6} more" if len(found) > 6 else ""
        warn(
            "Heavily tied columns are not screened for outliers, and these values lie far from the rest: "
            f"{', '.join(found[:6])}{more}. If one is an error or a code for 'missing', replace it with NaN."
        )
