"""A fit of the usable responses alone, presented as one of all responses, with NaN in the others."""

from dataclasses import replace

import numpy as np

from cellreg.engine.diagnostics.builder import Inspection
from cellreg.engine.estimate import Bootstrap, Estimate
from cellreg.engine.numerics.arrays import Flags, Floats, symmetric_root


def widen(values: Floats, usable: Flags, filler: float = np.nan) -> Floats:
    """From `values` (..., u) of the `usable` (q,) responses to those (..., q) of all."""
    out = np.full((*values.shape[:-1], len(usable)), filler, dtype=values.dtype)
    out[..., usable] = values
    return out


def widen_estimate(estimate: Estimate, usable: Flags, n_variables: int, target: str) -> Estimate:
    """With every index of a response counted among all of them."""
    places = np.flatnonzero(usable)
    columns = np.append(np.arange(n_variables), n_variables + places)
    parting = estimate.parting.copy()
    parting[1:2] = places[parting[1:2].astype(int)]
    gathered = estimate.gathered.copy()
    gathered[2:3] = places[gathered[2:3].astype(int)]
    return replace(
        estimate,
        coefficients=widen(estimate.coefficients, usable),
        unsupported=widen(estimate.unsupported, usable, False),
        misfits={kind: columns[each].tolist() for kind, each in estimate.misfits.items()},
        limits=widen(estimate.limits, usable),
        rival=widen(estimate.rival, usable, 0) if estimate.rival.size else estimate.rival,
        means=widen(estimate.means, usable, target == "mean"),
        parting=parting,
        gathered=gathered,
        many=True,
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
    )
    centre = widen(bootstrap.corrected, usable)
    return replace(bootstrap, corrected=centre, draws=np.empty((0, *centre.shape)), sandwich=errors)


def widen_inspection(inspection: Inspection, usable: Flags) -> Inspection:
    """The errors' covariance takes the form that it has among many responses, with a factor for each."""
    found = inspection.diagnostics
    noise = found.noise
    columns = np.append(np.ones(found.expected.shape[1] - usable.sum(), dtype=bool), usable)
    deviations = np.sqrt(np.diag(found.resid_cov))
    loadings = symmetric_root(found.resid_cov / np.outer(deviations, deviations)) * deviations
    spread = replace(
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
            noise, variance_function=spread, scales=widen(noise.scales, usable), shape=widen(noise.shape.T, usable).T
        ),
    )
    return replace(inspection, diagnostics=diagnostics)
