"""The picture behind every metric's `plot`."""

from collections.abc import Sequence
from typing import Any

import torch
from matplotlib import pyplot
from matplotlib.axes import Axes
from torch import Tensor

Result = Tensor | dict[str, Tensor]
_MAX_LABELS = 40


def plot_results(results: Result | Sequence[Result], title: str, axes: Axes | None) -> Any:
    """Bars for one result, or a curve for each figure in a list of results."""
    if axes is None:
        _, axes = pyplot.subplots(layout="constrained")
    if isinstance(results, Tensor | dict):
        figures = _flatten(results, title)
        axes.barh(range(len(figures)), list(figures.values()))
        step = 1 + len(figures) // _MAX_LABELS
        axes.set_yticks(range(0, len(figures), step), list(figures)[::step], parse_math=False)
        axes.invert_yaxis()
    else:
        steps = [_flatten(result, title) for result in results]
        for name in steps[0]:
            axes.plot([figures[name] for figures in steps], marker=".", label=name)
        axes.set_xlabel("step")
        if len(steps[0]) <= _MAX_LABELS:
            for text in axes.legend().get_texts():
                text.set_parse_math(False)
    axes.set_title(title)
    return axes.figure, axes


def _flatten(result: Result, title: str) -> dict[str, float]:
    figures = {}
    for name, tensor in (result if isinstance(result, dict) else {title: result}).items():
        values = torch.where(tensor.isfinite(), tensor, torch.nan).flatten().tolist()
        for index, value in enumerate(values):
            figures[f"{name}[{index}]" if tensor.ndim else name] = value
    return figures
