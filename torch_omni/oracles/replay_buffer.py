"""The latest rows, within a bound on their number and their bytes."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_omni.core.inputs import take_rows
from torch_omni.errors import CheckpointError, InputError


def tensors_in(tree: Any) -> list[Tensor]:
    """The tensors of nested containers, with a dict's in the order of its keys."""
    if isinstance(tree, dict):
        tree = [tree[key] for key in sorted(tree, key=str)]
    if isinstance(tree, list | tuple):
        return [tensor for item in tree for tensor in tensors_in(item)]
    return [tree] if isinstance(tree, Tensor) else []


class ReplayBuffer(nn.Module):
    """A ring of rows, kept on the CPU. A batch is a list of tensors of shape (rows, ...)."""

    def __init__(self, most_rows: int, most_bytes: int) -> None:
        super().__init__()
        self._most_rows, self._most_bytes = most_rows, most_bytes
        self._columns: list[Tensor] = []
        self.added = 0

    @property
    def held(self) -> int:
        return min(self.added, len(self._columns[0])) if self._columns else 0

    def room_for(self, batch: list[Tensor]) -> int:
        """How many rows like these fit. It is at least one."""
        size = sum(tensor.shape[1:].numel() * tensor.element_size() for tensor in batch)
        return max(1, min(self._most_rows, self._most_bytes // size))

    def add(self, batch: list[Tensor]) -> None:
        """Copy in a batch of at most `room_for(batch)` rows, over the oldest."""
        if not self._columns:
            self._allocate(batch)
        held, given = ([(*t.shape[1:], t.dtype) for t in part] for part in (self._columns, batch))
        if held != given:
            raise InputError(
                f"Replay needs rows of one shape and type, but {given} follows {held}."
            )
        rows, start = len(batch[0]), self.added % len(self._columns[0])
        fitting = min(rows, len(self._columns[0]) - start)
        for column, tensor in zip(self._columns, batch, strict=True):
            column[start : start + fitting] = tensor[:fitting]
            if fitting < rows:
                column[: rows - fitting] = tensor[fitting:]
        self.added += rows

    def take(self, ages: np.ndarray) -> list[Tensor]:
        """Copies of the rows with these ages, where the newest has age 0."""
        return take_rows(self._columns, (self.added - 1 - ages) % len(self._columns[0]))

    def _allocate(self, batch: list[Tensor]) -> None:
        rows = self.room_for(batch)
        self._columns = [
            torch.empty(rows, *t.shape[1:], dtype=t.dtype, device="cpu") for t in batch
        ]

    def get_extra_state(self) -> dict[str, Any]:
        return {"added": self.added, "columns": [c[: self.held].clone() for c in self._columns]}

    @torch.inference_mode(False)
    def set_extra_state(self, state: dict[str, Any]) -> None:
        saved = state["columns"]
        if saved and len(saved[0]) != min(state["added"], self.room_for(saved)):
            raise CheckpointError("The saved replay buffer has another size than this one.")
        self._columns, self.added = [], state["added"]
        if saved:
            self._allocate(saved)
        for column, tensor in zip(self._columns, saved, strict=True):
            column[: len(tensor)] = tensor
