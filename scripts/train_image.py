"""Forecast a stream of images. With no arguments: Fashion-MNIST under drift, on a shared trunk.

    python scripts/train_image.py
    python scripts/train_image.py photos/ --positive cat
    python scripts/train_image.py --config configs/fashion_mnist.yaml

It takes every flag of `torch-omni run`.
"""

import sys
from pathlib import Path

from torch_omni.cli import main

CONFIG = Path(__file__).parents[1] / "configs" / "fashion_mnist_trunk.yaml"

if __name__ == "__main__":
    sys.exit(main(["run", *(sys.argv[1:] or ["--config", str(CONFIG)])]))
