"""Turn any calibration error into swap omniprediction regret, as the paper's lower bound does."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_omni.core.inputs import checked
from torch_omni.decisions import TruncLoss
from torch_omni.errors import InputError


@dataclass(frozen=True)
class SwapWitness:
    """A loss and a constant comparator for each level set, and what they prove.

    Attributes:
        levels: (k,) the distinct forecasts, in increasing order.
        losses: The loss on each level set.
        comparators: (k,) the action, 0 or 1, that is compared with on each.
        regret: The swap omniprediction regret per round to these losses and comparators.
        calibration_error: The L1 calibration error. `regret` is at least twice it, less 2/T.
    """

    levels: Tensor
    losses: tuple[TruncLoss, ...]
    comparators: Tensor
    regret: float
    calibration_error: float


def swap_witness(forecast: Tensor, label: Tensor) -> SwapWitness:
    """Build the losses and comparators that witness regret ≥ 2·(L1 calibration error) − 2/T.

    Where forecast p is too low, the loss's threshold lies just above p: the best response to p
    is then 0, and the constant 1 does better. Where p is too high, it is the other way round.

    Args:
        forecast: (T,) forecasts in [0, 1]. Each distinct value is a level set.
        label: (T,) labels in [0, 1].

    Example:
        >>> witness = swap_witness(torch.full((8,), 0.25), torch.ones(8))
        >>> witness.losses, witness.regret, witness.calibration_error
        ((TruncLoss(threshold=0.375),), 1.25, 0.75)
    """
    shape = tuple(np.shape(forecast))
    if len(shape) != 1 or not shape[0]:
        raise InputError(f"forecast must have shape (rounds,) with at least one, not {shape}.")
    values, labels = (
        checked("forecast", forecast, shape, 0, 1),
        checked("label", label, shape, 0, 1),
    )
    rounds = len(values)
    levels, level, sizes = np.unique(values, return_inverse=True, return_counts=True)
    rates = np.bincount(level, labels) / sizes
    # A threshold stays in [0, 1]. Clipping only moves it toward p, which adds to the regret.
    thresholds = np.clip(levels + np.sign(rates - levels) / rounds, 0, 1)
    comparators = (rates >= levels).astype(np.float64)
    losses = tuple(TruncLoss(threshold) for threshold in thresholds.tolist())
    regret = 0.0
    # The loss is linear in the label, so a level set's mean label stands for its rows.
    table = torch.from_numpy(np.column_stack([levels, rates, comparators, sizes / rounds]))
    for loss, (p, rate, comparator, share) in zip(losses, table, strict=True):
        regret += float(share * (loss(rate, loss.best_response(p)) - loss(rate, comparator)))
    error = float(sizes @ np.abs(rates - levels)) / rounds
    return SwapWitness(
        torch.from_numpy(levels), losses, torch.from_numpy(comparators), regret, error
    )
