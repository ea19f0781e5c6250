"""From the user's data and arguments to a fit: read, check, estimate, warn."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from cellreg import formula as formulas
from cellreg.caveats import fit_caveats
from cellreg.checks import check_data, check_method, check_rows
from cellreg.engine import fit as engine
from cellreg.errors import warn
from cellreg.fitted import Fit, make_problem, variable_names
from cellreg.formula import Design, Sampling, Table
from cellreg.formula.frames import to_pandas
from cellreg.formula.verified import read_verified
from cellreg.options import read_method, read_options, read_workers
from cellreg.parallel import one_blas_thread


@dataclass(frozen=True)
class Source:
    formula: str | None
    data: Any  # a table; without a formula, the responses and the predictors
    names: Mapping[str, Any]  # the caller's

    def read(self, sampling: Sampling) -> tuple[Design, Table]:
        if self.formula is None and isinstance(self.data, tuple):
            return formulas.from_arrays(self.data[0], self.data[1], sampling)
        return formulas.from_formula(self.formula, self.data, self.names, sampling)  # type: ignore[arg-type]


def own_copy(data: Any) -> pd.DataFrame:
    """A table that later changes to `data` leave alone. From pandas 3 on, values are copied only if they change."""
    table = to_pandas(data, "the data")
    assert table is not None
    return table.copy(deep=pd.__version__ < "3")


def fit_source(source: Source, arguments: Mapping[str, Any], plain: tuple[Design, Table] | None = None) -> Fit:
    """Fit with all the `arguments` of `CellMR.fit`. The source may have been read already, as `plain` rows."""
    rest = dict(arguments)
    sampling = Sampling(*(rest.pop(name) for name in ("weights", "clusters", "sampling_weights", "time")))
    # Weights and clusters change which rows and columns the design has.
    design, table = plain if plain and all(each is None for each in vars(sampling).values()) else source.read(sampling)
    data = None if source.formula is None else own_copy(source.data)
    columns = [*design.inputs, *table.named.values()] if data is None else map(str, data.columns)
    table = replace(table, verified=read_verified(rest.pop("verified"), table, variable_names(design.layout), columns))
    workers = read_workers(rest.pop("n_jobs"), rest.pop("progress"))
    problem = make_problem(design, table, table.used)
    check_rows(problem)
    method = read_method(rest.pop("method"), rest.pop("refine"), rest.pop("paper"))
    options = read_options(problem, table, method=method, **rest)
    check_data(problem, design.layout, options)
    check_method(problem, design.layout, options)
    with one_blas_thread():
        outcome = engine.fit(problem, options, workers)
    refine = {"cellMR": False, "refined": True}.get(method, "auto")
    asked = {"target": rest["target"], "refine": refine, "standardize": bool(rest["standardize"])}
    fit = Fit(design, table, options, outcome.estimate, workers, asked, data, outcome)
    for caveat in fit_caveats(fit):
        warn(caveat)
    return fit
