"""Losses, and the action that each one calls for given a forecast."""

from torch_omni.decisions.choose import LossLike, as_loss, decide, parse_loss
from torch_omni.decisions.losses import (
    AbsoluteLoss,
    CostSensitiveLoss,
    HingeLoss,
    LogLoss,
    Loss,
    LpLoss,
    SquaredLoss,
    TruncLoss,
    VShapedLoss,
)

__all__ = [
    "AbsoluteLoss",
    "CostSensitiveLoss",
    "HingeLoss",
    "LogLoss",
    "Loss",
    "LossLike",
    "LpLoss",
    "SquaredLoss",
    "TruncLoss",
    "VShapedLoss",
    "as_loss",
    "decide",
    "parse_loss",
]
