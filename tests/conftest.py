import io
import os

import pytest
from PIL import Image

from torch_omni.report import page

os.environ["WANDB_MODE"] = "offline"
os.environ["WANDB_ERROR_REPORTING"] = "false"
os.environ["OMP_NUM_THREADS"] = "1"

Image.new("L", (1, 1)).save(_pixel := io.BytesIO(), "png")
BLANK = {"svg": b"<svg/>", "png": _pixel.getvalue()}


@pytest.fixture(autouse=True)
def _blank_charts(request, monkeypatch):
    """Drawing is most of a small run's time, so only the tests that are marked `draws` do it."""
    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr(page, "_render", lambda chart, format: BLANK[format])
