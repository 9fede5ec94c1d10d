"""Prediction intervals for regression."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from torch_omni.conformal.thresholds import ConformalPredictor, Coverage, Threshold, by_coverage
from torch_omni.core.border import to_exact_tensor, to_numpy
from torch_omni.core.inputs import Inputs, checked, count_rows
from torch_omni.core.isolation import isolated
from torch_omni.errors import InputError


@dataclass(frozen=True, eq=False)
class Interval(Threshold):
    """`lower` and `upper` are float64, shaped like `threshold` and infinite where it is."""

    lower: Tensor = field(kw_only=True)
    upper: Tensor = field(kw_only=True)
    ends: np.ndarray = field(kw_only=True, repr=False)  # (batch, 2) the low and high prediction.
    unit: np.ndarray = field(kw_only=True, repr=False)  # (batch, 2) the spread on each side.


class IntervalPredictor(ConformalPredictor):
    """Online intervals around a model's predictions, with the target coverage on every group.

    Args:
        module: Any module with one output per row, or an `Oracle`. It learns the threshold.
        coverage: The share of targets that should fall inside their interval. With several,
            the intervals are nested, and `lower` and `upper` have a column for each.
        levels: The number of thresholds on the grid. 64 by default.
        score: "absolute" is |y − prediction|. "normalised" divides that by a `spread` that you
            predict. "quantile" is max(low − y, y − high) for a quantile regression's two outputs.
        **options: Those of `SwapForecaster`, such as `groups`, `reduction` and `seed`.
    """

    def __init__(
        self,
        module: nn.Module,
        coverage: Coverage = 0.9,
        levels: int | None = None,
        *,
        score: Literal["absolute", "normalised", "quantile"] = "absolute",
        **options: Any,
    ) -> None:
        if score not in ("absolute", "normalised", "quantile"):
            raise InputError(f"Unknown score {score!r}. Use absolute, normalised or quantile.")
        super().__init__(module, coverage, levels, score != "quantile", options)
        self.score = score

    @isolated
    def predict(
        self, x: Inputs, prediction: Any, *, spread: Any = None, groups: Any = None
    ) -> Interval:
        """Give each row an interval.

        Args:
            x: (batch, ...) the module's input.
            prediction: (batch,), or (batch, 2) low and high quantiles for the "quantile" score.
            spread: (batch,) positive, for the "normalised" score; or (batch, 2), to divide errors
                below and above the prediction by different amounts.
            groups: (batch, groups) memberships, if the predictor was given `groups`.
        """
        size = count_rows(x)
        if (spread is None) == (self.score == "normalised"):
            raise InputError("Pass spread with the normalised score, and only with it.")
        if self.score == "quantile":
            ends = np.sort(checked("prediction", prediction, (size, 2)), axis=1)
        else:
            ends = checked("prediction", prediction, (size,)).repeat(2).reshape(size, 2)
        unit = np.ones((size, 2))
        if spread is not None:
            shape = (size, 2) if np.ndim(spread) == 2 else (size,)
            unit *= checked("spread", spread, shape, 0).reshape(size, -1)
        if not unit.all():
            raise InputError(f"spread is 0 in row {unit.min(1).argmin()}, but must be positive.")
        fields = self._thresholds(x, groups)
        threshold = fields["threshold"]
        # A threshold negative enough to cross the ends leaves the midpoint alone.
        margin = np.maximum(to_numpy(threshold).T, (ends[:, 0] - ends[:, 1]) / 2)
        lower = ends[:, 0] - margin * unit[:, 0]
        upper = np.maximum(ends[:, 1] + margin * unit[:, 1], lower)
        on_device = [to_exact_tensor(end.T.copy(), threshold) for end in (lower, upper)]
        return Interval(**fields, lower=on_device[0], upper=on_device[1], ends=ends, unit=unit)

    def _scores(self, forecast: Interval, y: Any) -> np.ndarray:
        target = checked("y", y, (len(forecast),))
        low, high = forecast.ends.T
        below, above = forecast.unit.T
        scores = np.maximum((low - target) / below, (target - high) / above)
        # Rounding must not make the score disagree with the interval that was issued.
        issued = forecast.threshold, forecast.lower, forecast.upper
        for threshold, lower, upper in zip(*map(by_coverage, issued), strict=True):
            inside = (lower <= target) & (target <= upper)
            agreed = np.where(inside, threshold, np.nextafter(threshold, np.inf))
            scores = np.where(np.isclose(scores, threshold, rtol=1e-9, atol=0), agreed, scores)
        return scores


torch.serialization.add_safe_globals([Interval])
