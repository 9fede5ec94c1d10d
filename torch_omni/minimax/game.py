"""Solve a zero-sum game in which the adversary has two moves, exactly.

If the label is 1 with probability z, action i costs if_zero[i] + z·(if_one[i] − if_zero[i]), a
line in z. The game's value is the peak of the lines' lower envelope, and the best mixture is the
one or two lines that meet there, weighted so that the label no longer matters.
"""

import numpy as np


def solve_games(if_zero: np.ndarray, if_one: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mixtures that minimise the larger of the two expected losses.

    Args:
        if_zero: (batch, actions) each action's loss if the label is 0.
        if_one: (batch, actions) the same if it is 1.

    Returns:
        Each row's two actions and their probabilities, both (batch, 2).
    """
    support, probabilities = np.empty((len(if_zero), 2), np.int64), np.empty((len(if_zero), 2))
    for row, (start, end) in enumerate(zip(if_zero, if_one, strict=True)):
        first, second, chance = _solve(start, end)
        support[row], probabilities[row] = (first, second), (1 - chance, chance)
    return support, probabilities


def _solve(start: np.ndarray, end: np.ndarray) -> tuple[int, int, float]:
    """Two actions, and the probability of the second."""
    slope = end - start
    rising, falling = int(start.argmin()), int(end.argmin())
    for line, is_peak in ((rising, slope[rising] <= 0), (falling, slope[falling] >= 0)):
        if is_peak:
            return line, line, 0.0
    # Where the two lines cross, a lower line replaces the one that slopes its way. The crossing
    # only sinks, so no line returns, and a handful of steps is usual.
    for _ in range(len(start)):
        crossing = (start[falling] - start[rising]) / (slope[rising] - slope[falling])
        heights = start + crossing * slope
        lowest = int(heights.argmin())
        if heights[lowest] >= min(heights[rising], heights[falling]):
            break
        if slope[lowest] > 0:
            rising = lowest
        elif slope[lowest] < 0:
            falling = lowest
        else:
            return lowest, lowest, 0.0
    return rising, falling, float(slope[rising] / (slope[rising] - slope[falling]))
