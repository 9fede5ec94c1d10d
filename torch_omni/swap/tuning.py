"""What the theorems choose, given a horizon T."""

import math

from torch_omni.core.arguments import count
from torch_omni.core.grid import MAX_LEVELS, Bands, GridSpec, make_grid
from torch_omni.errors import InputError

# The grid has m = T^(1/root) steps. Each root balances rounding against the cost of more levels.
_MEAN_ROOTS = {
    "hedge": 3,  # T/m² against m·log T, for an oracle with logarithmic regret.
    "stationary": 4,  # T/m against m·√T, the paper's concentration term.
    "finite": 2,  # T/m against m·log T.
    "v": 2,  # T/m against the weights' √T.
}
_QUANTILE_ROOTS = {
    "hedge": 3,  # T/m against √(m·T), for an oracle with √T regret.
    "stationary": 4,
}


def levels_for(horizon: int, reduction: str, quantile: bool = False) -> int:
    """The number of grid points, m + 1, that the theorems choose for `horizon` rounds.

    Args:
        horizon: T.
        reduction: "hedge" or "stationary", or "finite" or "v" for the finite-class forecasters.
        quantile: Whether a quantile is forecast, and not a mean.

    Example:
        >>> [levels_for(4096, name) for name in ("stationary", "hedge", "finite")]
        [9, 17, 65]
    """
    horizon = count("horizon", horizon)
    roots = _QUANTILE_ROOTS if quantile else _MEAN_ROOTS
    if reduction not in roots:
        raise InputError(f"Unknown reduction {reduction!r}. Use one of {', '.join(roots)}.")
    root = roots[reduction]
    steps = round(horizon ** (1 / root))
    steps += steps**root < horizon  # The ceiling, exact even where the float root is not.
    return min(steps + 1, MAX_LEVELS)


def explicit_bands(
    grid: GridSpec | None,
    levels: int | None,
    horizon: int | None,
    reduction: str,
    quantile: float | None,
) -> Bands:
    """A copy for each level. The horizon sets their number, unless that is given."""
    grid = "sin2" if grid is None else grid
    if horizon is not None:
        chosen = levels_for(horizon, reduction, quantile is not None)
        levels = chosen if levels is None and isinstance(grid, str) else levels
    return Bands(make_grid(grid, levels))


def minimax_rate(horizon: int, coordinates: int, loss_bound: float) -> float:
    """The rate η = √(ln d / T) / 2C, at which Adversary-Moves-First regret is 4C·√(T·ln d).

    Args:
        horizon: T.
        coordinates: d, the length of the loss vector.
        loss_bound: C, the largest size of a loss.
    """
    return math.sqrt(math.log(coordinates) / count("horizon", horizon)) / (2 * loss_bound)
