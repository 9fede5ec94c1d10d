"""Contextual swap regret and omniprediction regret, per round."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_omni.decisions import LossLike
from torch_omni.errors import InputError
from torch_omni.metrics import inputs
from torch_omni.metrics.base import LevelMetric
from torch_omni.metrics.functional import regret
from torch_omni.metrics.functional.levels import Grid


class _BenchmarkLosses(LevelMetric):
    losses_by_level: Tensor
    positives: Tensor
    weight: Tensor

    def __init__(
        self,
        losses: Sequence[LossLike],
        num_benchmarks: int,
        grid: Grid,
        benchmarks_respond: bool,
        **kwargs: Any,
    ) -> None:
        super().__init__(grid, **kwargs)
        self.losses = inputs.named_losses(losses)
        self.num_benchmarks = inputs.count("num_benchmarks", num_benchmarks, least=0)
        self.benchmarks_respond = benchmarks_respond
        self._set_apart(benchmarks_respond, *map(id, self.losses))
        self._add_sum("losses_by_level", self.num_levels, 1 + num_benchmarks, len(self.losses))
        self._add_sum("positives", self.num_levels)
        self._add_sum("weight", self.num_levels)

    def update(
        self,
        forecast: Tensor,
        label: Tensor,
        benchmarks: Tensor | None = None,
        weight: Tensor | None = None,
    ) -> None:
        """Add rows. `benchmarks` is (rows, num_benchmarks); the rest (rows,)."""
        value, label, weight = inputs.forecast_rows(forecast, label, weight)
        # The forecast's own precision, so that the action scored is the one `decide` gives.
        issued = forecast.detach() if forecast.is_floating_point() else value
        table = regret.loss_table(self.losses, label[:, None], issued[:, None])
        if benchmarks is not None or self.num_benchmarks:
            respond = self.benchmarks_respond
            check = inputs.probabilities if respond else inputs.checked
            others = check("benchmarks", benchmarks, len(value), self.num_benchmarks)  # type: ignore[arg-type]
            theirs = regret.loss_table(self.losses, label[:, None], others, respond=respond)
            table = torch.cat([table, theirs], 1)
        if not table.isfinite().all():
            raise InputError("A loss is NaN or infinite at one of these predictions.")
        level = self._level_of(forecast)
        self.losses_by_level.index_add_(0, level, table * weight[:, None, None])
        self.positives.index_add_(0, level, weight * label)
        self.weight.index_add_(0, level, weight)

    def _regrets(self) -> tuple[Tensor, Tensor]:
        own, benchmarks = self.losses_by_level[:, 0], self.losses_by_level[:, 1:]
        return regret.omniprediction_regrets(
            self.losses, own, benchmarks, self.positives, self.weight
        )


class OmnipredictionRegret(_BenchmarkLosses):
    """What best-responding to the forecasts loses to every constant and to benchmark models.

    `compute` gives `regret/NAME` and `swap_regret/NAME` for each loss. `regret` is the worst
    over the losses; in `swap_regret` the loss, like the comparator, may change by level set.
    A regret is negative when the forecasts beat every comparator.

    Args:
        losses: Losses, spellings or callables, as for `decide`.
        num_benchmarks: The number of benchmark models.
        grid: The forecaster's levels, or a number of equal bins.
        benchmarks_respond: If true, benchmarks are probabilities, to which each loss
            best-responds too. By default they are actions, as in the paper.
    """

    def __init__(
        self,
        losses: Sequence[LossLike],
        num_benchmarks: int = 0,
        *,
        grid: Grid = 20,
        benchmarks_respond: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(losses, num_benchmarks, grid, benchmarks_respond, **kwargs)

    def compute(self) -> dict[str, Tensor]:
        external, by_level = self._regrets()
        result = {"regret": external.max(), "swap_regret": by_level.amax(1).sum()}
        for loss, fixed, swapped in zip(self.losses, external, by_level.sum(0), strict=True):
            result |= {f"regret/{loss.name}": fixed, f"swap_regret/{loss.name}": swapped}
        return result


class ContextualSwapRegret(_BenchmarkLosses):
    """The squared error saved per round by the best constant or benchmark on each level set.

    Args:
        num_benchmarks: The number of real-valued benchmark models.
        grid: The forecaster's levels, or a number of equal bins.
    """

    def __init__(self, num_benchmarks: int = 0, *, grid: Grid = 20, **kwargs: Any) -> None:
        super().__init__(["squared"], num_benchmarks, grid, False, **kwargs)

    def compute(self) -> Tensor:
        return self._regrets()[1].sum()


class LinearSwapRegret(LevelMetric):
    """Contextual swap regret per round against all affine functions of the features.

    It is exact for that class, and so an upper bound for any ball within it. The state holds
    levels × (num_features + 2)² numbers.

    Args:
        num_features: The length of x. The intercept is added here.
        grid: The forecaster's levels, or a number of equal bins.
    """

    moments: Tensor
    squared_error: Tensor

    def __init__(self, num_features: int, *, grid: Grid = 20, **kwargs: Any) -> None:
        super().__init__(grid, **kwargs)
        self.num_features = inputs.count("num_features", num_features)
        self._add_sum("moments", self.num_levels, num_features + 2, num_features + 2)
        self._add_sum("squared_error")

    def update(
        self, forecast: Tensor, label: Tensor, features: Tensor, weight: Tensor | None = None
    ) -> None:
        """Add rows. `features` is (rows, num_features); the rest (rows,)."""
        value, label, weight = inputs.forecast_rows(forecast, label, weight)
        features = inputs.checked("features", features, len(value), self.num_features)
        rows = torch.column_stack([torch.ones_like(label), features, label])
        level = self._level_of(forecast)
        for index in level.unique().tolist():
            chosen = level == index
            self.moments[index] += (rows[chosen].T * weight[chosen]) @ rows[chosen]
        self.squared_error += weight @ (value - label).square()

    def compute(self) -> Tensor:
        best = regret.least_squares_loss(self.moments).sum()
        return (self.squared_error - best) / self.moments[:, 0, 0].sum()
