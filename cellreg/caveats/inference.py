"""The caveats of intervals and tests."""

from itertools import compress

import numpy as np

from cellreg.engine.distribution import Bootstrap
from cellreg.fitted import Fit, fitted_terms
from cellreg.formula.checks import listing

WILD_RATIO = 3.0  # a standard error over the one that the middle 80% of the resamples suggest
MAX_UNCONVERGED = 0.01  # of the resamples; fewer cannot move a percentile much
MIDDLE_80 = 2.563  # of a standard normal


def bootstrap_caveats(fit: Fit) -> list[str]:
    """Of the sampling distribution; this computes it."""
    result = fit.bootstrap
    caveats = []
    if result.ridge > 0:
        remedy = "use fewer or less related predictors" if fit.options.settings.least_ridge else "give ridge=0"
        caveats.append(
            f"The intervals and p-values use a ridge penalty of {result.ridge:.3g}, so they concern shrunken "
            "coefficients, which that penalty pulls towards 0 and shares among related predictors, and not the true "
            f"ones. To avoid that, {remedy}."
        )
    if result.diverged:
        caveats.append(
            "The bias correction has diverged: params_corrected lies far from the coefficients that the good cells "
            "follow, so it and the intervals cannot be trusted. It assumes Gaussian data, and enough rows. "
            "Use method='refined'."
        )
    elif not result.converged and fit.estimator.assumes_gaussian:
        caveats.append(
            "The bias correction did not converge, so the intervals may be off centre. The data may be far from "
            "Gaussian, or too few: compare with method='refined'."
        )
    elif not result.converged:
        caveats.append(
            "The fit without a penalty did not converge, so the intervals may be off centre. Drop some predictors."
        )
    return caveats + (_resample_caveats(fit, result) if result.closed_form is None else [])


def _resample_caveats(fit: Fit, result: Bootstrap) -> list[str]:
    count = fit.options.n_boot
    caveats = []
    if result.failed:
        caveats.append(
            f"{result.failed} of the {count} resamples failed, for want of a good value in some column. The intervals "
            "rest on the others, and may be too narrow. Leave out columns that are nearly empty."
        )
    if result.unconverged > MAX_UNCONVERGED * count:
        caveats.append(
            f"{result.unconverged} of the {count} resamples did not converge. They count with their best iterate, so "
            "the intervals may be off. Compare with method='refined'."
        )
    draws = result.good_draws[:, 1:]
    low, high = np.quantile(draws, [0.1, 0.9], axis=0)
    std_errors = draws.std(0)
    # The resamples of an exact relation differ by rounding alone.
    wild = (std_errors > WILD_RATIO * (high - low) / MIDDLE_80) & (std_errors > 0.01 * np.abs(result.corrected[1:]))
    if wild.any():
        terms = listing(list(compress(fitted_terms(fit.design.layout), wild.any(1))))
        caveats.append(
            f"A few wild resamples dominate the standard errors of {terms}, so those and the joint tests are "
            "unreliable. The data may be far from Gaussian, or too few. Refit with method='refined'."
        )
    return caveats
