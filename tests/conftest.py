import gc
import os

import pytest

from tests.support import render_blank
from torch_omni.report import page

os.environ["WANDB_MODE"] = "offline"
os.environ["WANDB_ERROR_REPORTING"] = "false"
os.environ["MLFLOW_DISABLE_TELEMETRY"] = os.environ["DO_NOT_TRACK"] = "true"
os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture(autouse=True)
def _blank_charts(request, monkeypatch):
    """Only the tests that are marked `draws` draw."""
    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr(page, "_render", render_blank)


def pytest_collection_finish():
    """Spare the garbage collector the million objects that the libraries' imports leave."""
    gc.collect()
    gc.freeze()
