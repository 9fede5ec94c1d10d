"""A batch of forecasts, with all that is needed to learn from its labels later."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from torch_omni.core.inputs import map_tensors


@dataclass(frozen=True, eq=False)
class Forecast:
    """What `predict` returns and `update` takes back.

    Index it to resolve some rows before others. `torch.save` stores it, and
    `torch.load(..., weights_only=True)` reads it back.

    Attributes:
        value: (batch,) the level drawn for each row. The guarantees are about this number.
        level: (batch,) its index in the grid.
        copy: (batch,) the oracle copy that will learn from the row.
        round: (batch,) the row's position in the stream, from 0.
        support: (batch, k) the levels that could have been drawn.
        probabilities: (batch, k) the chance of each.
        grid: (levels,) every level.
        guide: (batch,) what the module alone predicts, or None without a guide.
        context: The forecaster's private notes on these rows.
    """

    value: Tensor
    level: Tensor
    copy: Tensor = field(repr=False)
    round: Tensor
    support: Tensor = field(repr=False)
    probabilities: Tensor = field(repr=False)
    grid: Tensor = field(repr=False)
    guide: Tensor | None = field(repr=False)
    context: dict[str, Any] = field(repr=False)

    @property
    def mixture(self) -> Tensor:
        """(batch, levels) the distribution that `value` was drawn from."""
        dense = self.probabilities.new_zeros(len(self), len(self.grid))
        return dense.scatter_add_(1, self.support, self.probabilities)

    @property
    def mean(self) -> Tensor:
        """(batch,) the mixture's mean: smoother than `value`, but with no calibration guarantee."""
        return (self.grid[self.support] * self.probabilities).sum(1)

    def __len__(self) -> int:
        return self.value.shape[0]

    def __getitem__(self, rows: Any) -> Self:
        """Select rows by position, slice, index list or mask. The batch dimension stays."""
        index = torch.arange(len(self))[rows.cpu() if isinstance(rows, Tensor) else rows]
        per_row = {name: value for name, value in vars(self).items() if name != "grid"}
        return replace(self, **map_tensors(lambda tensor: tensor[index.reshape(-1)], per_row))


torch.serialization.add_safe_globals(
    [Forecast, (Forecast, "torch_omni.protocol.forecast.Forecast")]
)
