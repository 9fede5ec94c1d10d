"""Omniprediction for a finite boolean class, with √T regret."""

import numpy as np

from torch_omni.errors import InputError
from torch_omni.minimax.base import MinimaxForecaster
from torch_omni.minimax.learner import AdversaryMovesFirst
from torch_omni.swap.tuning import levels_for

_BELOW, _ABOVE = 0, 1  # Where the comparator lies, relative to the threshold.


class VForecaster(MinimaxForecaster):
    """Forecasts that lose O(√T) to every boolean function, for every proper or bi-monotone loss.

    On the rounds where f(x) = b, for each f and b, it keeps down the regret to each constant a
    under each V-shaped loss (v − y)·sign(· − v), with v on a grid twice as fine as the levels.
    The constant matters only through sign(a − v), so two stand for all. The forecasts need not
    be calibrated. A round costs O(levels × functions).

    Args:
        functions: |F|. `predict` takes the values f(x) as x, with shape (batch, functions), as
            booleans or as zeros and ones.
        horizon: T, which sets the rate.
        levels: The number of grid points. By default √T + 1.
        seed: Keys every random draw.

    Example:
        >>> import torch
        >>> forecaster = VForecaster(2, horizon=100)
        >>> forecast = forecaster.predict(torch.tensor([[True, False], [False, False]]))
        >>> forecaster.update(forecast, torch.tensor([0.0, 1.0]))
        >>> forecast.mixture.shape
        torch.Size([2, 11])
    """

    def __init__(
        self, functions: int, horizon: int, levels: int | None = None, *, seed: int = 0
    ) -> None:
        levels = levels_for(horizon, "v") if levels is None else levels
        super().__init__(functions, horizon, levels, seed)
        steps = 2 * (levels - 1)
        # Every action is at or above v = 0, so no regret arises there. Level i reaches the first
        # 2i of the other thresholds.
        self._thresholds = np.arange(1, steps + 1) / steps
        # Row b·|F| + f stands for the rounds on which f(x) = b.
        self.learner = AdversaryMovesFirst((2 * functions, 2, steps), horizon, loss_bound=2.0)

    def _check(self, values: np.ndarray) -> None:
        other = (values != 0) & (values != 1)
        if other.any():
            raise InputError(
                f"VForecaster needs a boolean class, but x holds {values[other][0]:g}. "
                "FiniteClassForecaster takes real values."
            )

    def _weighted_losses(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        members = np.concatenate([1 - values, values], axis=1)
        used = np.flatnonzero(members.any(0))
        weights = members[:, used] @ self.learner.weights(used).reshape(len(used), -1)
        weights = weights.reshape(len(values), 2, -1)
        gaps = 2 * (self._thresholds - np.arange(2)[:, None, None])  # (label, 1, thresholds)
        # A level pays 2(v − y) to the comparators below each threshold that it reaches, and
        # 2(y − v) to those above each threshold that it does not.
        reached = (gaps * weights[:, _BELOW]).cumsum(2)
        missed = (gaps * weights[:, _ABOVE])[..., ::-1].cumsum(2)[..., ::-1]
        losses = np.zeros((2, len(values), len(self.points)))
        losses[..., 1:] += reached[..., 1::2]
        losses[..., :-1] -= missed[..., ::2]
        return losses[0], losses[1]

    def _suffer(self, values: np.ndarray, level: int, label: float, weight: float) -> None:
        rows = np.arange(self.functions) + self.functions * values.astype(np.int64)
        gaps, reach = 2 * weight * (self._thresholds - label), 2 * level
        self.learner.totals[rows, _BELOW, :reach] += gaps[:reach]
        self.learner.totals[rows, _ABOVE, reach:] -= gaps[reach:]
