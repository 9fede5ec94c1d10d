"""Find and adjust the parts of a user's module. Callers pass a private copy."""

import copy

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torch_omni.errors import InputError

_RESHAPES = ("View", "Squeeze", "Reshape", "Select", "Slice", "UnsafeView", "Alias", "ToCopy")


def private_copy(module: nn.Module) -> nn.Module:
    """A deep copy in evaluation mode, with no gradients left over."""
    if not isinstance(module, nn.Module):
        raise InputError(f"The oracle must be an nn.Module instance, not {module!r}.")
    # Lazy buffers, as in LazyBatchNorm1d, cannot copy themselves.
    memo = {id(buffer): nn.UninitializedBuffer() for buffer in module.buffers() if is_lazy(buffer)}
    try:
        twin = copy.deepcopy(module, memo)
    except (RuntimeError, TypeError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{type(module).__name__} cannot be deep-copied: {cause}") from error
    twin.zero_grad()
    return twin.eval()


def has_lazy_layers(module: nn.Module) -> bool:
    return any(is_lazy(tensor) for tensor in (*module.parameters(), *module.buffers()))


def output_layer(module: nn.Module) -> nn.Linear | None:
    """The last linear layer with one output, if there is one."""
    layers = [m for m in module.modules() if isinstance(m, nn.Linear) and m.out_features == 1]
    return layers[-1] if layers else None


def silence(module: nn.Module) -> bool:
    """Zero the output layer, so that a copy starts at no correction and still has a gradient."""
    layer = output_layer(module)
    if layer is None or not isinstance(layer.weight, nn.Parameter):
        return False
    if not layer.weight.requires_grad:
        return False
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter.zero_()
    return True


def drop_final_sigmoid(module: nn.Module) -> None:
    """Remove an `nn.Sigmoid` that ends an `nn.Sequential`, since the link applies its own."""
    if type(module) is not nn.Sequential:
        return
    for position in reversed(range(len(module))):
        layer = module[position]
        if isinstance(layer, nn.Sigmoid):
            module[position] = nn.Identity()
        if not isinstance(layer, nn.Flatten | nn.Identity):
            drop_final_sigmoid(layer)
            return


def ends_in_sigmoid(output: Tensor) -> bool:
    """Whether the last operation behind `output`, reshaping aside, is a sigmoid."""
    node = output.grad_fn
    while node is not None and type(node).__name__.startswith(_RESHAPES):
        node = node.next_functions[0][0]
    return type(node).__name__.startswith("Sigmoid")
