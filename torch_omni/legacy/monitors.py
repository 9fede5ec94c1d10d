"""The monitors as released: they reduce across `torch.distributed` without being asked."""

from importlib import import_module
from typing import Any

__path__: list[str] = []  # This stands for a package, whose modules `paths` finds.
_monitors = import_module("torch_omni.runs.monitors")


def _distributed(monitor: Any) -> type:
    def __init__(self: Any, **arguments: Any) -> None:
        monitor.__init__(self, **{"distributed": True, **arguments})

    return type(monitor.__name__, (monitor,), {"__init__": __init__, "__module__": __name__})


Monitor = _monitors.Monitor
CoverageMonitor = _distributed(_monitors.CoverageMonitor)
ForecastMonitor = _distributed(_monitors.ForecastMonitor)
