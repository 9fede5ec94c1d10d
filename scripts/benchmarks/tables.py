"""The benchmark's tables, encoded once so that every method gets the same inputs."""

from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_omni.runs.config import RunConfig
from torch_omni.runs.sources import open_stream
from torch_omni.streams.examples import Examples

SETTINGS: dict[str, dict[str, Any]] = {
    "adult": {"target": "income", "positive": ">50K"},
    "bank": {"target": "y", "drop": ["duration"]},
    "bank_scored": {"target": "y", "score": "score"},
    "elec": {"target": "class"},
}
SMALLEST_GROUP = 300


@dataclass
class Table:
    """`judged` (rows, groups) is chosen in hindsight, and no method is shown it."""

    name: str
    path: Path
    examples: Examples
    judged: np.ndarray

    def score(self, forecast: np.ndarray) -> tuple[float, float, float]:
        """Brier score, log loss, and the worst group's calibration error in σ."""
        label = self.examples.label
        frame = pd.DataFrame({"p": forecast, "residual": label - forecast})
        sigmas = []
        for inside in self.judged.T:
            group = frame[inside]
            path = group.groupby("p")["residual"].sum().cumsum()
            spread = np.sqrt(group["p"] @ (1 - group["p"]) + 1e-9)
            sigmas.append((max(path.max(), 0) - min(path.min(), 0)) / spread)
        likelihood = np.where(label == 1, forecast, 1 - forecast).clip(1e-4, 1 - 1e-4)
        return (frame["residual"] ** 2).mean(), -np.log(likelihood).mean(), max(sigmas)


def load_tables(folder: Path | None) -> list[Table]:
    folder = folder or Path(str(files("torch_omni") / "data"))
    found = [name for name in SETTINGS if (folder / f"{name}.csv.gz").exists()]
    if not found:
        raise SystemExit(f"{folder} holds none of {', '.join(SETTINGS)} as .csv.gz.")
    return [_load(name, folder / f"{name}.csv.gz") for name in found]


def _load(name: str, path: Path) -> Table:
    config = RunConfig(data=path, **SETTINGS[name])
    stream, blocks = open_stream(config), []
    while (block := stream.next_batch(1024)) is not None:
        blocks.append(block)
    label, groups = (
        np.concatenate([getattr(b, key) for b in blocks]) for key in ("label", "groups")
    )
    columns = {key: np.concatenate([b.columns[key] for b in blocks]) for key in blocks[0].columns}
    examples = Examples(0, torch.cat([b.x for b in blocks]), label, groups, groups, columns)
    frame = pd.read_csv(path, sep=None, engine="python")
    left_out = filter(None, [config.target, config.score, *config.drop])
    return Table(name, path, examples, _hindsight_groups(frame.drop(columns=list(left_out))))


def _hindsight_groups(frame: pd.DataFrame) -> np.ndarray:
    """Everyone, each category, and each numeric column's quarters over the whole file."""
    numbers = frame.select_dtypes("number")
    edges = numbers.quantile(np.linspace(0, 1, 5)).to_numpy()
    values = numbers.to_numpy()
    parts = [(edges[k] <= values) & (values <= edges[k + 1]) for k in range(4)]
    parts += [pd.get_dummies(frame[name]).to_numpy() for name in frame if name not in numbers]
    groups = np.column_stack([np.ones(len(frame), bool), *parts])
    return groups[:, groups.sum(0) >= SMALLEST_GROUP]
