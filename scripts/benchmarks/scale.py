"""The time and peak memory of `torch-omni run`, each in a process of its own."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

from benchmarks import cost, own
from benchmarks.peers import boosting
from benchmarks.tables import Table

# With this many columns, each has at most 32,768 records of its values. So by the smaller size,
# the identifier's records are full, as is the replay buffer.
_FLAGS = 15
ROWS = (40_000, 400_000)
_QUIET = "--wandb.mode offline --trainer.progress false"
# A child's peak memory starts from its parent's, so a bare interpreter stands in between.
_MEASURE = (
    "import resource, subprocess, sys;"
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    "used = resource.getrusage(resource.RUSAGE_CHILDREN);"
    "print(used.ru_utime + used.ru_stime, used.ru_maxrss)"
)


def _write_table(path: Path, rows: int) -> None:
    """An identifier, a drifting number and some flags. The label depends on the last two."""
    random, row = np.random.default_rng(0), np.arange(rows)
    load, flags = random.integers(1000, size=rows) + row // 1000, random.random((rows, _FLAGS))
    frame = pd.DataFrame(np.where(flags < 0.5, "a", "b")).add_prefix("flag")
    label = 2000 * random.random(rows) < load + 300 * (flags[:, 0] < 0.5)
    frame = frame.assign(id=[f"u{number}" for number in row], load=load, y=label.astype(int))
    frame.to_csv(path, index=False, encoding="utf-8")


def _run(path: Path, flags: str, checkout: Path | None = None) -> tuple[float, float]:
    """Processor seconds with start-up, and peak resident megabytes."""
    environment = {"WANDB_ERROR_REPORTING": "false", **os.environ}
    if checkout is not None:
        environment["PYTHONPATH"] = str(checkout.resolve())
    run = [sys.executable, "-m", "torch_omni", "run", str(path.resolve()), "--out", "run"]
    command = [sys.executable, "-c", _MEASURE, *run, *flags.split(), *_QUIET.split()]
    with tempfile.TemporaryDirectory() as folder:
        seconds, peak = subprocess.check_output(command, env=environment, cwd=folder).split()
    return float(seconds), int(peak) / (1e6 if sys.platform == "darwin" else 1e3)


def ratios() -> Iterator[list[str]]:
    yield [f"{ROWS[1]:,} rows against {ROWS[0]:,}", "Ratio", "Measured"]
    measured = []
    with tempfile.TemporaryDirectory() as folder:
        for rows in ROWS:
            _write_table(path := Path(folder, "table.csv"), rows)
            measured.append(_run(path, "--target y --batch-size 256"))
    for name, unit, few, many in zip(("Time", "Peak memory"), ("s", "MB"), *measured, strict=True):
        yield [name, f"{many / few:.2f}×", f"{many:,.0f} {unit} against {few:,.0f} {unit}"]


def side_by_side(adult: Table, checkout: Path | None, repeats: int) -> Iterator[list[str]]:
    """A run against LightGBM's refits, and the whole command against a `checkout`'s, in turn."""
    flags = "--target income --positive >50K"
    timers = {
        "`torch_omni.run`": partial(cost.seconds, own.whole_run(adult, 0)),
        "LightGBM, defaults": partial(cost.seconds, boosting.refitted(adult, adult.raw, False)),
        "`torch-omni run`, with start-up": lambda: _run(adult.path, flags)[0],
        "… with `--replay false`": lambda: _run(adult.path, f"{flags} --replay false")[0],
    }
    if checkout is not None:
        timers["… in the other checkout"] = lambda: _run(adult.path, flags, checkout)[0]
    yield ["On `adult`", "Seconds", "Range"]
    turns = [[timer() for timer in timers.values()] for _ in range(repeats)]
    for name, *times in zip(timers, *turns, strict=True):
        yield [name, f"{median(times):.1f}", f"{min(times):.1f} to {max(times):.1f}"]
