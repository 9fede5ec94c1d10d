"""Every metric against the paper's formula, written as a slow loop."""

import itertools
import math
from collections import defaultdict

import numpy as np
import pytest
import torch

from torch_omni import metrics
from torch_omni.decisions import decide, parse_loss

GRID = [0.0, 0.1, 0.45, 0.8, 0.9, 1.0]
ROWS = 90


@pytest.fixture(params=["on a grid", "weighted", "continuous"])
def stream(request):
    """Forecasts, labels, functions, weights, the `grid` argument and each level set's rows."""
    rng = np.random.default_rng(1)
    if request.param == "continuous":
        p, grid = np.r_[0, 1, 0.25, 0.5, 0.75, rng.random(ROWS - 5)], 4
        keys = [min(math.floor(4 * value), 3) for value in p]
    else:
        p, grid = rng.choice([0.0, 0.1, 0.45, 0.9, 1.0], ROWS), GRID
        keys = p
    y = (rng.random(ROWS) < 0.1 + 0.7 * p).astype(float)
    x = np.c_[np.ones(ROWS), rng.random(ROWS) < 0.3, rng.normal(size=ROWS)]
    w = rng.exponential(size=ROWS) if request.param != "on a grid" else np.ones(ROWS)
    sets = defaultdict(list)
    for row, key in enumerate(keys):
        sets[key].append(row)
    return p, y, x, w, grid, [sets[key] for key in sorted(sets)]


def measure(metric, *columns):
    for part in (slice(0, 1), slice(1, 1), slice(1, 40), slice(40, None)):
        metric.update(*(torch.from_numpy(column[part]) for column in columns))
    result = metric.compute()
    if isinstance(result, dict):
        return {name: value.tolist() for name, value in result.items()}
    return result.tolist()


def errors_of(choice, residual, w, sets):
    """L1, L2 and L∞ when level set k is tested with the function choice[k]."""
    terms = []
    for f, rows in zip(choice, sets, strict=True):
        n = sum(w[t] for t in rows)
        terms.append((n / w.sum(), sum(w[t] * f[t] * residual[t] for t in rows) / n))
    return (
        sum(share * abs(k) for share, k in terms),
        sum(share * k**2 for share, k in terms),
        max(share * abs(k) for share, k in terms),
    )


def finite_errors(functions, residual, w, sets):
    fixed = [errors_of([f] * len(sets), residual, w, sets) for f in functions]
    swapped = [
        errors_of(choice, residual, w, sets)
        for choice in itertools.product(functions, repeat=len(sets))
    ]
    names = ["l1", "l2", "linf", "swap_l1", "swap_l2", "swap_linf"]
    return dict(zip(names, [*np.max(fixed, 0), *np.max(swapped, 0)], strict=True))


def test_finite_class_errors_match_a_search_over_every_swap(stream):
    p, y, x, w, grid, sets = stream
    result = measure(metrics.MulticalibrationError(3, grid=grid), p, y, x, w)
    assert result == pytest.approx(finite_errors(x.T, y - p, w, sets))


def test_linear_ball_errors_match_a_search_around_the_circle(stream):
    p, y, x, w, grid, sets = stream
    x = x[:, 1:]
    result = measure(metrics.LinearMulticalibrationError(2, grid=grid, radius=3), p, y, x, w)
    circle = [3 * x @ [math.cos(a), math.sin(a)] for a in np.linspace(0, math.pi, 500)]
    l1, l2, linf = np.max([errors_of([f] * len(sets), y - p, w, sets) for f in circle], 0)
    best = [max(circle, key=lambda f, r=rows: abs((w * f * (y - p))[r].sum())) for rows in sets]
    swap = errors_of(best, y - p, w, sets)
    assert l1 <= result.pop("l1_upper_bound") + 1e-12
    names = ["l1_lower_bound", "l2", "linf", "swap_l1", "swap_l2", "swap_linf"]
    assert result == pytest.approx(dict(zip(names, [l1, l2, linf, *swap], strict=True)), rel=1e-4)


def test_group_sigma_is_the_range_of_the_residual_walk(stream):
    p, y, x, w, grid, sets = stream
    groups = np.c_[x[:, :2] > 0, np.zeros(ROWS, bool)]
    expected = []
    for member in groups.T:
        walk = np.cumsum([0] + [sum(w[t] * (y[t] - p[t]) for t in s if member[t]) for s in sets])
        expected.append(np.ptp(walk) / math.sqrt((w**2 * p * (1 - p))[member].sum() + 1e-9))
    result = measure(metrics.GroupCalibrationError(3, grid=grid), p, y, groups, w)
    assert result["sigma"] == pytest.approx(expected)
    assert result["p_value"][2] == 1


def test_brier_and_log_loss_match_their_formulas(stream):
    p, y, _, w, *_ = stream
    likelihood = np.where(y == 1, p, 1 - p).clip(1e-4, 1 - 1e-4)
    assert measure(metrics.BrierScore(), p, y, w) == pytest.approx(w @ (p - y) ** 2 / w.sum())
    assert measure(metrics.MeanLogLoss(), p, y, w) == pytest.approx(
        -w @ np.log(likelihood) / w.sum()
    )


@pytest.mark.parametrize("respond", [False, True])
def test_omniprediction_regret_matches_a_search_over_comparators(stream, respond):
    p, y, x, w, grid, sets = stream
    names = ["squared", "absolute", "lp:3", "log", "hinge", "cost:1:5", "v:0.3", "trunc:0.45"]
    benchmarks = np.c_[0.3 + 0.4 * y * x[:, 1], 1 / (1 + np.exp(x[:, 2]))]
    metric = metrics.OmnipredictionRegret(names, 2, grid=grid, benchmarks_respond=respond)
    result = measure(metric, p, y, benchmarks, w)
    expected, by_level = {}, []
    for name in names:
        loss, label = parse_loss(name), torch.from_numpy(y)
        actions = [decide(f, loss) if respond else torch.from_numpy(f) for f in benchmarks.T]
        actions += [torch.full_like(label, a) for a in np.linspace(0, 1, 1001)]
        own = loss(label, decide(p, loss))
        excess = (own - loss(label, torch.stack(actions))).numpy() * w / w.sum()
        by_level.append([excess[:, rows].sum(1).max() for rows in sets])
        expected[f"regret/{name}"] = excess.sum(1).max()
        expected[f"swap_regret/{name}"] = sum(by_level[-1])
    expected["regret"] = max(expected[f"regret/{name}"] for name in names)
    expected["swap_regret"] = np.max(by_level, 0).sum()
    assert result == pytest.approx(expected, abs=1e-5)


def test_contextual_swap_regret_takes_the_best_comparator_on_each_level_set(stream):
    p, y, x, w, grid, sets = stream
    benchmarks = np.c_[0.2 + 0.7 * y * x[:, 1], x[:, 2]]
    finite = linear = w @ (p - y) ** 2
    for rows in sets:
        constant = np.full(ROWS, np.average(y[rows], weights=w[rows]))
        finite -= min((w * (f - y) ** 2)[rows].sum() for f in [constant, *benchmarks.T])
        root = np.sqrt(w[rows])
        fit = x[rows] @ np.linalg.lstsq(x[rows] * root[:, None], y[rows] * root)[0]
        linear -= w[rows] @ (fit - y[rows]) ** 2
    result = measure(metrics.ContextualSwapRegret(2, grid=grid), p, y, benchmarks, w)
    assert result == pytest.approx(finite / w.sum())
    # The constant column repeats the intercept, and scale must not matter.
    result = measure(metrics.LinearSwapRegret(3, grid=grid), p, y, x * [1, 1e-9, 1e9], w)
    assert result == pytest.approx(linear / w.sum())


def test_quantile_metrics_match_their_formulas_with_scores_on_the_threshold(stream):
    p, _, x, w, grid, sets = stream
    score = np.where(np.arange(ROWS) % 5 == 0, p, np.random.default_rng(2).random(ROWS))
    covered = score <= p
    errors = finite_errors(x.T, 0.8 - covered, w, sets)
    result = measure(metrics.QuantileMultivalidityError(3, 0.8, grid=grid), p, score, x, w)
    assert result == pytest.approx({name: errors[name] for name in ("l2", "swap_l2")})

    pinball = np.where(covered, (p - score) * 0.2, (score - p) * 0.8)
    assert measure(metrics.MeanPinballLoss(0.8), p, score, w) == pytest.approx(
        w @ pinball / w.sum()
    )

    by_threshold = measure(metrics.ThresholdCoverage(grid=grid), p, score, w)
    assert [rate for rate in by_threshold if not math.isnan(rate)] == pytest.approx(
        [np.average(covered[rows], weights=w[rows]) for rows in sets]
    )

    member = x[:, 1] > 0
    result = measure(metrics.Coverage(2), covered, np.c_[member, member & ~member], w)
    assert result["coverage"] == pytest.approx(np.average(covered, weights=w))
    assert result["by_group"] == pytest.approx(
        [np.average(covered[member], weights=w[member]), math.nan], nan_ok=True
    )


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_the_median_size_is_within_one_percent_at_any_scale(scale):
    size = np.r_[0, np.random.default_rng(0).lognormal(size=899) * scale, [math.inf] * 100]
    result = measure(metrics.PredictionSize(), size)
    assert result["median"] == pytest.approx(np.median(size), rel=0.01, abs=0)
    assert result["mean_finite"] == pytest.approx(size[:900].mean(), rel=1e-9, abs=0)
    assert result["infinite_share"] == pytest.approx(0.1)


@pytest.mark.parametrize("size", [[0, 0, 3], [1, 2], [99, 100, 100], [1, math.inf, math.inf]])
def test_the_median_of_whole_or_infinite_sizes_is_exact(size):
    assert measure(metrics.PredictionSize(), np.array(size))["median"] == np.median(size)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_forecast_on_a_bin_edge_joins_the_upper_bin_and_one_joins_the_last(dtype):
    metric = metrics.MulticalibrationError(1, grid=10)
    metric.update((torch.arange(11).double() / 10).to(dtype), torch.ones(11), torch.ones(11, 1))
    assert metric.weight.tolist() == [1] * 9 + [2]


def test_a_fractional_label_counts_as_the_chance_of_a_one():
    soft, hard = (metrics.OmnipredictionRegret(["absolute", "lp:3"]) for _ in range(2))
    soft.update(torch.tensor([0.6]), torch.tensor([0.25]))
    hard.update(torch.full((4,), 0.6), torch.tensor([1, 0, 0, 0]))
    torch.testing.assert_close(soft.compute(), hard.compute())
