"""A fitted mixed model as a saved record."""

from dataclasses import replace

from cellreg.engine.distribution import Satterthwaite
from cellreg.engine.estimators.mixed import solver
from cellreg.engine.estimators.mixed.cells import GroupedCleaner
from cellreg.engine.estimators.mixed.imputation import Designer
from cellreg.engine.estimators.mixed.model import GroupEffects, MixedModel, Predictor, ResponseFit
from cellreg.engine.estimators.mixed.predictors import Constant, GroupedPredictors, Varying
from cellreg.engine.estimators.mixed.reml import Variances
from cellreg.engine.estimators.mixed.response import ErrorModel
from cellreg.engine.estimators.mixed.terms import Coordinates, Grouping
from cellreg.engine.models.johnson import Tails
from cellreg.engine.models.missing import MissingModel
from cellreg.storage.cleaner_state import PREDICTOR_MODEL
from cellreg.storage.records import ByPosition, Layout, ListOf, Record

SATTERTHWAITE = Layout(
    Satterthwaite,
    covariance="covariance",
    derivatives="derivatives",
    parameter_covariance="parameter_covariance",
    residual_df="residual_df",
)
_EFFECTS = Layout(
    GroupEffects,
    terms="terms",
    covariance="covariance",
    singular="singular",
    modes="modes",
    mode_deviations="mode_deviations",
    probabilities="probabilities",
    weights="weights",
)
_ERRORS = Layout(
    ErrorModel,
    centre="centre",
    width="width",
    least="least",
    df="df",
    scale_df="scale_df",
    rate="rate",
    tails=("tails", Layout(Tails, parameters="parameters", rates="rates")),
)
_VARIANCES = Layout(
    Variances,
    inverse="inverse",
    effects="effects",
    errors="errors",
    parameter_covariance="parameter_covariance",
    residual_df="residual_df",
)
_PREDICTOR = Layout(
    Predictor,
    coefficients="coefficients",
    effects="effects",
    variances=("variances", _VARIANCES),
    offset="offset",
    judged_variance="judged_variance",
)
_RESPONSE = Layout(
    ResponseFit,
    coefficients="coefficients",
    inference=("inference", SATTERTHWAITE),
    residual_sd="residual_sd",
    residual_scale="residual_scale",
    tail_df="tail_df",
    groupings=("groupings", ListOf(_EFFECTS)),
    errors=("errors", _ERRORS),
    predictor=("predictor", _PREDICTOR),
)
_CONSTANT = ByPosition(Layout(Constant, grouping="grouping", values="values"))
_VARYING = Layout(Varying, grouping="grouping", between="between", within="within", sums="sums", counts="counts")
_PREDICTORS = Layout(
    GroupedPredictors,
    model=("model", PREDICTOR_MODEL),
    constant=("constant", _CONSTANT),
    varying=("varying", ByPosition(_VARYING)),
    constant_columns=("constant_columns", _CONSTANT),
)
_GROUPING = Layout(Grouping, terms="terms", levels="levels", transform="transform", free="free", constant="constant")
_COORDINATES = Layout(Coordinates, fixed="fixed", groupings=("groupings", ListOf(_GROUPING)))
_STAGES = ListOf(
    Layout(solver.Stage, groupings="groupings", count="count", width="width", start="start", parents="parents")
)
_CLEANER = Layout(
    GroupedCleaner,
    shifts="shifts",
    verified="verified",
    unspoilt="unspoilt",
    flat="flat",
    known="known",
    classification="classification",
)
_MODEL = Layout(
    MixedModel,
    responses=("responses", ListOf(_RESPONSE)),
    cleaner=("cleaner", _CLEANER),
    mean_precision="mean_precision",
)


def encode_mixed(model: MixedModel) -> Record:
    """Store all but the model of missing values, which every fit has."""
    return _MODEL.write(model) | {
        "predictors": _PREDICTORS.write(model.designer.predictors),
        "coordinates": _COORDINATES.write(model.designer.coordinates),
        "stages": _STAGES.write(model.layout.stages),
    }


def decode_mixed(record: Record, missing: MissingModel) -> MixedModel:
    """Invert `encode_mixed`."""
    predictors = _PREDICTORS.read(record["predictors"])
    if predictors.model is not None:  # a new row has no weight in the covariance
        model = replace(predictors.model, own_shares=(0.0,) * len(predictors.model.blocks))
        predictors = replace(predictors, model=model)
    coordinates = _COORDINATES.read(record["coordinates"])
    return _MODEL.read(
        record,
        designer=Designer(predictors=predictors, missing=missing, coordinates=coordinates),
        layout=solver.Layout(groupings=coordinates.groupings, stages=_STAGES.read(record["stages"])),
    )
