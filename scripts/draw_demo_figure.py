"""Run the demo and save its worst-groups figure, which the README shows."""

import tempfile
from importlib.resources import files
from pathlib import Path

import torch_omni
from torch_omni.report import main_pictures

FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "demo.png"

if __name__ == "__main__":
    table = files("torch_omni") / "data" / "bank.csv.gz"
    with tempfile.TemporaryDirectory() as out:
        summary = torch_omni.run(
            table, target="y", drop="duration", out=out, wandb={"mode": "disabled"}
        )
    main_pictures(summary)["worst_groups"].save(FIGURE, optimize=True)
