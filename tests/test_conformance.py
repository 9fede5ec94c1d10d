"""What every forecaster and predictor must do."""

import contextlib
import copy
import io
import threading
from typing import NamedTuple

import numpy as np
import pytest
import torch
from torch import nn

from tests.support import logistic_stream, snapshot
from torch_omni import (
    FiniteClassForecaster,
    IntervalPredictor,
    MeanForecaster,
    MulticlassForecaster,
    PlainForecaster,
    SetPredictor,
    SwapForecaster,
    ThresholdPredictor,
    VForecaster,
    VovkAzouryWarmuth,
)
from torch_omni.errors import InputError

X, Y = logistic_stream(320)
GROUPS, CLASSES, REAL = X[:, 2:] > 0, X[:, :3].argmax(1), 50 * X[:, 0] + 10 * X[:, 1]


def network(outputs=1, *layers):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        module = nn.Sequential(nn.Linear(4, 6, dtype=torch.float32), *layers)
        return module.append(nn.Linear(6, outputs, dtype=torch.float32))


class Kind(NamedTuple):
    build: object
    labels: torch.Tensor = Y
    inputs: tuple = (X,)
    grouped: bool = True

    def predict(self, model, rows):
        groups = {"groups": GROUPS[rows]} if self.grouped else {}
        return model.predict(*(part[rows] for part in self.inputs), **groups)

    def play(self, model, start=0, stop=128, labels=None, weight=None):
        labels, issued = self.labels if labels is None else labels, []
        for rows in torch.arange(start, stop).split(32):
            issued.append(self.predict(model, rows))
            model.update(issued[-1], labels[rows], None if weight is None else weight[rows])
        return torch.cat([getattr(f, "threshold", f.value) for f in issued])


BITS = ((X > 0).float(),)
KINDS = {
    "default": Kind(lambda: SwapForecaster(network(1, nn.ReLU()), groups=2)),
    "vmapped": Kind(lambda: SwapForecaster(network(1, nn.Dropout(), nn.ELU()), groups=2)),
    "one by one": Kind(lambda: SwapForecaster(network(1, nn.RReLU()), 8, groups=2)),
    "trunk": Kind(lambda: SwapForecaster(network(), groups=2, shared_trunk="trained")),
    "replay": Kind(lambda: SwapForecaster(network(1, nn.Dropout()), groups=2, replay=True)),
    "paper": Kind(lambda: SwapForecaster.from_paper(network(), 10_000, groups=2)),
    "oracle": Kind(lambda: SwapForecaster(VovkAzouryWarmuth(4)), grouped=False),
    "plain": Kind(lambda: PlainForecaster(network(), 512), grouped=False),
    "finite": Kind(lambda: FiniteClassForecaster(4, 400, 3), inputs=BITS, grouped=False),
    "v": Kind(lambda: VForecaster(4, 400), inputs=BITS, grouped=False),
    "classes": Kind(lambda: MulticlassForecaster(network(3, nn.ReLU()), 3, groups=2), CLASSES),
    "means": Kind(lambda: MeanForecaster(network(1, nn.ReLU()), groups=2), REAL),
    "thresholds": Kind(lambda: ThresholdPredictor(network(), groups=2), REAL),
    "intervals": Kind(lambda: IntervalPredictor(network(), groups=2), REAL, (X, 50 * X[:, 0])),
    "sets": Kind(lambda: SetPredictor(network(), groups=2), CLASSES, (X, X[:, 1:].softmax(1))),
}


@pytest.fixture(params=KINDS)
def kind(request):
    return KINDS[request.param]


def saved_and_loaded(value):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def test_no_forecast_sees_its_own_label_or_a_later_one(kind):
    other = torch.cat([kind.labels[:80], kind.labels[80:].flip(0)])
    one, two = (kind.play(kind.build(), stop=192, labels=y) for y in (kind.labels, other))
    assert torch.equal(one[:96], two[:96]) and not torch.equal(one, two)


def test_predicting_changes_only_the_count_of_rounds(kind):
    kind.play(model := kind.build())
    before = snapshot(model)
    kind.predict(model, slice(40))
    changed = [key for key, value in snapshot(model).items() if value != before[key]]
    assert [key.rpartition("/")[2] for key in changed] == ["issued"]


def test_late_and_partial_labels_teach_once_in_any_order(kind):
    kind.play(model := kind.build(), stop=64)
    held = kind.predict(model, slice(40))
    kind.play(model, 64, 128)
    for rows in ([30, 7, 8], slice(10, 20), 0):
        before = snapshot(model)
        model.update(held[rows], kind.labels[:40][rows].reshape(-1))
        learned = {key for key, value in snapshot(model).items() if value != before.get(key)}
        assert any("resolved" not in key for key in learned)
    before = snapshot(model)
    with pytest.raises(InputError, match="already resolved"):
        model.update(held[5:9], kind.labels[5:9])
    assert snapshot(model) == before


def test_a_row_of_no_weight_teaches_nothing_and_a_heavier_one_teaches_more(kind):
    ignored = torch.arange(len(Y)) % 3 == 0
    other = torch.where(ignored, kind.labels.flip(0), kind.labels)
    runs = [
        kind.play(kind.build(), labels=labels, weight=weight)
        for labels, weight in (
            (kind.labels, 1.0 * ~ignored),
            (other, 1.0 * ~ignored),
            (kind.labels, (1.0 + 2 * GROUPS[:, 0]) * ~ignored),
        )
    ]
    assert torch.equal(runs[0], runs[1]) and not torch.equal(runs[0], runs[2])


def test_saved_state_a_held_forecast_and_a_deep_copy_continue_exactly(kind):
    kind.play(original := kind.build())
    held = kind.predict(original, slice(128, 160))
    state, loaded = saved_and_loaded([original.state_dict(), held])
    restored = kind.build()
    restored.load_state_dict(state)
    models, runs = [original, restored, copy.deepcopy(original)], []
    for model, forecast in zip(models, (held, loaded, held), strict=True):
        model.update(forecast[3:], kind.labels[131:160])
        runs.append(kind.play(model, 160, 224))
    assert torch.equal(runs[0], runs[1]) and torch.equal(runs[0], runs[2])
    assert snapshot(models[0]) == snapshot(models[1]) == snapshot(models[2])


def test_bad_input_is_refused_and_changes_nothing(kind):
    kind.play(model := kind.build(), stop=64)
    held, y = kind.predict(model, slice(3)), kind.labels[:3].double()
    foreign = SwapForecaster(network(), 5).predict(X[:3])
    broken = kind._replace(inputs=(kind.inputs[0] * np.nan, *kind.inputs[1:]))
    narrow = kind._replace(inputs=(kind.inputs[0][:, :3], *kind.inputs[1:]))
    before = snapshot(model)
    for call in (
        lambda: broken.predict(model, slice(3)),
        lambda: narrow.predict(model, slice(3)),
        lambda: kind.predict(model, slice(0)),
        lambda: model.update(held, y * np.nan),
        lambda: model.update(held, y[:2]),
        lambda: model.update(held, y[:, None]),
        lambda: model.update(held, y, [1, -1, 1]),
        lambda: model.update(held[[0, 0, 1]], y),
        lambda: model.update(foreign, y),
    ):
        with pytest.raises(InputError):
            call()
        assert snapshot(model) == before
    model.update(held, y)


@contextlib.contextmanager
def default_float64():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


def test_the_callers_modes_change_nothing(kind):
    expected = kind.play(kind.build())
    for mode in (
        torch.no_grad,
        torch.inference_mode,
        lambda: torch.autocast("cpu"),
        default_float64,
    ):
        with mode():
            first = kind.play(model := kind.build(), stop=64)
            restored = kind.build()
            restored.load_state_dict(saved_and_loaded(model.state_dict()))
            second = kind.play(restored, 64, 96)
        assert torch.equal(torch.cat([first, second, kind.play(restored, 96, 128)]), expected)


def test_threads_share_it_and_the_global_generator_is_never_touched(kind):
    model, rounds = kind.build(), []

    def work():
        for _ in range(4):
            forecast = kind.predict(model, slice(8))
            model.update(forecast, kind.labels[:8])
            rounds.extend(forecast.round.tolist())

    pool = [threading.Thread(target=work) for _ in range(3)]
    torch.manual_seed(1)
    mine, drawn = torch.Generator().manual_seed(1), []
    for thread in pool:
        thread.start()
    while any(thread.is_alive() for thread in pool):
        drawn.append(torch.rand(()) == torch.rand((), generator=mine))
        pool[0].join(0.0005)
    assert all(drawn) and sorted(rounds) == list(range(96))
