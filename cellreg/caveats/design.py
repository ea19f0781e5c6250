"""Effects that the design, or its pattern of missing values, cannot separate."""

from itertools import compress

import numpy as np

from cellreg.engine.numerics.fixed_effects import unsupported_columns
from cellreg.engine.problem import MIN_OBSERVED
from cellreg.engine.select import UNIDENTIFIED_EFFECTS
from cellreg.errors import CellRegError
from cellreg.estimability import empty_cell, nested_factor
from cellreg.fitted import Fit, fitted_terms, has_missing_levels, variable_names
from cellreg.formula import levels
from cellreg.formula.checks import FEW_RESPONSES, as_written, counted, listing
from cellreg.mislabels import outlying_levels

MAX_NAMED = 6
CLEAR_MISLABEL = 0.75  # among a dozen samples, a batch effect that nearly follows a factor often reaches less


def design_caveats(fit: Fit) -> list[str]:
    """All of this kind."""
    messages = (
        _collinearity,
        _shrunk_levels,
        _unfitted_responses,
        _predictor_missing_in_level,
        _never_together,
        _wild_cells,
        _swapped_samples,
    )
    return [text for message in messages if (text := message(fit))]


def design_notes(fit: Fit) -> list[str]:
    """How many levels were missing in the rows that were fitted."""
    if not has_missing_levels(fit.design, fit.table):
        return []
    counts = np.isnan(levels.level_codes(fit.design, fit.table)[fit.table.used]).sum(0)
    labels = [fit.design.factors[i].label for i in levels.free_factors(fit.design.factors)]
    found = [f"{count:,} in '{label}'" for label, count in zip(labels, counts, strict=True) if count]
    return [
        f"Missing levels: {', '.join(found)}. Their rows are in the fit, which sums over the possible levels. That "
        "assumes that whether a level is missing depends only on the rest of its row (missing at random)."
    ]


def _collinearity(fit: Fit) -> str | None:
    estimate = fit.estimate
    layout = fit.design.layout
    rank_deficient = estimate.collinear.any() or "aside" in layout.roles
    if rank_deficient and not estimate.levels_shrunk and (nested := nested_factor(fit)):
        child, parent = nested
        return (
            f"'{child}' is nested in '{parent}', so the two are collinear, and their separate coefficients mean "
            f"little. marginal_means() and t_test_pairwise() average over these very levels of '{child}'. To allow for "
            f"how other levels would differ, as a test of '{parent}' should, write (1 | {as_written(child)}) in place "
            "of its terms."
        )
    if rank_deficient and not estimate.levels_shrunk and (cell := empty_cell(fit)):
        return (
            f"There is no row where {cell}, so nothing shows that cell's mean, and the interaction's separate "
            "coefficients mean little. wald_test_terms() and marginal_means() give what can be estimated."
        )
    if estimate.collinear.any():
        names = listing(list(compress(fitted_terms(layout), estimate.collinear)))
        derived = fit.problem.depends[estimate.collinear].any()
        powers = " If they are powers, centre the variable or use poly()." if derived else ""
        return (
            f"The predictors {names} are collinear, so they share their effect. Their separate coefficients "
            f"mean little: drop one to separate them.{powers}"
        )
    if estimate.ridge_forced and (fit.options.penalties == [0] or fit.problem.p < len(fit.problem.exog) / 2):
        return (
            f"The predictors' covariance is singular, so a ridge penalty of {estimate.ridge:.2g} was forced. Drop "
            "collinear predictors, or leave ridge as None to choose the penalty by cross-validation."
        )
    return None


def _shrunk_levels(fit: Fit) -> str | None:
    if not fit.estimate.levels_shrunk:
        return None
    return (
        "The discrete and derived columns number more than half the rows, so a ridge penalty was forced on them: "
        "their coefficients and intervals are shrunken. Merge rare levels, or drop terms, to avoid that."
    )


def _unfitted_responses(fit: Fit) -> str | None:
    responses = fit.design.layout.responses
    unfitted = list(compress(responses, np.isnan(fit.estimate.coefficients[0])))
    if not unfitted:
        return None
    return (
        f"{counted(len(unfitted), 'response')} of {len(responses):,} could not be fitted, and so have NaN: "
        f"{listing(unfitted, 4)}. Each is constant, nearly empty, or missing in nearly all of a level. Leave them out "
        "to avoid this."
    )


def _predictor_missing_in_level(fit: Fit) -> str | None:
    if UNIDENTIFIED_EFFECTS in fit.estimator.supports:
        return None
    problem = fit.problem
    layout = fit.design.layout
    unseen = unsupported_columns(problem.exog[:, problem.discrete], ~np.isnan(problem.variables[:, : problem.p]))
    for j in np.flatnonzero(unseen.any(0)):
        name = variable_names(layout)[j]
        effects = list(compress(compress(fitted_terms(layout), problem.discrete), unseen[:, j]))
        return (
            f"'{name}' is missing in all rows that show the effect of {listing(effects)}, so that effect includes "
            f"whatever is unusual about '{name}' there. Leave the column out, or merge the level with another."
        )
    return None


def _never_together(fit: Fit) -> str | None:
    problem = fit.problem
    observed = ~np.isnan(problem.variables[:, : problem.p])[~np.isnan(problem.endog).all(1)]
    scarce = np.flatnonzero(observed.mean(0) <= 0.5)
    together = (1.0 * observed[:, scarce]).T @ observed
    if not together.size or together.min() >= MIN_OBSERVED:
        return None
    names = variable_names(fit.design.layout)
    first, second = np.unravel_index(together.argmin(), together.shape)
    return (
        f"'{names[scarce[first]]}' and '{names[second]}' are observed together in {together.min():.0f} rows, too few "
        "to tell their effects apart, so their coefficients are unreliable. Leave one of them out."
    )


def _wild_cells(fit: Fit) -> str | None:
    table = fit.table
    found = [f"{value:g} in '{name}'" for name, wild in table.wild.items() for value in table.raw[name][wild].unique()]
    if not found:
        return None
    more = f" and {len(found) - MAX_NAMED} more" if len(found) > MAX_NAMED else ""
    return (
        "These values lie far outside the other values of a 0/1 column or a rating, and are treated as missing: "
        f"{', '.join(found[:MAX_NAMED])}{more}. outlying_cells() lists their rows. Correct them, or if they are real, "
        f"give verified={list(table.wild)[:MAX_NAMED]!r}."
    )


def _swapped_samples(fit: Fit) -> str | None:
    """A wrong label harms all of many responses at once, and no single flagged cell points to it."""
    if len(fit.design.layout.responses) <= FEW_RESPONSES or fit.mixed is not None:  # that one warns of its slips
        return None
    try:
        found = outlying_levels(fit)
    except CellRegError as error:  # a saved fit may lack a function that its formula calls
        return f"The labels could not be checked for swapped samples. {error}"
    if not (found["probability"] >= CLEAR_MISLABEL).any():
        return None
    column = found["column"][0]
    rows = found.loc[found["column"] == column, "row"].tolist()
    return (
        f"The responses contradict the label '{column}' in {counted(len(rows), 'row')} ({listing(rows)}), as if "
        "samples had been swapped or mislabelled. The fit uses the labels as given, which weakens that effect. Check "
        "the rows in outlying_levels() against your records, and correct them or leave them out."
    )
