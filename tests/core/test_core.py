import numpy as np
import pytest
import torch

from torch_omni.core.draws import private_rng, sample, uniforms
from torch_omni.core.grid import MAX_LEVELS, make_grid
from torch_omni.core.ledger import Ledger
from torch_omni.errors import InputError


def test_the_grids_follow_their_formulas():
    assert make_grid("uniform", 5).tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert make_grid("sin2", 2) == pytest.approx([0.5 - 0.5**1.5, 0.5 + 0.5**1.5])
    assert make_grid([0.1, 0.7], None).tolist() == [0.1, 0.7]


@pytest.mark.parametrize(
    ("grid", "levels"),
    [
        ("sin2", 1),
        ("sin2", MAX_LEVELS + 1),
        ("sin2", 2.5),
        ("cosine", 4),
        ([0.5, 0.5], None),
        ([0.2, 1.1], None),
        ([0.2, float("nan")], None),
        ([0.1, 0.2], 3),
    ],
)
def test_a_bad_grid_is_refused(grid, levels):
    with pytest.raises(InputError):
        make_grid(grid, levels)


def test_draws_are_uniform_and_unrelated_across_rounds_seeds_and_streams():
    rounds = np.arange(50_000)
    draws = uniforms(0, rounds)
    assert np.abs(np.sort(draws) - rounds / len(rounds)).max() < 0.01
    for other in (uniforms(1, rounds), uniforms(0, rounds, stream=1), uniforms(0, rounds + 1)):
        assert abs(np.corrcoef(draws, other)[0, 1]) < 0.02
    assert np.array_equal(uniforms(0, rounds[700:710]), draws[700:710])


def test_sampling_never_picks_a_column_of_probability_zero():
    chances = np.array([[0.0, 1.0, 0.0]] * 2)
    assert sample(chances, np.array([0.0, 1 - 2.0**-53])).tolist() == [1, 1]


def test_a_private_generator_repeats_and_restores_the_global_one():
    before = torch.get_rng_state()
    draws = []
    for key in (1, 1, 2):
        with private_rng(0, key):
            draws.append(torch.rand(()).item())
    assert draws[0] == draws[1] != draws[2]
    assert torch.equal(before, torch.get_rng_state())


def test_the_ledger_agrees_with_a_set_of_rounds():
    random, ledger, resolved = np.random.default_rng(0), Ledger(issued=60), set()
    while len(resolved) < 60:
        rounds = np.unique(random.integers(0, 60, random.integers(1, 4)))
        if resolved & set(rounds.tolist()):
            with pytest.raises(InputError, match="already resolved"):
                ledger.check(rounds)
        else:
            ledger.close(ledger.check(rounds))
            resolved |= set(rounds.tolist())
    assert ledger.edges == [0, 60]
