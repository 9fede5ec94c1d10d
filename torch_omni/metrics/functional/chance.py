"""Whether chance explains an error."""

import math

import torch
from torch import Tensor

from torch_omni.metrics.functional.levels import ratio

SIGNIFICANCE = 0.05


def normal_equivalent(sigma: Tensor, variance: Tensor, fourth: Tensor) -> Tensor:
    """The normal deviate that is as surprising as an error of `sigma`, by Bennett's exponent.

    One event where 0.01 were expected is 10σ, but it happens once in a hundred. This gives it
    2.7, and leaves a well-populated group's σ almost as it is.

    Args:
        sigma: Errors in standard deviations, not negative.
        variance: Σ weight²·p(1 − p), in the same shape.
        fourth: Σ weight⁴·p(1 − p), which tells how far one row can move the sum.
    """
    events = ratio(variance.square(), fourth).clamp(min=1e-9)
    excess = sigma / events.sqrt()
    exponent = events * ((1 + excess) * excess.log1p() - excess)
    return (2 * exponent).clamp(min=0).sqrt()


def normal_tail(deviate: Tensor) -> Tensor:
    """P(Z ≥ deviate)."""
    return torch.special.erfc(deviate / math.sqrt(2)) / 2


def walk_p_value(deviate: Tensor, groups: int) -> Tensor:
    """About the chance that any of `groups` calibrated walks has so wide a range.

    The range of a Brownian motion exceeds z with probability at most 8·P(Z ≥ z).
    """
    return (8 * groups * normal_tail(deviate)).clamp(max=1)


def wilson_interval(rate: Tensor, rows: Tensor, deviate: float = 1.96) -> tuple[Tensor, Tensor]:
    """The 95% interval for a rate seen over `rows` effective rows."""
    centre = rate * rows + deviate**2 / 2
    half = deviate * (rows * (rate * (1 - rate)).clamp(min=0) + deviate**2 / 4).sqrt()
    return (centre - half) / (rows + deviate**2), (centre + half) / (rows + deviate**2)
