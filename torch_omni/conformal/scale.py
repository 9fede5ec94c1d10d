"""A monotone map from scores of any size into [0, 1], fitted to past scores only."""

from typing import Protocol

import numpy as np

from torch_omni.core.forecaster import Batch
from torch_omni.core.statistics import Statistics

WINDOW = 768
RECENT = 48
_JUMP = 6.0
TINY = 1e-300


class ScoreMap(Protocol):
    """Gives each row a frame (centre, size), in which its score maps to [0, 1]."""

    nonnegative: bool

    def place(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """The (batch, 2) frames, NaN if unknown, and the (batch,) levels to start from."""

    def to_unit(self, scores: np.ndarray, frames: np.ndarray) -> np.ndarray: ...

    def from_unit(self, units: np.ndarray, frames: np.ndarray) -> np.ndarray: ...

    def learn(self, batch: Batch, scores: np.ndarray, weight: np.ndarray) -> None: ...


class ScoreScale(Statistics):
    """Keeps the recent `quantile` of the scores at ½, where the grid is finest.

    Non-negative scores map to r / (r + c), so that a logit is a log ratio and effects multiply.
    Other scores map to sigmoid(asinh((s − centre) / c)). Each forecast keeps the frame
    (centre, c) that it was made in. When the last few scores are far from the rest, the rest
    are forgotten, so that a jump in scale costs tens of rows and not thousands.
    """

    def __init__(self, quantile: float, nonnegative: bool) -> None:
        super().__init__()
        self.quantile, self.nonnegative = quantile, nonnegative
        self.window = np.zeros(WINDOW)
        self.filled = np.zeros((), np.int64)
        self.frame = np.full(2, np.nan)  # Unknown until the first score.

    def to_unit(self, scores: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """Map (batch,) scores in their (batch, 2) frames to [0, 1]."""
        centre, size = frames.T
        with np.errstate(all="ignore"):
            ratio = (scores - centre) / size
            odds = ratio if self.nonnegative else np.exp(np.arcsinh(ratio))
            return 1 / (1 + 1 / odds)

    def from_unit(self, units: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """The inverse of `to_unit`. 1 becomes infinity."""
        centre, size = frames.T
        with np.errstate(all="ignore"):
            odds = units / (1 - units)
            return centre + size * (odds if self.nonnegative else (odds - 1 / odds) / 2)

    def observe(self, scores: np.ndarray) -> None:
        scores = scores[np.isfinite(scores)]
        kept = np.concatenate([self.window[: self.filled], scores])[-WINDOW:]
        if has_jumped(kept, self.nonnegative):
            kept = kept[-RECENT // 2 :]
        self.window[: len(kept)], self.filled[...] = kept, len(kept)
        if len(kept):
            self.frame[:] = frame_at(kept, int(self.quantile * len(kept)), self.nonnegative)


def frame_at(scores: np.ndarray, rank: int, nonnegative: bool) -> tuple[float, float]:
    """The (centre, size) that maps the score of this rank, counted from 0, to ½."""
    target = float(np.partition(scores, rank)[rank])
    centre = 0.0 if nonnegative else target
    size = target if nonnegative else quantile_of(np.abs(scores - centre), 0.5)
    # Ties can leave no spread to measure.
    return centre, size or np.abs(scores - centre).mean() or abs(centre) or TINY


def has_jumped(scores: np.ndarray, from_zero: bool) -> bool:
    """Whether the latest scores lie much further from zero or the median, or much nearer."""
    if len(scores) <= 2 * RECENT:
        return False
    sizes = np.abs(scores - (0.0 if from_zero else quantile_of(scores[:-RECENT], 0.5)))
    old, new = sizes[:-RECENT], sizes[-RECENT:]
    grown = quantile_of(new, 0.5) > _JUMP * quantile_of(old, 0.75)
    return grown or _JUMP * quantile_of(new, 0.9) < quantile_of(old, 0.5)


def quantile_of(values: np.ndarray, share: float) -> float:
    rank = int(share * len(values))
    return float(np.partition(values, rank)[rank])
