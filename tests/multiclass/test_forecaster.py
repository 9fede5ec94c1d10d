import numpy as np
import pytest
import torch
from torch import nn

from tests.support import play, worst_sigma
from torch_omni import MulticlassForecaster, SetPredictor
from torch_omni.errors import InputError
from torch_omni.multiclass.hedge import ClassBatch, ClassHedge, class_bands

FROZEN = {"tracker": False, "optimizer": lambda p: torch.optim.Adagrad(p, lr=0)}


def stream(rows, classes):
    torch.manual_seed(0)
    x = torch.randn(rows, 4)
    truth = (x @ torch.randn(4, classes)).softmax(1)
    return x, truth, torch.multinomial(truth, 1)[:, 0]


def worst(p, y, groups=None):
    return max(worst_sigma(p[:, k], y == k, groups) for k in range(p.shape[1]))


@pytest.mark.parametrize(
    ("classes", "noise", "stake"),
    [(2, 0.1, 0), (2, 3, 0.3), (3, 1, 50), (7, 0.5, 0.05), (60, 2, 0.01)],
)
def test_whatever_the_copies_say_the_vector_sums_to_one_and_the_aims_win_nothing(
    classes, noise, stake
):
    random, bands, rows = np.random.default_rng(classes), class_bands(), np.arange(50)
    guess = random.dirichlet(np.ones(classes), 50)
    logits = np.log(guess)[:, None] + noise * random.normal(size=(50, 32, classes))
    stakes = stake * random.normal(size=logits.shape)
    batch = ClassBatch(None, rows, None, None, np.full(50, classes))
    choice = ClassHedge(bands).choose(
        lambda copy, rows: np.array([logits[rows, copy], stakes[rows, copy]]), batch, rows, guess, 0
    )
    p = choice.value
    assert np.abs(p.sum(1) - 1).max() < 1e-8 and (p > 0).all()
    assert ((bands.first[choice.copy] <= p) & (p <= bands.last[choice.copy])).all()
    aims = 1 / (1 + np.exp(-logits - choice.shift[:, None, None])) + stakes
    aims = np.take_along_axis(aims.transpose(0, 2, 1), choice.support, 2)
    gaps = (choice.probabilities * aims).sum(2) - p
    won = gaps - (gaps * p).sum(1, keepdims=True)  # By the label's class: Σ_k g_k·(y_k − p_k).
    assert won.max() < 1e-5 * (1 + classes * stake)


@pytest.mark.parametrize("options", [{}, {"shared_trunk": "trained"}, {"guide": False}])
def test_classes_are_learned(options):
    x, truth, y = stream(4800, 4)
    module = nn.Sequential(nn.Linear(4, 16), nn.ReLU(), nn.Linear(16, 4))
    p = play(MulticlassForecaster(module, classes=4, **options), x, y, 64)
    assert p.sum(1).tolist() == pytest.approx([1] * len(p), abs=1e-6)
    assert ((p - truth)[2400:] ** 2).sum(1).mean() < (0.01 if options.get("guide", True) else 0.1)


def test_a_score_is_the_start_and_is_repaired_on_a_group_even_if_nothing_learns():
    x, truth, y = stream(12_800, 3)
    groups = x[:, :1] > 0
    score = (truth.log() + groups * torch.tensor([1.5, 0, -1])).softmax(1)
    blind = nn.Linear(4, 3, bias=False).requires_grad_(False)
    blind.weight.zero_()
    forecaster = MulticlassForecaster(blind, 3, groups=1, **FROZEN)
    p = play(forecaster, x, y, 64, groups=groups, score=score)
    torch.testing.assert_close(p[:64], score[:64], atol=1e-4, rtol=0)
    late = slice(6400, None)
    after, before = (worst(chances[late], y[late], groups[late]) for chances in (p, score))
    # The labels drawn differ between versions of torch, and leave from 4σ to 7σ.
    assert after < 8 < 30 < before


def test_an_adversary_who_picks_the_least_likely_class_does_not_miscalibrate_the_bands():
    torch.manual_seed(0)
    forecaster, residuals = MulticlassForecaster(nn.Linear(1, 3), 3), torch.zeros(3, 32)
    for _ in range(600):
        forecast = forecaster.predict(torch.zeros(1, 1))
        forecaster.update(forecast, y := forecast.mean.argmin(1))
        residuals[range(3), forecast.copy[0]] += torch.eye(3)[y[0]] - forecast.value[0]
    assert residuals.abs().sum(1).max() / 600 < 0.12


def test_classes_that_are_not_yet_known_get_nothing_and_are_then_learned():
    forecaster, x = MulticlassForecaster(nn.Linear(1, 4), 4), torch.ones(32, 1)
    for known in [1] + [2] * 20 + [3] * 60:
        forecast = forecaster.predict(x, known=known)
        assert not forecast.value[:, known:].any() and not forecast.guide[:, known:].any()
        assert forecast.value.sum(1).tolist() == pytest.approx([1] * 32)
        forecaster.update(forecast, torch.arange(32) % known)
    assert forecast.value[0, :3].tolist() == pytest.approx([1 / 3] * 3, abs=0.05)


def test_a_set_predictor_takes_the_forecast_itself():
    x = stream(8, 3)[0]
    forecast = MulticlassForecaster(nn.Linear(4, 3), 3).predict(x)
    sets = [SetPredictor(nn.Linear(4, 1)).predict(x, given) for given in (forecast, forecast.value)]
    assert np.array_equal(sets[0].odds, sets[1].odds)


def test_mistakes_are_named():
    forecaster, x = MulticlassForecaster(nn.Linear(1, 3), 3), torch.ones(2, 1)
    held = forecaster.predict(x)
    for call, cause in [
        (lambda: MulticlassForecaster(nn.Linear(1, 3), 5000), "limit is 1,000"),
        (
            lambda: MulticlassForecaster(nn.Linear(1, 3), 4).predict(x),
            r"shape \(2, 4\), not \(2, 3\)",
        ),
        (lambda: forecaster.predict(x, score=torch.ones(2, 3)), "sums to 3"),
        (lambda: forecaster.update(held, [0, 3]), "outside"),
        (lambda: forecaster.update(held, [0, 0.5]), "class indices"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()
