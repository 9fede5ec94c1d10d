import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit, softmax

from tests.support import snapshot
from torch_omni.errors import InputError
from torch_omni.oracles.blend import Blend


def logistic(raw, y):
    return expit(raw) - y


def teach(blend, raws, y, batch, slope=logistic, scale=1.0):
    for start in range(0, len(y), batch):
        part = slice(start, start + batch)
        blend.learn(raws[:, part], y[part], np.full(len(y[part]), scale), slope)


def noisy_learners(rows, outputs=1):
    random = np.random.default_rng(0)
    truth = 2 * random.normal(size=(rows, outputs))
    noise = random.normal(size=(2, rows, outputs)) * np.array([0.7, 1.5])[:, None, None]
    return truth, truth + noise, random


@pytest.mark.parametrize("batch", [1, 32, 8192])
def test_the_weights_approach_the_best_in_hindsight_at_any_batch_size(batch):
    truth, raws, random = noisy_learners(3000 if batch == 1 else 8192)
    y, blend = (random.random(truth.shape) < expit(truth)) * 1.0, Blend()
    teach(blend, raws, y, batch)
    best = minimize(lambda w: np.logaddexp(0, (1 - 2 * y) * (raws.T @ w).T).mean(), [0.5, 0.5]).x
    assert blend.weights == pytest.approx(best, abs=0.06)


def test_classes_are_blended_whatever_the_scale_of_the_weights():
    truth, raws, random = noisy_learners(3000, 4)
    y, blends = np.eye(4)[(truth + random.gumbel(size=truth.shape)).argmax(1)], [Blend(), Blend()]
    for blend, scale in zip(blends, (1e-4, 1e4), strict=True):
        teach(blend, raws, y, 64, lambda raw, y: softmax(raw, axis=1) - y, scale)
    assert blends[0].weights == pytest.approx(blends[1].weights)
    assert blends[0].weights[0] > 3 * blends[0].weights[1] > 0


def test_a_learner_that_turns_sure_and_wrong_is_dropped():
    truth, raws, random = noisy_learners(4000)
    y, blend = (random.random(truth.shape) < expit(truth)) * 1.0, Blend()
    raws[0, 2000:] = 50 * (1 - 2 * y[2000:])
    teach(blend, raws, y, 32)
    assert blend.weights[0] < 0.02 and 0.3 < blend.weights[1] < 1


def test_a_saved_blend_continues_exactly_and_bad_input_is_named():
    truth, raws, _ = noisy_learners(200)
    y, whole, resumed = (truth > 0) * 1.0, Blend(), Blend()
    teach(whole, raws, y, 32)
    resumed.load_state_dict(whole.state_dict())
    for blend in (whole, resumed):
        teach(blend, raws, y, 32)
    with pytest.raises(InputError, match="finite"):
        teach(whole, raws, y * np.nan, 32)
    with pytest.raises(InputError, match="2 outputs"):
        teach(whole, raws[:1], y, 32)
    assert snapshot(whole) == snapshot(resumed)
