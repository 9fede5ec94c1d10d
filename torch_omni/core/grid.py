"""The levels that a forecast may take."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torch_omni.errors import InputError

MAX_LEVELS = 16_384
DEFAULT_LEVELS = 32
# Between two of 32 levels, a true rate is 4σ off within 30,000 rows. Finer ones postpone that.
BAND_WIDTH = 64

GridSpec = str | Sequence[float] | np.ndarray | Tensor


class Bands:
    """The levels, cut into runs. Each run is a band, which one copy owns.

    Attributes:
        points: (levels,) every level. By default each band is the one level at its centre.
        owner: (levels,) the band of each level.
        start, stop: (bands,) the index of each band's lowest and highest level.
        first, last, centres: (bands,) each band's lowest, highest and middle value.
    """

    def __init__(self, centres: np.ndarray, *fine: np.ndarray) -> None:
        self.centres, index = centres, np.arange(len(centres))
        self.points, self.owner = fine or (centres, index)
        self.start = self.owner.searchsorted(index)
        self.stop = self.owner.searchsorted(index, "right") - 1
        self.first, self.last = self.points[self.start], self.points[self.stop]

    def __len__(self) -> int:
        return len(self.centres)


def fine_bands() -> Bands:
    """The default: 32 bands of sin² levels, centred on the 32 levels of the plain sin² grid."""
    owner = np.arange(DEFAULT_LEVELS).repeat(BAND_WIDTH)
    return Bands(make_grid("sin2", DEFAULT_LEVELS), make_grid("sin2", len(owner)), owner)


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
