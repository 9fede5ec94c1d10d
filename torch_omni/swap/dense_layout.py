"""Recognise, by exact types alone, the modules that the fast path can run."""

from typing import Any, NamedTuple

from torch import nn

from torch_omni.networks import MLP, Linear
from torch_omni.swap.dense_layers import LAYERS


class Layout(NamedTuple):
    """The module is the sum of its `branches`, each a chain of layers that starts from x."""

    branches: list[list[nn.Module]]
    in_features: int
    out_features: int


def find_layout(module: nn.Module) -> Layout | None:
    """Return the module's layout, or None if it might do anything but what its types say."""
    layers = [layer for _, layer in module.named_modules(remove_duplicate=False)]
    own = [p for layer in layers for p in layer.parameters(recurse=False)]
    if len(set(own)) < len(own) or not all(p.requires_grad for p in own):
        return None
    if any("forward" in vars(layer) or layer._buffers for layer in layers):
        return None
    branches = [_chain(module)]
    if type(module) is MLP:
        branches = [_chain(module.body) + _chain(module.head), _chain(module.skip)]
    sizes = set()
    for chain in branches:
        linear = [layer for layer in chain if isinstance(layer, nn.Linear)]
        if not linear or not all(map(_is_known, chain)):
            return None
        width = linear[0].in_features
        for layer in chain:  # A mismatch is left to torch, whose message names it.
            wanted = getattr(layer, "normalized_shape", (getattr(layer, "in_features", width),))
            if wanted != (width,):
                return None
            width = getattr(layer, "out_features", width)
        sizes.add((linear[0].in_features, width))
    return Layout(branches, *sizes.pop()) if len(sizes) == 1 else None


def _chain(module: nn.Module) -> list[nn.Module]:
    if type(module) in (nn.Sequential, Linear):
        children: Any = module._modules.values()  # `children()` would drop a repeated layer.
        return [layer for child in children for layer in _chain(child)]
    keeps_rows = type(module) is nn.Flatten and (module.start_dim, module.end_dim) == (1, -1)
    return [] if keeps_rows or type(module) is nn.Identity else [module]


def _is_known(layer: nn.Module) -> bool:
    return type(layer) in LAYERS and getattr(layer, "approximate", "none") == "none"
