"""The paper's inequalities on random transcripts, and the statistics against simulation."""

import pytest
import torch

from torch_omni import metrics
from torch_omni.decisions import parse_loss

GRID = torch.linspace(0, 1, 6, dtype=torch.float64)
SLACK = 1e-12


def computed(metric, *columns):
    metric.update(*columns)
    return metric.compute()


@pytest.fixture(params=range(25))
def transcript(request):
    """Forecasts of varying quality, labels, a class in [0, 1] with the constant 1, weights."""
    torch.manual_seed(request.param)
    rows = int(torch.randint(1, 2000, ()))
    functions = torch.rand(rows, 4, dtype=torch.float64)
    functions[:, 0] = 1
    truth = functions[:, 1] ** (3 * torch.rand(()))
    noisy = (truth + torch.rand(()) ** 2 * torch.randn(rows)).clamp(0, 1)
    return GRID[(5 * noisy).round().long()], truth.bernoulli(), functions, torch.rand(rows)


def test_linf_is_at_most_l1_which_is_at_most_root_l2_and_swapping_only_adds(transcript):
    finite = computed(metrics.MulticalibrationError(4, grid=GRID), *transcript)
    linear = computed(metrics.LinearMulticalibrationError(4, grid=GRID), *transcript)
    assert finite["l1"] <= linear["l1_upper_bound"] + SLACK
    for errors in (finite, {**linear, "l1": linear["l1_lower_bound"]}):
        for swap in ("", "swap_"):
            assert errors[f"{swap}linf"] <= errors[f"{swap}l1"] + SLACK
            assert errors[f"{swap}l1"] <= errors[f"{swap}l2"].sqrt() + SLACK
        for norm in ("l1", "l2", "linf"):
            assert errors[norm] <= errors[f"swap_{norm}"] + SLACK


def test_swap_regret_to_an_affine_class_bounds_swap_multicalibration(transcript):
    regret = computed(metrics.LinearSwapRegret(4, grid=GRID), *transcript)
    finite = computed(metrics.MulticalibrationError(4, grid=GRID), *transcript)
    ball = computed(metrics.LinearMulticalibrationError(4, grid=GRID), *transcript)
    assert finite["swap_l2"] <= regret + SLACK  # f² ≤ B = 1
    assert ball["swap_l2"] <= 4 * regret + SLACK  # f² ≤ ‖x‖² ≤ B = 4


@pytest.mark.parametrize(
    ("name", "slope"), [("squared", 2), ("absolute", 1), ("lp:3", 3), ("trunc:0.3", 1.4)]
)
def test_multicalibration_bounds_omniprediction_regret_for_convex_losses(transcript, name, slope):
    loss, actions = parse_loss(name), torch.linspace(0, 1, 11)
    spread = (loss(torch.zeros(11), actions) - loss(torch.ones(11), actions)).abs().max()
    errors = computed(metrics.MulticalibrationError(4, grid=GRID), *transcript)
    regret = computed(metrics.OmnipredictionRegret([name], 4, grid=GRID), *transcript)
    assert regret["regret"] <= regret["swap_regret"] + SLACK
    assert regret["regret"] <= (2 * spread + 4 * slope) * errors["l1"] + SLACK
    assert regret["swap_regret"] <= (2 * spread + 4 * slope) * errors["swap_l1"] + SLACK


@pytest.mark.parametrize(("ceiling", "weighted"), [(1.0, False), (0.002, False), (0.05, True)])
def test_calibrated_forecasts_are_seldom_called_beyond_chance(ceiling, weighted):
    torch.manual_seed(0)
    forecast = ceiling * torch.rand(1000)
    groups = torch.rand(1000, 30) < torch.logspace(-2, 0, 30)
    weight = torch.randn(1000).exp() if weighted else None
    alarms = 0
    for _ in range(200):
        metric = metrics.GroupCalibrationError(30)
        result = computed(metric, forecast, forecast.bernoulli(), groups, weight)
        alarms += bool(result["p_value"].min() < 0.05)
    assert alarms <= 10


def test_hindsight_estimates_find_what_each_class_can_see_and_nothing_in_perfect_forecasts():
    torch.manual_seed(0)
    x = torch.randn(20_000, 5)
    truth = torch.sigmoid(4 * x[:, 0] * x[:, 1])
    label, flat = truth.bernoulli(), torch.full_like(truth, 0.5)
    blind = computed(metrics.HindsightRegretEstimate(["squared"], 5), flat, label, x)
    assert blind["network/regret/squared"] == pytest.approx(truth.var().item(), abs=0.02)
    assert blind["linear/regret/squared"] == pytest.approx(0, abs=0.005)
    with torch.inference_mode():
        perfect = computed(metrics.HindsightRegretEstimate(["squared"], 5), truth, label, x)
    assert perfect["linear/regret/squared"] < -0.05
    assert perfect["network/swap_regret/squared"] == pytest.approx(0, abs=0.003)
