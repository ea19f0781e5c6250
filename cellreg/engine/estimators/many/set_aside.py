"""A fit of the usable responses alone, presented as one of all responses, with NaN in the others."""

from dataclasses import replace

import numpy as np

from cellreg.engine.diagnostics.builder import Inspection
from cellreg.engine.distribution import Bootstrap
from cellreg.engine.estimate import Estimate
from cellreg.engine.numerics.arrays import Flags, Floats, symmetric_root


def widen(values: Floats, usable: Flags, filler: float = np.nan) -> Floats:
    """From `values` (..., u) of the `usable` (q,) responses to those (..., q) of all."""
    out = np.full((*values.shape[:-1], len(usable)), filler, dtype=values.dtype)
    out[..., usable] = values
    return out


def widen_estimate(estimate: Estimate, usable: Flags, target: str) -> Estimate:
    """With every position of a response counted among all of them."""
    return replace(
        estimate,
        coefficients=widen(estimate.coefficients, usable),
        means=widen(estimate.means, usable, target == "mean"),
        findings=tuple(finding.renumbered(response=np.flatnonzero(usable)) for finding in estimate.findings),
        factor_covariance=True,
    )


def widen_bootstrap(bootstrap: Bootstrap, usable: Flags) -> Bootstrap:
    """The refinement's sampling distribution, with NaN for the errors of the other responses."""
    errors = bootstrap.sandwich
    assert errors is not None
    errors = replace(
        errors,
        empirical=widen(errors.empirical.T, usable).T,
        model_based=widen(errors.model_based.T, usable).T,
        loadings=widen(errors.loadings, usable, 0),
        blocks=widen(errors.blocks, usable, 0),
        groups=errors.groups and replace(errors.groups, responses=np.flatnonzero(usable)[errors.groups.responses]),
    )
    centre = widen(bootstrap.corrected, usable)
    return replace(bootstrap, corrected=centre, draws=np.empty((0, *centre.shape)), sandwich=errors)


def widen_inspection(inspection: Inspection, usable: Flags) -> Inspection:
    """The errors' covariance takes the form that it has among many responses, with a factor for each."""
    found = inspection.diagnostics
    noise = found.noise
    columns = np.append(np.ones(found.expected.shape[1] - usable.sum(), dtype=bool), usable)
    sds = np.sqrt(np.diag(found.resid_cov))
    loadings = symmetric_root(found.resid_cov / np.outer(sds, sds)) * sds
    variance_function = replace(
        noise.variance_function,
        index=widen(noise.variance_function.index, usable, 0),
        knots=widen(noise.variance_function.knots.T, usable, 0).T,
        heights=widen(noise.variance_function.heights.T, usable, 0).T,
        slopes=widen(noise.variance_function.slopes, usable, 0),
        pvalues=widen(noise.variance_function.pvalues, usable, 1),
    )
    diagnostics = replace(
        found,
        expected=widen(found.expected, columns),
        cell_residuals=widen(found.cell_residuals, columns),
        cell_weights=widen(found.cell_weights, columns, 0),
        resid_cov=widen(np.vstack([np.zeros(len(loadings)), loadings]), usable).T,
        rsquared=widen(found.rsquared, usable),
        noise=replace(
            noise,
            variance_function=variance_function,
            scales=widen(noise.scales, usable),
            shape=widen(noise.shape.T, usable).T,
        ),
    )
    return replace(inspection, diagnostics=diagnostics)
