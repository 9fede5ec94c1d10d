"""Coverage and width of `torch-omni conformal` on the hourly bike rentals."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import torch_omni
from benchmarks.tables import SMALLEST_GROUP

GROUPS = ["season", "hr", "workingday", "weathersit"]
QUIET = {"wandb": {"mode": "disabled"}, "trainer": {"progress": False}}


def _score(path: Path, seed: int, lean: bool) -> tuple[float, float, float]:
    with tempfile.TemporaryDirectory() as out:
        settings = {"target": "cnt", "prediction": "prediction", "groups": GROUPS, **QUIET}
        torch_omni.run_conformal(path, out=out, seed=seed, lean=lean, **settings)
        issued = pd.read_csv(Path(out, "intervals.csv"))
    table = pd.read_csv(path)
    covered = table["cnt"].between(issued["lower"], issued["upper"])
    groups = pd.concat([covered.groupby(table[name]).agg(["mean", "size"]) for name in GROUPS])
    gap = (groups["mean"][groups["size"] >= SMALLEST_GROUP] - 0.9).abs().max()
    return covered.mean(), gap, (issued["upper"] - issued["lower"]).median()


def widths(folder: Path | None, seeds: int) -> Iterator[list[str]]:
    yield ["Method", "Coverage", "Worst group's gap", "Median width"]
    if folder is None or not (path := folder / "bike_predicted.csv.gz").exists():
        yield ["Skipped: --tables has no bike_predicted.csv.gz", "", "", ""]
        return
    for name, lean in (("**torch_omni**", True), ("With `--lean false`", False)):
        coverage, gap, width = np.mean([_score(path, seed, lean) for seed in range(seeds)], 0)
        yield [name, f"{coverage:.3f}", f"{gap:.3f}", f"{width:.0f}"]
