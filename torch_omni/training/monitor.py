"""The monitors that turn a run's labelled rows into curves and a summary."""

from torch_omni.training.monitor_base import Monitor
from torch_omni.training.monitor_coverage import CoverageMonitor
from torch_omni.training.monitor_forecast import ForecastMonitor

__all__ = ["CoverageMonitor", "ForecastMonitor", "Monitor"]
