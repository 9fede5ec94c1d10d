"""The monitors that turn a run's labelled rows into curves and a summary."""

from torch_omni.monitors.base import Monitor
from torch_omni.monitors.coverage import CoverageMonitor
from torch_omni.monitors.forecast import ForecastMonitor

__all__ = ["CoverageMonitor", "ForecastMonitor", "Monitor"]
