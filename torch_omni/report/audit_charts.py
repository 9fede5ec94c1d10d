"""The charts of classes and of means, for an audit or a run."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from torch_omni.report import canvas
from torch_omni.report.canvas import Chart, column
from torch_omni.report.text import shorten
from torch_omni.report.verdicts import Summary, models, title_of

_SHOWN_GROUPS = 12
_CLASS_COLOURS = (canvas.BLUE, canvas.ORANGE, "#1a7f4b", "#8250df")


def _clearest(summary: Summary) -> list[Summary]:
    if summary["kind"] == "audit":
        return summary["groups"]
    return sorted(summary["groups"], key=lambda group: -group["evidence"])


def group_means(summary: Summary) -> Figure:
    """Forecast and observed in the clearest groups, for any task."""
    groups, is_mean = _clearest(summary)[:_SHOWN_GROUPS], summary.get("task") == "mean"
    figure, axes = canvas.row_axes(list(map(title_of, groups)), "mean" if is_mean else "rate")
    rows = np.arange(len(groups))
    forecast, observed = column(groups, "forecast"), column(groups, "observed")
    axes.hlines(rows, forecast, observed, color=canvas.RULE, linewidth=3, zorder=1)
    axes.scatter(forecast, rows, 30, canvas.BLUE, label="forecast", clip_on=False)
    axes.scatter(observed, rows, 26, canvas.INK, marker="D", label="observed", clip_on=False)
    if not is_mean:
        axes.set_xlim(left=0)
        canvas.as_percent(axes.xaxis)
    canvas.legend(axes)
    return figure


def _reliability(summary: Summary) -> Figure:
    is_mean = summary["task"] == "mean"
    label = "observed mean" if is_mean else "observed rate"
    figure, axes = canvas.new_axes("forecast", label, height=4.7, top=0.5)
    clearest = dict.fromkeys(group.get("class") for group in _clearest(summary))
    shown = []
    for name, colour in zip(clearest, _CLASS_COLOURS, strict=False):
        levels = [level for level in summary["levels"] if level.get("class") == name]
        forecast, observed = column(levels, "forecast"), column(levels, "observed")
        low, high = column(levels, "low"), column(levels, "high")
        axes.vlines(forecast, low, high, color=colour, alpha=0.4, linewidth=1.2)
        title = next(iter(models(summary))) if is_mean else f"class {shorten(str(name), 22)}"
        axes.scatter(forecast, observed, 24, colour, linewidths=0, label=title)
        shown += [*forecast, *observed]
    ends = [min(shown), max(shown)]
    axes.plot(ends, ends, color=canvas.INK, linewidth=0.7, linestyle="--", zorder=1)
    if not is_mean:
        canvas.as_percent(axes.xaxis, axes.yaxis)
    canvas.legend(axes)
    return figure


def audit_charts(summary: Summary) -> list[Chart]:
    """The charts in page order."""
    caption = "Calibrated forecasts lie on the dashed line. Bars are 95% intervals."
    if len(summary.get("classes", ())) > len(_CLASS_COLOURS):
        caption += f" These are the {len(_CLASS_COLOURS)} classes whose errors are clearest."
    return [
        Chart("reliability", "Reliability", caption, partial(_reliability, summary), main=True),
        Chart(
            "rates",
            "Forecast and observed, by group",
            "What was forecast, and what happened, in the groups whose error is clearest.",
            partial(group_means, summary),
            main=True,
        ),
    ]
