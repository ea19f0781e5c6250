"""The departures from the paper, one switch each. docs/method.md gives their reasons, and what each one buys."""

from dataclasses import dataclass, fields


@dataclass(frozen=True)
class Settings:
    # The estimate
    corrected: bool = True  # it is the one that indirect inference corrects, where the rows allow
    screening: bool = True  # far cells and rows, and rows without a response, lose their weight first
    completed: bool = True  # those cells and the missing ones are then drawn given their rows
    low_rank: bool = True  # FastCellCov has a rank of its own
    late_weights: bool = True  # its cell weights start to fall at 2.5 standard deviations, under wider scales
    centred_case_weights: bool = True  # its case weights measure from the median residual size, not from 0
    whole_rows: bool = True  # it may weight whole rows
    ordered_rows: bool = True  # the rows are put in an order of their own, before anything is drawn by position
    drawn_missing: bool = True  # each missing cell is drawn given its row, before cellCov
    shared_effects: bool = True  # the slopes have no part along an exact relation among the predictors
    conditional_cleaning: bool = True  # cells are cleaned and flagged by the rest of their row, not by (12)
    # cellPCA and the cross-validation
    shared_start: bool = True  # cellPCA takes inexact steps, and the folds share DDC and MacroPCA
    shared_weights: bool = True  # all candidates are scored under the same weights
    steady_choice: bool = True  # the folds do not depend on the seed, and a rank or penalty must win clearly
    # The simulation and the resamples
    shared_simulation: bool = True  # one pooled simulation serves all resamples, with accelerated steps
    linearised: bool = True  # where that is accurate, a resample's correction is linear in its moments
    stretch: bool = True  # the resamples vary a little more, and have Student's tails
    least_ridge: bool = True  # they take the least penalty that the data allow, and are jackknifed if rows are few


DEFAULT = Settings()
PAPER = Settings(**{field.name: False for field in fields(Settings)})
