"""The levels that a forecast may take."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from torch import Tensor

from torch_omni.errors import InputError

MAX_LEVELS = 16_384
DEFAULT_LEVELS = 32
# Between two of 32 levels, a true rate is 4σ off within 30,000 rows. Finer ones postpone that.
BAND_WIDTH = 64

GridSpec = str | Sequence[float] | np.ndarray | Tensor


class Bands:
    """The range of forecasts, cut into bands. One copy owns each.

    Attributes:
        points: (levels,) every level, `width` to a band. By default, the bands' centres.
        first, last, centres: (bands,) each band's lowest, highest and middle value.
    """

    def __init__(self, centres: np.ndarray, points: np.ndarray | None = None) -> None:
        self.centres, self.points = centres, centres if points is None else points
        self.width = width = len(self.points) // len(centres)
        self.first, self.last = self.points[::width], self.points[width - 1 :: width]

    @classmethod
    def between(cls, edges: np.ndarray, centres: np.ndarray) -> Self:
        """Bands that touch, and within which a forecast may take any value."""
        bands = cls(centres)
        bands.first, bands.last = edges[:-1], edges[1:]
        return bands

    def __len__(self) -> int:
        return len(self.centres)


def fine_bands() -> Bands:
    """The default: 32 bands of sin² levels, centred on the 32 levels of the plain sin² grid."""
    return Bands(make_grid("sin2", DEFAULT_LEVELS), make_grid("sin2", DEFAULT_LEVELS * BAND_WIDTH))


def nearest_level(points: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    return ((points[:-1] + points[1:]) / 2).searchsorted(outputs)


def make_grid(grid: GridSpec, levels: int | None) -> np.ndarray:
    """Return increasing float64 levels in [0, 1], shape (levels,).

    Args:
        grid: "uniform" for {0, 1/m, ..., 1}; "sin2" for sin²(π(i + ½) / 2·levels), which is
            finer near the ends and never touches them; or the levels themselves.
        levels: The number of points. A custom grid brings its own.
    """
    if not isinstance(grid, str):
        points = np.array(grid.tolist() if isinstance(grid, Tensor) else grid, dtype=np.float64)
        inside = points.ndim == 1 and bool(((points >= 0) & (points <= 1)).all())
        if not inside or (np.diff(points) <= 0).any():
            raise InputError("A custom grid must be a strictly increasing list within [0, 1].")
        if levels not in (None, len(points)):
            raise InputError(f"levels is {levels}, but the custom grid has {len(points)} points.")
        _check_count(len(points))
        return points
    count = DEFAULT_LEVELS if levels is None else levels
    _check_count(count)
    if grid == "uniform":
        return np.arange(count) / (count - 1)
    if grid == "sin2":
        return np.sin(np.pi * (np.arange(count) + 0.5) / (2 * count)) ** 2
    raise InputError(f"Unknown grid {grid!r}. Use 'sin2', 'uniform' or a list of levels.")


def _check_count(levels: int) -> None:
    if not isinstance(levels, int | np.integer) or not 2 <= levels <= MAX_LEVELS:
        raise InputError(f"levels must be a whole number from 2 to {MAX_LEVELS:,}, not {levels}.")
