"""A map from scores into [0, 1] that follows the row, fitted to past scores only."""

import math

import numpy as np

from torch_omni.conformal.scale import (
    RECENT,
    TINY,
    WINDOW,
    ScoreScale,
    frame_at,
    has_jumped,
    quantile_of,
)
from torch_omni.conformal.sizes import SizeFilter
from torch_omni.core.forecaster import Batch
from torch_omni.core.statistics import Statistics

_BEND = 2.0  # In logits. Beyond it, the levels spread out over orders of magnitude.
_EXACT = 6.0  # An exact prediction is learned as this much below the typical logarithm.
_BOTTOM = -9.0  # The logit at which a row starts if its score is sure to be 0.


class RowScale(Statistics):
    """Keeps each row's likely `quantile` near ½, whatever the size of its group's scores.

    A score is measured from an origin, which is 0 or else the recent median, and divided by the
    size that a `SizeFilter` expects of its row. A window of these ratios places the quantile, at
    the rank that split conformal prediction would take. Until that rank exists there is no frame.

    Attributes:
        exactness: Starts the rows that will score 0 at the lowest level. No threshold can miss
            them, so at any other level they would pull down the rows that share it.
        unit: The first scores' size, or 0 before any has had one. Logarithms are relative to it.
        typical: The recent mean logarithm of the scores that have a size.
        seen: The number of scores so far.
        window, filled: The latest ratios, and how many there are. Exact predictions are left out,
            or they would drag everyone else's frame to zero.
    """

    def __init__(self, quantile: float, nonnegative: bool) -> None:
        super().__init__()
        self.quantile, self.nonnegative = quantile, nonnegative
        self.median = None if nonnegative else ScoreScale(0.5, nonnegative=False)
        self.sizes, self.exactness = SizeFilter(quantile), SizeFilter(quantile)
        self.unit, self.typical = np.zeros(()), np.zeros(())
        self.seen, self.filled = np.zeros((), np.int64), np.zeros((), np.int64)
        self.window = np.zeros(WINDOW)

    @property
    def _origin(self) -> float:
        return 0.0 if self.median is None else float(np.nan_to_num(self.median.frame[0]))

    def _rank(self, count: int) -> int:
        """Counted from 1: the order statistic that covers the quantile of exchangeable scores."""
        return math.ceil(self.quantile * (count + 1) - 1e-9)

    def place(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        features = self.sizes.features(batch)
        logits = np.zeros(len(features))
        if len(self.exactness.effects):
            logits = self.exactness.predict(features).clip(_BOTTOM, 0)
        return self._frames(features), 1 / (1 + np.exp(-logits))

    def _frames(self, features: np.ndarray) -> np.ndarray:
        rows, filled = len(features), int(self.filled)
        if self._rank(int(self.seen)) > self.seen:
            return np.full((rows, 2), np.nan)
        if not filled:
            return np.tile([self._origin, abs(self._origin) * 1e-9 or TINY], (rows, 1))
        rank = min(self._rank(filled), filled) - 1
        frame = frame_at(self.window[:filled], rank, self.nonnegative)
        with np.errstate(over="ignore"):
            sizes = self.unit * np.exp(self.sizes.predict(features))
            centre, size = np.outer(frame, sizes.clip(TINY, 1 / TINY)).clip(-1 / TINY, 1 / TINY)
        return np.column_stack([self._origin + centre, np.maximum(size, TINY)])

    def to_unit(self, scores: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """Map (batch,) scores in their (batch, 2) frames to [0, 1]."""
        centre, size = frames.T
        with np.errstate(all="ignore"):
            ratio = (scores - centre) / size
            logs = np.log(ratio) if self.nonnegative else np.arcsinh(ratio)
            return 1 / (1 + np.exp(-_BEND * np.arcsinh(logs / _BEND)))

    def from_unit(self, units: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """The inverse of `to_unit`. 1 becomes infinity."""
        centre, size = frames.T
        with np.errstate(all="ignore"):
            logs = _BEND * np.sinh(np.log(units / (1 - units)) / _BEND)
            return centre + size * (np.exp(logs) if self.nonnegative else np.sinh(logs))

    def learn(self, batch: Batch, scores: np.ndarray, weight: np.ndarray) -> None:
        self.seen += np.count_nonzero(weight)
        kept = (weight > 0) & np.isfinite(scores)
        if not kept.any():
            return
        features, scores, weight = self.sizes.features(batch)[kept], scores[kept], weight[kept]
        if self.median is not None:
            self.median.observe(scores)
        gaps = scores - self._origin
        sized = gaps != 0
        if not self.unit:
            if not sized.any():
                return
            self.unit[...] = quantile_of(np.abs(gaps[sized]), 0.75)
            self.sizes.start(features)
        with np.errstate(all="ignore"):
            logs = np.log((np.abs(gaps) / self.unit).clip(TINY, 1 / TINY))
            ratios = np.sign(gaps) * np.exp(logs - self.sizes.predict(features))
        if sized.any():
            share = sized.sum() / (self.filled + sized.sum())
            self.typical += share * (logs[sized].mean() - self.typical)
            self._remember(ratios[sized].clip(-1 / TINY, 1 / TINY))
        if self.nonnegative and not (len(self.exactness.effects) or sized.all()):
            self.exactness.start(features)
        if len(self.exactness.effects):
            self.exactness.learn(features, np.where(sized, 0, _BOTTOM), weight)
        logs[~sized] = self.typical - _EXACT
        # A row that is already expected to be exact has nothing more to teach.
        taught = sized | (self.sizes.predict(features) > logs + 1)
        self.sizes.learn(features[taught], logs[taught], weight[taught])

    def _remember(self, ratios: np.ndarray) -> None:
        kept = np.concatenate([self.window[: self.filled], ratios])[-WINDOW:]
        if has_jumped(kept, from_zero=True):
            # Every size has changed at once. The older ratios still hold for the new sizes.
            kept, latest = kept[:-RECENT], kept[-RECENT:]
            new, old = (max(quantile_of(np.abs(part), 0.6), TINY) for part in (latest, kept))
            self.sizes.effects[0] += math.log(new) - math.log(old)
        self.window[: len(kept)], self.filled[...] = kept, len(kept)
