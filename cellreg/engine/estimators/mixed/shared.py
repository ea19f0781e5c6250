"""What mixed models take from the other estimators' models of predictors and errors."""

from cellreg.engine.refined.constants import (
    BAD_RATE,
    HEAP_SHARE,
    INVERSE_DFS,
    LEAST_RATE,
    LEAST_RISK,
    LEVERAGE_BOUND,
    MOST_EVIDENCE,
    MOST_ODDS,
    REMOTE,
    SUSPECT_ODDS,
    TAIL_PRIOR,
)
from cellreg.engine.refined.model.bad_cells import NEVER, learn_shifts, log_bad_rows
from cellreg.engine.refined.model.gaps import GapModel, fit_gap_model
from cellreg.engine.refined.model.gaussian import fit_gaussian
from cellreg.engine.refined.model.predictors import PredictorModel, Scored, fit_predictor_model
from cellreg.engine.refined.model.shapes import fit_shapes
from cellreg.engine.refined.model.tails import ScaledCells, Tails, fit_tails
from cellreg.engine.screening.outlier_density import WIDE_SCALE, wide_density

__all__ = [
    "BAD_RATE",
    "HEAP_SHARE",
    "INVERSE_DFS",
    "LEAST_RATE",
    "LEAST_RISK",
    "LEVERAGE_BOUND",
    "MOST_EVIDENCE",
    "MOST_ODDS",
    "NEVER",
    "REMOTE",
    "SUSPECT_ODDS",
    "TAIL_PRIOR",
    "WIDE_SCALE",
    "GapModel",
    "PredictorModel",
    "ScaledCells",
    "Scored",
    "Tails",
    "fit_gap_model",
    "fit_gaussian",
    "fit_predictor_model",
    "fit_shapes",
    "fit_tails",
    "learn_shifts",
    "log_bad_rows",
    "wide_density",
]
