"""Metrics for thresholds, intervals and prediction sets."""

from typing import Any

import torch
from torch import Tensor

from torch_omni.errors import InputError
from torch_omni.metrics import inputs
from torch_omni.metrics.base import LevelMetric, StreamMetric
from torch_omni.metrics.functional import calibration, coverage
from torch_omni.metrics.functional.levels import Grid, level_sums


class QuantileMultivalidityError(LevelMetric):
    """The paper's L2 quantile multivalidity error for a finite class: `l2` and `swap_l2`.

    With Q(p, f) the mean of f(x)·(coverage − [score ≤ threshold]) over the rows of threshold p,
    which are a share s(p) of all rows, the error is Σ s·Q².

    Args:
        num_functions: The size of the class.
        coverage: The target quantile q.
        grid: The predictor's thresholds, or a number of equal bins of [0, 1].
    """

    residual: Tensor
    weight: Tensor

    def __init__(
        self, num_functions: int, coverage: float, *, grid: Grid = 20, **kwargs: Any
    ) -> None:
        super().__init__(grid, **kwargs)
        self.coverage = inputs.target_coverage(coverage)
        self._set_apart(coverage)
        self._add_sum("residual", self.num_levels, inputs.count("num_functions", num_functions))
        self._add_sum("weight", self.num_levels)

    def update(
        self, threshold: Tensor, score: Tensor, functions: Tensor, weight: Tensor | None = None
    ) -> None:
        """Add rows. `functions` is (rows, num_functions), boolean or real; the rest (rows,)."""
        value = inputs.checked("threshold", threshold, None)
        score = inputs.checked("score", score, len(value))
        functions = inputs.checked("functions", functions, len(value), self.residual.shape[1])
        weight = inputs.weights(weight, value)
        level = self._level_of(threshold)
        residual = weight * (self.coverage - (score <= value).double())
        self.residual += level_sums(level, self.num_levels, residual[None], functions)[0]
        self.weight.index_add_(0, level, weight)

    def compute(self) -> dict[str, Tensor]:
        errors = calibration.finite_class_errors(self.residual, self.weight)
        return {name: errors[name] for name in ("l2", "swap_l2")}


class Coverage(StreamMetric):
    """The share of rows covered: `coverage`, and `by_group`, which is NaN for an empty group.

    Args:
        num_groups: The number of groups, which may overlap.
    """

    higher_is_better = None
    counts: Tensor

    def __init__(self, num_groups: int = 0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.num_groups = inputs.count("num_groups", num_groups, least=0)
        self._add_sum("counts", 2, 1 + num_groups)
        self._set_apart()

    def update(
        self, covered: Tensor, groups: Tensor | None = None, weight: Tensor | None = None
    ) -> None:
        """Add rows. `covered` is (rows,) boolean, `groups` (rows, num_groups) boolean."""
        covered = inputs.memberships("covered", covered, None)
        weight = inputs.weights(weight, covered)
        members = torch.ones_like(covered)[:, None]
        if groups is not None or self.num_groups:
            groups = inputs.memberships("groups", groups, len(covered), self.num_groups)  # type: ignore[arg-type]
            members = torch.cat([members, groups], 1)
        self.counts += torch.stack([weight * covered, weight]) @ members

    def compute(self) -> dict[str, Tensor]:
        rate = self.counts[0] / self.counts[1]
        return {"coverage": rate[0], "by_group": rate[1:]}


class ThresholdCoverage(LevelMetric):
    """The share of rows with score ≤ threshold at each threshold: (levels,), NaN where unused.

    Args:
        grid: The predictor's thresholds, or a number of equal bins of [0, 1].
    """

    higher_is_better = None
    counts: Tensor

    def __init__(self, *, grid: Grid = 20, **kwargs: Any) -> None:
        super().__init__(grid, **kwargs)
        self._add_sum("counts", 2, self.num_levels)

    def update(self, threshold: Tensor, score: Tensor, weight: Tensor | None = None) -> None:
        """Add rows. Every argument is (rows,)."""
        value = inputs.checked("threshold", threshold, None)
        covered = inputs.checked("score", score, len(value)) <= value
        weight = inputs.weights(weight, value)
        level = self._level_of(threshold)
        self.counts.index_add_(1, level, torch.stack([weight * covered, weight]))

    def compute(self) -> Tensor:
        return self.counts[0] / self.counts[1]


class PredictionSize(StreamMetric):
    """The width of intervals or the size of sets: `median`, `mean_finite` and `infinite_share`.

    The median counts infinite sizes. It is within 1% for sizes from 1e-20 to 1e20, and exact for
    whole numbers up to 100.
    """

    histogram: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._add_sum("histogram", 2, coverage.SIZE_BUCKETS)
        self._set_apart()

    def update(self, size: Tensor, weight: Tensor | None = None) -> None:
        """Add rows. `size` is (rows,) and may be infinite."""
        size = inputs.checked("size", size, None, finite=False)
        if not (size >= 0).all():
            raise InputError("size must not be negative or NaN.")
        self.histogram += coverage.size_histogram(size, inputs.weights(weight, size))

    def compute(self) -> dict[str, Tensor]:
        return {
            "median": coverage.median_size(self.histogram),
            "mean_finite": coverage.mean_finite_size(self.histogram),
            "infinite_share": self.histogram[0, -1] / self.histogram[0].sum(),
        }
