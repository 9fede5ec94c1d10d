"""Forecast a table online with your own network: configs/bank.yaml as code.

python scripts/train_tabular.py [DATA --target COL] [--out DIR]
"""

import argparse
from importlib.resources import files

from torch import Tensor, nn

import torch_omni
from torch_omni.report import text_summary


class Network(nn.Module):
    """Any module with one logit per row will do. `in_features` is filled in from the table."""

    def __init__(self, in_features: int, hidden: int = 32) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(in_features, hidden), nn.ReLU(), nn.Linear(hidden, 1))

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", help="By default, the Bank Marketing table.")
    parser.add_argument("--target", default="y")
    parser.add_argument("--positive")
    parser.add_argument("--out")
    settings = vars(parser.parse_args())
    if settings["data"] is None:
        settings |= {"data": files("torch_omni") / "data" / "bank.csv.gz", "drop": ["duration"]}
    summary = torch_omni.run(network=Network, levels=32, batch_size=32, **settings)
    print(f"{text_summary(summary)}\nOutputs in {summary['out']}")


if __name__ == "__main__":
    main()
