"""Parts for your own Lightning `Trainer`."""

from torch_omni.runs.lightning.callback import MulticalibrationCallback
from torch_omni.runs.lightning.data import StreamDataModule
from torch_omni.runs.lightning.module import OnlineModule

__all__ = ["MulticalibrationCallback", "OnlineModule", "StreamDataModule"]
