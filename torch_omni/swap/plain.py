"""The module trained alone, to compare with."""

from typing import Any

from torch import nn

from torch_omni.core.grid import Bands
from torch_omni.errors import InputError
from torch_omni.oracles.interface import Oracle
from torch_omni.swap.forecaster import SwapForecaster
from torch_omni.swap.reduction import Nearest, Reduction


class PlainForecaster(SwapForecaster):
    """A guide with no copies: plain online learning, with no calibration guarantee.

    `forecast.guide` is the module's prediction, and `forecast.value` the nearest level.
    It takes the options of `SwapForecaster` that concern the grid and the guide.
    """

    def __init__(self, module: nn.Module, levels: int | None = None, **options: Any) -> None:
        if isinstance(module, Oracle):
            raise InputError("PlainForecaster trains a module. An Oracle can be run as it is.")
        options = {"grid": "sin2", **options}
        super().__init__(module, levels, guide=True, tracker=False, guard=False, **options)

    def _copies_and_reduction(self, bands: Bands) -> tuple[int, Reduction]:
        return 0, Nearest(bands)
