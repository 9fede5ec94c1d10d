"""L2 multicalibration for a finite class, at the rate 1/√T."""

import numpy as np

from torch_omni.core.arguments import positive
from torch_omni.core.statistics import Statistics
from torch_omni.errors import InputError
from torch_omni.minimax.base import MinimaxForecaster
from torch_omni.minimax.learner import AdversaryMovesFirst
from torch_omni.swap.tuning import levels_for

_ROUNDING = 1e-6  # A value at the bound may pass it on becoming float32.


class _LevelBias(Statistics):
    """The paper's K(p, f) as `mean` (levels, functions), and n(p) as `weight` (levels,)."""

    def __init__(self, levels: int, functions: int) -> None:
        super().__init__()
        self.mean, self.weight = np.zeros((levels, functions)), np.zeros(levels)

    def add(self, level: int, residual: np.ndarray, weight: float) -> None:
        self.weight[level] += weight
        self.mean[level] += (residual - self.mean[level]) * (weight / self.weight[level])


class FiniteClassForecaster(MinimaxForecaster):
    """Forecasts that are L2-multicalibrated for a finite class (the paper's last appendix).

    Function f's loss for forecast p is f(x)·(y − p)·K(p, f), where K(p, f) is the mean of
    f(x)·(y − p) over the past rounds with that forecast. It bounds the growth of f's error.
    With f² ≤ B and m = √T, the expected L2 error is at most B·(3·ln T + 8·√(ln |F|) + 1)/√T.
    A round costs O(levels × functions).

    Args:
        functions: |F|. `predict` takes the values f(x) as x, with shape (batch, functions).
            Include the constant 1 to cover plain calibration.
        horizon: T, which sets the rate.
        levels: The number of grid points. By default √T + 1.
        magnitude: The largest |f(x)|, which is √B.
        seed: Keys every random draw.

    Example:
        >>> import torch
        >>> forecaster = FiniteClassForecaster(2, horizon=100)
        >>> forecast = forecaster.predict(torch.tensor([[1.0, 0.0], [1.0, -0.5]]))
        >>> forecaster.update(forecast, torch.tensor([0.0, 1.0]))
        >>> forecast.mixture.shape
        torch.Size([2, 11])
    """

    def __init__(
        self,
        functions: int,
        horizon: int,
        levels: int | None = None,
        *,
        magnitude: float = 1.0,
        seed: int = 0,
    ) -> None:
        levels = levels_for(horizon, "finite") if levels is None else levels
        super().__init__(functions, horizon, levels, seed)
        self.magnitude = positive("magnitude", magnitude)
        self.learner = AdversaryMovesFirst(functions, horizon, self.magnitude**2)
        self.bias = _LevelBias(levels, functions)

    def _check(self, values: np.ndarray) -> None:
        largest = np.abs(values).max()
        if largest > self.magnitude * (1 + _ROUNDING):
            raise InputError(
                f"x holds a value of size {largest:g}, but magnitude is {self.magnitude:g}. "
                "Raise magnitude or rescale the class."
            )

    def _weighted_losses(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pressure = (values * self.learner.weights()) @ self.bias.mean.T
        return -self.points * pressure, (1 - self.points) * pressure

    def _suffer(self, values: np.ndarray, level: int, label: float, weight: float) -> None:
        residual = values * (label - self.points[level])
        # A late label meets the current K, so that the totals still bound the error.
        self.learner.totals += weight * residual * self.bias.mean[level]
        self.bias.add(level, residual, weight)
