"""Each target's estimate for the whole table, with its sandwich covariance and degrees of freedom."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.distribution import SandwichErrors
from cellreg.engine.estimators.refined import sandwich
from cellreg.engine.estimators.refined.equations import DAMPING
from cellreg.engine.estimators.refined.sandwich import Linearisation, Sandwich
from cellreg.engine.estimators.refined.state import State
from cellreg.engine.estimators.refined.targets import Target
from cellreg.engine.estimators.refined.two_way import SecondWay, second_way_noise
from cellreg.engine.estimators.refined.units import Summed, choose_units
from cellreg.engine.estimators.refined.whole import weigh_chunks
from cellreg.engine.models.constants import FEWEST_DF, MOST_DF
from cellreg.engine.numerics.arrays import Floats, Indices, compress, ratio
from cellreg.engine.numerics.ridge import matching_ridge
from cellreg.engine.problem import ROWS_PER_PREDICTOR, Problem

LEAST_FREE = 0.2  # chosen: the proportion of the rows that counts as residual degrees of freedom under a penalty


@dataclass(frozen=True)
class Solved:
    """One target's estimate for a whole table, at one ridge."""

    state: State  # of the training rows, with the whole table's solution
    sandwich: Sandwich


def sandwich_errors(solved: list[Solved], chosen: Indices) -> SandwichErrors:
    """The joint distribution of the coefficients' errors, where response j takes its own from `solved[chosen[j]]`.

    The targets' roots share their rows, so that the covariances hold between responses of different targets too.
    """
    first = solved[0].state
    k, q = first.solution.shape
    size = len(first.coefficients)
    groups = sandwich.groups(first)
    g = groups[0].stop
    empirical = np.empty((q, len(solved[0].sandwich.root), size))
    model_based = np.zeros((q, g * k, size))
    blocks = np.empty(q, dtype=int)
    all_loadings: list[Floats] = []
    for target in np.unique(chosen):
        state = solved[target].state
        to_coefficients = state.basis.coefficients(np.eye(k))
        for block, group in enumerate(groups):
            members = np.flatnonzero(chosen[group] == target)
            if not len(members):
                continue
            from_rows, from_model, loadings = solved[target].sandwich.coefficient_roots(block, to_coefficients)
            responses = group.start + members
            scales = state.scale.scale[responses, None, None]
            empirical[responses] = from_rows[members] * scales
            model_based[responses, : from_model.shape[1]] = from_model[members] * scales
            blocks[responses] = len(all_loadings)
            all_loadings.append(np.pad(loadings, [(0, g - len(loadings)), (0, 0)]))
    return SandwichErrors(
        empirical=empirical,
        model_based=model_based,
        loadings=np.array(all_loadings),
        blocks=blocks,
        df=min(solved[target].sandwich.df for target in np.unique(chosen)),
    )


class _Totals:
    """What one target's equations add up to, over the chunks so far."""

    def __init__(self, state: State, fraction: float) -> None:
        """From the `state` of the training rows, which are this `fraction` of the table."""
        k, q = state.solution.shape
        self.state = state
        self.fraction = fraction
        self.inverses = state.inverses * fraction
        self.trained = sandwich.linearise(state, self.inverses)
        self.derivatives = [np.zeros_like(each) for each in self.trained.derivatives]
        self.noise = np.zeros((q, k, k))
        self.curvature = np.zeros((q, k, k))
        self.penalties = np.zeros((q, k, k))
        self.own = np.zeros((q, k, k))
        self.pooled = np.zeros((q, k, k))
        self.gradient = np.zeros((k, q))
        self.moments = np.zeros((2, 1, 1))
        self.df = -1.0  # the units, less one

    def add(self, chunk: State, found: Linearisation, summed: Summed) -> None:
        self.derivatives = [total + each for total, each in zip(self.derivatives, found.derivatives, strict=True)]
        self.moments = self.moments + sandwich.moments(summed.terms, self.state, self.state.inverses)
        self.noise += found.noise + summed.noise
        self.gradient += chunk.gradient
        self.curvature += chunk.curvature
        self.penalties += chunk.penalties
        self.own += summed.covariance(found.design, found.variances * (found.errors**2 + found.leverages))
        self.pooled += summed.covariance(found.design, found.variances)
        self.df += summed.df

    def solved(self, root: Floats, n_observed: int) -> Solved:
        """With the `root` (r, q * k) of the terms' covariance, where each response has at least `n_observed` cells."""
        state = self.state
        k = len(self.gradient)
        damping = DAMPING * np.trace(self.curvature, axis1=1, axis2=2) / k + 1e-100
        damped = self.penalties + damping[:, None, None] * np.eye(k)
        for derivative, group in zip(self.derivatives, sandwich.groups(state), strict=True):
            for place, block in enumerate(damped[group]):
                span = slice(place * k, (place + 1) * k)
                derivative[span, span] += block
        whole = Sandwich(
            derivatives=self.derivatives,
            root=root,
            noise=self.noise + sandwich.small_group_term(self.own, self.pooled, self.trained, self.fraction),
            correlation=state.errors.correlation,
            df=self._degrees_of_freedom(n_observed),
        )
        if self.fraction < 1:
            newton_step = whole.moves(self.gradient.T.reshape(1, -1))[0]
            state = replace(state, solution=state.solution + newton_step)
        return Solved(state=state, sandwich=whole)

    def _degrees_of_freedom(self, n_observed: int) -> float:
        """Where few units carry a variance, it has few degrees of freedom, by Satterthwaite's rule."""
        squares, fourth_powers = self.moments
        inverse_df = np.minimum(ratio(fourth_powers, 2 * squares**2), 1 / FEWEST_DF).mean()
        residual_df = n_observed - self.state.used.mean()
        return float(np.clip(min(self.df, residual_df, 1 / max(inverse_df, 1e-9)), 1, MOST_DF))


def solve_all(classifier: State, targets: list[Target], problem: Problem) -> list[Solved]:
    """Linearise each target's equations over all rows. If it was trained on only some, take Newton's step from it.

    The `classifier` gives the posterior of the rows that it has not seen. The sandwiches' roots share their rows.
    """
    fraction = len(classifier.rows.y) / len(problem.endog)
    totals = [_Totals(target.state, fraction) for target in targets]
    units = choose_units(problem, classifier, totals[0].trained)
    root = np.empty((0, classifier.solution.size * len(targets)))
    second_way = None if problem.second_clusters is None else SecondWay(problem, root.shape[1])
    for rows, chunk in weigh_chunks(classifier, problem, units.order(problem)):
        if fraction < 1:
            states = [target.weigh(chunk) for target in targets]
            found = [sandwich.linearise(state, total.inverses) for state, total in zip(states, totals, strict=True)]
        else:
            states = [target.state for target in targets]
            found = [total.trained for total in totals]
        summed = units.add_up(found, chunk.problem)
        for index, total in enumerate(totals):
            total.add(states[index], found[index], summed[index])
        root = compress(np.vstack([root, np.hstack([each.terms for each in summed])]))
        if second_way is not None:
            second_way.add(rows, np.hstack([each.widened for each in found]))
    if second_way is not None:
        root = second_way.combine(root)
        assert classifier.problem.second_clusters is not None
        for total in totals:
            total.noise += second_way_noise(total.trained, classifier.problem.second_clusters, fraction)
    n_observed = int((~np.isnan(problem.endog)).sum(0).min())
    return [total.solved(part, n_observed) for total, part in zip(totals, np.hsplit(root, len(targets)), strict=True)]


def for_inference(state: State, ridge: float) -> tuple[State, float, bool]:
    """For an estimate at this `ridge`: the fit on which intervals centre, their target's ridge, and if it converged."""
    n = len(state.rows.y)
    n_penalised = (state.basis.units > 0).sum()
    if not ridge or (n >= ROWS_PER_PREDICTOR * n_penalised and not state.problem.crowded):
        if not state.ridge:
            return state, 0.0, True
        centre, converged = replace(state, ridge=0.0).step(3).solved()
        return centre, 0.0, converged

    effective, target = matching_ridge(ridge, lambda each: float(state.used_at(each).mean()) / n)
    centre = state.shrunk(effective)
    # The residuals now hold what the penalty leaves unexplained, and must not pass for outliers.
    weights = state.working_weights
    free = np.maximum(1 - state.used_at(effective) / n, LEAST_FREE)
    variances = ratio((weights * centre.fit.errors**2).sum(0), weights.sum(0)) / free
    errors = replace(centre.errors, scales=np.maximum(centre.errors.scales, np.sqrt(variances)))
    centre, converged = replace(centre, errors=errors).step(2).solved()
    return centre, target, converged
