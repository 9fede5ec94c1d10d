"""The file beside this one was saved by the first release. Never regenerate it.

Each forecaster played rows 0 to 4,000 below, and held its forecast of the next 32. It was then
saved, and forecast the rest.
"""

import gzip
import importlib
import io
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from tests.support import logistic_stream, small_network, snapshot
from torch_omni import (
    FiniteClassForecaster,
    IntervalPredictor,
    PlainForecaster,
    SetPredictor,
    SwapForecaster,
    VovkAzouryWarmuth,
)

X, Y = logistic_stream(4300)
GROUPS = {"groups": X[:, 2:] > 0.5}
BUILDERS = {
    "default": (lambda: SwapForecaster(small_network(), groups=2), [X], GROUPS),
    "levels": (lambda: SwapForecaster(small_network(), 8, groups=2), [X], GROUPS),
    "no guide": (lambda: SwapForecaster(nn.Linear(4, 1), guide=False), [X], {}),
    "trunk": (lambda: SwapForecaster(small_network(), 4, shared_trunk="trained"), [X], {}),
    "oracle": (lambda: SwapForecaster(VovkAzouryWarmuth(4), 8), [X], {"score": X[:, 0].sigmoid()}),
    "plain": (lambda: PlainForecaster(small_network()), [X], {}),
    "finite": (lambda: FiniteClassForecaster(4, 400), [(X > 0).float()], {}),
    "intervals": (lambda: IntervalPredictor(nn.Linear(4, 1), groups=2), [X, X[:, 0]], GROUPS),
    "sets": (lambda: SetPredictor(nn.Linear(4, 1), levels=8), [X, X.softmax(1)], {}),
}


@pytest.fixture(scope="module")
def files():
    content = gzip.decompress((Path(__file__).parent / "forecasters_version_1.pt.gz").read_bytes())
    return torch.load(io.BytesIO(content), weights_only=True)


@pytest.mark.parametrize("name", BUILDERS)
def test_saved_state_forecasts_as_it_did_and_its_held_forecast_teaches(files, name):
    (build, inputs, options), saved = BUILDERS[name], files[name]
    model, untouched = build(), repr(saved["state"])
    model.load_state_dict(saved["state"])
    assert repr(saved["state"]) == untouched
    forecast = model.predict(
        *(x[4032:] for x in inputs), **{k: v[4032:] for k, v in options.items()}
    )
    if saved["guide"] is not None:
        torch.testing.assert_close(forecast.guide, saved["guide"])
    if len(forecast.grid) == len(saved["held"].grid):
        torch.testing.assert_close(forecast.mean, saved["mean"], atol=1e-4, rtol=0)
        assert torch.equal(forecast.value, saved["value"])
    else:  # The fine grid finds the crossing between the two levels that the old one mixed.
        assert (forecast.value - saved["value"]).abs().max() < 0.05
        assert (forecast.mean - saved["mean"]).abs().mean() < 0.015
    before = snapshot(model)
    model.update(saved["held"][5:], Y[4005:4032])
    changed = [key for key, value in snapshot(model).items() if value != before.get(key)]
    if copies := {key.split("copies.")[1].split(".")[0] for key in changed if "copies." in key}:
        assert copies - {"_extra_state/shares"} == set(map(str, saved["held"].copy[5:].tolist()))
    assert len(changed) > 1


def test_the_old_guards_evidence_becomes_wealth(files):
    forecaster, fresh = (BUILDERS["default"][0]() for _ in range(2))
    forecaster.load_state_dict(files["default"]["state"])
    up, down = (forecaster.guard.wealth / fresh.guard.wealth)[1, 2, :, 0, -1]
    assert files["default"]["state"]["guard._extra_state"]["residuals"][:, 1].sum() > 10
    assert up > 1 > down


def test_the_released_affine_closure_still_works():
    closure = importlib.import_module("torch_omni.oracles.closure").AffineClosure(
        module := nn.Linear(4, 1), 1, 2.0, X
    )
    raw, backward = closure(X[:3], np.ones(3), np.ones((3, 1)))
    backward(np.ones(3))
    assert raw == pytest.approx((2 * module(X[:3])[:, 0] + 1).tolist(), abs=1e-6)
    assert closure.coefficients.grad[1:].tolist() == [3, 3, 3] and module.bias.grad == 6
