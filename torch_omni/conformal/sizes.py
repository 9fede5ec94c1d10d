"""A quick learner of how large each row's score will be."""

from typing import Any

import numpy as np
import torch

from torch_omni.core.border import to_numpy
from torch_omni.core.forecaster import Batch
from torch_omni.core.inputs import map_tensors
from torch_omni.core.statistics import Statistics

_PRIOR = 0.15  # The variance of a feature's effect on the logarithm of the size.
_SHARED_PRIOR = 3.0  # A row's features share about this many priors among them.
_ALARM = 3.5  # In σ. A feature whose rows err this clearly to one side takes longer steps.
_ALARM_ROWS = 48  # How many of a feature's own rows that evidence lasts for.
_ALARM_GROWTH, _MOST_VARIANCE = 10.0, 0.5
_DRIFT_ROWS = 50_000  # Over which an effect may drift by its prior.
_CHUNK_ROWS = 32
_FURTHEST = 600.0  # exp() of more would leave no room to multiply.


class SizeFilter(Statistics):
    """A linear model of an upper quantile of log size, tracked by a diagonal Kalman filter.

    The loss is the pinball loss, smoothed by the logistic function. Far from the truth it has a
    slope but no curvature, so an effect keeps its long steps until it has arrived: a group that
    is a thousand times louder costs a few rows. No single row moves an effect far.

    Attributes:
        effects, variances, priors: (features,), the intercept first. Empty until the first label.
        pulls, noise: (features,) the recent sum of slopes on each feature, and its variance.
    """

    def __init__(self, quantile: float) -> None:
        super().__init__()
        self._odds = max(quantile / (1 - quantile), 9.0)
        self._allocate(0)

    def _allocate(self, width: int) -> None:
        self.effects, self.variances, self.priors, self.pulls, self.noise = np.zeros((5, width))

    def features(self, batch: Batch) -> np.ndarray:
        """(batch, features): the memberships, then each column of numbers in x."""
        parts = [batch.members]

        def collect(tensor: torch.Tensor) -> torch.Tensor:
            if tensor.ndim <= 2 and tensor.is_floating_point():
                parts.append(np.arcsinh(to_numpy(tensor).reshape(len(tensor), -1)))
            return tensor

        map_tensors(collect, batch.x)
        features = np.concatenate(parts, axis=1, dtype=np.float64)
        if len(self.effects) in (0, features.shape[1]):
            return features
        # Inputs whose width varies have no columns to learn from.
        return np.pad(batch.members, ((0, 0), (0, len(self.effects) - batch.members.shape[1])))

    def predict(self, features: np.ndarray) -> np.ndarray:
        """(batch,) logarithms."""
        return (features @ self.effects).clip(-_FURTHEST, _FURTHEST)

    def start(self, features: np.ndarray) -> None:
        self._allocate(features.shape[1])
        self.priors += _PRIOR / (1 + (features**2).sum(1).mean() / _SHARED_PRIOR)
        self.variances += self.priors

    def learn(self, features: np.ndarray, logs: np.ndarray, weight: np.ndarray) -> None:
        for start in range(0, len(logs), _CHUNK_ROWS):
            rows = slice(start, start + _CHUNK_ROWS)
            self._step(features[rows], logs[rows], weight[rows])

    def _step(self, features: np.ndarray, logs: np.ndarray, weight: np.ndarray) -> None:
        gap, odds = logs - self.predict(features), self._odds
        gap = np.where(np.abs(gap) < 1e-6, 1e-6, gap)
        above = 0.5 + 0.5 * np.tanh((gap - np.log(odds)) / 2)
        pull, curvature = (1 + odds) * above - 1, (1 + odds) * above * (1 - above)
        self.variances += (self.priors - self.variances) * len(logs) / _DRIFT_ROWS
        self._watch(features, pull)
        spread = features * self.variances
        # With the secant pull / gap as its precision, no row draws the fit past its own score.
        precision = weight * pull / gap
        system = np.eye(len(logs)) + precision[:, None] * (spread @ features.T)
        self.effects += np.linalg.solve(system, weight * pull) @ spread
        information = weight * curvature
        information /= 1 + information * (spread * features).sum(1)
        self.variances /= 1 + information @ (spread * features)

    def _watch(self, features: np.ndarray, pull: np.ndarray) -> None:
        """Most effects are small and steady, so the few that are not must earn their variance."""
        squares = features**2
        fading = np.exp(-squares.sum(0) / _ALARM_ROWS)
        self.pulls = fading * self.pulls + pull @ features
        self.noise = fading**2 * self.noise + np.maximum(pull**2, 1) @ squares
        alarmed = self.pulls**2 > _ALARM**2 * self.noise
        grown = np.minimum(self.variances * _ALARM_GROWTH, _MOST_VARIANCE)
        self.variances[alarmed], self.pulls[alarmed], self.noise[alarmed] = grown[alarmed], 0, 0

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._allocate(len(state["effects"]))
        super().set_extra_state(state)
