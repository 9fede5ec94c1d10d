"""A run that is served with no new labels, beside another checkout's.

This file also runs by itself under that checkout, so it uses only names that every release has.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from benchmarks.tables import Table

_PARTS = ("second", "third", "last")


def scores(frame: pd.DataFrame, settings: dict[str, Any]) -> list[float]:
    """The Brier score on each quarter but the first, of a run on the rows before it."""
    import torch_omni

    y, found = (frame[settings["target"]] == settings.get("positive", 1)).to_numpy(), []
    quiet = {"wandb": {"mode": "disabled"}, "trainer": {"progress": False}}
    for start, stop in pairwise(len(frame) * part // 4 for part in range(1, 5)):
        with tempfile.TemporaryDirectory() as out:
            torch_omni.run(frame[:start], out=out, **quiet, **settings)
            rows = frame[start:stop].drop(columns=settings["target"])
            forecast = torch_omni.load_run(out).predict(rows)["forecast"]
        found.append(float(np.mean((forecast - y[start:stop]) ** 2)))
    return found


def _scores_in(checkout: Path, table: "Table") -> list[float]:
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    with tempfile.TemporaryDirectory() as folder:
        table.frame.to_parquet(path := Path(folder, "table.parquet"))
        command = [sys.executable, "-P", __file__, str(path), json.dumps(table.settings)]
        return json.loads(subprocess.check_output(command, env=environment))


def rows(tables: list["Table"], checkout: Path | None) -> Iterator[list[str]]:
    yield ["Table", *(f"The {part} quarter" for part in _PARTS)]
    for table in tables:
        runs = [scores(table.frame, table.settings)]
        runs += [] if checkout is None else [_scores_in(checkout, table)]
        cells = (" against ".join(f"{x:.4f}" for x in part) for part in zip(*runs, strict=True))
        yield [f"`{table.name}`", *cells]


if __name__ == "__main__":
    print(json.dumps(scores(pd.read_parquet(sys.argv[1]), json.loads(sys.argv[2]))))
