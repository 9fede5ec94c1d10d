"""The monitors that turn a run's labelled rows into curves and a summary."""

from torch_omni.runs.monitors.base import Monitor
from torch_omni.runs.monitors.classes import ClassMonitor
from torch_omni.runs.monitors.coverage import CoverageMonitor
from torch_omni.runs.monitors.forecast import ForecastMonitor
from torch_omni.runs.monitors.means import MeanMonitor

__all__ = ["ClassMonitor", "CoverageMonitor", "ForecastMonitor", "MeanMonitor", "Monitor"]
