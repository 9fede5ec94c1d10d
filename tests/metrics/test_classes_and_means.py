import math

import numpy as np
import pytest
import torch

from torch_omni import metrics
from torch_omni.errors import InputError


def slow_sigma(forecast, residual, variance):
    """Row by row, with equal forecasts pooled."""
    walk = [0] + [sum(residual[forecast <= level]) for level in set(forecast)]
    return (max(walk) - min(walk)) / math.sqrt(sum(variance))


def tensors(*arrays):
    return [torch.from_numpy(np.asarray(array)) for array in arrays]


def test_class_metrics_agree_with_a_loop_over_rows():
    rng = np.random.default_rng(0)
    counts = rng.multinomial(10, [0.6, 0.3, 0.1], 200)
    p, y, w = counts / 10, rng.integers(3, size=200), rng.random(200)
    groups = rng.random((200, 2)) < 0.6
    brier = [sum((row[k] - (k == y[t])) ** 2 for k in range(3)) for t, row in enumerate(p)]
    log = [-math.log(max(row[y[t]], 1e-4)) for t, row in enumerate(p)]
    assert metrics.MulticlassBrierScore()(*tensors(p, y, w)) == pytest.approx(w @ brier / w.sum())
    assert metrics.MulticlassLogLoss()(*tensors(p, y, w)) == pytest.approx(w @ log / w.sum())
    sigma = metrics.MulticlassGroupCalibrationError(3, 2)(*tensors(p, y, groups, w))["sigma"]
    for k, own in enumerate(p.T):
        for g, rows in enumerate(groups.T):
            terms = own, w * ((y == k) - own), w**2 * own * (1 - own)
            assert sigma[k, g] == pytest.approx(slow_sigma(*(term[rows] for term in terms)))


@pytest.mark.parametrize(
    ("forecast", "label", "cause"),
    [([[0.5, 0.9]], [0], "sum to 1"), ([[0.5, 0.5]], [2], "0 to 1"), ([0.5], [0], "classes")],
)
def test_what_is_not_a_class_forecast_is_refused(forecast, label, cause):
    with pytest.raises(InputError, match=cause):
        metrics.MulticlassBrierScore().update(*tensors(forecast, label))


def test_mean_metrics_agree_with_a_loop_over_rows():
    rng = np.random.default_rng(0)
    p, w = rng.normal(size=300).round(1) * 50, rng.random(300)
    y, groups = p + rng.standard_t(2, 300), rng.random((300, 2)) < 0.6
    expected = math.sqrt(np.average((p - y) ** 2, weights=w))
    assert metrics.RootMeanSquaredError()(*tensors(p, y, w)) == pytest.approx(expected)
    sigma = metrics.MeanGroupCalibrationError(2)(*tensors(p, y, groups, w))["sigma"]
    for g, rows in enumerate(groups.T):
        residual = (w * (y - p))[rows]
        assert sigma[g] == pytest.approx(slow_sigma(p[rows], residual, residual**2))


@pytest.mark.parametrize(
    "spread",
    [lambda z: z, lambda z: 1e9 + z, lambda z: -1e-40 * z, lambda z: np.exp(5 * z)],
    ids=["about zero", "far from zero", "tiny", "many decades"],
)
def test_the_bins_suit_any_scale_and_do_not_depend_on_how_rows_are_split(spread):
    rng = np.random.default_rng(0)
    z = rng.normal(size=5000)
    p = spread(z)
    # The mean is right overall, so only the order of the forecasts shows the error.
    y = p + np.abs(spread(1.0) - spread(0.0)) * (rng.normal(size=5000) + np.sin(3 * z) / 2)
    exact = np.ptp(np.r_[0, (y - p)[p.argsort()].cumsum()]) / np.linalg.norm(y - p)
    rows = tensors(p, y, np.ones((5000, 1)))
    whole, first, second = (metrics.MeanGroupCalibrationError(1) for _ in range(3))
    sigma = whole(*rows)["sigma"].item()
    assert 0.95 * exact < sigma <= exact * (1 + 1e-9) and exact > 6
    for at, batch in enumerate(torch.from_numpy(z.argsort()).split(700)):
        (first, second)[at % 2].update(*(column[batch] for column in rows))
    first.merge_state(second)
    assert first.compute()["sigma"].item() == pytest.approx(sigma)
