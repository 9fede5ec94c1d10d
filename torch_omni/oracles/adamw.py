"""AdamW as one call of torch's fused kernel, with moments that a `state_dict` holds."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.adamw import adamw


class AdamW(nn.Module):
    """At these sizes, the bookkeeping in `torch.optim` costs more than the arithmetic."""

    def __init__(self, parameters: list[Tensor], weight_decay: float) -> None:
        super().__init__()
        self._values, self.weight_decay = parameters, weight_decay
        for at, parameter in enumerate(parameters):
            self.register_buffer(f"mean_{at}", torch.zeros_like(parameter))
            self.register_buffer(f"square_{at}", torch.zeros_like(parameter))

    def step(self, rate: float, count: int) -> None:
        """Take step number `count`, from 1, and clear the gradients. Call it under `no_grad`."""
        values, gradients, means, squares = [], [], [], []
        for at, value in enumerate(self._values):
            if (gradient := value.grad) is not None:
                # The kernel walks all four tensors through memory together.
                if gradient.is_sparse or gradient.stride() != value.stride():
                    gradient = torch.empty_like(value).copy_(gradient.to_dense())
                values.append(value.data)
                gradients.append(gradient)
                means.append(getattr(self, f"mean_{at}"))
                squares.append(getattr(self, f"square_{at}"))
                value.grad = None
        settings: Any = {
            "lr": rate,
            "beta1": 0.9,
            "beta2": 0.999,
            "weight_decay": self.weight_decay,
        }
        settings |= {"eps": 1e-8, "amsgrad": False, "maximize": False}
        done = torch.tensor(count, dtype=torch.float32, device=values[0].device)
        if fused := getattr(torch, "_fused_adamw_", None):  # Private, so it may go.
            fused(values, gradients, means, squares, [], [done] * len(values), **settings)
        else:
            adamw(values, gradients, means, squares, [], [done - 1 for _ in values], **settings)
