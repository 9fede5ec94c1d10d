"""Regrets per round, from each level set's total loss."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_omni.decisions import Loss
from torch_omni.metrics.functional.levels import ratio


def loss_table(
    losses: Sequence[Loss], label: Tensor, prediction: Tensor, *, respond: bool = True
) -> Tensor:
    """Every loss of every prediction: (*prediction.shape, losses), in the label's dtype.

    With `respond`, predictions are probabilities and each loss takes its best response to them.
    Otherwise they are actions. A fractional label is the chance of a 1.
    """
    binary = bool((label == label.round()).all())
    label, prediction = torch.broadcast_tensors(label, prediction)
    columns = []
    for loss in losses:
        action = (loss.best_response(prediction) if respond else prediction).to(label.dtype)
        if binary:
            columns.append(loss(label, action))
        else:
            if_zero, if_one = (loss(torch.full_like(label, y), action) for y in (0, 1))
            columns.append(torch.lerp(if_zero, if_one, label))
    return torch.stack(columns).movedim(0, -1)


def best_constant_loss(losses: Sequence[Loss], positives: Tensor, weight: Tensor) -> Tensor:
    """The total loss of the best fixed action on each set of rows: (*weight.shape, losses)."""
    rate = ratio(positives, weight).clamp(0, 1)
    return loss_table(losses, rate, rate) * weight[..., None]


def omniprediction_regrets(
    losses: Sequence[Loss], own: Tensor, benchmarks: Tensor, positives: Tensor, weight: Tensor
) -> tuple[Tensor, Tensor]:
    """Regret to the best of all constants and the benchmarks.

    Args:
        losses: The losses.
        own: (levels, losses) total loss of best-responding to the forecasts.
        benchmarks: (levels, benchmarks, losses) total loss of each benchmark.
        positives: (levels,) total label.
        weight: (levels,) total weight.

    Returns:
        The regret to one comparator (losses,), and each level set's share of the regret to a
        comparator of its own (levels, losses), whose sum over levels is the swap regret.
    """
    total = weight.sum()
    constant = best_constant_loss(
        losses, torch.cat([positives, positives.sum()[None]]), torch.cat([weight, total[None]])
    )
    best = torch.cat([constant[-1:], benchmarks.sum(0)]).amin(0)
    best_by_level = torch.cat([constant[:-1, None], benchmarks], 1).amin(1)
    return (own.sum(0) - best) / total, (own - best_by_level) / total


def least_squares_loss(moments: Tensor) -> Tensor:
    """min_θ Σ (θ·x − y)² for each level set, from (levels, d + 1, d + 1) moments of (x, y)."""
    # Unit diagonals keep a feature of small scale from being taken for rounding noise.
    spread = moments.diagonal(dim1=1, dim2=2)[:, :-1].sqrt()
    scale = ratio(torch.ones_like(spread), spread)
    gram = moments[:, :-1, :-1] * scale[:, :, None] * scale[:, None, :]
    cross = (moments[:, :-1, -1] * scale)[:, :, None]
    explained = cross.mT @ torch.linalg.pinv(gram, hermitian=True, rtol=1e-13) @ cross
    return (moments[:, -1, -1] - explained.flatten()).clamp(min=0)
