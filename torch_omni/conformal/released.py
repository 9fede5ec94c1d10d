"""The parts with which conformal predictors and runs saved in format version 1 go on.

What their networks have learned is relative to one scale for all rows, and to a plain network's
centre, so neither can be swapped for today's.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import nn

from torch_omni.conformal.scale import ScoreScale
from torch_omni.core.border import to_numpy
from torch_omni.core.forecast import Forecast
from torch_omni.core.forecaster import Batch
from torch_omni.core.inputs import Inputs
from torch_omni.swap import PlainForecaster

_EDGE = 1e-6


class SharedScale(ScoreScale):
    def place(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        rows = len(batch.rounds)
        return np.tile(self.frame, (rows, 1)), np.full(rows, 0.5)

    def learn(self, batch: Batch, scores: np.ndarray, weight: np.ndarray) -> None:
        if weight.any():
            self.observe(scores[weight > 0])


def has_shared_scale(saved: dict[str, Any]) -> bool:
    """Whether a predictor's saved scale is a `SharedScale`."""
    return "frame" in saved


@dataclass(frozen=True, eq=False)
class Centre(Forecast):
    """A forecast of the target on the unit scale of its `frames` (batch, 2)."""

    frames: np.ndarray = field(kw_only=True)


class OnlineRegressor(nn.Module):
    """Trains the module on the target mapped into [0, 1], so that its scale does not matter."""

    def __init__(self, module: nn.Module, **options: Any) -> None:
        super().__init__()
        self.network = PlainForecaster(module, 2, **options)
        self.scale = ScoreScale(0.5, nonnegative=False)

    def predict(self, x: Inputs) -> tuple[np.ndarray, Forecast]:
        """Return (batch,) predictions, which are 0 before any label, and what `update` needs."""
        forecast = self.network.predict(x)
        assert forecast.guide is not None
        frames = np.tile(self.scale.frame, (len(forecast), 1))
        units = np.clip(to_numpy(forecast.guide).astype(np.float64), _EDGE, 1 - _EDGE)
        return np.nan_to_num(self.scale.from_unit(units, frames)), Centre(
            **vars(forecast), frames=frames
        )

    def update(self, forecast: Forecast, y: np.ndarray, weight: np.ndarray) -> None:
        assert isinstance(forecast, Centre)
        units = self.scale.to_unit(y, forecast.frames)
        self.network.update(forecast, np.nan_to_num(units), weight * ~np.isnan(units))
        if weight.any():
            self.scale.observe(y[weight > 0])
