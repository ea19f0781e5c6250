"""The estimators, and the one function that chooses among them. Nothing else asks which one runs."""

from dataclasses import replace

import numpy as np

from cellreg.engine import limits
from cellreg.engine.api import Estimator
from cellreg.engine.estimate import Estimate
from cellreg.engine.estimators.cellmr.estimator import fit_as_published, fit_cellmr, fit_cellmr_if_suitable
from cellreg.engine.estimators.lasso.estimator import fit_lasso
from cellreg.engine.estimators.many.estimator import fit_many_responses, fit_usable_responses
from cellreg.engine.estimators.many.fit import suits_many, too_many, usable_responses
from cellreg.engine.estimators.mixed.estimator import fit_mixed_regression
from cellreg.engine.estimators.refined.estimator import fit_refinement
from cellreg.engine.problem import Options, Problem

# Options that a user gives, in the words of the messages.
OPTIONS = ("weights", "sampling_weights", "time", "verified", "target='mean'", "sparse penalty", "clusters")
# Kinds of model and of data.
MODELS = ("discrete and derived terms", "a model without an intercept", "a model without predictors")
RANDOM_EFFECTS = "random effects"
TIED_RESPONSES = "responses that are mostly one value"
UNUSABLE_RESPONSES = "responses that are constant or nearly empty"
UNIDENTIFIED_EFFECTS = "effects that no row shows"
WIDE_INTERVALS = "intervals for any number of columns"
MISSING_LEVELS = "rows with a missing level"
TWO_WAY_CLUSTERS = "two-way clusters"
_ABILITIES = (TIED_RESPONSES, UNUSABLE_RESPONSES, UNIDENTIFIED_EFFECTS, WIDE_INTERVALS)
FEATURES = frozenset([*OPTIONS, *MODELS, RANDOM_EFFECTS, MISSING_LEVELS, TWO_WAY_CLUSTERS, *_ABILITIES])
_GENERAL = frozenset([*OPTIONS, *MODELS, TIED_RESPONSES]) - {"sparse penalty"}

PAPER = Estimator(
    name="paper",
    method="paper",
    label="paper (cellMR as published)",
    description="This is cellMR with cellBoot as their authors run them",
    supports=frozenset(),
    fit=fit_as_published,
    refusal="The paper does not cover {}. Leave that out, or leave method as 'auto'.",
    check_size=limits.check_full_covariance,
    assumes_gaussian=True,
    has_rank=True,
)
CELLMR = Estimator(
    name="cellMR",
    method="cellMR",
    label="cellMR",
    description="cellMR was fitted",
    supports=frozenset(["clusters", *MODELS]),
    fit=fit_cellmr,
    refusal="cellMR takes no {}: only the refinement does. Leave method as 'auto'.",
    check_size=limits.check_full_covariance,
    gives_reason=True,
    assumes_gaussian=True,
    has_rank=True,
)
REFINED = Estimator(
    name="refined",
    method="refined",
    label="refined",
    description=(
        "This is the refinement, cellreg's own robust regression, which allows skewed predictors and heavy-tailed "
        "errors of unequal variance. It was fitted in place of cellMR"
    ),
    supports=_GENERAL | {MISSING_LEVELS, TWO_WAY_CLUSTERS},
    fit=fit_refinement,
    check_size=limits.check_full_covariance,
    gives_reason=True,
)
MANY_RESPONSES = Estimator(
    name="many responses",
    method="refined",
    label="refined, many responses",
    description=(
        "The responses are too many for a full covariance, so the refinement for many responses was fitted: each has "
        "its own robust regression, with a moderated t test"
    ),
    supports=_GENERAL - {"time"} | {UNUSABLE_RESPONSES, WIDE_INTERVALS},
    fit=fit_many_responses,
    check_size=limits.check_many_responses,
)
LASSO = Estimator(
    name="lasso",
    method="refined",
    label="refined, sparse",
    description="This is a lasso on the cleaned cells, with the refinement's robust weights and debiased intervals",
    supports=_GENERAL - {"time"} | {"sparse penalty", UNIDENTIFIED_EFFECTS, WIDE_INTERVALS},
    fit=fit_lasso,
    refusal="A sparse fit takes no {}=. Give clusters= blocks of neighbouring rows, or use ridge.",
    check_size=limits.check_sparse,
    is_sparse=True,
)
MIXED = Estimator(
    name="mixed",
    method="refined",
    label="refined, mixed model",
    description=(
        "This is a linear mixed model, fitted by REML with the refinement's robust weights for cells, rows and groups"
    ),
    supports=_GENERAL - {"sampling_weights", "time", "clusters"} | {RANDOM_EFFECTS, WIDE_INTERVALS},
    fit=fit_mixed_regression,
    refusal="A mixed model takes no {}.",
    remedies={
        "sampling_weights": "Leave them out, or give the groups as clusters= in place of the random term.",
        "time": "Leave it out; a random slope, as in (1 + t | id), lets each group drift over time.",
        "clusters": "Leave them out. If they are other groups than the random term's, give them a term (1 | g) too.",
        "sparse penalty": "Leave penalty as 'ridge', or give the groups as clusters= in place of the random term.",
    },
    check_size=limits.check_mixed,
)
# These two hand over to one of the others, whose name the estimate then bears.
_CELLMR_IF_SUITABLE = replace(CELLMR, supports=CELLMR.supports | {TIED_RESPONSES}, fit=fit_cellmr_if_suitable)
_REFINED_IF_USABLE = replace(REFINED, supports=REFINED.supports | {UNUSABLE_RESPONSES}, fit=fit_usable_responses)

ESTIMATORS = {each.name: each for each in (PAPER, CELLMR, REFINED, MANY_RESPONSES, LASSO, MIXED)}


def requested_features(problem: Problem, options: Options) -> list[str]:
    """Those of `OPTIONS`, `MODELS`, `RANDOM_EFFECTS`, `MISSING_LEVELS` and `TWO_WAY_CLUSTERS` that a fit asks for."""
    given = (
        bool(problem.random),
        np.ptp(problem.weights) > 0,
        np.ptp(problem.sampling_weights) > 0,
        problem.time is not None,
        problem.verified is not None,
        options.target == "mean",
        options.penalty != "ridge",
        problem.clusters is not None,
        not problem.continuous.all(),
        not problem.intercept,
        problem.exog.shape[1] == 0,
    )
    features = [feature for feature, present in zip((RANDOM_EFFECTS, *OPTIONS, *MODELS), given, strict=True) if present]
    if problem.second_clusters is not None:
        features.insert(0, TWO_WAY_CLUSTERS)
    return features if problem.completions is None else [*features, MISSING_LEVELS]


def unsupported_features(estimator: Estimator, problem: Problem, options: Options) -> list[str]:
    """What a fit asks for, and the `estimator` does not take."""
    return [feature for feature in requested_features(problem, options) if feature not in estimator.supports]


def resume(estimate: Estimate) -> Estimator:
    """The estimator that gives a saved `estimate` again, whatever `choose` would say today."""
    if estimate.estimator == REFINED.name and estimate.factor_covariance:
        return _REFINED_IF_USABLE
    return ESTIMATORS[estimate.estimator]


def choose(problem: Problem, options: Options) -> Estimator:
    """The estimator for a problem. It may not support all of the `options`, if those name the method."""
    if options.method in ("paper", "cellMR"):
        return ESTIMATORS[options.method]
    if problem.random:
        return MIXED
    if options.penalty != "ridge":
        return LASSO
    if suits_many(problem, options):
        usable = usable_responses(problem)
        # Two-way clusters need a full covariance, and get one as long as that still gives intervals.
        needs_full = problem.second_clusters is not None and problem.p + usable.sum() <= limits.MAX_INTERVAL_COLUMNS
        if too_many(problem, int(usable.sum())) and not needs_full:
            return MANY_RESPONSES
        if not usable.all():
            return _REFINED_IF_USABLE
    if options.method == "refined" or unsupported_features(CELLMR, problem, options):
        return REFINED
    return _CELLMR_IF_SUITABLE
