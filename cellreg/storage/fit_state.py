"""A fit as plain values and arrays, in the current format.

Every key of the format is spelt out here or in `design_state`, so renaming a field elsewhere changes no file. To change
the format: raise `FORMAT`, add a step to `MIGRATIONS`, and keep a fixture of each version in the tests.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from cellreg.engine.diagnostics.builder import Diagnostics, Inspection
from cellreg.engine.diagnostics.noise import Noise
from cellreg.engine.distribution import Bootstrap, GroupVariances, SandwichErrors, StudentErrors
from cellreg.engine.estimate import Estimate
from cellreg.engine.findings import Finding
from cellreg.engine.models.missing import MissingModel
from cellreg.engine.models.variance import VarianceFunction
from cellreg.engine.problem import Options
from cellreg.engine.settings import DEFAULT, PAPER
from cellreg.errors import CellRegError
from cellreg.fitted import Fit, fitted_terms, variable_names
from cellreg.parallel import Workers
from cellreg.storage import format1, format2, format3
from cellreg.storage.cleaner_state import decode_cleaner, encode_cleaner
from cellreg.storage.design_state import decode_design, encode_design
from cellreg.storage.mixed_state import SATTERTHWAITE, decode_mixed, encode_mixed
from cellreg.storage.records import Layout, ListOf, Record

FORMAT = 4
# Each gives a state of the next format.
MIGRATIONS: dict[int, Callable[[Record], Record]] = {1: format1.migrate, 2: format2.migrate, 3: format3.migrate}

_OPTIONS = Layout(
    Options,
    ranks="ranks",
    penalties="penalties",
    folds="folds",
    standardize="standardize",
    method="method",
    n_boot="n_boot",
    seed="seed",
    target="target",
    penalty="penalty",
)
_WORKERS = Layout(Workers, n_jobs="n_jobs", progress="progress")
_ESTIMATE = Layout(
    Estimate,
    estimator="estimator",
    coefficients="coefficients",
    means="means",
    rank="rank",
    ridge="ridge",
    cv="cv",
    converged="converged",
    collinear="collinear",
    ridge_forced="ridge_forced",
    levels_shrunk="levels_shrunk",
    factor_covariance="factor_covariance",
)
_FINDING = Layout(Finding, code="code", status="status", values="values")
_VARIANCE = Layout(
    VarianceFunction,
    index="index",
    knots="knots",
    heights="heights",
    centre="centre",
    widths="widths",
    slopes="slopes",
    pvalues="pvalues",
)
_MISSING = Layout(MissingModel, means="means", scales="scales", columns="columns", precision="precision")
_NOISE = Layout(Noise, spread=("variance_function", _VARIANCE), scales="scales", shape="shape")
_DIAGNOSTICS = Layout(
    Diagnostics,
    expected="expected",
    cell_residuals="cell_residuals",
    cell_weights="cell_weights",
    case_weights="case_weights",
    case_flags="case_flags",
    residual_distance="residual_distance",
    predictor_distance="predictor_distance",
    total_deviation="total_deviation",
    deviation_cutoff="deviation_cutoff",
    resid_cov="resid_cov",
    rsquared="rsquared",
    noise=("noise", _NOISE),
)
_SANDWICH = Layout(
    SandwichErrors,
    empirical="empirical",
    model_based="model_based",
    loadings="loadings",
    blocks="blocks",
    df="df",
    groups=("groups", Layout(GroupVariances, roots="roots", owners="owners", responses="responses", df="df")),
)
_STUDENT = Layout(
    StudentErrors,
    roots="roots",
    df="df",
    loadings="loadings",
    plane="prediction_roots",
    satterthwaite=("satterthwaite", ListOf(SATTERTHWAITE)),
)
_BOOTSTRAP = Layout(
    Bootstrap,
    name="name",
    corrected="corrected",
    draws="draws",
    ridge="ridge",
    converged="converged",
    unconverged="unconverged",
    runaway="diverged",
    student=("student", _STUDENT),
    sandwich=("sandwich", _SANDWICH),
)


def to_state(fit: Fit) -> dict[str, Any]:
    """Everything that `fit` reports, so that a later release gives the same whatever it would compute itself."""
    return {
        "cellreg_format": FORMAT,
        "design": encode_design(fit.design, fit.table),
        "options": _OPTIONS.write(fit.options) | {"paper": fit.options.settings == PAPER},
        "asked": fit.asked,
        "workers": _WORKERS.write(fit.workers),
        "estimate": _ESTIMATE.write(fit.estimate) | {"findings": list(map(_FINDING.write, fit.estimate.findings))},
        "cleaner": fit.inspection.cleaner and encode_cleaner(fit.inspection.cleaner),
        "mixed": fit.mixed and encode_mixed(fit.mixed),
        "group_effects": fit.inspection.group_effects,
        "gaps": _MISSING.write(fit.inspection.missing),
        "imputed": fit.inspection.exog,
        "diagnostics": _DIAGNOSTICS.write(fit.diagnostics),
        "bootstrap": fit.resampled and _BOOTSTRAP.write(fit.resampled),
    }


def from_state(state: dict[str, Any]) -> Fit:
    """Invert `to_state`, for this format or an earlier one."""
    version = state.get("cellreg_format")
    if not isinstance(version, int) or version < 1:
        raise CellRegError("This is not a saved cellreg fit. Give a file written by CellMRResults.save.")
    if version > FORMAT:
        raise CellRegError(
            f"This fit was saved in format {version} by a newer cellreg; this one reads up to format {FORMAT}. "
            "Upgrade cellreg to open it."
        )
    try:
        for step in range(version, FORMAT):
            state = MIGRATIONS[step](state)
        fit = Fit(
            *decode_design(state["design"]),
            options=_OPTIONS.read(state["options"], settings=PAPER if state["options"]["paper"] else DEFAULT),
            estimate=_ESTIMATE.read(
                state["estimate"], findings=tuple(map(_FINDING.read, state["estimate"]["findings"]))
            ),
            asked=state["asked"],
            workers=_WORKERS.read(state["workers"]),
            mixed=state["mixed"] and decode_mixed(state["mixed"], _MISSING.read(state["gaps"])),
            inspected=Inspection(
                cleaner=state["cleaner"] and decode_cleaner(state["cleaner"]),
                missing=_MISSING.read(state["gaps"]),
                exog=state["imputed"],
                diagnostics=_DIAGNOSTICS.read(state["diagnostics"]),
                group_effects=state["group_effects"],
            ),
            resampled=state["bootstrap"] and _read_bootstrap(state["bootstrap"]),
        )
        _check_shapes(fit)
    except (KeyError, TypeError) as error:
        raise CellRegError(f"The saved fit is damaged ({error!r}). Restore the file, or fit again.") from None
    return fit


def _check_shapes(fit: Fit) -> None:
    """The arrays that are reported must fit the model, or they would fail later, far from the cause."""
    layout = fit.design.layout
    found = fit.diagnostics
    n = int(np.sum(fit.table.used))
    coefficients = (1 + len(fitted_terms(layout)), len(layout.responses))
    cells = (n, len(variable_names(layout)))
    for shape, arrays in (
        (coefficients, [fit.estimate.coefficients, *([fit.resampled.corrected] if fit.resampled else [])]),
        (cells, [found.expected, found.cell_residuals, found.cell_weights]),
        ((n,), [found.case_weights, found.case_flags, found.residual_distance, found.predictor_distance]),
        ((len(fit.table.index), len(layout.terms)), [fit.table.exog, fit.inspection.exog]),
    ):
        for each in arrays:
            if np.shape(each) != shape:
                raise TypeError(f"an array has the shape {np.shape(each)}, and not {shape}")


def _read_bootstrap(record: dict[str, Any]) -> Bootstrap:
    """A sandwich may lack the key of the small groups' variances, and then has none."""
    return _BOOTSTRAP.read(record | {"sandwich": record["sandwich"] and {"groups": None} | record["sandwich"]})
