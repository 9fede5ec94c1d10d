"""Multivalid conformal prediction: thresholds, intervals and label sets that cover every group."""

from torch_omni.conformal.intervals import Interval, IntervalPredictor
from torch_omni.conformal.sets import LabelSet, SetPredictor
from torch_omni.conformal.thresholds import Threshold, ThresholdPredictor

__all__ = [
    "Interval",
    "IntervalPredictor",
    "LabelSet",
    "SetPredictor",
    "Threshold",
    "ThresholdPredictor",
]
