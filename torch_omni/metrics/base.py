"""What every metric shares: state that is saved, merged and moved without loss."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torchmetrics import Metric

from torch_omni.errors import InputError
from torch_omni.metrics.functional.levels import Grid, level_edges, level_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class StreamMetric(Metric):
    """A metric whose state has a fixed size and a fixed precision, and is in `state_dict`."""

    is_differentiable = False
    higher_is_better: bool | None = False
    full_state_update = False

    def __init__(self, **kwargs: Any) -> None:
        # torchmetrics would serve a cached result after `load_state_dict` or `merge_state`.
        super().__init__(**{**kwargs, "compute_with_cache": False})

    def _add_sum(self, name: str, *shape: int) -> None:
        self.add_state(name, torch.zeros(shape, dtype=torch.float64), "sum", persistent=True)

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
        for name in self._defaults:
            if prefix + name in state_dict:
                # torchmetrics adopts the tensor itself, and updates would then write into it.
                saved = state_dict[prefix + name]
                state_dict[prefix + name] = saved.to(getattr(self, name), copy=True)
            else:
                missing.append(prefix + name)
        super()._load_from_state_dict(state_dict, prefix, metadata, strict, missing, *rest)
        self.mark_started()

    def merge_state(self, incoming_state: dict[str, Any] | Metric) -> None:
        """Add the rows seen by another metric that was built with the same arguments."""
        is_metric = isinstance(incoming_state, Metric)
        self._check_fits(incoming_state.metric_state if is_metric else incoming_state)  # type: ignore[union-attr,arg-type]
        super().merge_state(incoming_state)
        self.mark_started()

    def plot(self, val: Any = None, ax: "Axes | None" = None) -> Any:
        """Draw one result as bars, or a list of results as curves. Returns (figure, axes)."""
        from torch_omni.metrics.plotting import plot_results

        return plot_results(self.compute() if val is None else val, type(self).__name__, ax)


class LevelMetric(StreamMetric):
    """A metric that keeps its sums by level set."""

    def __init__(self, grid: Grid, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._edges = level_edges(grid)
        self.num_levels = len(self._edges) + 1

    def _level_of(self, forecast: Tensor) -> Tensor:
        return level_of(forecast.detach(), self._edges)

    def merge_state(self, incoming_state: dict[str, Any] | Metric) -> None:
        if isinstance(incoming_state, LevelMetric) and not torch.equal(
            incoming_state._edges, self._edges
        ):
            raise InputError("Metrics on different grids cannot be merged.")
        super().merge_state(incoming_state)
