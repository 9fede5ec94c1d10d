import io
import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from torch_omni.errors import CheckpointError, InputError
from torch_omni.minimax import FiniteClassForecaster, VForecaster

both = pytest.mark.parametrize("kind", [FiniteClassForecaster, VForecaster])


def rows(count, functions=3, seed=0):
    random = np.random.default_rng(seed)
    x = random.random((count, functions)) < 0.5
    return torch.from_numpy(x), torch.from_numpy(random.random(count) < 0.2 + 0.6 * x[:, 0])


def assert_same_state(first, second, tolerance=0.0):
    for key, state in first.state_dict().items():
        torch.testing.assert_close(state, second.state_dict()[key], rtol=0, atol=tolerance)


def multicalibration_losses(history, values, grid):
    """The paper's loss for each label, level and function, from the history of rounds."""
    losses = np.zeros((2, len(grid), len(values)))
    for y, (level, p), f in itertools.product((0, 1), enumerate(grid), range(len(values))):
        past = [x[f] * (label - p) for x, played, label in history if played == level]
        losses[y, level, f] = values[f] * (y - p) * (np.mean(past) if past else 0)
    return losses


def v_shaped_losses(history, values, grid):
    """The same for each function, value, threshold and comparator on either side of it."""
    steps = 2 * (len(grid) - 1)

    def loss(v, y, action):
        return (v - y) * (1 if action >= v else -1)

    coordinates = list(itertools.product(values, (0, 1), np.arange(1, steps + 1) / steps, (0, 1)))
    return np.array(
        [
            [
                [(f == b) * (loss(v, y, p) - loss(v, y, a)) for f, b, v, a in coordinates]
                for p in grid
            ]
            for y in (0, 1)
        ]
    )


@pytest.mark.parametrize(
    ("build", "reference", "bound", "draw"),
    [
        (
            lambda: FiniteClassForecaster(3, 80, 5, magnitude=2),
            multicalibration_losses,
            4,
            lambda random: random.uniform(-2, 2, 3),
        ),
        (
            lambda: VForecaster(3, 80, 5),
            v_shaped_losses,
            2,
            lambda random: random.integers(0, 2, 3),
        ),
    ],
    ids=["finite", "v"],
)
def test_each_mixture_is_optimal_for_the_papers_loss_written_out_in_full(
    build, reference, bound, draw, game_value
):
    forecaster, random = build().double(), np.random.default_rng(0)
    history, totals = [], 0.0
    for _ in range(80):
        values = draw(random)
        losses = reference(history, values, np.arange(5) / 4)
        size = losses.shape[2]
        weights = np.exp(math.sqrt(math.log(size) / (4 * 80 * bound**2)) * totals) * np.ones(size)
        weighted = losses @ (weights / weights.sum())
        forecast = forecaster.predict(values[None])
        worst = (weighted @ forecast.mixture[0].numpy()).max()
        assert worst == pytest.approx(game_value(weighted), abs=1e-7)
        label, level = int(random.random() < 0.3 + 0.5 * (values[0] > 0)), forecast.level.item()
        forecaster.update(forecast, [label])
        totals = totals + losses[label, level]
        history.append((values, level, label))
    assert len({level for _, level, _ in history}) > 2


@both
def test_a_batch_is_forecast_as_its_rows_are_and_learned_in_any_pieces(kind):
    x, y = rows(120)
    whole, pieces = kind(3, 120).double(), kind(3, 120).double()
    for batch in torch.arange(120).split(12):
        forecast = whole.predict(x[batch])
        singles = [pieces.predict(x[row, None]) for row in batch]
        whole.update(forecast, y[batch])
        for row, single in enumerate(singles):
            torch.testing.assert_close(single.mean, forecast.mean[row, None])
            pieces.update(forecast[row], y[batch][row, None])
    assert_same_state(whole, pieces)


@both
def test_late_labels_in_any_order_still_teach(kind):
    x, _ = rows(3000, 2)
    x[:, 1] = ~x[:, 0]
    y = x[:, 0].double()
    forecaster, waiting, errors = kind(2, 3000, 5), [], []
    for batch in torch.arange(3000).split(6):
        forecast = forecaster.predict(x[batch])
        errors.append((forecast.value - y[batch]).abs().mean())
        forecaster.update(forecast[3:], y[batch][3:])
        waiting.append((forecast[:3], y[batch][:3]))
        if len(waiting) == 3:
            while waiting:
                forecaster.update(*waiting.pop())
    assert torch.stack(errors[-100:]).mean() < 0.25  # A constant forecast scores 0.5.


@pytest.mark.parametrize(
    ("kind", "part"), [(VForecaster, "learner"), (FiniteClassForecaster, "bias")]
)
def test_a_weight_counts_a_row_that_many_times(kind, part):
    x, y = rows(40)
    weight, level = torch.arange(40) % 3, torch.arange(40) % 7
    weighted, repeated = kind(3, 40), kind(3, 40)
    weighted.update(replace(weighted.predict(x), level=level), y, weight)
    again = torch.arange(40).repeat_interleave(weight)
    repeated.update(replace(repeated.predict(x[again]), level=level[again]), y[again])
    assert_same_state(getattr(weighted, part), getattr(repeated, part), 1e-12)


@both
def test_a_saved_forecaster_resumes_exactly_with_a_forecast_pending(kind):
    x, y = rows(200)
    first, second, file = kind(3, 200, seed=4), kind(3, 200), io.BytesIO()
    for batch in torch.arange(100).split(5):
        first.update(first.predict(x[batch]), y[batch])
    pending = first.predict(x[:5])
    torch.save([first.state_dict(), pending], file)
    state, loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    second.load_state_dict(state)
    second.half().float()
    first.update(pending, y[:5])
    second.update(loaded, y[:5])
    for batch in torch.arange(100, 200).split(5):
        one, other = first.predict(x[batch]), second.predict(x[batch])
        assert torch.equal(one.value, other.value)
        first.update(one, y[batch])
        second.update(other, y[batch])
    assert_same_state(first, second)


@both
def test_state_for_another_class_is_refused(kind):
    with pytest.raises(CheckpointError, match="shape"):
        kind(3, 100).load_state_dict(kind(4, 100).state_dict())


@pytest.mark.parametrize(
    ("kind", "x", "options", "message"),
    [
        (VForecaster, torch.full((2, 3), 0.5), {}, "boolean"),
        (FiniteClassForecaster, torch.full((2, 3), -1.5), {}, "magnitude"),
        (FiniteClassForecaster, torch.ones(2, 4), {}, r"\(batch, 3\)"),
        (FiniteClassForecaster, {"a": torch.ones(2, 3)}, {}, "dict"),
        (VForecaster, torch.ones(2, 3), {"score": torch.ones(2)}, "no score"),
    ],
)
def test_values_outside_the_guarantee_are_refused_and_use_no_round(kind, x, options, message):
    forecaster = kind(3, 100)
    with pytest.raises(InputError, match=message):
        forecaster.predict(x, **options)
    assert forecaster.rounds == 0


@both
@pytest.mark.parametrize(
    ("arguments", "message"),
    [((0, 10), "functions"), ((3, None), "horizon"), ((3, 10, 1), "levels")],
)
def test_impossible_arguments_are_named(kind, arguments, message):
    with pytest.raises(InputError, match=message):
        kind(*arguments)
