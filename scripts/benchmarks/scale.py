"""How the time and peak memory of `torch-omni run` grow with the number of rows."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

ROWS = (300_000, 3_000_000)
FLAGS = "--target y --batch-size 256 --wandb.mode offline --trainer.progress false"
# A child's peak memory starts from its parent's, so a bare interpreter stands in between.
MEASURE = (
    "import resource, subprocess, sys;"
    "subprocess.run(sys.argv[1:], check=True, capture_output=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def _write_table(path: Path, rows: int) -> None:
    """An identifier, a drifting number, a category, and a label that depends on the last two."""
    with path.open("w") as file:
        file.write("id,load,region,y\n")
        for row in range(rows):
            load, region, draw = (
                (row * 7919) % 1000 + row // 10_000,
                row % 13,
                hash((row, 1)) % 2000,
            )
            file.write(f"u{row},{load},r{region},{int(draw < load + 30 * region)}\n")


def _run(rows: int) -> tuple[float, float]:
    """Seconds, and peak resident megabytes."""
    with tempfile.TemporaryDirectory() as folder:
        _write_table(table := Path(folder, "table.csv"), rows)
        run = [sys.executable, "-m", "torch_omni", "run", str(table), "--out", f"{folder}/run"]
        environment = {"WANDB_ERROR_REPORTING": "false", **os.environ}
        start = time.perf_counter()
        peak = subprocess.check_output(
            [sys.executable, "-c", MEASURE, *run, *FLAGS.split()], env=environment
        )
        return time.perf_counter() - start, int(peak) / (1e6 if sys.platform == "darwin" else 1e3)


def ratios() -> Iterator[list[str]]:
    yield [f"{ROWS[1]:,} rows against {ROWS[0]:,}", "Ratio", "Measured"]
    small, large = (_run(rows) for rows in ROWS)
    for name, unit, few, many in zip(
        ("Time", "Peak memory"), ("s", "MB"), small, large, strict=True
    ):
        yield [name, f"{many / few:.2f}×", f"{many:,.0f} {unit} against {few:,.0f} {unit}"]
