import numpy as np
import torch

from torch_omni.networks import FourierMLP
from torch_omni.oracles.replay import ReplayLearner


def trained(x, y, **options):
    torch.manual_seed(0)
    learner = ReplayLearner(FourierMLP(x.shape[1], **options))
    learner.learn(x, 0 * y, y, np.ones(len(y)), lambda raw, y: raw - y)
    return lambda rows: learner.evaluate(rows, np.zeros((len(rows), 1)))


def uniform(rows, columns):
    return 2 * torch.rand(rows, columns, generator=torch.Generator().manual_seed(0)) - 1


def test_it_starts_at_zero_with_any_number_of_ranks_and_outputs():
    for ranks in (0, 3, 40, 200):
        assert torch.equal(FourierMLP(200, 5, range(ranks))(uniform(3, 200)), torch.zeros(3, 5))


def test_a_wiggly_function_is_learned_from_the_waves_of_a_rank():
    x = uniform(1000, 1)
    y = (11 * x).sin().double().numpy()
    waves, plain = (np.mean((trained(x, y, ranks=range(n))(x) - y) ** 2) for n in (1, 0))
    assert waves < 0.03 and plain > 0.1


def test_it_learns_to_do_without_the_recent_inputs():
    x = uniform(2000, 3)
    x[:, 1], x[:, 2] = 0.3 * x[:, 1] - x[:, 0], 1
    y, stale = -x[:, 1:2].double().numpy(), x * torch.tensor([1, 0, 0])
    prepared, unprepared = trained(x, y, recent=range(1, 3)), trained(x, y)
    assert np.mean((prepared(x) - y) ** 2) < 0.01
    assert np.mean((prepared(stale) - y) ** 2) < 0.045 < np.mean((unprepared(stale) - y) ** 2)


def test_shrinking_drops_weak_inputs_whole_and_keeps_strong_ones():
    network = FourierMLP(1200)
    weight = network.layers[0].weight.data.fill_(0.01)
    weight[:, 0] = -0.5
    network.shrink_inputs(0.1)
    assert torch.allclose(weight[:, 0], torch.tensor(-0.4)) and not weight[:, 1:].any()
