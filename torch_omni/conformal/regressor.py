"""The released import path of `OnlineRegressor`."""

from torch_omni.legacy.conformal import OnlineRegressor

__all__ = ["OnlineRegressor"]
