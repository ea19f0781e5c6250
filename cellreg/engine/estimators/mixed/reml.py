"""(M3) and (M11): weighted restricted maximum likelihood, and Satterthwaite's degrees of freedom."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.distribution import Satterthwaite, satterthwaite_df
from cellreg.engine.estimators.mixed.solver import Layout, Solution, solve
from cellreg.engine.numerics.arrays import Floats

LARGEST_ROOT = 1e5  # of a random effect's standard deviation over the errors'; rounding errors take over beyond it
RESTART = 0.05  # the least diagonal entry of a start, since the derivative vanishes at 0
NEGLIGIBLE = 1e-4  # a rise in (M3)
STEP = 1e-3  # of the central differences, in the parameters' rough standard errors
LEAST_VARIANCE = 1e-14  # of the errors, over that of the response


@dataclass(frozen=True)
class Variances:
    """What the variance of a prediction is made of. Along their first axis, of length 1 + k, the arrays hold a value
    and then its derivatives by the k variance parameters.
    """

    inverse: list[Floats]  # the strips of the joint covariance of the estimated effects and coefficients
    effects: list[Floats]  # (1 + k, r, r) σ²Ψ of each grouping
    errors: Floats  # (1 + k,) σ²
    parameter_covariance: Floats  # (k, k) the inverse of their observed information
    residual_df: float

    def df(self, variances: Floats) -> Floats:
        """(M11) for `variances` (1 + k, n) with their derivatives; shape (n,)."""
        return satterthwaite_df(variances[0], variances[1:].T, self.parameter_covariance, self.residual_df)

    def of_coefficients(self, axes: Floats) -> Satterthwaite:
        """For the coefficients that are `axes` (1 + P, p) times the solver's."""
        covariances = axes @ self.inverse[-1][:, 0] @ axes.T
        return Satterthwaite(
            covariance=covariances[0],
            derivatives=covariances[1:],
            parameter_covariance=self.parameter_covariance,
            residual_df=self.residual_df,
        )


@dataclass(frozen=True)
class Likelihood:
    """(M3) for fixed weights, as a function of θ (k,)."""

    layout: Layout
    cross_products: list[Floats]
    extras: list[Floats]  # (levels, r, r) E of each grouping
    residual_df: float

    def solve(self, theta: Floats) -> Solution:
        priors = [root @ root.T + extra for root, extra in zip(roots(self.layout, theta), self.extras, strict=True)]
        return solve(self.layout, self.cross_products, priors)

    def variance(self, solution: Solution) -> float:
        """The σ² that minimises (M3)."""
        return max(solution.squares / self.residual_df, LEAST_VARIANCE)

    def gradient(self, theta: Floats, solution: Solution, variance: float) -> Floats:
        """Of (M3) by θ."""
        parts = []
        for index, root in enumerate(roots(self.layout, theta)):
            scores = solution.scores[index]
            by_covariance = solution.information[index].sum(0) - scores.T @ scores / variance
            parts.append((2 * by_covariance @ root)[self.layout.groupings[index].free])
        return np.concatenate(parts)

    def profile(self, solution: Solution) -> float:
        """(M3) at the best σ, less a constant."""
        return solution.log_determinant + self.residual_df * np.log(self.variance(solution))

    def units(self, theta: Floats) -> Floats:
        """Rough standard errors (k,) of θ, in which the criterion is about equally curved in all directions."""
        parts = []
        for grouping, root in zip(self.layout.groupings, roots(self.layout, theta), strict=True):
            sampling = grouping.levels / (self.residual_df + grouping.levels)
            sizes = np.sqrt(((root**2).sum(1) + sampling) / grouping.levels)
            parts.append(np.broadcast_to(sizes[:, None], root.shape)[grouping.free])
        return np.concatenate(parts) / 2

    def minimise(self, start: Floats, tolerance: float) -> tuple[Floats, Solution, bool]:
        """θ, its solution, and whether the gradient fell to about `tolerance` for each standard error."""
        theta = np.where(diagonal_entries(self.layout) & (np.abs(start) < RESTART), RESTART, start)
        for _ in range(4):  # the units suit only the neighbourhood of the start
            theta, solution = self._descend(theta, tolerance)
            slope = np.abs(self.gradient(theta, solution, self.variance(solution)) * self.units(theta)).max()
            converged = bool(slope < max(3 * tolerance, 0.01))
            if converged:
                break
        return theta, solution, converged

    def _descend(self, start: Floats, tolerance: float) -> tuple[Floats, Solution]:
        from scipy import optimize  # slow to import

        units = self.units(start)
        latest: dict[bytes, Solution] = {}

        def criterion(scaled: Floats) -> tuple[float, Floats]:
            solution = self.solve(scaled * units)
            latest.clear()
            latest[scaled.tobytes()] = solution
            return self.profile(solution), self.gradient(scaled * units, solution, self.variance(solution)) * units

        bounds = optimize.Bounds(-LARGEST_ROOT / units, LARGEST_ROOT / units)
        options = {"gtol": tolerance, "ftol": 1e-14, "maxiter": 100}
        found = optimize.minimize(criterion, start / units, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return found.x * units, latest.get(found.x.tobytes()) or self.solve(found.x * units)

    def snap(self, theta: Floats, solution: Solution) -> tuple[Floats, Solution]:
        """Set to zero the small entries of θ that the criterion does not need."""
        limit = self.profile(solution) + NEGLIGIBLE
        for index in np.flatnonzero(np.abs(theta) < 0.2 * self.units(theta)):
            trial = theta.copy()
            trial[index] = 0
            found = self.solve(trial)
            if self.profile(found) <= limit:
                theta = trial
                solution = found
        return theta, solution

    def variances(self, theta: Floats, variance: float, efficiency: float) -> Variances:
        """The ingredients of (M11) at θ and σ², where the rows have the `efficiency` (M10)."""

        def evaluate(parameters: Floats) -> tuple[Floats, list[Floats]]:
            at = parameters[:-1]
            squared_scale = np.exp(2 * parameters[-1])
            solution = self.solve(at)
            by_scale = 2 * (self.residual_df - solution.squares / squared_scale)
            gradient = np.append(self.gradient(at, solution, squared_scale), by_scale)
            if efficiency < 1:
                solution = self.solve(at * np.sqrt(efficiency))
            parts = [strip / efficiency for strip in solution.inverse]
            parts += [root @ root.T for root in roots(self.layout, at)]
            return gradient, [squared_scale * part for part in (*parts, np.ones(()))]

        centre = np.append(theta, np.log(variance) / 2)
        units = np.append(self.units(theta), self.residual_df**-0.5)
        hessian = []
        derivatives = []
        for step in np.diag(STEP * units):
            above = evaluate(centre + step)
            below = evaluate(centre - step)
            hessian.append((above[0] - below[0]) * units / (2 * STEP))
            derivatives.append([(high - low) / (2 * step.sum()) for high, low in zip(above[1], below[1], strict=True)])
        values, axes = np.linalg.eigh((np.array(hessian) + np.transpose(hessian)) / 2)
        curved = values > 1e-6
        axes = axes[:, curved] * units[:, None]
        stacks = [np.array(each) for each in zip(evaluate(centre)[1], *derivatives, strict=True)]
        count = len(self.layout.stages)
        return Variances(
            inverse=stacks[:count],
            effects=stacks[count:-1],
            errors=stacks[-1],
            parameter_covariance=2 * (axes / values[curved]) @ axes.T,
            residual_df=self.residual_df,
        )


def roots(layout: Layout, theta: Floats) -> list[Floats]:
    """Each grouping's triangular L (r, r)."""
    found = []
    start = 0
    for grouping in layout.groupings:
        root = np.zeros(grouping.free.shape)
        stop = start + int(grouping.free.sum())
        root[grouping.free] = theta[start:stop]
        found.append(root)
        start = stop
    return found


def diagonal_entries(layout: Layout) -> Floats:
    """Which entries (k,) of θ lie on a diagonal."""
    return np.concatenate([np.eye(grouping.width, dtype=bool)[grouping.free] for grouping in layout.groupings])
