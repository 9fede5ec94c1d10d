"""Multicalibration errors, and each group's error against chance."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_omni.errors import InputError
from torch_omni.metrics import inputs
from torch_omni.metrics.base import LevelMetric
from torch_omni.metrics.functional import calibration, chance
from torch_omni.metrics.functional.levels import Grid, level_sums, ratio


class _Residuals(LevelMetric):
    residual: Tensor
    weight: Tensor

    def __init__(self, columns: int, grid: Grid, **kwargs: Any) -> None:
        super().__init__(grid, **kwargs)
        self._add_sum("residual", self.num_levels, columns)
        self._add_sum("weight", self.num_levels)

    def _add(
        self, forecast: Tensor, label: Tensor, name: str, columns: Tensor, weight: Tensor | None
    ) -> None:
        value, label, weight = inputs.forecast_rows(forecast, label, weight)
        columns = inputs.checked(name, columns, len(value), self.residual.shape[1])
        level = self._level_of(forecast)
        residual = weight * (label - value)
        self.residual += level_sums(level, self.num_levels, residual[None], columns)[0]
        self.weight.index_add_(0, level, weight)


class MulticalibrationError(_Residuals):
    """The paper's L1, L2 and L∞ errors, swap and non-swap, for a finite class.

    With K(p, f) the mean of f(x)·(y − forecast) over level set p, which holds a share s(p) of
    the rows: L1 = Σ s·|K|, L2 = Σ s·K² (no square root) and L∞ = max s·|K|. The swap errors take
    the worst f on each level set, the others one f for all.

    `compute` gives `l1`, `l2`, `linf`, `swap_l1`, `swap_l2` and `swap_linf`.

    Args:
        num_functions: The size of the class. Include the constant 1 to cover plain calibration.
        grid: The forecaster's levels, or a number of equal bins.
    """

    def __init__(self, num_functions: int, *, grid: Grid = 20, **kwargs: Any) -> None:
        super().__init__(inputs.count("num_functions", num_functions), grid, **kwargs)

    def update(
        self, forecast: Tensor, label: Tensor, functions: Tensor, weight: Tensor | None = None
    ) -> None:
        """Add rows. `functions` is (rows, num_functions), boolean or real; the rest (rows,)."""
        self._add(forecast, label, "functions", functions, weight)

    def compute(self) -> dict[str, Tensor]:
        return calibration.finite_class_errors(self.residual, self.weight)


class LinearMulticalibrationError(_Residuals):
    """The errors of `MulticalibrationError` for the ball {x ↦ θ·x : ‖θ‖₂ ≤ radius}.

    All are exact but non-swap L1, which comes as `l1_lower_bound` and `l1_upper_bound`.

    Args:
        num_features: The length of x. Include a constant feature to cover plain calibration.
        grid: The forecaster's levels, or a number of equal bins.
        radius: The bound on ‖θ‖₂.
    """

    def __init__(
        self, num_features: int, *, grid: Grid = 20, radius: float = 1.0, **kwargs: Any
    ) -> None:
        super().__init__(inputs.count("num_features", num_features), grid, **kwargs)
        if not 0 < radius < math.inf:
            raise InputError(f"radius must be positive and finite, not {radius}.")
        self.radius = radius

    def update(
        self, forecast: Tensor, label: Tensor, features: Tensor, weight: Tensor | None = None
    ) -> None:
        """Add rows. `features` is (rows, num_features); the rest (rows,)."""
        self._add(forecast, label, "features", features, weight)

    def compute(self) -> dict[str, Tensor]:
        return calibration.linear_ball_errors(self.residual, self.weight, self.radius)


class GroupCalibrationError(LevelMetric):
    """Each group's calibration error in standard deviations, and whether chance explains it.

    σ is the range of the group's cumulative residual, in order of forecast, over
    √Σ forecast·(1 − forecast). Binning continuous forecasts can only lower it.

    `compute` gives `sigma` and `p_value`, each (num_groups,). The p-value is approximate, and
    allows for rare events and for the number of non-empty groups.

    Args:
        num_groups: The number of groups, which may overlap.
        grid: The forecaster's levels, or a number of equal bins.
    """

    residual: Tensor
    moments: Tensor

    def __init__(self, num_groups: int, *, grid: Grid = 200, **kwargs: Any) -> None:
        super().__init__(grid, **kwargs)
        self._add_sum("residual", self.num_levels, inputs.count("num_groups", num_groups))
        self._add_sum("moments", 4, num_groups)

    def update(
        self, forecast: Tensor, label: Tensor, groups: Tensor, weight: Tensor | None = None
    ) -> None:
        """Add rows. `groups` is (rows, num_groups) boolean; the rest (rows,)."""
        value, label, weight = inputs.forecast_rows(forecast, label, weight)
        groups = inputs.memberships("groups", groups, len(value), self.residual.shape[1])
        residual, square = weight * (label - value), weight.square()
        level = self._level_of(forecast)
        variance = square * value * (1 - value)
        self.residual += level_sums(level, self.num_levels, residual[None], groups)[0]
        self.moments += torch.stack([weight.sign(), square, variance, square * variance]) @ groups

    def compute(self) -> dict[str, Tensor]:
        rows, square, variance, fourth = self.moments
        sigma = calibration.group_sigma(self.residual, variance, ratio(square, rows))
        deviate = chance.normal_equivalent(sigma, variance, fourth)
        tested = max(1, int(rows.count_nonzero()))
        return {"sigma": sigma, "p_value": chance.walk_p_value(deviate, tested)}
