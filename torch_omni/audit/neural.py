"""A cross-fitted network that looks for any pattern in the score's errors."""

import math
from typing import Any

import numpy as np
import torch

from torch_omni.audit.features import Features
from torch_omni.groups.evidence import directed_exponent, log_odds
from torch_omni.groups.search import DEPTH_SHARES
from torch_omni.metrics.functional.chance import SIGNIFICANCE
from torch_omni.metrics.functional.fitting import cross_fit, standardise

NEURAL_SHARE = 1 - sum(DEPTH_SHARES)
MIN_NEURAL_ROWS = 100
_MAX_ROWS = 100_000


def neural_audit(
    features: Features,
    score: np.ndarray,
    label: np.ndarray,
    weight: np.ndarray,
    seed: int,
    share: float = 1.0,
) -> dict[str, Any]:
    """Test whether corrections learnt on one half of the rows predict the other half's errors.

    Given the half it was fitted on, a correction is a fixed function, so the exact tail bound
    applies to the other half. The two halves' tests depend on each other, and count as two.
    `share` is the part of the false alarms that this and the search have between them.
    """
    rows = np.random.default_rng(seed).permutation(len(score))[:_MAX_ROWS]
    score, label, weight = score[rows], label[rows], weight[rows] / weight[rows].max()
    logit = torch.from_numpy(score).logit(1e-6)
    inputs = standardise(torch.column_stack([features[rows], logit.float()]))
    fitted = cross_fit(
        inputs,
        torch.from_numpy(label),
        torch.from_numpy(weight),
        logit,
        hidden=64,
        seed=seed,
        patience=20,
    )
    # The change in log odds is the coefficient of the likelihood-ratio test.
    coefficient = weight * (fitted.logit(1e-12) - logit).numpy()
    coefficient[np.abs(coefficient) < 1e-5 * weight] = 0  # float32 rounding, not a correction
    up, down = log_odds(score)
    exponent = max(
        directed_exponent(coefficient[half], label[half], (up[half], down[half]))
        for half in (slice(0, None, 2), slice(1, None, 2))
    )
    p_value = min(1.0, 2 / (NEURAL_SHARE * share) * math.exp(-exponent))
    spread = math.sqrt(coefficient**2 @ (score * (1 - score)) + 1e-9)
    gain = weight @ ((score - label) ** 2 - (fitted.numpy() - label) ** 2) / weight.sum()
    return {
        "rows": len(rows),
        "sigma": float(coefficient @ (label - score) / spread),
        "brier_gain": float(gain),
        "p_value": p_value,
        "explained_by_chance": p_value >= SIGNIFICANCE,
    }
