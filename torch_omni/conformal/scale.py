"""A monotone map from scores of any size into [0, 1], fitted to past scores only."""

import numpy as np

from torch_omni.core.statistics import Statistics

_WINDOW = 768
_RECENT = 48
_JUMP = 6.0
_TINY = 1e-300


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
        self.window = np.zeros(_WINDOW)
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
        kept = np.concatenate([self.window[: self.filled], scores])[-_WINDOW:]
        if len(kept) > 2 * _RECENT and self._jumped(kept[:-_RECENT], kept[-_RECENT:]):
            kept = kept[-_RECENT // 2 :]
        self.window[: len(kept)], self.filled[...] = kept, len(kept)
        if not len(kept):
            return
        target = _quantile(kept, self.quantile)
        centre = 0.0 if self.nonnegative else target
        size = target if self.nonnegative else _quantile(np.abs(kept - centre), 0.5)
        # Ties can leave no spread to measure.
        self.frame[:] = centre, size or np.abs(kept - centre).mean() or abs(centre) or _TINY

    def _jumped(self, old: np.ndarray, new: np.ndarray) -> bool:
        centre = 0.0 if self.nonnegative else _quantile(old, 0.5)
        old, new = np.abs(old - centre), np.abs(new - centre)
        grown = _quantile(new, 0.5) > _JUMP * _quantile(old, 0.75)
        return grown or _JUMP * _quantile(new, 0.9) < _quantile(old, 0.5)


def _quantile(values: np.ndarray, share: float) -> float:
    rank = int(share * len(values))
    return float(np.partition(values, rank)[rank])
