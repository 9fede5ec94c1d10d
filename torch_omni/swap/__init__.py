"""The reduction from contextual swap regret to an online regression oracle."""

from torch_omni.swap.forecaster import SwapForecaster

__all__ = ["SwapForecaster"]
