"""Streaming torchmetrics for any model's forecasts, thresholds, intervals and sets."""

from torch_omni.metrics.accuracy import BrierScore, MeanLogLoss, MeanPinballLoss
from torch_omni.metrics.calibration import (
    GroupCalibrationError,
    LinearMulticalibrationError,
    MulticalibrationError,
)
from torch_omni.metrics.classes import (
    MulticlassBrierScore,
    MulticlassGroupCalibrationError,
    MulticlassLogLoss,
)
from torch_omni.metrics.coverage import (
    Coverage,
    PredictionSize,
    QuantileMultivalidityError,
    ThresholdCoverage,
)
from torch_omni.metrics.hindsight import HindsightRegretEstimate
from torch_omni.metrics.means import MeanGroupCalibrationError, RootMeanSquaredError
from torch_omni.metrics.regret import ContextualSwapRegret, LinearSwapRegret, OmnipredictionRegret

__all__ = [
    "BrierScore",
    "ContextualSwapRegret",
    "Coverage",
    "GroupCalibrationError",
    "HindsightRegretEstimate",
    "LinearMulticalibrationError",
    "LinearSwapRegret",
    "MeanGroupCalibrationError",
    "MeanLogLoss",
    "MeanPinballLoss",
    "MulticalibrationError",
    "MulticlassBrierScore",
    "MulticlassGroupCalibrationError",
    "MulticlassLogLoss",
    "OmnipredictionRegret",
    "PredictionSize",
    "QuantileMultivalidityError",
    "RootMeanSquaredError",
    "ThresholdCoverage",
]
