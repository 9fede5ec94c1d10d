"""Run the tutorial, and draw its model's groups before and after repair for the README."""

import re
import tempfile
from contextlib import chdir
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parents[1] / "docs"
FEWEST_ROWS = 300
MARKS = {
    "score": ("Deployed model", {"color": "#d55e00"}),
    "shifted": ("With its average corrected", {"facecolor": "white", "edgecolor": "#777777"}),
    "forecast": ("Repaired by torch_omni", {"color": "#0072b2"}),
}


def run_tutorial():
    """The tutorial's table of deployed calls, with each model's probabilities."""
    names = {}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        page = (DOCS / "tutorial.md").read_text(encoding="utf-8")
        for block in re.findall(r"^```python\n(.*?)^```", page, re.S | re.M):
            exec(block, names)
    return names["live"]


def draw(live):
    jobs = live.groupby("job")
    shares = 100 * jobs[["y", *MARKS]].mean()[jobs.size() >= FEWEST_ROWS].sort_values("y")
    figure = Figure(figsize=(8, 3.2), dpi=120, layout="constrained")
    axes = figure.subplots()
    axes.barh(shares.index, shares["y"], height=0.7, color="#dddddd", label="What happened")
    for column, (label, style) in MARKS.items():
        axes.scatter(shares[column], shares.index, s=42, label=label, zorder=2, **style)
    axes.set_xlabel(f"Clients who subscribe, % (jobs with at least {FEWEST_ROWS} calls)")
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(axis="y", length=0)
    figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=9, handletextpad=0.4)
    return figure


if __name__ == "__main__":
    draw(run_tutorial()).savefig(DOCS / "figures" / "repair.png")
