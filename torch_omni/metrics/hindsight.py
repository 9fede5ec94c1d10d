"""Regret to classes too large to enumerate, estimated on a bounded sample of the stream."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_omni.decisions import LossLike
from torch_omni.metrics import inputs
from torch_omni.metrics.base import StreamMetric
from torch_omni.metrics.functional.fitting import cross_fit, standardise
from torch_omni.metrics.functional.regret import loss_table

_HIDDEN_UNITS = {"linear": 0, "network": 32}
_MIN_ROWS = 20
_LEADING_COLUMNS = 4  # priority, forecast, label and weight; the features follow


def _priorities(rounds: Tensor, seed: int) -> Tensor:
    """A uniform number for each round, from the SplitMix64 hash."""
    mixed = rounds.cpu().numpy().astype(np.uint64) + np.uint64((seed * 2**40 + 1) % 2**64)
    mixed *= np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return torch.from_numpy((mixed / 2.0**64).astype(np.float32))


def _merge_samples(samples: Tensor) -> Tensor:
    rows = samples.flatten(0, 1)
    return rows[rows[:, 0].argsort(stable=True)[: samples.shape[1]]]


class HindsightRegretEstimate(StreamMetric):
    """An estimate of omniprediction regret against linear models and against a network.

    It keeps a uniform sample of the rows. `compute` fits a logistic-linear model and a small
    network to each half, and scores their best responses on the other half. The swap variants
    start from the forecast's logit, so they differ by level set. A fitted model is not the best
    of its class, so the estimates lean low.

    `compute` gives `MODEL/regret/NAME` and `MODEL/swap_regret/NAME`, for the models `linear` and
    `network`, and each with `_error` after `regret` for its standard error. With fewer than 20
    rows they are NaN.

    Args:
        losses: Losses, spellings or callables, as for `decide`.
        num_features: The length of x.
        sample_size: The most rows kept.
        seed: Decides the sample and the fits.
    """

    sample: Tensor
    rows: Tensor

    def __init__(
        self,
        losses: Sequence[LossLike],
        num_features: int,
        *,
        sample_size: int = 4096,
        seed: int = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.losses = inputs.named_losses(losses)
        self.num_features = inputs.count("num_features", num_features)
        self.seed = seed
        size = inputs.count("sample_size", sample_size, least=_MIN_ROWS)
        empty = torch.zeros(size, _LEADING_COLUMNS + num_features, dtype=torch.float32)
        empty[:, 0] = math.inf
        self.add_state("sample", empty, _merge_samples)
        self._add_sum("rows")
        self._set_apart(seed)
        self._rows_before_batch = 0

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        # It empties the state around the batch, which must not be numbered from 0 for that.
        self._rows_before_batch = int(self.rows)
        try:
            return super().forward(*args, **kwargs)
        finally:
            self._rows_before_batch = 0

    def update(
        self,
        forecast: Tensor,
        label: Tensor,
        features: Tensor,
        weight: Tensor | None = None,
        round: Tensor | None = None,
    ) -> None:
        """Add rows. `features` is (rows, num_features); the rest (rows,).

        Given each row's `round`, the sample is the same however the stream is split or ordered.
        """
        forecast, label, weight = inputs.forecast_rows(forecast, label, weight)
        inputs.checked("features", features, len(label), self.num_features)
        if round is None:
            round = max(self._rows_before_batch, int(self.rows)) + torch.arange(len(label))
        inputs.checked("round", round, len(label))
        self.add_checked(forecast, label, features.detach(), weight, round)

    def add_checked(
        self, forecast: Tensor, label: Tensor, features: Tensor, weight: Tensor, round: Tensor
    ) -> None:
        """`update` for a caller that has validated its rows. The lowest priorities are kept."""
        self.rows += len(label)
        size = len(self.sample)
        priority = _priorities(round, self.seed).to(label.device).masked_fill(weight == 0, math.inf)
        everyone = torch.cat([self.sample[:, 0], priority])
        kept = torch.zeros_like(everyone, dtype=torch.bool)
        kept[everyone.topk(size, largest=False, sorted=False).indices] = True
        columns = (priority, forecast, label, weight, features)
        arriving = kept[size:].nonzero()[:, 0]
        self.sample[~kept[:size]] = torch.column_stack([c[arriving].float() for c in columns])

    def compute(self) -> dict[str, Tensor]:
        sample = _merge_samples(self.sample[None]).cpu()
        sample = sample[sample[:, 0].isfinite()]
        forecast, label, weight = sample[:, 1], sample[:, 2].double(), sample[:, 3].double()
        share = weight / weight.sum()
        own = loss_table(self.losses, label, forecast)
        logit = forecast.logit(1e-4)
        features = standardise(torch.column_stack([sample[:, _LEADING_COLUMNS:], logit]))
        variants = {"regret": (features[:, :-1], None), "swap_regret": (features, logit)}
        result = {}
        for model, hidden in _HIDDEN_UNITS.items():
            for variant, (x, offset) in variants.items():
                mean = error = torch.full((len(self.losses),), math.nan, dtype=torch.float64)
                if len(sample) >= _MIN_ROWS:
                    fitted = cross_fit(x, label, share, offset, hidden=hidden, seed=self.seed)
                    excess = own - loss_table(self.losses, label, fitted)
                    mean = share @ excess
                    error = (share.square() @ (excess - mean).square()).sqrt()
                for index, loss in enumerate(self.losses):
                    result[f"{model}/{variant}/{loss.name}"] = mean[index]
                    result[f"{model}/{variant}_error/{loss.name}"] = error[index]
        return result
