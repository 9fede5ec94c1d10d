"""The gradients and steps that are written out by hand, against autograd and torch.optim."""

from copy import deepcopy
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn, optim
from torch.nn import functional

from tests.support import small_network
from torch_omni.core.ranks import Ranks
from torch_omni.core.targets import Mean, Quantile
from torch_omni.oracles.adagrad import try_fused_step
from torch_omni.oracles.gradient import GradientLearner
from torch_omni.swap.copies import Features
from torch_omni.swap.module_copies import ModuleCopies


def pinball(gap):
    return torch.maximum(0.8 * gap, -0.2 * gap)


@pytest.mark.parametrize(
    ("target", "loss"),
    [
        (Mean("sigmoid"), partial(functional.binary_cross_entropy_with_logits, reduction="none")),
        (Mean("identity"), lambda raw, y: (raw - y) ** 2),
        (Quantile("sigmoid", 0.8), lambda raw, y: pinball(y.logit() - raw)),
        (Quantile("identity", 0.8), lambda raw, y: pinball(y - raw)),
    ],
)
def test_the_closure_and_the_losses_agree_with_autograd(target, loss):
    random = np.random.default_rng(0)
    x, groups = torch.tensor(random.normal(size=(50, 4))), random.random((50, 2))
    lead, y, weight = random.uniform(0.05, 0.95, (3, 50))
    start = torch.tensor(random.normal(size=5))
    learner = GradientLearner(small_network().double(), partial(optim.SGD, lr=1.0), start)
    twin, copies = deepcopy(learner), ModuleCopies([learner], target, Ranks())

    features, first = Features(x, groups, lead, False, np.arange(50), 0), np.zeros(50, int)
    raw = copies.evaluate(features, first, np.arange(50))
    copies.learn(features, first, y, weight)

    scale, shift, gain, *_ = twin.coefficients
    expected = scale * twin.module(x).flatten() + shift + gain * torch.tensor(lead)
    expected = expected + torch.tensor(groups) @ twin.coefficients[3:]
    losses = loss(expected, torch.tensor(y))
    (losses @ torch.tensor(weight)).backward()
    assert np.allclose(raw, expected.detach().numpy())
    assert np.allclose(target.loss(raw, y), losses.detach().numpy())
    for ours, theirs in zip(learner.parameters(), twin.parameters(), strict=True):
        torch.testing.assert_close(ours, theirs - theirs.grad)


@pytest.mark.parametrize("settings", [{}, {"weight_decay": 0.1, "eps": 0.01}, {"maximize": True}])
@pytest.mark.parametrize("has_kernel", [True, False])
def test_the_fused_step_is_adagrads_own(settings, has_kernel, monkeypatch):
    if not has_kernel:
        monkeypatch.delattr(torch, "_fused_adagrad_")
    modules = small_network(), small_network()
    fused, stock = (optim.Adagrad(m.parameters(), 0.1, **settings) for m in modules)
    for x in torch.randn(3, 8, 4, generator=torch.Generator().manual_seed(0)):
        for module in modules:
            module.zero_grad()
            module(x).square().sum().backward()
            module[0].bias.grad = None
        assert try_fused_step(fused, list(modules[0].parameters()))
        stock.step()
    torch.testing.assert_close(modules[0].state_dict(), modules[1].state_dict())
    torch.testing.assert_close(fused.state_dict()["state"], stock.state_dict()["state"])


def test_the_fused_step_declines_what_it_would_get_wrong():
    def accepted(module, hooked=False, **settings):
        optimizer = optim.Adagrad(module.parameters(), **settings)
        if hooked:
            optimizer.register_step_post_hook(lambda *_: None)
        for parameter in module.parameters():
            parameter.grad = torch.ones_like(parameter)
        return try_fused_step(optimizer, list(module.parameters()))

    assert accepted(nn.Conv2d(2, 2, 3))
    assert not accepted(nn.Conv2d(2, 2, 3), lr_decay=0.1)
    assert not accepted(nn.Conv2d(2, 2, 3), hooked=True)
    assert not accepted(nn.Conv2d(2, 2, 3).to(memory_format=torch.channels_last))
