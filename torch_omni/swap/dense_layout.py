"""Recognise modules that are a chain of linear layers, with or without a linear skip."""

import dis
import operator
from dataclasses import dataclass

import torch
from torch import Tensor, fx, nn
from torch.nn import functional

from torch_omni.core.draws import private_rng
from torch_omni.oracles.anatomy import private_copy

_ACTIVATIONS: dict[object, str] = {
    **dict.fromkeys([nn.ReLU, torch.relu, functional.relu, "relu"], "relu"),
    **dict.fromkeys([nn.Tanh, torch.tanh, "tanh"], "tanh"),
    **dict.fromkeys([nn.SiLU, functional.silu], "silu"),
    **dict.fromkeys([nn.GELU, functional.gelu], "gelu"),
}
_KNOWN_LAYERS = (nn.Linear, nn.Identity, nn.Flatten, nn.ReLU, nn.Tanh, nn.SiLU, nn.GELU)
_RESHAPES = ("squeeze", "flatten", "view", "reshape", torch.squeeze, torch.flatten)


@dataclass(frozen=True)
class Layout:
    """A chain of `layers`, each a name and the activation after it, plus a linear `skip`.

    A module that is one linear layer is all skip.
    """

    layers: tuple[tuple[str, str | None], ...]
    skip: str | None
    in_features: int

    def fits(self, x: object) -> bool:
        return (
            isinstance(x, Tensor)
            and x.is_floating_point()
            and x.shape[1:] == (self.in_features,)
            and x.is_cpu
        )


def find_layout(module: nn.Module) -> Layout | None:
    """Return the module's layout, or None if anything about it is not plainly such a chain."""
    if not all(_is_transparent(part) for part in module.modules()):
        return None
    if type(module) is nn.Linear:
        return Layout((), "", module.in_features) if module.out_features == 1 else None
    try:
        with private_rng(0):
            nodes = list(fx.Tracer().trace(private_copy(module)).nodes)
    except Exception:  # Whatever cannot be traced takes the plain path.
        return None
    walk = _Walk(module)
    end = walk.skip_reshapes(nodes[-1].args[0])
    added = isinstance(end, fx.Node) and end.target is operator.add
    if added:
        walk.seen.add(end)
    chains = [walk.chain(branch) for branch in (end.args if added else [end])]
    chains.sort(key=len, reverse=True)
    if not all(chains) or len(walk.seen) != len(nodes) - 1:
        return None
    if added and (len(chains[1]) != 1 or chains[1][0][1] is not None):
        return None
    layers = [module.get_submodule(name) for chain in chains for name, _ in chain]
    used = sorted(id(p) for layer in layers for p in layer.parameters())
    if used != sorted(id(p) for p in module.parameters()):  # Tied or unused parameters.
        return None
    if any(module.get_submodule(chain[-1][0]).out_features != 1 for chain in chains):
        return None
    first = module.get_submodule(chains[0][0][0])
    assert isinstance(first, nn.Linear)
    skip = chains.pop()[0][0] if [activation for _, activation in chains[-1]] == [None] else None
    return Layout(tuple(chains[0]) if chains else (), skip, first.in_features)


def _is_transparent(part: nn.Module) -> bool:
    """Whether tracing `part` once tells all that it will ever do."""
    hooked = part._forward_hooks or part._forward_pre_hooks or part._backward_hooks
    if hooked or part._buffers or "forward" in vars(part):
        return False
    if not all(p.requires_grad for p in part.parameters(recurse=False)):
        return False
    if type(part) in (*_KNOWN_LAYERS, nn.Sequential, nn.ModuleList):
        return getattr(part, "approximate", "none") == "none"
    # A trace misses branches and side effects, such as a test of self.training or a counter.
    code = getattr(type(part).forward, "__code__", None)
    return code is not None and not any(
        "JUMP" in step.opname or step.opname in ("STORE_ATTR", "STORE_GLOBAL", "STORE_SUBSCR")
        for step in dis.get_instructions(code)
    )


class _Walk:
    """Follows a traced graph from its output back to its input, noting the nodes it explains."""

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        self.seen: set[fx.Node] = set()

    def _layer(self, node: fx.Node) -> nn.Module | None:
        return self.module.get_submodule(str(node.target)) if node.op == "call_module" else None

    def _kind(self, node: fx.Node) -> object:
        layer = self._layer(node)
        return node.target if layer is None else type(layer)

    def skip_reshapes(self, node: fx.Node) -> fx.Node:
        """Step over what only turns the (batch, 1) output into (batch,)."""
        while isinstance(node, fx.Node):
            kind, rest = self._kind(node), (*node.args[1:], *node.kwargs.values())
            reshapes = kind in _RESHAPES and rest in ((), (-1,), (1,), (0,))
            selects = kind is operator.getitem and rest in (((slice(None), 0),), ((..., 0),))
            if not (reshapes or selects or kind in (nn.Identity, nn.Flatten)):
                break
            self.seen.add(node)
            node = node.args[0]  # type: ignore[assignment]
        return node

    def chain(self, node: object) -> list[tuple[str, str | None]]:
        """The layers from the input to `node`, or none if something else lies between."""
        layers: list[tuple[str, str | None]] = []
        activation = None
        while isinstance(node, fx.Node) and node.args and not node.kwargs.get("approximate"):
            kind = self._kind(node)
            if kind is nn.Linear:
                layers.insert(0, (str(node.target), activation))
                activation = None
            elif kind in _ACTIVATIONS and activation is None:
                activation = _ACTIVATIONS[kind]
            elif not self._keeps_rows(node, kind):
                return []
            self.seen.add(node)
            node = node.args[0]
        if not isinstance(node, fx.Node) or node.op != "placeholder" or activation is not None:
            return []
        self.seen.add(node)
        return layers

    def _keeps_rows(self, node: fx.Node, kind: object) -> bool:
        """Whether `node` leaves a (batch, features) tensor as it is."""
        if kind is nn.Flatten:
            return getattr(self._layer(node), "start_dim", 0) == 1
        return kind is nn.Identity or (kind in ("flatten", torch.flatten) and node.args[1:] == (1,))
