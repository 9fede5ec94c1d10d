"""A batch of forecasts, with all that is needed to learn from its labels later."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_omni.core.border import to_numpy
from torch_omni.core.notes import Note, from_plain, select_rows, to_plain
from torch_omni.legacy.forecasts import upgrade_forecast


@dataclass(frozen=True, eq=False)
class Forecast(Note):
    """What `predict` returns and `update` takes back.

    Index it to resolve some rows before others. `torch.save` stores it, and
    `torch.load(..., weights_only=True)` reads it back.

    Attributes:
        value: (batch,) the level drawn for each row. The guarantees are about this number.
        level: (batch,) its index in the grid.
        copy: (batch,) the copy that owns that level, and will learn from the row.
        round: (batch,) the row's position in the stream, from 0.
        support: (batch, k) the levels that could have been drawn.
        probabilities: (batch, k) the chance of each.
        grid: (levels,) every level.
        guide: (batch,) what the module alone predicts, or None without a guide.
        notes: What the forecaster needs in order to learn from these rows. It is private.
    """

    value: Tensor
    level: Tensor
    copy: Tensor = field(repr=False)
    round: Tensor
    support: Tensor = field(repr=False)
    probabilities: Tensor = field(repr=False)
    grid: Tensor = field(repr=False)
    guide: Tensor | None = field(repr=False)
    notes: Note = field(repr=False)

    @property
    def mixture(self) -> Tensor:
        """(batch, levels) `support` and `probabilities` written out over the grid, on demand."""
        dense = self.probabilities.new_zeros(*self.value.shape, len(self.grid))
        return dense.scatter_add_(-1, self.support, self.probabilities)

    @property
    def mean(self) -> Tensor:
        """(batch,) the mixture's mean: smoother than `value`, but with no calibration guarantee."""
        return (self.grid[self.support] * self.probabilities).sum(-1)

    def __len__(self) -> int:
        return self.value.shape[0]

    def __getitem__(self, rows: Any) -> Self:
        """Select rows by position, slice, index list or mask. The batch dimension stays."""
        index = np.arange(len(self))[to_numpy(rows) if isinstance(rows, Tensor) else rows]
        return self.select(index.reshape(-1))

    def select(self, rows: np.ndarray) -> Self:
        per_row = {name: value for name, value in vars(self).items() if name != "grid"}
        return replace(self, **select_rows(per_row, rows))

    def __getstate__(self) -> dict[str, Any]:
        return to_plain(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(from_plain(upgrade_forecast(state)))


torch.serialization.add_safe_globals(
    [Forecast, (Forecast, "torch_omni.protocol.forecast.Forecast")]
)
