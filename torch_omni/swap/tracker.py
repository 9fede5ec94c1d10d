"""Follow drift faster than the guide's optimiser does."""

import numpy as np

from torch_omni.core.statistics import Statistics
from torch_omni.oracles.objectives import Mean

_HALF_LIVES = np.array([16.0, 64.0, 256.0, 2048.0])  # In rows.
_GAIN_PRIOR = 500.0  # Curvature that holds the gains at zero until there is evidence.
_GAIN_MEMORY = 32_000  # In rows.
_VARIANCE_PRIOR = 10.0  # Keeps a small or new group's signal quiet.
_LONGEST_STEP = 0.25  # In logits.


class DriftTracker(Statistics):
    """Shifts the guide by each group's recent residuals, as far as that has proved useful.

    For each half-life a row gets two signals: everyone's recent residual in σ, and the sum over
    its groups of how theirs differs from everyone's. An online Newton step learns the gain of
    each signal. On independent rows the signals are noise, and the gains stay near zero.

    It serves means only. A quantile's residual is a step, on which Newton's method oscillates
    when scores are tied.
    """

    def __init__(self, groups: int, objective: Mean) -> None:
        """`groups` counts everyone, who come first."""
        super().__init__()
        self.objective = objective
        count = 2 * len(_HALF_LIVES)
        self.residuals = np.zeros((groups, len(_HALF_LIVES)))
        self.variances = np.zeros((groups, len(_HALF_LIVES)))
        self.gains = np.zeros(count)
        self.curvature = np.zeros((count, count))
        self._prior = _GAIN_PRIOR / objective.unit * np.eye(count)
        self._longest_step = _LONGEST_STEP * objective.unit

    def signals(self, members: np.ndarray) -> np.ndarray:
        """Map memberships (batch, groups) to (batch, signals)."""
        spread = np.sqrt(self.variances + _VARIANCE_PRIOR)
        common = self.residuals[0] / np.maximum(self.variances[0], 1e-9)
        own = np.ones((len(spread), 1 + len(_HALF_LIVES)), members.dtype)  # The ones count groups.
        own[:, 1:] = (self.residuals - self.variances * common) / spread
        sums = members @ own
        signals = np.empty((len(members), 2, len(_HALF_LIVES)))
        signals[:, 0] = self.residuals[0] / spread[0]
        signals[:, 1] = sums[:, 1:] / np.sqrt(sums[:, :1])
        return signals.reshape(len(members), -1)

    def update(
        self,
        members: np.ndarray,
        signals: np.ndarray,
        raw: np.ndarray,
        y: np.ndarray,
        weight: np.ndarray,
    ) -> None:
        """Learn from rows whose shifted raw output was `raw`."""
        output = self.objective.output(raw)
        residual = weight * self.objective.residual(output, y)
        self.curvature *= 0.5 ** (len(y) / _GAIN_MEMORY)
        self.curvature += (signals.T * (weight * self.objective.response(output))) @ signals
        step = np.linalg.solve(self.curvature + self._prior, residual @ signals)
        # Saturated outputs have a residual but no curvature, which would send Newton far off.
        self.gains += step / max(1.0, np.abs(step).max() / self._longest_step)
        decay = 0.5 ** (len(y) / _HALF_LIVES)
        terms = np.array([residual, weight**2 * self.objective.variance(output)], members.dtype)
        residuals, variances = (terms @ members)[:, :, None]
        self.residuals = decay * self.residuals + residuals
        self.variances = decay * self.variances + variances
