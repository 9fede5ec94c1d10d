"""Mean losses."""

from typing import Any

from torch import Tensor

from torch_omni import decisions
from torch_omni.metrics import inputs
from torch_omni.metrics.base import StreamMetric
from torch_omni.metrics.functional.coverage import pinball_loss


class WeightedMean(StreamMetric):
    """The mean of a loss that a subclass computes for each row."""

    total: Tensor
    weight: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._add_sum("total")
        self._add_sum("weight")
        self._set_apart()

    def _add(self, values: Tensor, weight: Tensor) -> None:
        self.total += weight @ values
        self.weight += weight.sum()

    def compute(self) -> Tensor:
        return self.total / self.weight


class BrierScore(WeightedMean):
    """The mean of (forecast − label)²."""

    def update(self, forecast: Tensor, label: Tensor, weight: Tensor | None = None) -> None:
        """Add rows. Every argument is (rows,)."""
        forecast, label, weight = inputs.forecast_rows(forecast, label, weight)
        self._add((forecast - label).square(), weight)


class MeanLogLoss(WeightedMean):
    """The mean cross-entropy, with forecasts clipped to [1e-4, 1 − 1e-4]."""

    def update(self, forecast: Tensor, label: Tensor, weight: Tensor | None = None) -> None:
        """Add rows. Every argument is (rows,)."""
        forecast, label, weight = inputs.forecast_rows(forecast, label, weight)
        self._add(decisions.LogLoss()(label, forecast), weight)


class MeanPinballLoss(WeightedMean):
    """The mean pinball loss of thresholds that aim at the `coverage` quantile of the scores."""

    def __init__(self, coverage: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.coverage = inputs.target_coverage(coverage)
        self._set_apart(coverage)

    def update(self, threshold: Tensor, score: Tensor, weight: Tensor | None = None) -> None:
        """Add rows. Every argument is (rows,)."""
        threshold = inputs.checked("threshold", threshold, None)
        score = inputs.checked("score", score, len(threshold))
        self._add(pinball_loss(threshold, score, self.coverage), inputs.weights(weight, score))
