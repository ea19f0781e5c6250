"""What the summary says."""

from dataclasses import dataclass
from itertools import zip_longest

import pandas as pd

from cellreg.formula.checks import listing
from cellreg.report import formats
from cellreg.report.tables import WIDTH, CellMRSummary, Table

_METHODS = {"cellMR": "cellMR", "refined": "refined", "paper": "paper (cellMR as printed)"}


@dataclass(frozen=True)
class FitFacts:
    formula: str | None  # None for a model made from arrays
    method: str
    penalty: str
    shape: tuple[int, int]  # terms and responses, shown or not
    notes: list[str]  # why this method ran, and what is shown
    targets: pd.Series
    rsquared: pd.Series
    clusters: int | None
    given: list[str]  # among weights, sampling_weights and time
    converged: bool
    rows: int
    left_out: int
    rank: int
    rank_source: str  # such as "cross-validated"
    ridge: float
    ridge_source: str
    cells: int  # observed, among those that are judged
    flagged_cells: int
    verified_cells: int
    missing_cells: int
    flagged_cases: int
    caveats: list[str]


@dataclass(frozen=True)
class BootstrapFacts:
    name: str
    table: pd.DataFrame  # as from `tidy`
    alpha: float
    resamples: int | None  # that did not fail; None for Student's t
    smallest_pvalue: float
    ridge: float
    caveats: list[str]
    overall: tuple[float, int, float] | None  # the Wald statistic of all slopes, its df and its p-value

    @property
    def two_estimates(self) -> bool:
        return not self.table["estimate"].equals(self.table["corrected"])


def summarise(fit: FitFacts, params: pd.DataFrame, bootstrap: BootstrapFacts | None) -> CellMRSummary:
    """Lay out the fit, a block of `params` (terms × responses) for each response, and the notes."""
    if bootstrap is None:
        blocks = [
            [[name, "coef"]] + [[term, formats.number(value)] for term, value in column.items()]
            for name, column in params.items()
        ]
    else:
        tables = dict(iter(bootstrap.table.groupby("response", sort=False)))
        blocks = [_block(name, tables[name], bootstrap) for name in params]
    widths = _widths([row for block in blocks for row in block])
    summary = CellMRSummary()
    summary.tables = [_fit_table(fit, bootstrap)]
    summary.tables += [Table(block, True, "l" + "r" * (len(widths) - 1), widths) for block in blocks]
    notes = _notes(fit, params, bootstrap)
    if notes:
        summary.add_extra_txt(["Notes:"] + [f"[{i}] {formats.one_line(note)}" for i, note in enumerate(notes, 1)])
    return summary


def _block(response: str, rows: pd.DataFrame, bootstrap: BootstrapFacts) -> list[list[str]]:
    tail = bootstrap.alpha / 2
    out = [[response, "coef", "corrected", "std err", "p-value", f"[{tail:.10g}", f"{1 - tail:.10g}]"]]
    for row in rows.itertuples():
        estimate, corrected, lower, upper = (
            formats.number(value, row.std_error) for value in (row.estimate, row.corrected, row.lower, row.upper)
        )
        pvalue = formats.pvalue(row.pvalue, bootstrap.smallest_pvalue)
        out.append([row.term, estimate, corrected, formats.number(row.std_error), pvalue, lower, upper])
    return out if bootstrap.two_estimates else [row[:2] + row[3:] for row in out]


def _widths(rows: list[list[str]]) -> list[int]:
    """Column widths common to all blocks: `WIDTH` in all, or more where the names need it."""
    widths = [max(len(formats.padded(cell)) for cell in column) for column in zip(*rows, strict=True)]
    count = len(widths) - 1
    spare = max(WIDTH - sum(widths) - count, 0)
    if sum(widths) + count > WIDTH + 2:  # too wide for a terminal in any case
        spare = count
    if count == 1:  # a lone number stays near its name
        return [widths[0], widths[1] + min(spare, 6)]
    return [widths[0] + spare - spare // count * count] + [width + spare // count for width in widths[1:]]


def _fit_table(fit: FitFacts, bootstrap: BootstrapFacts | None) -> Table:
    weighted = ", weighted" * ("weights" in fit.given) + ", sampling weights" * ("sampling_weights" in fit.given)
    left = [
        ("Method:", _METHODS[fit.method] + weighted),
        ("Target:", fit.targets.iloc[0] if fit.targets.nunique() == 1 else "by response"),
        ("Converged:", "yes" if fit.converged else "no"),
        (f"{fit.penalty.capitalize()}:", f"{fit.ridge:.4g} ({fit.ridge_source})"),
        ("Responses:", str(fit.shape[1])),
        ("Terms:", str(fit.shape[0])),
    ]
    right = [
        ("Rows used:", str(fit.rows)),
        ("Rows left out:", str(fit.left_out)),
        ("Flagged cases:", _share(fit.flagged_cases, fit.rows)),
        ("Flagged cells:", _share(fit.flagged_cells, fit.cells)),
        ("Missing cells:", _share(fit.missing_cells, fit.cells + fit.missing_cells)),
    ]
    if fit.method != "refined":  # the refinement has a rank only in its start
        left.insert(3, ("Rank:", f"{fit.rank} ({fit.rank_source})"))
    if fit.verified_cells:
        right.append(("Verified:", _share(fit.verified_cells, fit.cells)))
    if fit.clusters:
        right.append(("Clusters:", str(fit.clusters)))
    if "time" in fit.given:
        right.append(("Rows:", "ordered in time"))
    if bootstrap:
        left.insert(2, ("Bootstrap:" if bootstrap.resamples else "Intervals:", formats.bootstrap_name(bootstrap.name)))
    if bootstrap and bootstrap.resamples:
        right.append(("Resamples:", str(bootstrap.resamples)))
    rows = [[*first, *second] for first, second in zip_longest(left, right, fillvalue=("", ""))]
    if bootstrap and bootstrap.overall:
        statistic, df, pvalue = bootstrap.overall
        shown = formats.pvalue(pvalue, 1 / bootstrap.resamples if bootstrap.resamples else bootstrap.smallest_pvalue)
        rows.append(["Slopes = 0:", f"Wald {statistic:.4g} on {df} df", "Its p-value:", shown])
    return Table(
        rows,
        False,
        "lrlr",
        [11, 26, 14, 18],
        "Refined Regression Results" if fit.method == "refined" else "cellMR Regression Results",
        fit.formula and formats.one_line(" ".join(map(str.strip, fit.formula.strip().splitlines()))),
    )


def _share(count: int, total: int) -> str:
    if not count:
        return "0"
    return f"{count} ({count / total:.1%})" if count >= total / 1000 else f"{count} (<0.1%)"


def _notes(fit: FitFacts, params: pd.DataFrame, bootstrap: BootstrapFacts | None) -> list[str]:
    explained = ", ".join(f"{value:.3f} for {name}" for name, value in fit.rsquared.items())
    notes = [*fit.notes, _target_note(fit.targets), f"R-squared, among the good cells: {explained}."]
    if bootstrap and bootstrap.two_estimates:
        notes.append(_two_estimates(fit, bootstrap))
    if params.isna().to_numpy().any():
        notes.append("A term with nan was set aside, as constant or empty.")
    return notes + fit.caveats + (bootstrap.caveats if bootstrap else [])


def _target_note(targets: pd.Series) -> str:
    means = targets.index[targets == "mean"].tolist()
    if not means:
        return "The coefficients describe the typical row. That is the mean too if the errors are symmetric."
    if len(means) == len(targets):
        return "The coefficients describe the mean, as least squares would without the bad cells."
    return f"The coefficients describe the mean for {listing(means)}, and the typical row for the other responses."


def _two_estimates(fit: FitFacts, bootstrap: BootstrapFacts) -> str:
    if fit.penalty != "ridge":
        meaning = "debiased, and so is not sparse"
    elif fit.method == "refined":
        change = "with the resamples' penalty" if bootstrap.ridge > 0 else "without the penalty"
        meaning = f"the same estimator {change}"
    else:
        meaning = "adjusted for bias" + ("" if bootstrap.ridge > 0 else " and unpenalised")
    return f"'coef' is the estimate that predicts. The intervals are centred on 'corrected', which is {meaning}."
