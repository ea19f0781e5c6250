"""(M9): the model of the predictors, given their groups. It finds candidate outliers and imputes them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.estimators.mixed.groups import group_leaders, group_majority, group_means, group_medians, look_up
from cellreg.engine.models.constants import CANDIDATE_LOG_ODDS, MOST_ODDS, REMOTE
from cellreg.engine.models.contamination import NEVER
from cellreg.engine.models.gaussian import fit_gaussian
from cellreg.engine.models.predictors import PredictorModel, Scored, fit_predictor_model
from cellreg.engine.models.transforms import fit_transforms
from cellreg.engine.numerics.arrays import Flags, Floats, Indices, ratio, zero_missing
from cellreg.engine.numerics.conditional import FAR_ALONE
from cellreg.engine.numerics.fixed_effects import fixed_basis
from cellreg.engine.numerics.univariate import MAD_FACTOR, median
from cellreg.engine.problem import Problem

AGREEMENT = 0.8  # from which a predictor is constant in its groups; pairs with a tenth of bad cells reach it
LEAST_WITHIN = 1e-4  # of a score's variance within groups
SMALL_GROUP = 12  # rows, up to which one outlier makes the others look outlying too
ROUNDS = 4  # each can find one more candidate in a small group


@dataclass(frozen=True)
class Candidates:
    """The m variables of n rows before their responses are asked. All arrays are (n, m)."""

    cells: Flags
    log_odds: Floats  # that a candidate is contaminated
    expected: Floats  # each cell given its row and its group; the imputation
    deviations: Floats  # of the true value about that
    residuals: Floats  # standardised; NaN where missing
    common: Flags  # the cells that stand for the value of their whole group
    contradicted: Flags  # the candidates that differ from the value of their group


@dataclass(frozen=True)
class Constant:
    """A column that is constant in the groups of one grouping."""

    grouping: int
    values: Floats  # (levels,) NaN where unknown


@dataclass(frozen=True)
class Varying:
    """A score that varies between and within the groups of one grouping."""

    grouping: int
    between: float
    within: float
    sums: Floats  # (levels,) of the regular cells
    counts: Floats  # (levels,)

    def moments(self, codes: Indices, own: Floats) -> tuple[Floats, Floats]:
        """(M9): the means and variances (n,), without the rows' `own` scores (n,), which are NaN if not in the sums."""
        sums = look_up(self.sums, codes, 0) - zero_missing(own)
        counts = look_up(self.counts, codes, 0) - ~np.isnan(own)
        share = self.between / (self.within + counts * self.between)
        return share * sums, self.within * (1 + share)


@dataclass(frozen=True)
class GroupedPredictors:
    model: PredictorModel | None  # its precisions are those of the scores given their groups; None if m = 0
    constant: dict[int, Constant]  # by variable
    varying: dict[int, Varying]  # by variable
    constant_columns: dict[int, Constant]  # by design column, for the discrete ones that have missing values

    def fill_discrete(self, exog: Floats, codes: Sequence[Indices], rows: Indices | slice = slice(None)) -> Floats:
        """The design (k, P) of some `rows`, with missing discrete values taken from their groups where possible."""
        exog = exog.copy()
        for column, each in self.constant_columns.items():
            known = look_up(each.values, codes[each.grouping][rows], np.nan)
            exog[:, column] = np.where(np.isnan(exog[:, column]), known, exog[:, column])
        return exog

    def condition(self, scored: Scored, codes: Sequence[Indices], counted: Flags) -> Scored:
        """The scores given the other rows of their groups. The `counted` cells (n, m) are in the groups' sums."""
        means = np.zeros(scored.z.shape)
        scales = np.ones(scored.z.shape)
        for column, each in self.varying.items():
            own = np.where(counted[:, column], scored.z[:, column], np.nan)
            means[:, column], variances = each.moments(codes[each.grouping], own)
            scales[:, column] = np.sqrt(variances)
        return Scored(
            (scored.z - means) / scales,
            scored.baseline + scored.unit * means,
            scored.unit * scales,
            scored.offset + np.log(scales),
        )

    def candidates(self, problem: Problem, codes: Sequence[Indices], ignored: Flags) -> Candidates:
        """Among new rows, whose `codes` are -1 for a new group. The `ignored` cells (n, m) are no evidence."""
        if self.model is None:
            return _no_candidates(len(problem.endog))
        x = problem.variables
        agreed = x.copy()
        contradicted = np.zeros(x.shape, dtype=bool)
        for column, each in self.constant.items():
            known = look_up(each.values, codes[each.grouping], np.nan)
            agreed[:, column] = np.where(np.isnan(known), x[:, column], known)
            contradicted[:, column] = np.abs(x[:, column] - known) > 0
        agreed[ignored] = np.nan
        discrete = self.fill_discrete(problem.exog, codes)[:, problem.discrete]
        scored = self.condition(self.model.score(agreed, discrete), codes, np.zeros(x.shape, dtype=bool))
        masked = self.model.mask_outlying(scored, _thresholds(self.model, agreed))[0]
        found = _read(self.model, problem, scored, masked)
        return _overrule(found, problem, agreed, np.where(contradicted, MOST_ODDS, np.nan))


def far_cells(x: Floats) -> Flags:
    """The cells (n, m) that are far from their column's median. A few of them could pass for a long tail."""
    if not x.shape[1]:
        return np.zeros(x.shape, dtype=bool)
    offsets = np.abs(x - median(x.T))
    return offsets > FAR_ALONE * MAD_FACTOR * median(np.where(offsets > 0, offsets, np.nan).T)


def fit_predictors(problem: Problem, codes: Sequence[Indices], excluded: Flags) -> tuple[GroupedPredictors, Candidates]:
    """Learn the model and find the candidates.

    The rows' `codes` (n,) are given for each grouping. The `excluded` cells (n, m) have no say in the columns' shapes.
    """
    x = problem.variables
    incomplete = np.flatnonzero(problem.discrete & np.isnan(problem.exog).any(0))
    fitted = GroupedPredictors(
        model=None,
        constant=_find_constant(x, np.arange(x.shape[1]), codes),
        varying={},
        constant_columns=_find_constant(problem.exog, incomplete, codes),
    )
    if not x.shape[1]:
        return fitted, _no_candidates(len(x))
    agreed, contradiction = _agree(problem, fitted.constant, codes)
    discrete = fitted.fill_discrete(problem.exog, codes)[:, problem.discrete]
    excluded = excluded & (agreed == x)
    transforms = fit_transforms(agreed, excluded, np.full((2, x.shape[1]), np.nan))
    model = fit_predictor_model(agreed, discrete, fixed_basis(discrete), transforms, excluded, (0.0,))
    marginal = model.score(agreed, discrete)
    thresholds = _thresholds(model, agreed)
    masked = ~(np.abs(marginal.z) <= FAR_ALONE)
    groupings = {
        int(column): _best_grouping(marginal.z[:, column], codes)
        for column in np.flatnonzero(~transforms.tied)
        if column not in fitted.constant
    }
    outlying = masked.copy()
    for column, (_, far) in groupings.items():
        outlying[:, column] |= far
    for index in range(ROUNDS + 1):
        varying = {
            column: _fit_varying(marginal.z[:, column], codes, place, masked[:, column], outlying[:, column])
            for column, (place, _) in groupings.items()
        }
        fitted = replace(fitted, varying=varying)
        scored = fitted.condition(marginal, codes, ~masked)
        if index == ROUNDS:
            break
        if index in (0, ROUNDS - 1):
            unused = outlying | ~(np.abs(scored.z) <= FAR_ALONE)
            precisions = [fit_gaussian(scored.z[:, block], unused[:, block])[1] for block in model.blocks]
            model = replace(model, precisions=precisions)
        found, odds = model.mask_outlying(scored, thresholds)
        for column, (place, _) in groupings.items():
            found[:, column] = _one_more(found[:, column], masked[:, column], odds[:, column], codes[place])
        masked = found
        outlying = np.isnan(marginal.z) | (masked & (odds > 0))
    candidates = _pool(_read(model, problem, scored, masked), problem, fitted.constant, codes)
    return replace(fitted, model=model), _overrule(candidates, problem, agreed, contradiction)


def _no_candidates(n: int) -> Candidates:
    flags = np.zeros((n, 0), dtype=bool)
    values = np.zeros((n, 0))
    return Candidates(
        cells=flags,
        log_odds=values,
        expected=values,
        deviations=values,
        residuals=values,
        common=flags,
        contradicted=flags,
    )


def _thresholds(model: PredictorModel, x: Floats) -> Floats:
    """The log odds (n, m) from which a cell is a candidate. One far out in a long tail always is, for its leverage."""
    transforms = model.transforms
    remote = (np.abs(x - transforms.centre) > REMOTE * transforms.widths) & transforms.curvatures.any(0)
    return np.where(remote, NEVER, CANDIDATE_LOG_ODDS)


def _find_constant(table: Floats, columns: Indices, codes: Sequence[Indices]) -> dict[int, Constant]:
    """Those of the `columns` that are constant in a grouping, each with the coarsest such grouping."""
    found = {}
    for column in columns:
        for place in np.argsort([each.max() for each in codes], kind="stable"):
            majority = group_majority(table[:, column], codes[place], codes[place].max() + 1)
            if majority.agreement >= AGREEMENT:
                found[int(column)] = Constant(grouping=int(place), values=majority.values)
                break
    return found


def _agree(problem: Problem, constant: dict[int, Constant], codes: Sequence[Indices]) -> tuple[Floats, Floats]:
    """The variables (n, m) as their groups have them, and the log odds (n, m) of the cells that differ, else NaN."""
    agreed = problem.variables.copy()
    log_odds = np.full(agreed.shape, np.nan)
    for column, each in constant.items():
        x = problem.variables[:, column]
        groups = codes[each.grouping]
        levels = len(each.values)
        verified = group_medians(np.where(problem.verified_variables[:, column], x, np.nan), groups, levels)
        # Without a majority, a value that is far out in its column gives way to one that is not.
        near = np.where(far_cells(x[:, None])[:, 0], np.nan, x)
        values = np.where(np.isnan(verified), each.values, verified)
        values = np.where(np.isnan(values), group_majority(near, groups, levels).values, values)[groups]
        lone = group_majority(x, groups, levels).repeats == 1  # a value that recurs is a real change
        differs = lone & (np.abs(x - values) > 0)
        tied = lone & np.isnan(values)
        others = np.bincount(groups, ~np.isnan(x))[groups] - ~np.isnan(x)
        mean_of_others = ratio(np.bincount(groups, zero_missing(x))[groups] - zero_missing(x), others, np.nan)
        values = np.where(np.isnan(values), mean_of_others, values)
        agreed[:, column] = np.where(differs | tied | np.isnan(x), values, x)
        log_odds[differs, column] = MOST_ODDS
        log_odds[tied, column] = 0
    return agreed, log_odds


def _best_grouping(z: Floats, codes: Sequence[Indices]) -> tuple[int, Flags]:
    """The grouping that predicts the scores (n,) best, and the cells (n,) that are far from their group's median."""
    candidates = []
    for place, groups in enumerate(codes):
        offsets = np.abs(z - group_medians(z, groups, groups.max() + 1)[groups])
        typical = np.median(offsets[offsets > 0]) if (offsets > 0).any() else np.inf
        far = ~(offsets <= FAR_ALONE * MAD_FACTOR * typical)
        unused = far | (np.abs(z) > FAR_ALONE)
        variances = _fit_varying(z, codes, place, unused, unused).moments(groups, np.where(unused, np.nan, z))[1]
        candidates.append((variances.mean(), place, far))
    return min(candidates, key=lambda each: each[:2])[1:]


def _fit_varying(z: Floats, codes: Sequence[Indices], place: int, masked: Flags, outlying: Flags) -> Varying:
    """The variances by the method of moments without the `outlying` cells, and the sums without the `masked` ones."""
    levels = codes[place].max() + 1
    groups = codes[place][~outlying]
    values = z[~outlying]
    df = len(values) - len(np.unique(groups))
    within = 1.0
    between = 0.0
    if df >= 5:
        within = max(np.sum((values - group_means(values, groups)) ** 2) / df, LEAST_WITHIN)
        between = max(np.mean(values**2) - within, 0)
    return Varying(
        grouping=place,
        between=between,
        within=within,
        sums=np.bincount(codes[place], np.where(masked, 0, z), levels),
        counts=np.bincount(codes[place], ~masked, levels),
    )


def _one_more(found: Flags, masked: Flags, odds: Floats, codes: Indices) -> Flags:
    """The cells `found` (n,), with no more than the likeliest one of a small group added to those `masked` before."""
    likeliest = group_leaders(np.where(found & ~masked, odds, -np.inf), codes)[0] == np.arange(len(codes))
    return found & (masked | likeliest | (np.bincount(codes)[codes] > SMALL_GROUP))


def _read(model: PredictorModel, problem: Problem, scored: Scored, masked: Flags) -> Candidates:
    """What the model says of every cell, given those that are not `masked`."""
    cells = model.given(scored.z, masked)
    expected, deviations = model.moments(scored, masked, np.ones(masked.shape, dtype=bool)).reshape(2, *masked.shape)
    residuals = model.residuals(scored, masked, np.zeros(masked.shape, dtype=bool))
    log_odds = model.log_odds(scored, cells)
    return Candidates(
        cells=masked & ~np.isnan(problem.variables) & ~problem.verified_variables,
        log_odds=np.clip(zero_missing(log_odds), NEVER, MOST_ODDS),
        expected=expected,
        deviations=deviations,
        residuals=np.where(model.transforms.is_tied(problem.variables), 0, residuals),
        common=np.zeros(masked.shape, dtype=bool),
        contradicted=np.zeros(masked.shape, dtype=bool),
    )


def _pool(
    candidates: Candidates, problem: Problem, constant: dict[int, Constant], codes: Sequence[Indices]
) -> Candidates:
    """Give all rows of a group one classification of the value that they share."""
    pooled = Candidates(**{name: values.copy() for name, values in vars(candidates).items()})
    for column, each in constant.items():
        groups = codes[each.grouping]
        for values in (pooled.log_odds, pooled.expected, pooled.deviations):
            values[:, column] = group_means(values[:, column], groups)
        pooled.residuals[:, column] = group_means(zero_missing(pooled.residuals[:, column]), groups)
        observed = ~np.isnan(problem.variables[:, column])
        suspected = np.bincount(groups, pooled.cells[:, column]) > np.bincount(groups, observed) / 2
        suspected &= np.bincount(groups, problem.verified_variables[:, column]) == 0
        pooled.cells[:, column] = suspected[groups] & observed
        pooled.common[:, column] = True
    return pooled


def _overrule(candidates: Candidates, problem: Problem, agreed: Floats, log_odds: Floats) -> Candidates:
    """Let the groups' values `agreed` (n, m) stand for missing cells, and for those whose `log_odds` are given."""
    x = problem.variables
    contradicted = ~np.isnan(log_odds) & ~problem.verified_variables
    known = contradicted | (np.isnan(x) & ~np.isnan(agreed))
    residuals = np.where(contradicted, ratio(x - agreed, candidates.deviations), candidates.residuals)
    return Candidates(
        cells=candidates.cells | contradicted,
        log_odds=np.where(contradicted, log_odds, candidates.log_odds),
        expected=np.where(known, agreed, candidates.expected),
        deviations=np.where(known, 0, candidates.deviations),
        residuals=np.where(np.isnan(x), np.nan, residuals),
        common=candidates.common & ~known,
        contradicted=contradicted,
    )
