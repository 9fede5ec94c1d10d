"""Losses and class-wise calibration of probability vectors.

Throughout, `forecast` is (rows, classes) float64 and `label` is (rows,) int64.
"""

import torch
from torch import Tensor

from torch_omni.metrics.functional import calibration, chance
from torch_omni.metrics.functional.levels import level_sums, ratio

_SMALLEST_CHANCE = 1e-4


def _residuals(forecast: Tensor, label: Tensor) -> Tensor:
    return torch.nn.functional.one_hot(label, forecast.shape[1]) - forecast


def brier_scores(forecast: Tensor, label: Tensor) -> Tensor:
    """(rows,) squared errors, summed over the classes."""
    return _residuals(forecast, label).square().sum(1)


def log_losses(forecast: Tensor, label: Tensor) -> Tensor:
    """(rows,) minus the log of the label's probability, which is taken as at least 1e-4."""
    return -forecast.gather(1, label[:, None])[:, 0].clamp(min=_SMALLEST_CHANCE).log()


def class_sums(
    forecast: Tensor, label: Tensor, groups: Tensor, weight: Tensor, level: Tensor, num_levels: int
) -> tuple[Tensor, Tensor]:
    """What `class_calibration` needs. Both results add up over batches.

    Args:
        groups: (rows, groups) zeros and ones, as float64.
        weight: (rows,).
        level: (rows, classes), the level set of each probability.

    Returns:
        The residuals, (classes, levels, groups), and the moments, (4, classes, groups).
    """
    residual = level_sums(level.T, num_levels, weight * _residuals(forecast, label).T, groups)
    square = weight.square()
    variance = square * (forecast * (1 - forecast)).T
    terms = torch.broadcast_tensors(weight.sign(), square, variance, square * variance)
    return residual, torch.stack(terms) @ groups


def class_calibration(residual: Tensor, moments: Tensor) -> dict[str, Tensor]:
    """`sigma` and `p_value`, each (classes, groups), from the sums of `class_sums`."""
    rows, square, variance, fourth = moments
    sigma = calibration.group_sigma(residual.transpose(0, 1), variance, ratio(square, rows))
    deviate = chance.normal_equivalent(sigma, variance, fourth)
    tested = max(1, int(rows.count_nonzero()))
    return {"sigma": sigma, "p_value": chance.walk_p_value(deviate, tested)}
