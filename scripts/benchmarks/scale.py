"""The time and peak memory of `torch-omni run`, each in a process of its own."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from benchmarks.peers import boosting
from benchmarks.tables import Table

# By the smaller size, the replay buffer and the records of `id` are both full.
ROWS = (150_000, 1_500_000)
_QUIET = "--wandb.mode offline --trainer.progress false"
# A child's peak memory starts from its parent's, so a bare interpreter stands in between.
_MEASURE = (
    "import resource, subprocess, sys;"
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    "used = resource.getrusage(resource.RUSAGE_CHILDREN);"
    "print(used.ru_utime + used.ru_stime, used.ru_maxrss)"
)


def _write_table(path: Path, rows: int) -> None:
    """An identifier, a drifting number, a category, and a label that depends on the last two."""
    with path.open("w", encoding="utf-8") as file:
        file.write("id,load,region,y\n")
        for row in range(rows):
            load, region = (row * 7919) % 1000 + row // 10_000, row % 13
            label = hash((row, 1)) % 2000 < load + 30 * region
            file.write(f"u{row},{load},r{region},{int(label)}\n")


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
    """The whole command against LightGBM's fits alone, and against another `checkout`, in turn."""
    flags, refit = "--target income --positive >50K", boosting.refitted(adult, adult.raw, False)

    def time_refit() -> float:
        start = time.process_time()
        refit()
        return time.process_time() - start

    timers = {
        "`torch-omni run`": lambda: _run(adult.path, flags)[0],
        "With `--replay false`": lambda: _run(adult.path, f"{flags} --replay false")[0],
        "LightGBM, defaults": time_refit,
    }
    if checkout is not None:
        timers["The other checkout"] = lambda: _run(adult.path, flags, checkout)[0]
    yield ["On `adult`", "Seconds", "Range"]
    turns = [[timer() for timer in timers.values()] for _ in range(repeats)]
    for name, *times in zip(timers, *turns, strict=True):
        yield [name, f"{median(times):.1f}", f"{min(times):.1f} to {max(times):.1f}"]
