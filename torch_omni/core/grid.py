"""The levels that a forecast may take."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torch_omni.errors import InputError

MAX_LEVELS = 16_384
DEFAULT_LEVELS = 32

GridSpec = str | Sequence[float] | np.ndarray | Tensor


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
