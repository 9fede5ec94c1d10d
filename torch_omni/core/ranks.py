"""How processes that hold the same forecaster share out a batch."""

from collections.abc import Callable

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

from torch_omni.errors import OmniError

Arrays = tuple[np.ndarray, ...]


class Ranks:
    """The default `torch.distributed` group if enabled and started, else this process alone.

    Every rank sees the whole batch, computes on its own share, and ends with the same result.
    """

    def __init__(self, enabled: bool = False) -> None:
        self.enabled = enabled

    @property
    def size(self) -> int:
        return dist.get_world_size() if self.enabled and dist.is_initialized() else 1

    @property
    def rank(self) -> int:
        return dist.get_rank() if self.size > 1 else 0

    def owners(self, rows: int) -> np.ndarray:
        """(rows,) the rank that works on each row. Shares are consecutive."""
        return np.arange(rows) * self.size // rows

    def share(self, rows: int) -> np.ndarray:
        """The rows of a batch that this process works on."""
        if self.size == 1:
            return np.arange(rows)
        return np.flatnonzero(self.owners(rows) == self.rank)

    def by_rows(self, rows: int, compute: Callable[[np.ndarray], Arrays]) -> Arrays:
        """Run `compute` on each rank's share and join the per-row results, on every rank."""
        share = self.share(rows)
        if self.size == 1:
            return compute(share)
        mine: Arrays | OmniError
        try:
            mine = compute(share) if len(share) else ()
        except OmniError as error:
            mine = error  # Everyone must stop, or the others would wait for ever.
        parts: list[Arrays | OmniError] = [()] * self.size
        dist.all_gather_object(parts, mine)
        results = []
        for part in parts:
            if isinstance(part, OmniError):
                raise part
            if part:
                results.append(part)
        return tuple(np.concatenate(pieces) for pieces in zip(*results, strict=True))

    def add_up(self, tensor: Tensor) -> None:
        """Replace `tensor` by its sum over the ranks."""
        if self.size > 1:
            dist.all_reduce(tensor)

    def add_up_gradients(self, module: nn.Module, leader: int) -> None:
        """Give every rank the summed gradients of `module`, and the buffers of rank `leader`.

        A parameter that no rank has a gradient for keeps none, so its optimiser skips it as it
        would in one process.
        """
        parameters = [p for p in module.parameters() if p.requires_grad]
        grads = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in parameters]
        pieces = [grads[0].new_tensor([p.grad is not None for p in parameters]), *grads]
        self.add_up(flat := torch.cat([piece.reshape(-1) for piece in pieces]))
        present, *sums = flat.split([piece.numel() for piece in pieces])
        for parameter, grad, count in zip(parameters, sums, present.tolist(), strict=True):
            parameter.grad = grad.view_as(parameter) if count else None
        for buffer in module.buffers():
            self.add_up(buffer if self.rank == leader else buffer.zero_())
