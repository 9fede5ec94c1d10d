"""What a run can predict. A new target is one class, listed in `TARGETS`."""

from torch_omni.runs.config import StreamConfig
from torch_omni.runs.targets.base import Record, Schema, Target
from torch_omni.runs.targets.classes import ClassTarget
from torch_omni.runs.targets.conformal import IntervalTarget, LabelSetTarget
from torch_omni.runs.targets.mean import MeanTarget
from torch_omni.runs.targets.probability import ProbabilityTarget

__all__ = ["TARGETS", "Record", "Schema", "Target", "target_for"]

# The first that accepts a config is used, so the more particular come first.
TARGETS: dict[str, type[Target]] = {
    target.name: target
    for target in (LabelSetTarget, IntervalTarget, ClassTarget, MeanTarget, ProbabilityTarget)
}


def target_for(config: StreamConfig, images: bool = False) -> type[Target]:
    """The target that `config` asks for, on images or on other rows."""
    return next(target for target in TARGETS.values() if target.accepts(config, images))
