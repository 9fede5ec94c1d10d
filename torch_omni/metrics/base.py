"""What every metric shares: state that is saved, merged and moved without loss."""

import functools
import hashlib
import sys
from collections.abc import Callable
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torchmetrics import Metric, MetricCollection

from torch_omni.errors import InputError
from torch_omni.metrics.functional.levels import Grid, level_edges, level_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# The name of the state that tells metrics apart. It is never saved.
_SETTINGS = "settings_digest"


class StreamMetric(Metric):
    """A metric whose state has a fixed size and a fixed precision.

    Its own `state_dict`, and a `MetricCollection`'s, hold that state. A model's holds it only
    after `persistent(True)`, as with any torchmetrics class.
    """

    is_differentiable = False
    higher_is_better: bool | None = False
    full_state_update = False

    def __init__(self, **kwargs: Any) -> None:
        # torchmetrics would serve a cached result after `load_state_dict` or `merge_state`.
        super().__init__(**{**kwargs, "compute_with_cache": False})

    def _add_sum(self, name: str, *shape: int) -> None:
        self.add_state(name, torch.zeros(shape, dtype=torch.float64), "sum")

    def _set_apart(self, *settings: object) -> None:
        """Make the class, and these settings on which `update` depends, part of the state.

        A `MetricCollection` updates only one of the metrics whose states are equal after the first
        batch, and states can be equal by chance.
        """
        earlier = getattr(self, _SETTINGS, torch.empty(0)).tolist()
        digest = hashlib.sha256(repr((type(self), earlier, settings)).encode()).digest()
        self.add_state(_SETTINGS, torch.tensor(list(digest[:8])), "max")

    def _saved_names(self) -> list[str]:
        return [name for name in self._defaults if name != _SETTINGS]

    def _wrap_compute(self, compute: Callable[..., Any]) -> Callable[..., Any]:
        # torchmetrics squeezes a result of one element, which would drop a lone group's dimension.
        # It cannot see into a namespace.
        @functools.wraps(compute)
        def boxed() -> SimpleNamespace:
            result = compute()
            if isinstance(result, dict):
                return SimpleNamespace(result={k: _copy(value) for k, value in result.items()})
            return SimpleNamespace(result=_copy(result))

        synchronised = super()._wrap_compute(boxed)
        return functools.wraps(compute)(lambda: synchronised().result)

    def state_dict(  # type: ignore[override]
        self, destination: Any = None, prefix: str = "", keep_vars: bool = False
    ) -> dict[str, Any]:
        # Only its frame says which parent is asking.
        parent = sys._getframe(1).f_locals if destination is not None else {}
        in_collection = isinstance(parent.get("self"), MetricCollection) and not parent.get(
            "prefix"
        )
        state = super().state_dict(destination, prefix, keep_vars)
        state.pop(prefix + _SETTINGS, None)
        if destination is None or in_collection:
            state.update({prefix + n: getattr(self, n).clone() for n in self._saved_names()})
        return state

    def mark_started(self) -> None:
        """Tell torchmetrics not to warn in `compute`: state need not come through `update`."""
        self._update_count = max(self._update_count, 1)

    def _apply(self, fn: Callable[[Tensor], Tensor], exclude_state: Any = "") -> torch.nn.Module:
        def move_without_casting(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        return super()._apply(move_without_casting, exclude_state)

    def _check_fits(self, state: dict[str, Any], prefix: str = "") -> None:
        for name, own in self.metric_state.items():
            other = state.get(prefix + name)
            if isinstance(own, Tensor) and other is not None and other.shape != own.shape:
                raise InputError(
                    f"That state is from a differently sized {type(self).__name__}: "
                    f"{name} has shape {tuple(other.shape)}, not {tuple(own.shape)}."
                )

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        metadata: dict[str, Any],
        strict: bool,
        missing: list[str],
        *rest: Any,
    ) -> None:
        self._check_fits(state_dict, prefix)
        names = self._saved_names()
        found = any(prefix + name in state_dict for name in names)
        for name in names:
            if prefix + name in state_dict:
                # torchmetrics adopts the tensor itself, and updates would then write into it.
                saved = state_dict[prefix + name]
                state_dict[prefix + name] = saved.to(getattr(self, name), copy=True)
            elif found or not prefix:  # A model's checkpoint need not hold its metrics.
                missing.append(prefix + name)
        super()._load_from_state_dict(state_dict, prefix, metadata, strict, missing, *rest)
        if found:
            self.mark_started()

    def merge_state(self, incoming_state: dict[str, Any] | Metric) -> None:
        """Add the rows seen by another metric that was built with the same arguments."""
        is_metric = isinstance(incoming_state, Metric)
        self._check_fits(incoming_state.metric_state if is_metric else incoming_state)  # type: ignore[union-attr,arg-type]
        if isinstance(incoming_state, dict) and _SETTINGS in self._defaults:
            incoming_state = incoming_state | {_SETTINGS: getattr(self, _SETTINGS)}
        super().merge_state(incoming_state)
        self.mark_started()

    def plot(self, val: Any = None, ax: "Axes | None" = None) -> Any:
        """Draw one result as bars, or a list of results as curves. Returns (figure, axes)."""
        from torch_omni.metrics.plotting import plot_results

        return plot_results(self.compute() if val is None else val, type(self).__name__, ax)


def _copy(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) else value


class LevelMetric(StreamMetric):
    """A metric that keeps its sums by level set."""

    def __init__(self, grid: Grid, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._edges = level_edges(grid)
        self.num_levels = len(self._edges) + 1
        self._set_apart(self._edges.tolist())

    def _level_of(self, forecast: Tensor) -> Tensor:
        return level_of(forecast.detach(), self._edges)

    def merge_state(self, incoming_state: dict[str, Any] | Metric) -> None:
        if isinstance(incoming_state, LevelMetric) and not torch.equal(
            incoming_state._edges, self._edges
        ):
            raise InputError("Metrics on different grids cannot be merged.")
        super().merge_state(incoming_state)
