import math

import pytest
import torch

from torch_omni.decisions import SquaredLoss, TruncLoss, VShapedLoss, decide, parse_loss
from torch_omni.errors import InputError

FORMULAS = {
    "squared": lambda y, a: (y - a) ** 2,
    "absolute": lambda y, a: abs(y - a),
    "lp:1": lambda y, a: abs(y - a),
    "lp:1.2": lambda y, a: abs(y - a) ** 1.2,
    "lp:3": lambda y, a: abs(y - a) ** 3,
    "log": lambda y, a: -math.log(min(max(a if y else 1 - a, 1e-4), 1 - 1e-4)),
    "hinge": lambda y, a: max(0, 1 - (2 * y - 1) * (2 * a - 1)),
    "cost:1:5": lambda y, a: 5 * (1 - a) if y else a,
    "v:0.3": lambda y, a: (0.3 - y) * (1 if a >= 0.3 else -1),
    "trunc:0.3": lambda y, a: (0.3 - y) * (2 * a - 1),
}
FORECASTS = torch.tensor([0, 0.01, 1 / 6, 0.29, 0.3, 0.5, 0.77, 1], dtype=torch.float64)


def assert_optimal(actions, formula, tolerance):
    for p, action in zip(FORECASTS.tolist(), actions.tolist(), strict=True):
        expected = [
            (1 - p) * formula(0, a) + p * formula(1, a)
            for a in [action, *(step / 500 for step in range(501))]
        ]
        assert 0 <= action <= 1
        assert expected[0] <= min(expected) + tolerance


@pytest.mark.parametrize("name", FORMULAS)
def test_a_named_loss_matches_its_formula_and_no_action_beats_its_best_response(name):
    loss = parse_loss(name)
    assert loss.name == name
    for y in (0, 1):
        expected = [FORMULAS[name](y, a) for a in FORECASTS.tolist()]
        assert loss(torch.full_like(FORECASTS, y), FORECASTS).tolist() == pytest.approx(expected)
    assert_optimal(decide(FORECASTS, name), FORMULAS[name], 1e-12)


@pytest.mark.parametrize("name", FORMULAS)
def test_a_callable_on_tensors_or_on_floats_gets_a_best_response(name):
    assert_optimal(decide(FORECASTS, FORMULAS[name]), FORMULAS[name], 1e-7)


def test_a_callable_need_not_be_convex():
    def wavy(y, a):
        return (y - a) ** 2 + 0.2 * math.sin(40 * a + y)

    assert_optimal(decide(FORECASTS, wavy), wavy, 1e-7)


def test_actions_at_which_a_callable_is_undefined_are_avoided():
    actions = decide(FORECASTS, lambda y, a: -math.log(a if y else 1 - a))
    assert torch.allclose(actions, FORECASTS.clamp(1e-4, 1 - 1e-4), atol=1e-4)


def test_the_trunc_loss_at_its_best_response_is_the_v_shaped_loss():
    for y in (torch.zeros(8), torch.ones(8)):
        trunc = TruncLoss(0.3)
        assert torch.equal(trunc(y, decide(FORECASTS, trunc)), VShapedLoss(0.3)(y, FORECASTS))


def test_decisions_keep_shape_and_dtype_and_do_not_alias_the_forecast():
    p = torch.full((2, 3), 0.25)
    for loss in ("squared", "cost:1:5", FORMULAS["squared"]):
        action = decide(p, loss)
        assert (action.shape, action.dtype) == (p.shape, p.dtype)
        assert action.data_ptr() != p.data_ptr()
    assert decide(0.2, "cost:1:5").item() == 1


@pytest.mark.parametrize(
    "text",
    ["", "huber", "lp", "lp:x", "lp:0.5", "lp:nan", "cost:1", "cost:0:0", "cost:1:nan", "v:2"],
)
def test_a_bad_spelling_is_refused(text):
    with pytest.raises(InputError):
        parse_loss(text)


@pytest.mark.parametrize(
    ("p", "loss", "message"),
    [
        (float("nan"), "squared", "NaN"),
        (1.5, "squared", r"\[0, 1\]"),
        (object(), "squared", "forecast.value"),
        (0.5, SquaredLoss, "instance"),
        (0.5, 3, "callable"),
        (0.5, torch.nn.MSELoss(), "no reduction"),
        (0.5, lambda y: y, "Cannot call"),
    ],
)
def test_bad_arguments_are_named(p, loss, message):
    with pytest.raises(InputError, match=message):
        decide(p, loss)
