"""The cleaners of new rows, as saved records."""

from cellreg.engine.diagnostics.cleaner import OddsCleaner
from cellreg.engine.diagnostics.spikes import LowNoiseCleaner
from cellreg.engine.estimate import Cleaner
from cellreg.engine.estimators.cellmr.cleaning import BlendCleaner, Subspace
from cellreg.engine.models.predictors import PredictorModel
from cellreg.engine.models.rescaling import Rescaling
from cellreg.engine.models.transforms import Transforms
from cellreg.engine.numerics.standardise import Standardiser
from cellreg.engine.screening.low_noise import LowNoiseBlock
from cellreg.storage.format1 import ConditionalBlender
from cellreg.storage.records import Layout, Record

_STANDARDISER = (
    "standardiser",
    Layout(
        Standardiser,
        centre="centre",
        scale="scale",
        fixed_means="fixed_means",
        fixed_spreads="fixed_sds",
        effects="effects",
    ),
)
_SHAPES = Layout(
    Transforms, centre="centre", scales="scales", bends="curvatures", limits="limits", heaps="heaps", shares="shares"
)
PREDICTOR_MODEL = Layout(
    PredictorModel,
    marginals=("transforms", _SHAPES),
    standardiser=_STANDARDISER,
    widening="widening",
    blocks="blocks",
    precisions="precisions",
).with_later(rescaling=("rescaling", Layout(Rescaling, factors="factors", odds="odds")))
_SUBSPACE = Layout(Subspace, centre="centre", loadings="loadings", scales="scales")
_CONDITIONAL = Layout(ConditionalBlender, mean="mean", inflation="inflation", blocks="blocks", precisions="precisions")
_LOW_NOISE_BLOCK = Layout(
    LowNoiseBlock,
    columns="columns",
    centre="centre",
    scale="scale",
    precision="precision",
    inflation="inflation",
    covered="covered",
    df="df",
    size="size",
    max_level="max_level",
)
_KINDS = {
    "odds": Layout(
        OddsCleaner,
        model=("model", PREDICTOR_MODEL),
        thresholds="thresholds",
        confirmed="confirmed",
        trends="trends",
        known="known",
        verdicts="classification",
    ),
    "subspace": Layout(BlendCleaner, standardiser=_STANDARDISER, blender=("blender", _SUBSPACE)),
    "conditional": Layout(BlendCleaner, standardiser=_STANDARDISER, blender=("blender", _CONDITIONAL)),
}


def encode_cleaner(cleaner: Cleaner) -> Record:
    """Store a cleaner of any kind."""
    if isinstance(cleaner, LowNoiseCleaner):
        return {
            "kind": "low noise",
            "blocks": [_LOW_NOISE_BLOCK.write(block) for block in cleaner.blocks],
            "verified": cleaner.verified,
            "general": encode_cleaner(cleaner.general),
        }
    kind = "odds"
    if isinstance(cleaner, BlendCleaner):
        kind = "subspace" if isinstance(cleaner.blender, Subspace) else "conditional"
    return {"kind": kind} | _KINDS[kind].write(cleaner)


def decode_cleaner(record: Record) -> Cleaner:
    """Invert `encode_cleaner`."""
    if record["kind"] == "low noise":
        return LowNoiseCleaner(
            blocks=[_LOW_NOISE_BLOCK.read(block) for block in record["blocks"]],
            verified=record["verified"],
            general=decode_cleaner(record["general"]),
        )
    return _KINDS[record["kind"]].read(record)
