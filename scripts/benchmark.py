"""Compare torch_omni with Vowpal Wabbit, river and a plain network, in one run on one thread.

    pip install -e ".[benchmark]"
    python scripts/benchmark.py [quality] [remedies] [intervals] [cost] [scale] [--tables DIR]

DIR holds the tables that docs/benchmarks.md describes, as .csv.gz files.
Without it, only the Bank Marketing table that ships with the package is used.
"""

import argparse
from pathlib import Path

import torch
from benchmarks import cost, intervals, quality, scale
from benchmarks.tables import load_tables
from threadpoolctl import threadpool_limits

PARTS = ("quality", "remedies", "intervals", "cost", "scale")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"Any of {', '.join(PARTS)}. By default all.")
    parser.add_argument("--tables", type=Path, help="A folder of tables.")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}")
    torch.set_num_threads(1)
    threadpool_limits(1)
    tables = load_tables(arguments.tables)
    reports = {
        "quality": lambda: quality.against_peers(tables, arguments.seeds),
        "remedies": lambda: quality.remedies(tables, arguments.seeds),
        "intervals": lambda: intervals.widths(arguments.tables, arguments.seeds),
        "cost": lambda: cost.ratios(tables[0]),
        "scale": scale.ratios,
    }
    for part in arguments.parts or PARTS:
        print(f"\n## {part}\n")
        for number, cells in enumerate(reports[part]()):
            print(f"| {' | '.join(cells)} |", flush=True)
            if number == 0:
                print("|---" * len(cells) + "|")


if __name__ == "__main__":
    main()
