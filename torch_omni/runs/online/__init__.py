"""The model that forecasts rows now and learns their labels later."""

from torch_omni.runs.online.model import OnlineModel
from torch_omni.runs.online.rows import RowError

__all__ = ["OnlineModel", "RowError"]
