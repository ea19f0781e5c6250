"""What the summary says."""

from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
import pandas as pd

from cellreg.formula.checks import listing
from cellreg.inference.hypotheses import smallest_pvalue
from cellreg.report import formats
from cellreg.report.tables import WIDTH, CellMRSummary, Table

_TYPICAL = (
    "a robust centre, which equals the mean if the errors are symmetric, and lies nearer to the bulk of the data if "
    "they are skewed"
)


@dataclass(frozen=True)
class GroupFacts:
    components: pd.DataFrame  # as `variance_components`
    levels: dict[str, int]  # by grouping
    outlying: pd.DataFrame  # groupings × responses, the number of outlying groups
    intraclass: pd.DataFrame  # groupings × responses


@dataclass(frozen=True)
class FitFacts:
    formula: str | None  # None for a model made from arrays
    method: str
    estimator: str  # its label
    penalty: str
    sparse: bool
    n_terms: int  # shown or not
    n_responses: int
    notes: list[str]  # why this method ran, and what is shown
    targets: pd.Series
    rsquared: pd.Series
    clusters: list[int]  # how many, in each way of clustering
    given: list[str]  # among weights, sampling_weights and time
    converged: bool
    rows: int
    left_out: int
    rank: int | None  # None where the estimate does not rest on one
    rank_source: str  # such as "cross-validated"
    ridge: float
    ridge_source: str
    all_cells: int  # of the model's variables, in the used rows
    missing_cells: int
    classified_cells: int  # observed, in the columns that can be flagged
    flagged_cells: int
    verified_cells: int
    flagged_cases: int
    caveats: list[str]
    groups: GroupFacts | None = None


@dataclass(frozen=True)
class InferenceFacts:
    name: str
    table: pd.DataFrame  # as from `tidy`
    alpha: float
    resamples: int | None  # that did not fail; None for Student's t
    df: float | None  # of Student's t, if all coefficients have the same
    ridge: float
    caveats: list[str]
    overall: tuple[float, int, float] | None  # the Wald statistic of all slopes, its df and its p-value

    @property
    def two_estimates(self) -> bool:
        return formats.estimates_differ(self.table["estimate"], self.table["corrected"], self.table["std_error"])


def summarise(fit: FitFacts, params: pd.DataFrame, inference: InferenceFacts | None) -> CellMRSummary:
    """Lay out the fit, a block of `params` (terms × responses) for each response, and the notes."""
    if inference is None:
        blocks = [
            [[name, "coef"]] + [[term, formats.number(value)] for term, value in column.items()]
            for name, column in params.items()
        ]
    else:
        tables = dict(iter(inference.table.groupby("response", sort=False)))
        blocks = [_block(name, tables[name], inference) for name in params]
        if not inference.two_estimates:
            blocks = [[row[:2] + row[3:] for row in block] for block in blocks]
    widths = _widths([row for block in blocks for row in block])
    aligns = "l" + "r" * (len(widths) - 1)
    summary = CellMRSummary()
    summary.tables = [_fit_table(fit, inference)]
    summary.tables += [Table(block, header=True, aligns=aligns, widths=widths) for block in blocks]
    if fit.groups is not None:
        summary.tables += _variance_tables(fit.groups, params.columns.tolist())
    notes = _notes(fit, params, inference)
    if notes:
        summary.add_extra_txt(["Notes:"] + [f"[{i}] {formats.one_line(note)}" for i, note in enumerate(notes, 1)])
    return summary


def _block(response: str, rows: pd.DataFrame, inference: InferenceFacts) -> list[list[str]]:
    tail = inference.alpha / 2
    floor = smallest_pvalue(inference.resamples) if inference.resamples else None
    block = [[response, "coef", "corrected", "std err", "t", "p-value", f"[{tail:.10g}", f"{1 - tail:.10g}]"]]
    for row in rows.itertuples():
        block.append(
            [
                row.term,
                formats.number(row.estimate, row.std_error),
                formats.number(row.corrected, row.std_error),
                formats.number(row.std_error),
                formats.statistic(row.corrected / row.std_error if row.std_error > 0 else np.nan),
                formats.pvalue(row.pvalue, floor),
                formats.number(row.lower, row.std_error),
                formats.number(row.upper, row.std_error),
            ]
        )
    if "df" in rows:
        for line, df in zip(block, ["df", *map(_df, rows["df"])], strict=True):
            line.insert(4, df)
    return block


def _df(df: float) -> str:
    return f"{df:.1f}" if df < 99.95 else f"{df:.0f}"


def _variance_tables(groups: GroupFacts, responses: list[str]) -> list[Table]:
    """For each response, the groups, the standard deviations of their effects, and the intraclass correlations."""
    blocks = []
    for response in responses:
        title = "Random effects" if groups.intraclass.shape[1] == 1 else f"Random effects, {response}"
        block = [[title, "term", "std dev", "corr", "groups", "outlying", "ICC"]]
        *effects, residual = groups.components[groups.components["response"] == response].itertuples()
        for place, row in enumerate(effects):
            correlation = "" if np.isnan(row.corr) else f"{round(row.corr, 2) + 0.0:.2f}"
            line = ["", row.term, formats.number(row.sd), correlation, "", "", ""]
            if not place or row.group != effects[place - 1].group:
                line[0] = row.group
                line[4] = str(groups.levels[row.group])
                line[5] = str(groups.outlying.loc[row.group, response])
                line[6] = f"{groups.intraclass.loc[row.group, response]:.3f}"
            block.append(line)
        blocks.append([*block, ["Residual", "", formats.number(residual.sd), "", "", "", ""]])
    widths = _widths([row for block in blocks for row in block])
    spare = min(widths[-1] - len("0.000") - 1, 2)  # two columns of text need more between them
    if spare > 0:
        widths[0] += spare
        widths[-1] -= spare
    return [Table(block, header=True, aligns="llrrrrr", widths=widths) for block in blocks]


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


def _fit_table(fit: FitFacts, inference: InferenceFacts | None) -> Table:
    method = fit.estimator
    if "weights" in fit.given:
        method += ", weighted"
    if "sampling_weights" in fit.given:
        method += ", sampling weights"
    left = [("Method:", method), ("Target:", fit.targets.iloc[0] if fit.targets.nunique() == 1 else "by response")]
    if inference:
        left.append(("Bootstrap:" if inference.resamples else "Intervals:", formats.inference_name(inference.name)))
    left.append(("Converged:", "yes" if fit.converged else "no"))
    if fit.rank is not None:
        left.append(("Rank:", f"{fit.rank} ({fit.rank_source})"))
    if fit.groups is None:
        left.append((f"{fit.penalty.capitalize()}:", f"{fit.ridge:.4g} ({fit.ridge_source})"))
    left += [("Responses:", str(fit.n_responses)), ("Terms:", str(fit.n_terms))]

    right = [
        ("Rows used:", str(fit.rows)),
        ("Rows left out:", str(fit.left_out)),
        ("Flagged cases:", _count(fit.flagged_cases, fit.rows)),
        ("Flagged cells:", _count(fit.flagged_cells, fit.classified_cells)),
        ("Missing cells:", _count(fit.missing_cells, fit.all_cells)),
    ]
    if fit.verified_cells:
        right.append(("Verified:", _count(fit.verified_cells, fit.classified_cells)))
    if fit.clusters:
        right.append(("Clusters:", " and ".join(map(str, fit.clusters))))
    if "time" in fit.given:
        right.append(("Rows:", "ordered in time"))
    if inference and inference.resamples:
        right.append(("Resamples:", str(inference.resamples)))
    if inference and inference.df:
        right.append(("Df of t:", f"{inference.df:.1f}"))

    rows = [[*first, *second] for first, second in zip_longest(left, right, fillvalue=("", ""))]
    if inference and inference.overall:
        statistic, df, pvalue = inference.overall
        shown = formats.pvalue(pvalue, 1 / inference.resamples if inference.resamples else None)
        rows.append(["Slopes = 0:", f"Wald {statistic:.4g} on {df} df", "Its p-value:", shown])
    return Table(
        rows,
        header=False,
        aligns="lrlr",
        widths=[11, 26, 14, 18],
        title="Refined Regression Results" if fit.method == "refined" else "cellMR Regression Results",
        formula=fit.formula and formats.one_line(" ".join(map(str.strip, fit.formula.strip().splitlines()))),
    )


def _count(count: int, total: int) -> str:
    """A count with its percentage."""
    if not count:
        return "0"
    return f"{count} ({count / total:.1%})" if count >= total / 1000 else f"{count} (<0.1%)"


def _notes(fit: FitFacts, params: pd.DataFrame, inference: InferenceFacts | None) -> list[str]:
    explained = ", ".join(f"{value:.3f} for {name}" for name, value in fit.rsquared.items())
    subject = "R-squared" if fit.groups is None else "R-squared of the fixed effects"
    notes = [*fit.notes, _target_note(fit.targets, fit.groups is not None)]
    notes.append(f"{subject}, among the good cells: {explained}.")
    if fit.groups is not None:
        notes.append(
            "The intraclass correlation (ICC) is a grouping's proportion of the variance that the fixed effects leave, "
            "averaged over the rows."
        )
    if inference and inference.two_estimates:
        notes.append(_two_estimates_note(fit, inference))
    if params.isna().to_numpy().any():
        notes.append("A term with nan was set aside, as constant or empty.")
    notes += fit.caveats
    if inference:
        notes += inference.caveats
    return notes


def _target_note(targets: pd.Series, grouped: bool) -> str:
    means = targets.index[targets == "mean"].tolist()
    if not means:
        return f"The coefficients describe the typical response: {_TYPICAL}."
    if len(means) == len(targets):
        classical = "REML" if grouped else "least squares"
        return f"The coefficients describe the mean, as {classical} would without the bad cells."
    return f"The coefficients describe the mean for {listing(means)}, and for the others the typical value: {_TYPICAL}."


def _two_estimates_note(fit: FitFacts, inference: InferenceFacts) -> str:
    if fit.sparse:
        coef = "is the sparse estimate, which predictions use"
        corrected = "is debiased, and so is not sparse"
    elif fit.ridge > 0 or inference.ridge > 0:
        coef = f"has a ridge penalty of {fit.ridge:.3g}, and predictions use it"
        corrected = f"has one of {inference.ridge:.3g}" if inference.ridge > 0 else "is unpenalised"
        if "cellBoot" in inference.name:
            corrected += " and corrected for bias" if not inference.ridge else " and is corrected for bias"
    else:
        coef = "is the estimate that predictions use"
        corrected = "is corrected for the bias of the robust weights"
    return (
        f"'coef' {coef}. 'corrected' {corrected}. Report 'corrected', since the standard errors, tests and intervals "
        "belong to it."
    )
