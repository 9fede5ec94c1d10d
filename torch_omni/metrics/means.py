"""Metrics for forecasts of the mean of a real label."""

from typing import Any

from torch import Tensor

from torch_omni.metrics import inputs
from torch_omni.metrics.accuracy import WeightedMean
from torch_omni.metrics.base import StreamMetric
from torch_omni.metrics.functional import means


class RootMeanSquaredError(WeightedMean):
    """The root of the mean of (forecast − label)²."""

    def update(self, forecast: Tensor, label: Tensor, weight: Tensor | None = None) -> None:
        """Add rows. Every argument is (rows,)."""
        forecast, label, weight = inputs.real_rows(forecast, label, weight)
        self._add((forecast - label).square(), weight)

    def compute(self) -> Tensor:
        return (self.total / self.weight).sqrt()


class MeanGroupCalibrationError(StreamMetric):
    """Each group's error in standard deviations, for means of any scale or sign.

    σ is the range of the group's cumulative residual, in order of forecast, over the root of its
    summed squared residuals. Binning can only lower it.

    `compute` gives `sigma` and `p_value`, each (num_groups,). The p-value is approximate. It is
    too small for a group of skewed labels that has met few of its large ones.

    Args:
        num_groups: The number of groups, which may overlap.
        bins: The most bins to keep. They adapt to the forecasts, and σ is exact if there are no
            more distinct forecasts than this.
    """

    residual: Tensor
    variance: Tensor

    def __init__(self, num_groups: int, *, bins: int = 512, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.num_groups = inputs.count("num_groups", num_groups)
        empty = means.empty_bins(inputs.count("bins", bins, least=2), num_groups)
        self.add_state("residual", empty, means.merge_bins)
        self._add_sum("variance", num_groups)
        self._set_apart()

    def update(
        self, forecast: Tensor, label: Tensor, groups: Tensor, weight: Tensor | None = None
    ) -> None:
        """Add rows. `groups` is (rows, num_groups) boolean; the rest (rows,)."""
        forecast, label, weight = inputs.real_rows(forecast, label, weight)
        groups = inputs.memberships("groups", groups, len(forecast), self.num_groups)
        residual = weight * (label - forecast)
        self.residual = means.add_to_bins(self.residual, forecast, residual, groups)
        self.variance += residual.square() @ groups

    def compute(self) -> dict[str, Tensor]:
        return means.mean_calibration(self.residual, self.variance)
