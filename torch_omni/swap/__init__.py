"""The reduction from contextual swap regret to an online regression oracle."""

from torch_omni.swap.check import check_oracle
from torch_omni.swap.forecaster import SwapForecaster
from torch_omni.swap.plain import PlainForecaster

__all__ = ["PlainForecaster", "SwapForecaster", "check_oracle"]
