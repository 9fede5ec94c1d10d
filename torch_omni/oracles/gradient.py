"""Online gradient descent on one module."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor, nn, optim
from torch.nn.modules.batchnorm import _BatchNorm

from torch_omni.core.inputs import map_tensors
from torch_omni.errors import InputError
from torch_omni.oracles.adagrad import try_fused_step
from torch_omni.oracles.closure import AffineClosure

OptimizerFactory = Callable[[list[nn.Parameter]], optim.Optimizer]

# Statistics of fewer rows are mostly noise, and one row has none.
BATCH_NORM_ROWS = 8


class GradientLearner(AffineClosure):
    """An affine-closed module with an optimiser of its own, which it saves and moves with it."""

    def __init__(
        self,
        module: nn.Module,
        make_optimizer: OptimizerFactory,
        *,
        groups: int,
        scale: float,
        like: Tensor,
    ) -> None:
        super().__init__(module, groups, scale, like)
        self.eval()
        self.trainable = [p for p in self.parameters() if p.requires_grad]
        try:
            self.optimizer = make_optimizer(self.trainable)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"Cannot build the optimiser: {error}. Pass a class or a function of the "
                "parameters, such as partial(torch.optim.Adam, lr=1e-3)."
            ) from error
        # Only layers that may behave differently in training need their mode switched.
        self._modal = [m for m in module.modules() if not _is_frozen(m)]

    @contextmanager
    def learning(self, rows: int) -> Iterator[None]:
        """Training mode for a batch of `rows`, with gradients on."""
        for layer in self._modal:
            few = isinstance(layer, _BatchNorm) and rows < BATCH_NORM_ROWS
            object.__setattr__(layer, "training", not few)  # nn.Module's own is 20x slower.
        try:
            with torch.enable_grad():
                yield
        finally:
            for layer in self._modal:
                object.__setattr__(layer, "training", False)

    def keep_in_evaluation_mode(self) -> None:
        self._modal = []

    def gradient_is_finite(self) -> bool:
        total = 0.0
        for parameter in self.trainable:
            if (grad := parameter.grad) is not None:
                total += float((grad.coalesce().values() if grad.is_sparse else grad).sum())
        return total - total == 0

    def step(self, recompute: Callable[[], float]) -> None:
        """Apply the gradients in place. `recompute` refreshes them, for line searches."""
        optimizer = self.optimizer
        if try_fused_step(optimizer, self.trainable):
            return
        if isinstance(optimizer, optim.LBFGS):
            optimizer.step(recompute)
            return
        wants_sparse = isinstance(optimizer, optim.SparseAdam)
        takes_both = isinstance(optimizer, optim.SGD | optim.Adagrad)
        takes_both = takes_both and not optimizer.defaults["weight_decay"]
        for parameter in () if takes_both else self.trainable:
            if (grad := parameter.grad) is not None and grad.is_sparse != wants_sparse:
                parameter.grad = grad.to_sparse() if wants_sparse else grad.to_dense()
        optimizer.step()

    def clear_gradients(self) -> None:
        for parameter in self.trainable:
            parameter.grad = None

    def get_extra_state(self) -> dict[str, Any]:
        return self.optimizer.state_dict()

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(map_tensors(torch.clone, state))

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        # Loading casts the state to its parameter's new dtype and device.
        self.optimizer.load_state_dict(self.optimizer.state_dict())
        return self


def _is_frozen(layer: nn.Module) -> bool:
    """A normalisation layer whose parameters are frozen keeps its statistics too."""
    frozen = [not parameter.requires_grad for parameter in layer.parameters(recurse=False)]
    return isinstance(layer, _BatchNorm) and bool(frozen) and all(frozen)
