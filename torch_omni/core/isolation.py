"""Keep the caller's modes and other threads out of a forecaster's work."""

import threading
from collections.abc import Callable
from contextlib import ExitStack
from functools import wraps
from typing import Any, Self, TypeVar, cast

import torch
from torch import nn

Method = TypeVar("Method", bound=Callable[..., Any])
_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")


class _Lock:
    """A re-entrant lock. A deep copy or a pickle of its owner gets a new one."""

    def __init__(self) -> None:
        self.held = threading.RLock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Lock, ()


def isolated(method: Method) -> Method:
    """Run a method of an `IsolatedModule` one thread at a time, outside the caller's modes."""

    @wraps(method)
    def call(self: "IsolatedModule", *args: Any, **kwargs: Any) -> Any:
        with (vars(self).get("_lock") or vars(self).setdefault("_lock", _Lock())).held:
            casting = list(filter(torch.is_autocast_enabled, _AUTOCAST_DEVICES))
            if not (casting or torch.is_inference_mode_enabled()):
                return method(self, *args, **kwargs)
            with torch.inference_mode(False), ExitStack() as modes:
                for device in casting:
                    modes.enter_context(torch.autocast(device, enabled=False))
                return method(self, *args, **kwargs)

    return cast(Method, call)


class IsolatedModule(nn.Module):
    """A module that is built, saved, loaded and moved in isolation, and sets its own modes."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "__init__" in vars(cls):  # Tensors made in inference mode could never be trained.
            cls.__init__ = isolated(cls.__init__)  # type: ignore[method-assign]

    state_dict = isolated(nn.Module.state_dict)
    load_state_dict = isolated(nn.Module.load_state_dict)
    _apply = isolated(nn.Module._apply)

    def train(self, mode: bool = True) -> Self:
        """Do nothing: modules are in evaluation mode in `predict`, training mode in `update`."""
        return self
