"""What the paper says of the genes and proteins, as checks. Each gives what was found, and whether the claim holds."""

import pandas as pd

from cellreg import CellMRResults

CASES = [5, 20, 38, 51]  # by position, from 1
PEERS = ["ridge", "Huber"]
CLAIMS = [
    "It predicts best at every α up to 0.85 (against ridge and Huber)",
    "Its curve shoots up past α = 0.85 (twice as steep)",
    "Several cases are leverage points (3 or more)",
    "Case 5 is a bad leverage point",
    "Case 5 is a casewise outlier",
    "Case 20 is a good leverage point",
    "Case 20 has typical residuals and several outlying genes (3 or more)",
    "Case 38 seems clean (regular, and at most 2 flagged cells)",
    "Case 51 has a large residual",
    "Case 51 is flagged low in MLH1 and PRKCI",
    "More genes have an effect on PRKCI than on MLH1 or RELA",
]
Finding = tuple[str, bool]


def about_prediction(curves: pd.DataFrame, method: str) -> list[Finding]:
    """From the trimRMSE of each method, indexed by α."""
    wins = (curves[method] < curves[PEERS].min(axis=1)).loc[:0.85]
    start, knee, end = curves.loc[[0.5, 0.85, 1], method]
    steeper = (end - knee) / 0.15 / ((knee - start) / 0.35)
    return [(f"at {wins.sum()} of {len(wins)}", wins.all()), (f"{steeper:.1f} times", steeper >= 2)]


def about_cases(fit: CellMRResults) -> list[Finding]:
    five, twenty, clean, last = (fit.diagnostics.index[case - 1] for case in CASES)
    kind = fit.diagnostics["kind"]
    flags = fit.cell_flags
    proteins = fit.params.columns
    leverage = kind.isin(["good leverage", "bad leverage"]).sum()
    in_genes = flags.loc[twenty].drop(proteins).sum()
    in_proteins = flags.loc[twenty, proteins].sum()
    pair = fit.cell_residuals.loc[last, ["MLH1", "PRKCI"]]
    in_clean = flags.loc[clean].sum()
    return [
        (f"{leverage} of {len(kind)}", leverage >= 3),
        (kind[five], kind[five] == "bad leverage"),
        ("flagged" if fit.case_flags[five] else "not flagged", fit.case_flags[five]),
        (kind[twenty], kind[twenty] == "good leverage"),
        (f"genes {in_genes}, proteins {in_proteins}", in_genes >= 3 and not in_proteins),
        (f"{kind[clean]}, cells {in_clean}", kind[clean] == "regular" and not fit.case_flags[clean] and in_clean <= 2),
        (kind[last], kind[last] in ("vertical outlier", "bad leverage")),
        (" and ".join(f"{value:.1f}" for value in pair), (flags.loc[last, pair.index] & (pair < 0)).all()),
    ]


def nonzero(fit: CellMRResults, simultaneous: bool = False) -> pd.Series:
    """For each response, the genes whose 95% interval excludes 0."""
    ends = fit.conf_int(simultaneous=simultaneous).drop("Intercept", level="term")
    return ((ends["lower"] > 0) | (ends["upper"] < 0)).groupby("response", sort=False).sum()


def about_effects(fit: CellMRResults) -> list[Finding]:
    count = nonzero(fit)
    others = count.drop("PRKCI")
    return [(f"{count['PRKCI']} against {' and '.join(map(str, others))}", count["PRKCI"] > others.max())]
