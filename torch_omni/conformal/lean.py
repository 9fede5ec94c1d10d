"""Learn on which side a model errs, so that its intervals need not be wide on both."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import nn

from torch_omni.core.border import to_numpy
from torch_omni.core.forecast import Forecast
from torch_omni.core.inputs import Inputs
from torch_omni.swap import PlainForecaster

# For normal errors with a bias, the shortest interval leans about this much less than the odds.
_SHRINK = 0.85


@dataclass(frozen=True, eq=False)
class Side(Forecast):
    """A forecast of whether the target will exceed `prediction` (batch,)."""

    prediction: np.ndarray = field(kw_only=True)


class Lean(nn.Module):
    """Forecasts whether the target will exceed the prediction, and splits the spread by that.

    A stale model errs mostly to one side, where a symmetric interval wastes the other half.
    The prediction always stays inside its interval. Coverage does not rest on this: the lean
    only defines the score, before the label is known.
    """

    def __init__(self, module: nn.Module, **options: Any) -> None:
        super().__init__()
        self.network = PlainForecaster(module, 2, **options)

    def predict(self, x: Inputs, prediction: np.ndarray) -> tuple[np.ndarray, Forecast]:
        """Return (batch, 2) spreads below and above, which average 1, and what `update` needs."""
        forecast = self.network.predict(x)
        assert forecast.guide is not None
        lean = _SHRINK * (2 * to_numpy(forecast.guide).astype(np.float64) - 1)
        return np.column_stack([1 - lean, 1 + lean]), Side(
            **vars(forecast), prediction=prediction.copy()
        )

    def update(self, forecast: Forecast, y: np.ndarray, weight: np.ndarray) -> None:
        assert isinstance(forecast, Side)
        side = np.sign(y - forecast.prediction)
        self.network.update(forecast, (1 + side) / 2, weight)
