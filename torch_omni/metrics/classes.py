"""Metrics for forecasts that give each of several classes a probability."""

from typing import Any

from torch import Tensor

from torch_omni.metrics import inputs
from torch_omni.metrics.accuracy import WeightedMean
from torch_omni.metrics.base import LevelMetric
from torch_omni.metrics.functional import classes
from torch_omni.metrics.functional.levels import Grid


class MulticlassBrierScore(WeightedMean):
    """The mean squared error, summed over the classes. It lies between 0 and 2."""

    def update(self, forecast: Tensor, label: Tensor, weight: Tensor | None = None) -> None:
        """Add rows. `forecast` is (rows, classes); `label`, a class's number, is (rows,)."""
        forecast, label, weight = inputs.class_rows(forecast, label, weight)
        self._add(classes.brier_scores(forecast, label), weight)


class MulticlassLogLoss(WeightedMean):
    """The mean cross-entropy, with the label's probability taken as at least 1e-4."""

    def update(self, forecast: Tensor, label: Tensor, weight: Tensor | None = None) -> None:
        """Add rows. `forecast` is (rows, classes); `label`, a class's number, is (rows,)."""
        forecast, label, weight = inputs.class_rows(forecast, label, weight)
        self._add(classes.log_losses(forecast, label), weight)


class MulticlassGroupCalibrationError(LevelMetric):
    """`GroupCalibrationError` for each class against the rest.

    `compute` gives `sigma` and `p_value`, each (num_classes, num_groups). A class that is rare in
    a group can reach a large σ by luck. The p-value allows for that, and for the number of pairs.

    Args:
        num_classes: The number of classes.
        num_groups: The number of groups, which may overlap.
        grid: The forecaster's levels, or a number of equal bins.
    """

    residual: Tensor
    moments: Tensor

    def __init__(
        self, num_classes: int, num_groups: int, *, grid: Grid = 200, **kwargs: Any
    ) -> None:
        super().__init__(grid, **kwargs)
        self.num_classes = inputs.count("num_classes", num_classes, least=2)
        self.num_groups = inputs.count("num_groups", num_groups)
        self._add_sum("residual", num_classes, self.num_levels, num_groups)
        self._add_sum("moments", 4, num_classes, num_groups)

    def update(
        self, forecast: Tensor, label: Tensor, groups: Tensor, weight: Tensor | None = None
    ) -> None:
        """Add rows. `forecast` is (rows, classes), `groups` (rows, groups); the rest (rows,)."""
        value, label, weight = inputs.class_rows(forecast, label, weight, self.num_classes)
        groups = inputs.memberships("groups", groups, len(value), self.num_groups)
        level = self._level_of(forecast)
        residual, moments = classes.class_sums(value, label, groups, weight, level, self.num_levels)
        self.residual += residual
        self.moments += moments

    def compute(self) -> dict[str, Tensor]:
        return classes.class_calibration(self.residual, self.moments)
