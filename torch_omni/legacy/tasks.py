"""The released names of a run's targets."""

from importlib import import_module
from typing import Any

_targets = import_module("torch_omni.runs.targets")

Record = _targets.Record
Task = _targets.Target
ForecastTask = _targets.ProbabilityTarget
IntervalTask = _targets.IntervalTarget
SetTask = _targets.LabelSetTarget


def build_task(config: Any, stream: Any) -> Any:
    target = _targets.target_for(config, images="images" in stream.layout())
    return target.from_config(config, stream, distributed=True)
