"""Evidence against calibration that is valid for rare events, small groups and any weights."""

import numpy as np

# The 5% allowed for false alarms is shared among the groups of one, two and three conditions
# and the neural auditor.
DEPTH_SHARES = (0.3, 0.35, 0.2)
NEURAL_SHARE = 0.15
_NEWTON_STEPS = 30


def log_odds(score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log odds of a 1 and of a 0, each for testing whether that label came too often.

    A chance of exactly 0 is taken for a rounded one and raised, which can only weaken evidence.
    """

    def lenient(chance: np.ndarray) -> np.ndarray:
        floor = chance[chance > 0].min(initial=0.002) / 2
        raised = np.where(chance > 0, chance, floor)
        with np.errstate(divide="ignore"):
            return np.minimum(np.log(raised) - np.log1p(-raised), 700)

    return lenient(score), lenient(1 - score)


def chernoff_exponent(coefficient: np.ndarray, happened: np.ndarray, odds: np.ndarray) -> float:
    """An I with P(Σ coefficient·event ≥ the sum seen) ≤ exp(−I), for independent events.

    It is sup over t ≥ 0 of t·seen − log E exp(t·sum), with the exact expectation. Every t gives
    a valid bound, so stopping early costs only power.

    Args:
        coefficient: (rows,), not negative.
        happened: (rows,) zeros and ones.
        odds: (rows,) log odds of each event.
    """
    if not coefficient.any():
        return 0.0
    coefficient = coefficient / coefficient.max()
    seen, untilted = coefficient @ happened, np.logaddexp(0, odds)
    best, tilt, low, high = 0.0, 0.0, 0.0, np.inf
    for _ in range(_NEWTON_STEPS):
        tilted = odds + tilt * coefficient
        normaliser = np.logaddexp(0, tilted)
        best = max(best, tilt * seen - (normaliser - untilted).sum())
        chance = np.exp(tilted - normaliser)
        slope = seen - coefficient @ chance
        curvature = coefficient**2 @ (chance * (1 - chance)) + 1e-300
        if (slope <= 0 and tilt == 0) or slope**2 < 1e-4 * curvature * min(1, curvature):
            break
        low, high = (tilt, high) if slope > 0 else (low, tilt)
        # For rare events Newton's step overshoots wildly, so it is capped and bracketed.
        tilt = tilt + float(np.clip(slope / curvature, -tilt, 2 + tilt))
        if not low < tilt < high:
            tilt = (low + min(high, 2 * low + 2)) / 2
    return float(best)


def directed_exponent(
    coefficient: np.ndarray, label: np.ndarray, odds: tuple[np.ndarray, np.ndarray]
) -> float:
    """`chernoff_exponent` for Σ coefficient·label being large, with coefficients of either sign."""
    rising = coefficient > 0
    return chernoff_exponent(
        np.abs(coefficient), np.where(rising, label, 1 - label), np.where(rising, *odds)
    )
