"""Multicalibration errors from residual[p, f] = Σ f(x)·(y − forecast) over level set p.

In the paper's terms, K(p, f) = residual[p, f] / weight[p] and n(p) = weight[p].
"""

import torch
from torch import Tensor

from torch_omni.metrics.functional.levels import ratio

_VARIANCE_FLOOR = 1e-9
_ASCENT_STEPS = 8


def finite_class_errors(residual: Tensor, weight: Tensor) -> dict[str, Tensor]:
    """All six errors, exactly, from residual (levels, functions) and weight (levels,)."""
    absolute = residual.abs() / weight.sum()
    squared = ratio(residual.square(), weight[:, None]) / weight.sum()
    return {
        "l1": absolute.sum(0).max(),
        "l2": squared.sum(0).max(),
        "linf": absolute.max(),
        "swap_l1": absolute.amax(1).sum(),
        "swap_l2": squared.amax(1).sum(),
        "swap_linf": absolute.max(),
    }


def linear_ball_errors(residual: Tensor, weight: Tensor, radius: float = 1.0) -> dict[str, Tensor]:
    """The errors over {x ↦ θ·x : ‖θ‖₂ ≤ radius}, from residual (levels, features).

    Non-swap L1 is max ‖Σ ±residual[p]‖ over signs, which is NP-hard, so it is bracketed.
    """
    total = weight.sum()
    gram = radius**2 * residual @ residual.T
    norm = gram.diagonal().sqrt()
    scale = ratio(torch.ones_like(weight), weight.sqrt())
    l2 = torch.linalg.eigvalsh(gram * scale * scale[:, None])[-1].clamp(min=0) / total
    swap_l1 = norm.sum() / total
    return {
        "l1_lower_bound": _best_signed_sum(gram) / total,
        "l1_upper_bound": torch.minimum(swap_l1, l2.sqrt()),
        "l2": l2,
        "linf": norm.max() / total,
        "swap_l1": swap_l1,
        "swap_l2": ratio(norm.square(), weight).sum() / total,
        "swap_linf": norm.max() / total,
    }


def _best_signed_sum(gram: Tensor) -> Tensor:
    """Alternate between the best signs for θ and the best θ for the signs, from every level."""
    alignment = gram
    for _ in range(_ASCENT_STEPS):
        signs = alignment.sign()
        alignment = gram @ signs
    return (signs * alignment).sum(0).max().clamp(min=0).sqrt()


def residual_walk(residual: Tensor) -> Tensor:
    """The cumulative residual in order of forecast, from 0: (levels + 1, groups)."""
    return torch.cat([torch.zeros_like(residual[:1]), residual.cumsum(0)])


def group_sigma(residual: Tensor, variance: Tensor, unit: Tensor | float = 1.0) -> Tensor:
    """The range of each group's residual walk, in standard deviations.

    Args:
        residual: (levels, groups).
        variance: (groups,) Σ weight²·forecast·(1 − forecast).
        unit: The mean squared weight. It scales the floor that keeps forecasts of 0 and 1 finite.
    """
    walk = residual_walk(residual)
    return ratio(walk.amax(0) - walk.amin(0), (variance + _VARIANCE_FLOOR * unit).sqrt())
