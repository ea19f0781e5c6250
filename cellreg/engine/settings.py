"""The departures from the paper, one switch each. docs/method.md gives their reasons, and what each one buys."""

from dataclasses import dataclass, fields


@dataclass(frozen=True)
class Settings:
    # cellMR
    corrected: bool = True  # the estimate is the one that indirect inference corrects, where the rows allow
    ordered_rows: bool = True  # the rows are put in an order of their own, before anything is drawn by position
    drawn_missing: bool = True  # each gap is drawn from its distribution given the row, before cellCov
    shared_start: bool = True  # the folds share DDC and MacroPCA, and a long table is tuned on a subsample
    shared_weights: bool = True  # (13) scores all candidates under the same weights
    steady_choice: bool = (
        True  # the folds owe nothing to the seed, a short table has several sets, and ties go to the plain
    )
    conditional_cleaning: bool = True  # cells are cleaned and flagged by the rest of their row, not by (12)
    shared_effects: bool = True  # the slopes have no part along an exact relation among the predictors
    # cellBoot
    screening: bool = True  # far cells and rows, and rows without a response, are set aside first
    completed: bool = True  # those cells and the gaps are then drawn given their rows, and the resamples widened for it
    low_rank: bool = True  # FastCellCov has a rank of its own
    late_weights: bool = True  # its cell weights start to fall at 2.5 deviations, under wider scales
    centred_case_weights: bool = True  # its case weights measure from the median misfit, not from 0
    whole_rows: bool = True  # it may weight whole rows
    shared_simulation: bool = True  # one pooled simulation and one de-shrinkage serve all resamples
    linearised: bool = True  # where that is accurate, a resample's correction is linear in its moments
    stretch: bool = True  # the resamples spread a little more, and have Student's tails
    least_ridge: bool = True  # they take the least penalty that the data allow, and are jackknifed if rows are few


DEFAULT = Settings()
PAPER = Settings(**{field.name: False for field in fields(Settings)})
