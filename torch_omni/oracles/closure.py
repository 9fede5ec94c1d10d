"""Make any module's class of functions closed under affine maps."""

import inspect
from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor, nn

from torch_omni.core.inputs import Inputs, to_numpy
from torch_omni.errors import InputError

SCALE, SHIFT, GAIN, FIRST_GROUP = range(4)


class AffineClosure(nn.Module):
    """scale·f(x) + shift + gain·lead + ⟨group weights, groups⟩.

    With no lead and no groups this is the paper's a·f(x) + b. The coefficients are one vector,
    because an optimiser's cost is mostly per tensor.
    """

    def __init__(self, module: nn.Module, groups: int, scale: float, like: Tensor) -> None:
        super().__init__()
        self.module = module
        self.coefficients = nn.Parameter(like.new_tensor([scale, 0.0, 1.0] + [0.0] * groups))
        self._takes_one_argument = _takes_one_argument(module)

    def forward(
        self, x: Inputs, lead: np.ndarray, groups: np.ndarray
    ) -> tuple[np.ndarray, Callable[[np.ndarray], None]]:
        """Map x, `lead` (batch,) and `groups` (batch, groups) to raw outputs (batch,).

        Also return a function that takes the loss's slope in each output and sets the gradients.
        Only f goes through autograd, whose nodes would cost more than the affine map itself.
        """
        output = self.evaluate(x, len(lead))
        coefficients = to_numpy(self.coefficients.detach())
        terms = np.empty((len(lead), len(coefficients)))
        terms[:, SCALE], terms[:, SHIFT], terms[:, GAIN] = to_numpy(output.detach()), 1, lead
        terms[:, FIRST_GROUP:] = groups

        def backward(slope: np.ndarray) -> None:
            self.coefficients.grad = torch.from_numpy(slope @ terms).to(self.coefficients)
            if output.requires_grad:
                output.backward(torch.from_numpy(slope * coefficients[SCALE]).to(output))

        return terms @ coefficients, backward

    def evaluate(self, x: Inputs, rows: int) -> Tensor:
        """f(x), shape (rows,)."""
        try:
            if self._takes_one_argument or isinstance(x, Tensor):
                output = self.module(x)
            else:
                output = self.module(**x) if isinstance(x, Mapping) else self.module(*x)
        except (RuntimeError, TypeError, ValueError, IndexError, KeyError) as error:
            cause = str(error).partition("\n")[0]
            raise InputError(
                f"{type(self.module).__name__} failed on a batch of {rows}: "
                f"{type(error).__name__}: {cause}"
            ) from error
        return one_per_row(output, rows, self.module)


def one_per_row(output: object, rows: int, source: nn.Module) -> Tensor:
    """Return `output` with shape (rows,), or say why it is not one number per row."""
    name = type(source).__name__
    if not isinstance(output, Tensor):
        raise InputError(f"{name} must return a tensor, not {type(output).__name__}.")
    # A bare squeeze() turns a batch of one into a scalar.
    if output.shape not in ((rows,), (rows, 1)) and not (rows == 1 and output.ndim == 0):
        raise InputError(
            f"{name} must return one number per row, shape ({rows},) or ({rows}, 1), "
            f"not {tuple(output.shape)}."
        )
    return output.reshape(rows)


def _takes_one_argument(module: nn.Module) -> bool:
    """Whether a dict or tuple goes to `forward` whole, and not as separate arguments."""
    try:
        parameters = inspect.signature(module.forward).parameters.values()
    except ValueError:  # Traced modules have no signature.
        return True
    return sum(p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD for p in parameters) <= 1
