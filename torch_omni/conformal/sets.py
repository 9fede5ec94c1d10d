"""Label sets for classification."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from torch_omni.conformal.thresholds import ConformalPredictor, Coverage, Threshold
from torch_omni.core.border import to_numpy, to_tensor
from torch_omni.core.draws import uniforms
from torch_omni.core.forecast import Forecast
from torch_omni.core.inputs import Inputs, checked, count_rows
from torch_omni.core.isolation import isolated
from torch_omni.errors import InputError

_APS_DRAWS = 2  # The reductions use streams 0 and 1.


@dataclass(frozen=True, eq=False)
class LabelSet(Threshold):
    """`members` is (batch, classes) boolean. `threshold` is on the odds s / (1 − s) of a score."""

    members: Tensor = field(kw_only=True)
    odds: np.ndarray = field(kw_only=True, repr=False)  # (batch, classes) each class's score.


class SetPredictor(ConformalPredictor):
    """Online label sets from a classifier's probabilities, covering every group.

    Args:
        module: Any module with one output per row, or an `Oracle`. It learns the threshold.
        coverage: The share of labels that should be in their set. With several, the sets are
            nested, and `members` is (batch, coverages, classes).
        levels: The number of thresholds on the grid. 64 by default.
        score: "lac" is 1 − p(label). "aps" is the mass of likelier classes plus a uniform share
            of the label's own.
        **options: Those of `SwapForecaster`, such as `groups`, `reduction` and `seed`.
    """

    def __init__(
        self,
        module: nn.Module,
        coverage: Coverage = 0.9,
        levels: int | None = None,
        *,
        score: Literal["lac", "aps"] = "lac",
        **options: Any,
    ) -> None:
        if score not in ("lac", "aps"):
            raise InputError(f"Unknown score {score!r}. Use lac or aps.")
        super().__init__(module, coverage, levels, True, options)
        self.score = score

    @isolated
    def predict(self, x: Inputs, probabilities: Any, *, groups: Any = None) -> LabelSet:
        """Give each row a set, from `probabilities` (batch, classes) or a forecast of them."""
        size = count_rows(x)
        if isinstance(probabilities, Forecast):
            probabilities = probabilities.value
        if len(shape := tuple(np.shape(probabilities))) != 2 or shape[0] != size or shape[1] < 2:
            raise InputError(f"probabilities must have shape ({size}, classes), not {shape}.")
        chances = checked("probabilities", probabilities, shape, 0, 1)
        if not np.allclose(chances.sum(1), 1, atol=1e-2):
            raise InputError("Each row of probabilities must sum to 1. Apply a softmax to logits.")
        remainder = chances if self.score == "lac" else self._mass_behind(chances)
        # Odds spread out the scores next to 1, which decide the sets at high coverage.
        with np.errstate(divide="ignore", over="ignore"):
            odds = np.maximum(1 - remainder, 0) / remainder
        fields = self._thresholds(x, groups)
        threshold = to_numpy(fields["threshold"])
        members = (odds if threshold.ndim == 1 else odds[:, None]) <= threshold[..., None]
        return LabelSet(**fields, members=to_tensor(members, fields["value"]), odds=odds)

    def _mass_behind(self, chances: np.ndarray) -> np.ndarray:
        """1 − the APS score, summed from the small end so that it keeps its precision."""
        forecaster = self.forecaster
        rounds = np.arange(forecaster.rounds, forecaster.rounds + len(chances))
        order = chances.argsort(1, kind="stable")
        rising = np.take_along_axis(chances, order, 1)
        behind = rising.cumsum(1) - uniforms(forecaster.seed, rounds, _APS_DRAWS)[:, None] * rising
        return np.take_along_axis(behind, order.argsort(1), 1)

    def _scores(self, forecast: LabelSet, y: Any) -> np.ndarray:
        odds = forecast.odds
        labels = checked("y", y, (len(odds),), 0, odds.shape[1] - 1)
        if (labels % 1).any():
            raise InputError("y must hold class indices, which are whole numbers.")
        return odds[np.arange(len(odds)), labels.astype(np.int64)]


torch.serialization.add_safe_globals([LabelSet])
