import numpy as np
import pytest

from torch_omni.core.grid import make_grid
from torch_omni.swap.hedge import hedge


def hedge_on(outputs, grid, guess, calls=None):
    def probe(copy, rows):
        if calls is not None:
            calls.append(len(copy))
        return outputs[rows, copy]

    return hedge(probe, grid, np.arange(len(outputs)), guess)


def random_case(seed, rows=200):
    random = np.random.default_rng(seed)
    levels = int(random.integers(2, 40))
    grid = [make_grid("uniform", levels), make_grid("sin2", levels), np.sort(random.random(levels))]
    grid = grid[seed % 3]
    spread = random.choice([0.01, 0.2, 3])
    outputs = np.clip(random.random((rows, 1)) + spread * random.normal(size=(rows, levels)), 0, 1)
    outputs = np.where(random.random(outputs.shape) < 0.05, grid, outputs)  # Exact ties.
    return grid, outputs, random.random(rows)


@pytest.mark.parametrize("seed", range(12))
def test_the_expected_excess_squared_loss_is_at_most_a_quarter_of_the_squared_gap(seed):
    grid, outputs, guess = random_case(seed)
    support, chances = hedge_on(outputs, grid, guess)
    assert (chances >= 0).all() and np.allclose(chances.sum(1), 1)
    for row, (pair, mix) in enumerate(zip(support, chances, strict=True)):
        gaps = outputs[row, pair] - grid[pair]
        if gaps[1] > 0:
            assert pair[1] == len(grid) - 1 and mix[1] == 1
            bound = (1 - grid[-1]) ** 2
        elif gaps[0] < 0:
            assert pair[0] == 0 and mix[0] == 1
            bound = grid[0] ** 2
        else:
            assert mix @ gaps == pytest.approx(0, abs=1e-12)
            bound = (grid[pair[1]] - grid[pair[0]]) ** 2 / 4
        for y in (0, 1):
            assert mix @ ((grid[pair] - y) ** 2 - (outputs[row, pair] - y) ** 2) <= bound + 1e-12


@pytest.mark.parametrize("seed", range(0, 12, 3))
def test_the_excess_pinball_loss_is_zero_outside_the_pair_and_at_most_the_gap_inside(seed):
    grid, outputs, guess = random_case(seed, rows=60)
    support, chances = hedge_on(outputs, grid, guess)

    def pinball(p, s):
        return np.where(s > p, 0.9 * (s - p), 0.1 * (p - s))

    for row, (pair, mix) in enumerate(zip(support, chances, strict=True)):
        low, high = grid[pair]
        for score in (*np.linspace(0, 1, 23), low, high):
            excess = mix @ (pinball(grid[pair], score) - pinball(outputs[row, pair], score))
            assert excess <= (high - low if low <= score <= high else 0) + 1e-12


def test_a_good_guess_needs_two_copies_and_the_worst_case_logarithmically_many():
    grid = make_grid("uniform", 4096)
    calls = []
    hedge_on(np.full((1, 4096), 0.3), grid, np.array([0.3]), calls)
    assert calls == [2]
    calls = []
    creeping = np.minimum(grid + 1e-6, 0.77)[None]  # Each copy points just above itself.
    support, _ = hedge_on(creeping, grid, np.array([0.0]), calls)
    assert grid[support[0, 0]] <= 0.77 <= grid[support[0, 1]]
    assert len(calls) <= 6 + 12


def test_a_row_gets_the_same_mixture_alone_as_in_a_batch():
    grid, outputs, guess = random_case(5, rows=30)
    together = hedge_on(outputs, grid, guess)
    for row in range(30):
        alone = hedge_on(outputs[row : row + 1], grid, guess[row : row + 1])
        assert all(np.array_equal(a[0], b[row]) for a, b in zip(alone, together, strict=True))
