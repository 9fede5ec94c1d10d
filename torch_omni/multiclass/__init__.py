"""Probability vectors in which each class is calibrated on each group."""

from torch_omni.multiclass.forecaster import ClassForecast, MulticlassForecaster

__all__ = ["ClassForecast", "MulticlassForecaster"]
