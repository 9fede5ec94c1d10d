"""Thresholds on a score that hold on every group: the swap reduction with the pinball loss."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_omni.conformal.scale import ScoreScale
from torch_omni.core.border import to_exact_tensor, to_numpy
from torch_omni.core.forecast import Forecast
from torch_omni.core.inputs import Inputs, checked, count_rows
from torch_omni.core.isolation import IsolatedModule, isolated
from torch_omni.errors import InputError
from torch_omni.oracles import Oracle
from torch_omni.swap import SwapForecaster


@dataclass(frozen=True, eq=False)
class Threshold(Forecast):
    """A forecast whose `value` is a level in [0, 1], with that level in the score's own units.

    Attributes:
        threshold: (batch,) float64. A score at or below it is covered. The top level, and any
            row forecast before the first label, has an infinite threshold.
        frames: (batch, 2) the map from scores to [0, 1] in which each row was forecast.
    """

    threshold: Tensor = field(kw_only=True)
    frames: np.ndarray = field(kw_only=True, repr=False)


class ConformalPredictor(IsolatedModule):
    """What the three predictors share. Each turns labels into scores in its own way."""

    def __init__(
        self,
        module: nn.Module,
        coverage: float,
        levels: int | None,
        nonnegative: bool,
        options: dict[str, Any],
    ) -> None:
        super().__init__()
        if not 0 < coverage < 1:
            raise InputError(f"coverage must lie strictly between 0 and 1, not {coverage}.")
        options = {"grid": "uniform", **options}
        if levels is None and isinstance(options["grid"], str) and not options.get("horizon"):
            levels = 64
        self.coverage, self._is_oracle = coverage, isinstance(module, Oracle)
        self.forecaster = SwapForecaster(module, levels, quantile=coverage, **options)
        self.scale = ScoreScale(coverage, nonnegative)

    def _thresholds(self, x: Inputs, groups: Any) -> dict[str, Any]:
        """Forecast a batch, and return the fields of its `Threshold`."""
        size = count_rows(x)
        # The target quantile is mapped to ½, so a module starts there. An oracle has its own start.
        start = None if self._is_oracle else np.full(size, 0.5)
        forecast = self.forecaster.predict(x, groups=groups, score=start)
        frames = np.tile(self.scale.frame, (size, 1))
        threshold = self.scale.from_unit(self._levels(forecast), frames)
        threshold[np.isnan(frames[:, 0])] = np.inf
        return {**vars(forecast), "threshold": self._beside(forecast, threshold), "frames": frames}

    def _levels(self, forecast: Forecast) -> np.ndarray:
        return self.forecaster.points[to_numpy(forecast.level)]

    @staticmethod
    def _beside(forecast: Forecast, array: np.ndarray) -> Tensor:
        return to_exact_tensor(array, forecast.value)

    def _scores(self, forecast: Any, y: Any) -> np.ndarray:
        """(batch,) the raw score of each checked label."""
        raise NotImplementedError

    def unit_scores(self, forecast: Threshold, y: Any) -> Tensor:
        """(batch,) the labels' scores in [0, 1], on the scale of `forecast.value`, for metrics."""
        return self._beside(forecast, self._to_unit(forecast, self._scores(forecast, y)))

    def _to_unit(self, forecast: Threshold, scores: np.ndarray) -> np.ndarray:
        units = np.nan_to_num(self.scale.to_unit(scores, forecast.frames))
        level = self._levels(forecast)
        # Rounding in the map must not move a score across the threshold that was issued.
        missed = np.minimum(np.maximum(units, np.nextafter(level, 2)), 1)
        return np.where(scores <= to_numpy(forecast.threshold), np.minimum(units, level), missed)

    @isolated
    def update(self, forecast: Threshold, y: Any, weight: Any = None) -> None:
        """Learn from (batch,) labels, with optional (batch,) weights. See `Forecaster.update`."""
        if not isinstance(forecast, Threshold):
            raise InputError("update takes what this predictor's predict returned.")
        size = len(forecast)
        scores = self._scores(forecast, y)
        weights = np.ones(size) if weight is None else checked("weight", weight, (size,), 0)
        framed = ~np.isnan(forecast.frames[:, 0])
        self.forecaster.update(forecast, self._to_unit(forecast, scores), weights * framed)
        if weights.any():
            self.scale.observe(scores[weights > 0])


class ThresholdPredictor(ConformalPredictor):
    """Online thresholds for any real-valued score, with the target coverage on every group.

    Args:
        module: Any module with one output per row, or an `Oracle`.
        coverage: The share of scores that should fall at or below their threshold, the paper's q.
        levels: The number of thresholds on the grid. 64 by default.
        nonnegative: Whether scores are never negative. If so, they are resolved in ratios.
        **options: Those of `SwapForecaster`, such as `groups`, `reduction` and `seed`.
    """

    def __init__(
        self,
        module: nn.Module,
        coverage: float = 0.9,
        levels: int | None = None,
        *,
        nonnegative: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(module, coverage, levels, nonnegative, options)

    @isolated
    def predict(self, x: Inputs, *, groups: Any = None) -> Threshold:
        """Give each row of x a threshold. `update` then takes the raw scores as y."""
        return Threshold(**self._thresholds(x, groups))

    def _scores(self, forecast: Threshold, y: Any) -> np.ndarray:
        return checked("score", y, (len(forecast),), 0 if self.scale.nonnegative else -np.inf)


torch.serialization.add_safe_globals([Threshold])
