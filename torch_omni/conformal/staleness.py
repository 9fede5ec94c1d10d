"""How much wider intervals must be once their model has stopped learning."""

import numpy as np

from torch_omni.core.statistics import Statistics

_WINDOW = 2048
_FEWEST_MISSES = 10  # The window must be long enough to expect this many.
_MOST_STRETCH = 100.0


class Staleness(Statistics):
    """Keeps the stretches at which an old copy's intervals would just have held later labels.

    Attributes:
        stretches, filled: (coverages, window) the latest ones, and how many there are.
        age: The rows that have been resolved since the copy was made.
    """

    def __init__(self, coverages: tuple[float, ...]) -> None:
        super().__init__()
        self.coverages, self.age = coverages, np.zeros((), np.int64)
        self.stretches, self.filled = np.zeros((len(coverages), _WINDOW)), np.zeros((), np.int64)

    def learn(
        self, centre: np.ndarray, lower: np.ndarray, upper: np.ndarray, y: np.ndarray
    ) -> None:
        """`lower` and `upper` are (coverages, batch), and the others (batch,)."""
        with np.errstate(all="ignore"):
            needed = np.abs((y - centre) / (np.where(y > centre, upper, lower) - centre))
        needed = np.nan_to_num(needed).clip(max=_MOST_STRETCH)
        kept = np.hstack([self.stretches[:, : self.filled], needed])[:, -_WINDOW:]
        self.stretches[:, : kept.shape[1]], self.filled[...] = kept, kept.shape[1]

    def widen(self, centre: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Move the (coverages, batch) lower or upper ends outward. Nested ends stay nested."""
        factors = [
            np.quantile(stretches[: self.filled], coverage)
            if self.filled * (1 - coverage) >= _FEWEST_MISSES
            else 1.0
            for coverage, stretches in zip(self.coverages, self.stretches, strict=True)
        ]
        gaps = (ends - centre) * np.maximum(factors, 1)[:, None]
        return centre + np.sign(gaps.sum(0)) * np.maximum.accumulate(np.abs(gaps))
