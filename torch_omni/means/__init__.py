"""Means of real labels, unbiased on each group at each level of the forecast."""

from torch_omni.means.forecaster import MeanForecast, MeanForecaster

__all__ = ["MeanForecast", "MeanForecaster"]
