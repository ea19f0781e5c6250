"""The sampling distribution of a fit's coefficients, and of contrasts of them.

Where coefficients form one axis, they run response by response.
"""

import numpy as np

from cellreg.caveats import bootstrap_caveats
from cellreg.engine.distribution import Bootstrap, SandwichErrors
from cellreg.engine.numerics.arrays import Floats, transpose
from cellreg.errors import CellRegError, warn
from cellreg.fitted import Fit
from cellreg.inference.distributions import (
    BootstrapDistribution,
    MultivariateT,
    SamplingDistribution,
    SatterthwaiteT,
    StudentDistribution,
)
from cellreg.results.estimates import df_resid, nobs
from cellreg.results.labels import flatten
from cellreg.results.traits import has_factor_covariance

RESAMPLES_PER_CONSTRAINT = 10


def run_inference(fit: Fit) -> Bootstrap:
    """The fit's resamples or t distribution. The first call computes it, and gives its warnings."""
    if fit.resampled is None:
        for caveat in bootstrap_caveats(fit):
            warn(caveat)
    return fit.bootstrap


def of_coefficients(fit: Fit) -> SamplingDistribution:
    """The distribution of all coefficients (q * terms,), for inference on each and for simultaneous intervals."""
    inference = run_inference(fit)
    estimate = flatten(fit, inference.corrected)
    if (sandwich := inference.sandwich) is not None:
        return MultivariateT(
            estimate=estimate,
            root=flatten(fit, sandwich.errors)[:, None],
            df=np.nan_to_num(flatten(fit, coefficient_df(sandwich)), nan=sandwich.df),
            draw=lambda count, rng: flatten(fit, sandwich.draw(count, rng)),
        )
    if (student := inference.student) is not None:
        df = student.df.repeat(len(estimate) // len(student.df))
        if student.satterthwaite is not None:
            every = np.eye(len(inference.corrected))
            df = flatten(fit, np.column_stack([each.df(every) for each in student.satterthwaite]))
        return StudentDistribution(estimate=estimate, root=flatten(fit, student.errors)[:, None], df=df)
    return BootstrapDistribution(estimate=estimate, draws=flatten(fit, inference.good_draws))


def coefficient_df(sandwich: SandwichErrors) -> Floats:
    """The degrees of freedom of each coefficient (1 + fitted columns, q)."""
    return sandwich.response_df(np.eye(sandwich.empirical.shape[2])).T


def within_responses(fit: Fit, contrasts: Floats, shift: float = 0.0) -> SamplingDistribution:
    """The distribution of the same `contrasts` (c, 1 + fitted columns) in each response, plus `shift`.

    It has q * c estimates, in families of c.
    """
    inference = run_inference(fit)
    estimate = (contrasts @ inference.corrected).T.ravel() + shift
    if (sandwich := inference.sandwich) is not None:
        root = sandwich.response_roots(contrasts).reshape(len(estimate), -1)
        return MultivariateT(
            estimate=estimate, root=root, df=sandwich.response_df(contrasts).ravel(), n_units=n_units(fit)
        )
    if (student := inference.student) is not None:
        root = student.response_roots(contrasts).reshape(len(estimate), -1)
        if (parts := student.satterthwaite) is not None:
            return SatterthwaiteT(
                estimate=estimate,
                root=root,
                df=np.concatenate([each.df(contrasts) for each in parts]),
                joint_df=lambda: np.array([each.joint_df(contrasts) for each in parts]),
            )
        return StudentDistribution(estimate=estimate, root=root, df=student.df.repeat(len(contrasts)))
    draws = transpose(contrasts @ inference.good_draws).reshape(-1, len(estimate))
    return BootstrapDistribution(estimate=estimate, draws=draws + shift)


def across_responses(fit: Fit, contrasts: Floats) -> SamplingDistribution:
    """The distribution of any `contrasts` (c, q, 1 + fitted columns), as one family."""
    inference = run_inference(fit)
    responses, columns = np.nonzero(contrasts.any(0))
    weights = contrasts[:, responses, columns]
    estimate = weights @ inference.corrected[columns, responses]
    if (sandwich := inference.sandwich) is not None:
        root = sandwich.joint_root(contrasts)
        return MultivariateT(estimate=estimate, root=root, df=sandwich.joint_df(contrasts), n_units=n_units(fit))
    if (student := inference.student) is not None and (parts := student.satterthwaite) is not None:
        if (contrasts.any(2).sum(1) > 1).any():
            check_cross_covariances(fit)
        response = contrasts.any(2).argmax(1)
        own = contrasts[np.arange(len(contrasts)), response]
        return SatterthwaiteT(
            estimate=estimate,
            root=student.joint_root(contrasts),
            df=np.array([each.df(own) for each in parts])[response, np.arange(len(own))],
            joint_df=lambda: np.array([parts[response[0]].joint_df(own)]),  # a joint test is of one response
        )
    if student is not None:
        involved = contrasts.any(2)
        df = np.where(involved, student.df, np.inf).min(1)
        several = involved.sum(1) > 1
        if several.any():
            check_cross_covariances(fit)
            # The responses' correlations have only the rows' own degrees of freedom.
            df[several] = np.minimum(df[several], max(df_resid(fit), 1))
        return StudentDistribution(
            estimate=estimate,
            root=student.joint_root(contrasts),
            df=df,
            n_responses=min(len(np.unique(responses)), len(contrasts)),
        )
    return BootstrapDistribution(estimate=estimate, draws=inference.good_draws[:, columns, responses] @ weights.T)


def n_units(fit: Fit) -> int:
    """The number of independent units: the clusters, the fewer of two-way clusters, or else the rows."""
    clusters = fit.problem.clusters
    return nobs(fit) if clusters is None else int(clusters.max()) + 1


def check_cross_covariances(fit: Fit) -> None:
    """Refuse what needs the covariances between responses, where those differ within and between groups."""
    if fit.mixed is not None and len(fit.mixed.responses) > 1:
        raise CellRegError(
            "A mixed model fits each response on its own, so the covariances between responses are not estimated. Test "
            "one response at a time, as wald_test_terms(by_response=True) does, or fit it alone. To compare two "
            "responses, fit their difference, as in I(y1 - y2) ~ x + (1 | g)."
        )
    if has_factor_covariance(fit) and fit.table.clusters is not None:
        raise CellRegError(
            "With many responses and clusters, the covariances between responses are not estimated. Test one response "
            "at a time, or fit the few that you want to compare on their own."
        )


def check_test_size(fit: Fit, count: int, subject: str, instead: str = "conf_int(simultaneous=True)") -> None:
    """Refuse a joint test of `count` constraints, if the units or the resamples are too few for their covariance."""
    if 2 * count > n_units(fit):
        units = "rows" if fit.table.clusters is None else "clusters"
        raise CellRegError(
            f"{subject} has {count:,} constraints. Estimating their covariance takes at least 2 {units} for each, "
            f"or {2 * count:,}, and the fit has {n_units(fit):,}. Test at most {n_units(fit) // 2:,} at once, or use "
            f"{instead}."
        )
    needed = count * RESAMPLES_PER_CONSTRAINT
    if needed > fit.options.n_boot and run_inference(fit).closed_form is None:
        raise CellRegError(
            f"{subject} has {count:,} constraints. Estimating their covariance takes at least "
            f"{RESAMPLES_PER_CONSTRAINT} resamples for each, and the fit has {fit.options.n_boot:,}. Fit with "
            f"n_boot={needed} or more, test fewer, or use {instead}."
        )
