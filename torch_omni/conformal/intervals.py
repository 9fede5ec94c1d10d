"""Prediction intervals for regression."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from torch_omni.conformal.thresholds import ConformalPredictor, Threshold
from torch_omni.errors import InputError
from torch_omni.protocol.inputs import Inputs, checked, count_rows, to_numpy


@dataclass(frozen=True, eq=False)
class Interval(Threshold):
    """`lower` and `upper` are (batch,) float64, and infinite where the threshold is."""

    lower: Tensor = field(kw_only=True)
    upper: Tensor = field(kw_only=True)


class IntervalPredictor(ConformalPredictor):
    """Online intervals around a model's predictions, with the target coverage on every group.

    Args:
        module: Any module with one output per row, or an `Oracle`. It learns the threshold.
        coverage: The share of targets that should fall inside their interval.
        levels: The number of thresholds on the grid. 64 by default.
        score: "absolute" is |y − prediction|. "normalised" divides that by a `spread` that you
            predict. "quantile" is max(low − y, y − high) for a quantile regression's two outputs.
        **options: Those of `SwapForecaster`, such as `groups`, `reduction` and `seed`.
    """

    def __init__(
        self,
        module: nn.Module,
        coverage: float = 0.9,
        levels: int | None = None,
        *,
        score: Literal["absolute", "normalised", "quantile"] = "absolute",
        **options: Any,
    ) -> None:
        if score not in ("absolute", "normalised", "quantile"):
            raise InputError(f"Unknown score {score!r}. Use absolute, normalised or quantile.")
        super().__init__(module, coverage, levels, score != "quantile", options)
        self.score = score

    def predict(
        self, x: Inputs, prediction: Any, *, spread: Any = None, groups: Any = None
    ) -> Interval:
        """Give each row an interval.

        Args:
            x: (batch, ...) the module's input.
            prediction: (batch,), or (batch, 2) low and high quantiles for the "quantile" score.
            spread: (batch,) positive, for the "normalised" score.
            groups: (batch, groups) memberships, if the predictor was given `groups`.
        """
        size = count_rows(x)
        if (spread is None) == (self.score == "normalised"):
            raise InputError("Pass spread with the normalised score, and only with it.")
        if self.score == "quantile":
            ends = np.sort(checked("prediction", prediction, (size, 2)), axis=1)
        else:
            ends = checked("prediction", prediction, (size,)).repeat(2).reshape(size, 2)
        unit = np.ones(size) if spread is None else checked("spread", spread, (size,), 0)
        if not unit.all():
            raise InputError(f"spread must be positive, but row {unit.argmin()} of the batch is 0.")
        fields = self._thresholds(x, groups, ends=ends, unit=unit)
        threshold = fields["threshold"]
        # A threshold negative enough to cross the ends leaves the midpoint alone.
        margin = np.maximum(to_numpy(threshold) * unit, (ends[:, 0] - ends[:, 1]) / 2)
        lower = ends[:, 0] - margin
        upper = np.maximum(ends[:, 1] + margin, lower)
        lower, upper = (torch.from_numpy(end).to(threshold.device) for end in (lower, upper))
        return Interval(**fields, lower=lower, upper=upper)

    def _scores(self, forecast: Interval, y: Any) -> np.ndarray:
        target = checked("y", y, (len(forecast),))
        low, high = to_numpy(forecast.context["ends"]).T
        return np.maximum(low - target, target - high) / to_numpy(forecast.context["unit"])


torch.serialization.add_safe_globals([Interval])
