"""From the user's data and arguments to a fit: read, check, estimate, warn."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from cellreg import formula as formulas
from cellreg.caveats import fit_caveats
from cellreg.checks import check_data, check_rows, check_support
from cellreg.engine import fit as engine
from cellreg.engine.select import MISSING_LEVELS, choose
from cellreg.errors import CellRegError, ResponseError, held_warnings, warn
from cellreg.fitted import Fit, complete_levels, has_missing_levels, make_problem, train_level_model, variable_names
from cellreg.formula import Design, Sampling, Table
from cellreg.formula.conversion import to_pandas
from cellreg.formula.sampling import split_clusters
from cellreg.formula.verified import read_verified
from cellreg.memory import check_memory, explaining_memory_errors
from cellreg.options import read_method, read_options, read_workers
from cellreg.parallel import one_blas_thread


@dataclass(frozen=True)
class Source:
    """What a model is read from.

    Attributes
    ----------
    formula : str or None
    data : table, or the pair (endog, exog) if there is no formula
    names : mapping
        The caller's variables, which the formula may use.
    excluded : frozenset of str
        Columns that enter the model only if the formula names them.
    """

    formula: str | None
    data: Any
    names: Mapping[str, Any]
    excluded: frozenset[str] = frozenset()

    def read(self, sampling: Sampling, verified: Any, keep_unlabelled: bool = True) -> tuple[Design, Table]:
        """Read the rows, with their weights, clusters and times."""
        if self.formula is None and isinstance(self.data, tuple):
            endog, exog = self.data
            return formulas.from_arrays(endog, exog, sampling, self.excluded, verified, keep_unlabelled)
        formula: Any = self.formula  # from_formula explains what is wrong with one that is no text
        return formulas.from_formula(formula, self.data, self.names, sampling, self.excluded, verified, keep_unlabelled)

    def read_labelled(self, sampling: Sampling, verified: Any) -> tuple[Design, Table]:
        """Read again without the rows that lack a level, and give only the warnings that are new."""
        with held_warnings() as given:
            self.read(sampling, verified)
        with held_warnings() as messages:
            result = self.read(sampling, verified, keep_unlabelled=False)
        for message in messages:
            if message not in given:
                warn(message)
        return result

    def keeping_terms_of(self, fit: Fit) -> "Source":
        """The source for a refit, in which '.' does not take in a column that it left out of `fit`.

        Otherwise ``refit(clusters=None)`` would turn the clusters' labels into a predictor.
        """
        left_out = set(fit.table.named.values())
        if fit.data is not None and self.formula == fit.design.formula:
            left_out.update(map(str, fit.data.columns))
        left_out.update(() if fit.design.random is None else fit.design.random.inputs)
        left_out.difference_update(fit.design.layout.responses)
        for factor in fit.design.factors + fit.design.offsets + fit.design.outcomes:
            left_out.difference_update(factor.columns.values())
        return replace(self, excluded=frozenset(left_out))


def available_columns(table: Table, data: pd.DataFrame) -> set[str]:
    """The columns of `data` that a refit can read.

    A saved fit keeps only the order of its times. If its formula is 'y ~ . - t', t is an empty placeholder.
    """
    names = data.columns.map(str)
    time = table.named.get("time")
    if time is not None and data.loc[:, names == time].isna().all(axis=None):
        return set(names) - {time}
    return set(names)


def own_copy(data: Any) -> pd.DataFrame:
    """A copy that later changes to `data` leave alone.

    It is deep, since copy-on-write in pandas does not notice a change to the array that a frame was built on.
    """
    table = to_pandas(data, "the data")
    assert table is not None
    copied = table.copy(deep=True)
    copied.index = table.index.copy(deep=True)
    return copied


def fit_source(source: Source, arguments: Mapping[str, Any], plain: tuple[Design, Table] | None = None) -> Fit:
    """Fit with all the `arguments` of `CellMR.fit`.

    `plain` is the source as read without weights, clusters and times, if that has been done already.
    """
    rest = dict(arguments)
    clusters, second_clusters = split_clusters(rest.pop("clusters"))
    if second_clusters is not None and rest["time"] is not None:
        raise CellRegError(
            "Two-way clusters take no time=. Leave it out: clusters already allow for any serial correlation in them."
        )
    sampling = Sampling(
        weights=rest.pop("weights"),
        clusters=clusters,
        second_clusters=second_clusters,
        sampling_weights=rest.pop("sampling_weights"),
        time=rest.pop("time"),
    )
    if plain is not None and all(given is None for given in (*vars(sampling).values(), rest["verified"])):
        design, table = plain
    else:  # weights and clusters change which rows and columns the design has
        with explaining_memory_errors():
            design, table = source.read(sampling, rest["verified"])
    data = None if source.formula is None else own_copy(source.data)
    columns = [*design.inputs, *table.named.values()] if data is None else list(map(str, data.columns))
    marks = rest.pop("verified")
    table = replace(table, verified=read_verified(marks, table, variable_names(design.layout), columns))
    workers = read_workers(rest.pop("n_jobs"), rest.pop("progress"))
    problem = make_problem(design, table, table.used)
    check_rows(problem)
    method = read_method(rest.pop("method"), rest.pop("refine"), rest.pop("paper"))
    options = read_options(problem, table, method=method, **rest)
    if has_missing_levels(design, table):
        # The default would leave cellMR for them, so what counts is the estimator that takes its place.
        general = replace(options, method="refined") if options.method == "auto" else options
        if MISSING_LEVELS in choose(problem, general).supports:
            problem = complete_levels(problem, design, table, table, train_level_model(design, table))
        else:
            design, table = source.read_labelled(sampling, marks)
            table = replace(table, verified=read_verified(marks, table, variable_names(design.layout), columns))
            problem = make_problem(design, table, table.used)
            check_rows(problem)
            options = read_options(problem, table, method=method, **rest)
    estimator = choose(problem, options)
    check_support(estimator, problem, design.layout, options)
    check_data(estimator, problem, design.layout, options)
    if not estimator.is_sparse:  # a sparse fit has limits of its own
        check_memory(design.layout, len(problem.endog))
    try:
        with one_blas_thread(), explaining_memory_errors():
            outcome = engine.fit(estimator, problem, options, workers)
    except ResponseError as error:
        raise CellRegError(f"The response '{design.layout.responses[error.response]}' {error.predicate}") from None
    asked = {"target": rest["target"], "standardize": bool(rest["standardize"])}
    fit = Fit(
        design=design,
        table=table,
        options=options,
        estimate=outcome.estimate,
        workers=workers,
        asked=asked,
        data=data,
        outcome=outcome,
        mixed=outcome.mixed,
    )
    for caveat in fit_caveats(fit):
        warn(caveat)
    return fit
