"""Draw the diagram of one round, for the page of concepts."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch

FIGURE = Path(__file__).resolve().parents[1] / "docs" / "figures" / "round.png"
BLUE, ORANGE = "#0072b2", "#d55e00"
HALF_WIDTH, HALF_HEIGHT = 0.95, 0.5
BOXES = {
    "Row": (0.0, 0.0, "features\nand groups"),
    "Offsets": (2.5, 0.0, "a first guess: score,\nguide, replay, tracker"),
    "Copies": (5.0, 0.0, "one for each band\ncorrects that guess"),
    "Hedge": (7.5, 0.0, "draws a level that\nits copy agrees with"),
    "Forecast": (10.0, 0.0, "a probability,\nfor any decision"),
    "Guard": (7.5, -1.7, "bets against each\ngroup's lasting bias"),
    "Label": (2.5, -1.7, "arrives after\nthe forecast"),
}
FORECASTING = [
    ("Row", "Offsets"),
    ("Offsets", "Copies"),
    ("Copies", "Hedge"),
    ("Guard", "Hedge"),
    ("Hedge", "Forecast"),
]
LEARNING = [
    ("Offsets", "trains", (2.6, -0.9)),
    ("Copies", "trains the chosen copy", (4.1, -1.0)),
    ("Guard", "settles the bets", (4.35, -1.95)),
]


def draw():
    figure = Figure(figsize=(9, 2.6), dpi=120, layout="constrained")
    axes = figure.subplots()
    axes.set(xlim=(-1.1, 11.1), ylim=(-2.35, 0.65))
    axes.axis("off")
    patches = {}
    for name, (x, y, role) in BOXES.items():
        fill = "#f2f2f2" if name in ("Row", "Forecast", "Label") else "#dcecf6"
        corner, size = (x - HALF_WIDTH, y - HALF_HEIGHT), (2 * HALF_WIDTH, 2 * HALF_HEIGHT)
        box = FancyBboxPatch(corner, *size, "round,pad=0.04", facecolor=fill, edgecolor="#777777")
        patches[name] = axes.add_patch(box)
        axes.text(x, y + 0.27, name, ha="center", va="center", weight="bold")
        axes.text(x, y - 0.17, role, ha="center", va="center", fontsize=8.5)

    def arrow(start, end, **style):
        ends = {"patchA": patches[start], "patchB": patches[end], "arrowstyle": "-|>"}
        axes.annotate("", BOXES[end][:2], BOXES[start][:2], arrowprops=ends | style)

    for start, end in FORECASTING:
        arrow(start, end, color=BLUE)
    for end, effect, place in LEARNING:
        arrow("Label", end, color=ORANGE, linestyle="--")
        axes.text(*place, effect, color=ORANGE, fontsize=8.5)
    return figure


if __name__ == "__main__":
    draw().savefig(FIGURE)
