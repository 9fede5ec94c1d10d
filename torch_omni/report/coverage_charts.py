"""The charts of a conformal run."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torch_omni.report import canvas
from torch_omni.report.canvas import Chart, column
from torch_omni.report.verdicts import Summary

_SHOWN_GROUPS = 12
_TARGET_LINE: dict[str, Any] = {"color": canvas.INK, "linewidth": 0.7, "linestyle": "--"}


def ranked_groups(summary: Summary) -> list[Summary]:
    """The group that is furthest from the target, then the others by strength of evidence."""
    return sorted(summary["groups"], key=lambda g: (g != summary["worst_group"], -g["evidence"]))


def _coverage_by_group(summary: Summary) -> Figure:
    groups = ranked_groups(summary)[:_SHOWN_GROUPS]
    figure, axes = canvas.row_axes([group["name"] for group in groups], "coverage", top=0.1)
    rows = np.arange(len(groups))
    fill = ["white" if group["explained_by_chance"] else canvas.BLUE for group in groups]
    axes.hlines(rows, 0, 1, canvas.RULE, transform=axes.get_yaxis_transform(), zorder=1)
    axes.hlines(rows, column(groups, "low"), column(groups, "high"), canvas.BLUE, alpha=0.4)
    axes.scatter(column(groups, "coverage"), rows, 30, fill, edgecolors=canvas.BLUE, zorder=3)
    axes.axvline(summary["target_coverage"], **_TARGET_LINE)
    canvas.as_percent(axes.xaxis)
    return figure


def _size_by_group(summary: Summary) -> Figure:
    groups = ranked_groups(summary)[:_SHOWN_GROUPS]
    names = [group["name"] for group in groups]
    figure, axes = canvas.row_axes(names, f"mean {summary['size_name']}", top=0.1)
    sizes = np.nan_to_num(column(groups, "mean_finite_size"))
    axes.barh(np.arange(len(groups)), sizes, 0.3, color=canvas.BLUE)
    axes.set_xlim(left=0)
    axes.xaxis.set_major_formatter("{x:.4g}")
    return figure


def _coverage_by_threshold(summary: Summary) -> Figure:
    figure, axes = canvas.new_axes("threshold", "coverage", height=5.0, top=0.1)
    used = [level for level in summary["levels"] if level["rows"]]
    level, rows = column(used, "level"), column(used, "rows")
    axes.vlines(level, column(used, "low"), column(used, "high"), canvas.BLUE, alpha=0.4)
    area = 5 + 25 * np.sqrt(rows / rows.max())
    axes.scatter(level, column(used, "coverage"), area, canvas.BLUE, linewidths=0)
    axes.axhline(summary["target_coverage"], **_TARGET_LINE)
    canvas.as_percent(axes.yaxis)
    return figure


def _over_time(summary: Summary, name: str) -> Figure:
    figure, axes = canvas.time_axes(name)
    key = name.replace(" ", "_")
    canvas.plot_history(axes, summary["history"], key, color=canvas.BLUE, label="so far", zorder=3)
    canvas.plot_history(
        axes, summary["history"], f"recent/{key}", color=canvas.GREY, label="recent"
    )
    if name == "coverage":
        axes.axhline(summary["target_coverage"], **_TARGET_LINE)
        canvas.as_percent(axes.yaxis)
    else:
        axes.set_ylim(bottom=0)
        axes.yaxis.set_major_formatter("{x:.4g}")
    if axes.get_legend_handles_labels()[0]:
        canvas.legend(axes)
    return figure


def coverage_charts(summary: Summary) -> list[Chart]:
    """The charts in page order."""
    size_name = summary["size_name"]
    over_time = [
        Chart(
            "coverage_over_time",
            "Coverage over time",
            "The dashed line is the target.",
            partial(_over_time, summary, "coverage"),
        ),
        Chart(
            "size_over_time",
            f"{size_name.capitalize()} over time",
            "Smaller is better at the same coverage. A gap in a line is an infinite median.",
            partial(_over_time, summary, f"median {size_name}"),
        ),
    ]
    return [
        Chart(
            "coverage_by_group",
            "Coverage by group",
            "The groups that stray most clearly from the dashed target, with 95% intervals. A "
            "hollow dot is within chance, allowing for the number of groups.",
            partial(_coverage_by_group, summary),
            main=True,
        ),
        Chart(
            "size_by_group",
            f"{size_name.capitalize()} by group",
            "The same groups. The mean leaves out infinite sizes; the table gives their share.",
            partial(_size_by_group, summary),
            main=True,
        ),
        *(over_time if summary["history"] else []),
        Chart(
            "coverage_by_threshold",
            "Coverage by threshold",
            "Each threshold should meet the target on the rows where it was used. Bars are 95% "
            "intervals, and larger dots hold more rows.",
            partial(_coverage_by_threshold, summary),
            main=True,
        ),
        Chart(
            "heat_map",
            "Groups by threshold",
            "Red: covered more often than the target. Blue: less often. A cell within ±3σ may "
            "well be chance, and a blank one has no rows.",
            partial(canvas.heat_map, summary, "threshold", "coverage − target (σ)"),
            main=True,
        ),
    ]
