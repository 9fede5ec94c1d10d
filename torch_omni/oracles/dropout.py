"""Dropout masks that belong to rows, so that how rows are shared among copies cannot matter."""

from collections.abc import Callable
from functools import cache
from itertools import count
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torch_omni.core.border import to_tensor

# Maps which dropout of a pass it is, the shape of a row and the rate to (batch, *shape) factors.
Masks = Callable[[int, tuple[int, ...], float], np.ndarray]


def dropout_masks(seed: int, rounds: np.ndarray) -> Masks:
    @cache
    def mask(call: int, shape: tuple[int, ...], rate: float) -> np.ndarray:
        random = np.random.default_rng([seed % 2**64, rounds[0], call])
        kept = random.random((len(rounds), *shape), np.float32) >= rate
        return kept * np.float32(1 / (1 - rate) if rate < 1 else 0)

    return mask


class RowDropout(TorchFunctionMode):
    """Inside the block, `dropout` uses the masks of `rows` (k,). It also works under `vmap`."""

    def __init__(self, masks: Masks, rows: Tensor) -> None:
        super().__init__()
        self._masks, self._rows, self._calls = masks, rows, count()

    def __torch_function__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if (
            op is functional.dropout
            and kwargs["training"]
            and args[0].shape[:1] == self._rows.shape
        ):
            mask = self._masks(next(self._calls), tuple(args[0].shape[1:]), kwargs["p"])
            factor = to_tensor(mask, args[0])[self._rows]
            return args[0].mul_(factor) if kwargs["inplace"] else args[0] * factor
        return op(*args, **kwargs)
