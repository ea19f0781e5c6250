"""Tell a predictor's genuine tail from bad cells, by whether the responses follow it.

A Gaussian model hides the tail of a skewed or heavy-tailed predictor, and treating those cells as missing at
random would bias the slopes.
"""

from dataclasses import replace

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats, Indices, ratio, subsample
from cellreg.engine.numerics.conditional import Conditional, condition
from cellreg.engine.numerics.distances import calibrate
from cellreg.engine.screening.flagging import ROW_CUTOFF, Models, Verdict, fit_models, iterate, judge

EVIDENCE = 4.0  # the log likelihood ratio at which a column's tail is believed
SHARES = np.array([0.1, 0.3, 0.5, 0.7, 0.9, 0.999])
MOST_BAD = 0.4  # a column with more suspects than this has a shape of its own, not outliers
MOST_LOSS = 1.15  # the other rows may be predicted this much worse once the tails are in
MAX_YARDSTICK_ROWS = 2000
TRIAL_REACH = 50.0  # in robust standard deviations


def iterate_with_tails(z: Floats, p: int, verdict: Verdict, rounds: int) -> tuple[Verdict, bool]:
    """Go on flagging `z` (n, d), but keep the far cells of its p predictors that the responses bear out.

    Also says whether there were any.
    """
    plain = iterate(z, verdict, (0,) * rounds)
    genuine = np.zeros(z.shape, dtype=bool)
    genuine[:, :p] = _suspects(z, p, verdict) & (np.abs(z[:, :p]) < TRIAL_REACH)
    if p == z.shape[1] or not genuine.any():
        return plain, False
    # Hidden tails bias the slopes that would test them, so the first test is under a fit that has them all.
    trial = _restore(z, verdict, genuine)
    trial = judge(z, trial, fit_models(z, trial, 0), genuine)
    genuine[:, :p] = _borne_out(z, p, trial, fit_models(z, trial, 0), genuine[:, :p])
    genuine[:, :p] |= _borne_out(z, p, plain, plain.models, False)
    if not genuine.any():
        return plain, False

    verdict = _restore(z, verdict, genuine)
    for index in range(rounds):
        models = fit_models(z, verdict, 0)
        if index:
            genuine[:, :p] = _borne_out(z, p, verdict, models, genuine[:, :p])
        verdict = _readmit_leverage(z, p, judge(z, verdict, models, genuine), genuine[:, :p].any(0))
    return (verdict, True) if _predicts_better(z, p, verdict, plain) else (plain, False)


def _predicts_better(z: Floats, p: int, tailed: Verdict, plain: Verdict) -> bool:
    """Whether the tails help to predict the responses out of fold, and do little harm in the other rows.

    With few rows a bad cell can bear itself out by chance. A cluster of casewise outliers always does.
    """

    def error_ratio(tailed_hidden: Flags, plain_hidden: Flags, rows: Flags) -> float:
        with_tails = _prediction_errors(z, p, tailed_hidden, tailed.models)[rows].sum(0)
        without = _prediction_errors(z, p, plain_hidden, plain.models)[rows].sum(0)
        return float(np.mean(ratio(with_tails, without, 1)))

    hidden = plain.cells.hidden
    untouched = plain.kept & ~(hidden & ~tailed.cells.hidden).any(1)
    if error_ratio(hidden, hidden, untouched) > MOST_LOSS:
        return False
    either = (hidden | tailed.cells.hidden) & (np.arange(z.shape[1]) >= p)
    return error_ratio(tailed.cells.hidden | either, hidden | either, tailed.kept) <= 1


def _suspects(z: Floats, p: int, verdict: Verdict) -> Flags:
    return verdict.cells.hidden[:, :p] & ~np.isnan(z[:, :p])


def _prediction_errors(z: Floats, p: int, hidden: Flags, models: Models) -> Floats:
    """Squared errors (n, q) of the visible responses, predicted from the visible predictors."""
    centred, without_responses = z - models.means[models.of_row], hidden | (np.arange(z.shape[1]) >= p)
    expected = condition(centred, without_responses, models.precisions, models.of_row).expected
    return np.where(hidden, 0, centred - expected)[:, p:] ** 2


def _restore(z: Floats, verdict: Verdict, cells: Flags) -> Verdict:
    models = verdict.models
    restored = condition(
        z - models.means[models.of_row], verdict.cells.hidden & ~cells, models.precisions, models.of_row
    )
    return replace(verdict, cells=restored, badness=verdict.badness * ~cells)


def _given_predictors(z: Floats, hidden: Flags, models: Models) -> Conditional:
    """Condition the predictor columns `z` (n, p) on each other alone."""
    p = z.shape[1]
    precisions = np.linalg.inv(np.linalg.inv(models.precisions)[:, :p, :p])
    return condition(z - models.means[models.of_row, :p], hidden, precisions, models.of_row)


def _borne_out(z: Floats, p: int, verdict: Verdict, models: Models, before: Flags | bool) -> Flags:
    """The genuine ones (n, p) among the hidden predictor cells and those found `before`.

    The likelihood ratio of a row's responses, with and without a cell, says whether they followed it. A column's
    ratios together estimate the share of its suspects that are genuine.
    """
    observed = ~np.isnan(z[:, :p])
    suspects = _suspects(z, p, verdict) | before
    rows = np.flatnonzero(suspects.any(1))
    models = replace(models, of_row=models.of_row[rows])
    centred, hidden = z[rows] - models.means[models.of_row], verdict.cells.hidden[rows]
    surprise = []
    for cells in (
        _given_predictors(z[rows, :p], hidden[:, :p], models),
        condition(centred, hidden, models.precisions, models.of_row),
    ):
        variances = cells.variances[:, :p] * verdict.inflation[p:].mean()
        surprise.append((centred[:, :p] - cells.expected[:, :p]) ** 2 / variances + np.log(variances))
    ratios = np.exp(np.clip(np.where(suspects[rows], (surprise[0] - surprise[1]) / 2, 0), -30, 30))
    evidence = np.array([np.log1p(share * (ratios - 1)).sum(0) for share in SHARES])
    shapely = suspects.sum(0) > MOST_BAD * observed.sum(0)
    # Picking cells by their responses biases the slopes, so all stay unless a mixture is clearly likelier.
    share = np.where(evidence[-1] > evidence.max(0) - EVIDENCE, SHARES[-1], SHARES[evidence.argmax(0)])
    genuine = np.zeros(suspects.shape, dtype=bool)
    genuine[rows] = suspects[rows] & ((evidence.max(0) > EVIDENCE) | shapely) & (share * ratios > 1 - share)
    return genuine


def _readmit_leverage(z: Floats, p: int, verdict: Verdict, tailed: Flags) -> Verdict:
    """Take back the dropped rows that are far out only in the `tailed` predictors (p,), and fit the regression."""
    hidden = verdict.cells.hidden
    candidates = ~verdict.kept & ~(hidden & ~np.isnan(z)).any(1)
    if not candidates.any():
        return verdict
    yardstick = np.flatnonzero(verdict.kept)[subsample(int(verdict.kept.sum()), MAX_YARDSTICK_ROWS)]
    rows, count = np.append(yardstick, np.flatnonzero(candidates)), len(yardstick)
    x, hidden, models = z[rows, :p], hidden[rows], replace(verdict.models, of_row=verdict.models.of_row[rows])

    def scores(squared: Floats, df: Indices) -> Floats:
        return calibrate(squared[:count], df[:count]).scores(squared, df)[count:]

    responses = np.maximum(verdict.cells.distances[rows] - _given_predictors(x, hidden[:, :p], models).distances, 0)
    others = hidden[:, :p] | tailed
    kept = verdict.kept.copy()
    fits = scores(responses, (~hidden[:, p:]).sum(1)) <= ROW_CUTOFF
    far = scores(_given_predictors(x, others, models).distances, (~others).sum(1)) > ROW_CUTOFF
    kept[candidates] = fits & ~far
    return replace(verdict, kept=kept)
