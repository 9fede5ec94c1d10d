"""Choose a copy by hedging between two neighbours that point at each other.

Let g_i = o_i(x) − p_i. Find i with g_i ≥ 0 ≥ g_{i+1} and mix the two levels so that E[g] = 0.
For either label the expected squared loss then exceeds the chosen copy's by at most Δ²/4,
where Δ = p_{i+1} − p_i.
"""

from collections.abc import Callable

import numpy as np

# Maps copies (k,) and rows (k,) to those copies' outputs on those rows, in [0, 1].
Probe = Callable[[np.ndarray, np.ndarray], np.ndarray]

# Copies mostly agree, so jumping to where the last one points usually ends the search.
# After this many jumps it bisects, which bounds it by O(log levels) for any copies.
_JUMPS = 6


def hedge(
    probe: Probe, grid: np.ndarray, rows: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's two levels and their probabilities, both (len(rows), 2).

    Args:
        probe: Evaluates copies.
        grid: (levels,).
        rows: The rows to pass to `probe`.
        guess: (len(rows),) a probability to start the search from.
    """
    top = len(grid) - 1
    size = len(rows)
    support, gaps = np.empty((size, 2), np.int64), np.empty((size, 2))
    # A crossing always lies between `low` and `high`: g_low ≥ 0 ≥ g_high, or that one is an end.
    open_ = np.arange(size)
    low, high = np.zeros(size, np.int64), np.full(size, top)
    attempt = 0
    while True:
        left = grid.searchsorted(guess) - 1 if attempt < _JUMPS else (low + high) // 2
        left = np.minimum(np.maximum(left, low), high - 1)
        pair = left[:, None] + (0, 1)
        outputs = probe(pair.ravel(), rows[open_].repeat(2)).reshape(-1, 2)
        support[open_] = pair
        gaps[open_] = gap = outputs - grid[pair]
        rise = gap[:, 1] > 0
        fall = (gap[:, 0] < 0) & ~rise
        low = np.where(rise, left + 1, low)
        high = np.where(fall, left, high)
        going = (rise | fall) & (low < high)
        if not going.any():
            break
        guess = np.where(rise, outputs[:, 1], outputs[:, 0])[going]
        open_, low, high = open_[going], low[going], high[going]
        attempt += 1
    below, above = gaps.T
    # At the top end `above` is positive, and at the bottom end `below` is negative.
    upper = np.where(above > 0, 1.0, np.maximum(below, 0) / np.maximum(below - above, 1e-300))
    return support, np.column_stack([1 - upper, upper])
