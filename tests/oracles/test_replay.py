import copy
import io

import numpy as np
import pytest
import torch
from torch import nn

from tests.support import logistic_stream, small_network, snapshot
from torch_omni.core.inputs import take_rows
from torch_omni.errors import CheckpointError, DivergenceError, InputError
from torch_omni.oracles.adamw import AdamW
from torch_omni.oracles.replay import ReplayLearner


def squared(raw, y):
    return raw - y


def teach(learner, x, y, batch=32, slope=squared):
    for start in range(0, len(y), batch):
        part = slice(start, start + batch)
        learner.learn(take_rows(x, part), 0 * y[part], y[part], np.ones(len(y[part])), slope)


class Pictures(nn.Module):
    def __init__(self):
        super().__init__()
        self.words = nn.Embedding(5, 3, sparse=True)
        self.unused = nn.Linear(1, 1)
        self.layers = nn.Sequential(
            nn.ReLU(inplace=True), nn.Conv2d(2, 2, 3), nn.BatchNorm2d(2), nn.Flatten(),
            nn.Dropout(0.3), nn.Linear(8, 3),
        ).to(memory_format=torch.channels_last)  # fmt: skip

    def forward(self, image, word):
        return self.layers(image) + self.words(word)


def pictures(rows):
    torch.manual_seed(0)
    x = {"word": torch.arange(rows) % 5, "image": torch.randn(rows, 2, 4, 4)}
    return Pictures(), x, np.eye(3)[np.arange(rows) % 5 % 3]


def test_the_step_is_torchs_adamw():
    ours, theirs = small_network(), small_network()
    x, _ = logistic_stream(20)
    fused = AdamW(list(ours.parameters()), 0.3)
    reference = torch.optim.AdamW(theirs.parameters(), 0.01, weight_decay=0.3)
    for count in range(1, 6):
        reference.zero_grad()
        for module in (ours, theirs):
            module(x).square().sum().backward()
        reference.step()
        fused.step(0.01, count)
    assert torch.allclose(ours(x), theirs(x), atol=1e-6)


def test_classes_are_learned_from_a_dict_and_the_callers_things_are_left_alone():
    module, x, y = pictures(600)
    before, image = snapshot(module), x["image"].clone()
    learner, draws = ReplayLearner(module, lr=0.05), torch.get_rng_state()
    with torch.inference_mode():
        teach(learner, x, y, 100, lambda raw, y: np.exp(raw) / np.exp(raw).sum(1)[:, None] - y)
    state = snapshot(learner)
    raw = learner.evaluate(x, 0 * y)
    assert raw.dtype == np.float64 and (raw.argmax(1) == y.argmax(1)).mean() > 0.95
    assert learner.evaluate(take_rows(x, slice(7, 8)), y[:1]) == pytest.approx(
        raw[7:8] + y[:1], abs=1e-5
    )
    assert snapshot(learner) == state and snapshot(module) == before
    assert torch.equal(image, x["image"]) and torch.equal(draws, torch.get_rng_state())
    assert learner.average.layers[2].running_mean.any()


@pytest.mark.parametrize("stop", [0, 40, 160])
def test_a_saved_learner_continues_exactly_whatever_the_mode_or_the_global_seed(stop):
    module, x, y = pictures(240)
    whole, file = ReplayLearner(module, most_rows=100, step_rows=64, replays=1), io.BytesIO()
    teach(whole, take_rows(x, slice(stop)), y[:stop], 20)
    torch.save(whole.state_dict(), file)
    resumed = ReplayLearner(Pictures(), most_rows=100, step_rows=64, replays=1).eval()
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    twin = copy.deepcopy(whole)
    for seed, learner in enumerate((whole, resumed, twin)):
        torch.manual_seed(seed)
        teach(learner, take_rows(x, slice(stop, None)), y[stop:], 20)
    assert snapshot(whole) == snapshot(resumed) == snapshot(twin)


def test_the_work_depends_on_the_rows_and_not_on_the_batch():
    x, y = logistic_stream(600)
    learners = [ReplayLearner(small_network()) for _ in range(3)]
    for learner, batch in zip(learners, (1, 32, 8192), strict=True):
        teach(learner, x, y.double().numpy()[:, None], batch)
        assert np.mean((learner.evaluate(x, np.zeros((600, 1)))[:, 0] - y.numpy()) ** 2) < 0.18
    assert len({learner.steps for learner in learners}) == 1


def test_rows_are_replayed_as_given_and_within_the_bound_on_bytes():
    learner, seen = ReplayLearner(nn.Linear(100, 1), most_bytes=50 * 424), []
    learner.module.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0][:, 0]))
    with torch.no_grad():
        learner.module.weight.zero_(), learner.module.bias.zero_()

    def slope(raw, y):
        assert np.array_equal(seen[-1], y[:, 0]) and np.array_equal(raw, -y)
        return 0 * y

    for first in (0, 200):
        y = first + np.arange(200.0)[:, None]
        x, offset = torch.tensor(y).float().repeat(1, 100), -y
        learner.learn(x, offset, y, y[:, 0] % 2, slope)
        x[:], offset[:], y[:] = 0, 0, 0  # The caller reuses its buffers.
    assert learner.buffer.held == 50
    assert set(torch.cat(seen).tolist()) == set(range(1, 400, 2))
    with pytest.raises(CheckpointError, match="another size"):
        ReplayLearner(nn.Linear(100, 1)).load_state_dict(learner.state_dict())


def test_weights_count_and_a_learner_can_change_its_type():
    y = np.arange(1000.0)[:, None] % 2
    learner = ReplayLearner(nn.Linear(1, 1), lr=0.05, weight_decay=0).double()
    learner.learn(torch.zeros(1000, 1), 0 * y, y, 1 + 3 * y[:, 0], squared)
    assert learner.evaluate(torch.zeros(1, 1), y[:1]) == pytest.approx(0.8, abs=0.03)


def test_bad_input_is_named_and_is_not_stored():
    learner, x, y = ReplayLearner(nn.Linear(2, 1)), torch.ones(40, 2), np.ones((40, 1))
    teach(learner, x, y)
    before = snapshot(learner)
    for arguments, message in (
        ((x * torch.nan, y, y, y[:, 0]), "finite"),
        ((x, y, y * np.nan, y[:, 0]), "finite"),
        ((x, y, y[:, 0], y[:, 0]), r"shape \(rows, K\)"),
        ((x[:3], y, y, y[:, 0]), "40 rows"),
        ((x[:, :1], y, y, y[:, 0]), "one shape"),
    ):
        with pytest.raises(InputError, match=message):
            learner.learn(*arguments, squared)
    learner.learn(x, y, y, 0 * y[:, 0], squared)
    assert snapshot(learner) == before
    with pytest.raises(InputError, match=r"shape \(40, 2\)"):
        learner.evaluate(x, np.ones((40, 2)))
    with pytest.raises(DivergenceError):
        teach(learner, x, y, slope=lambda raw, y: raw * np.inf)
    for module in (nn.ReLU(), nn.LazyLinear(1)):
        with pytest.raises(InputError):
            ReplayLearner(module)


def test_steps_come_in_bursts_that_survive_a_save_and_keep_up_with_the_rows():
    x, y = logistic_stream(1200)
    y, sizes = y.double().numpy()[:, None], {"replays": 2, "step_rows": 32}
    whole, resumed = (ReplayLearner(small_network(), **sizes) for _ in range(2))
    teach(whole, x[:1008], y[:1008], 4)
    resumed.load_state_dict(whole.state_dict())
    counts = [whole.steps]
    for start in range(1008, 1200, 4):
        for learner in (whole, resumed):
            teach(learner, x[start : start + 4], y[start : start + 4])
        counts.append(whole.steps)
        assert whole._steps_due() - 3 < whole.steps <= whole._steps_due()
    assert set(np.diff(counts)) == {0, 2, 3} and snapshot(whole) == snapshot(resumed)
