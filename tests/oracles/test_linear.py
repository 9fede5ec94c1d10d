import io
import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from torch_omni.errors import CheckpointError, InputError
from torch_omni.oracles import ProjectedGradient, VovkAzouryWarmuth
from torch_omni.swap import SwapForecaster, check_oracle

ORACLES = {
    "vaw": VovkAzouryWarmuth,
    "squared": ProjectedGradient,
    "pinball": lambda width: ProjectedGradient(width, 0.8),
}


def ball(rows, width, seed=0):
    x = np.random.default_rng(seed).standard_normal((rows, width))
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def play(oracle, x, choose_label):
    """Predictions and labels, where each label may depend on its prediction."""
    outputs, labels = [], []
    for row in torch.from_numpy(x).split(1):
        outputs.append(oracle.predict(row).item())
        labels.append(float(choose_label(row[0].numpy(), outputs[-1])))
        oracle.update(row, torch.tensor(labels[-1:], dtype=torch.float64))
    return np.array(outputs), np.array(labels)


LABELS = {
    "linear": lambda x, output: np.clip(0.3 + 0.6 * x[0], 0, 1),
    "contrary": lambda x, output: output < 0.5 + 0.4 * x[0],
}


def pinball(output, y, quantile):
    return np.maximum(quantile * (y - output), (quantile - 1) * (y - output)).sum()


def best_in_ball(loss, width, radius):
    inside = {"type": "ineq", "fun": lambda theta: radius**2 - theta @ theta}
    theta = minimize(loss, np.zeros(width), method="SLSQP", constraints=[inside]).x
    return loss(theta * min(1, radius / np.linalg.norm(theta)))


@pytest.mark.parametrize("intercept", [False, True])
def test_vaw_matches_a_direct_solve_that_counts_the_row_asked_about(intercept):
    random = np.random.default_rng(0)
    x, y, weight = 3 * random.standard_normal((60, 5)), random.random(50), 2 * random.random(50)
    oracle = VovkAzouryWarmuth(5, ridge=0.3, intercept=intercept)
    oracle.update(*map(torch.from_numpy, (x[:50], y, weight)))
    design = np.column_stack([x, np.ones(60)]) if intercept else x
    past = design[:50]
    gram = 0.3 * np.eye(design.shape[1]) + (past.T * weight) @ past
    direct = [
        (weight * y) @ past @ np.linalg.solve(gram + np.outer(row, row), row) for row in design[50:]
    ]
    np.testing.assert_allclose(oracle.predict(torch.from_numpy(x[50:])), direct, atol=1e-12)


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("norm", [1.0, 20.0])
def test_vaw_regret_is_logarithmic(labels, norm):
    rounds, width = 2000, 4
    x = np.column_stack([ball(rounds, width - 1), np.ones(rounds)]) * norm / math.sqrt(2)
    oracle = VovkAzouryWarmuth(width, intercept=False)
    outputs, y = play(oracle, x, lambda row, output: LABELS[labels](row / norm, output))
    # The ridge solution is the θ at which the bound is tightest.
    theta = np.linalg.solve(np.eye(width) + x.T @ x, y @ x)
    excess = ((outputs - y) ** 2).sum() - ((x @ theta - y) ** 2).sum() - theta @ theta
    assert excess <= width * math.log(1 + rounds * norm**2 / width)
    if norm == 1:
        assert excess <= 2 * width * math.log(rounds + 1)


def test_vaw_stays_accurate_on_a_long_collinear_stream_of_mixed_scales():
    random = np.random.default_rng(0)
    unit = random.random((50_000, 2))
    x = np.column_stack([1e6 * unit[:, 0], 1e6 * unit[:, 0], 1e-2 * unit[:, 1], np.ones(len(unit))])
    y = (random.random(len(x)) < unit.mean(1)).astype(float)
    oracle = VovkAzouryWarmuth(4)
    oracle.update(torch.from_numpy(x), torch.from_numpy(y))
    # A QR factorisation never forms the Gram matrix, whose condition number is 1e16.
    design = np.column_stack([x, np.ones(len(x))])
    q, r = np.linalg.qr(np.vstack([design, np.eye(5)]))
    whitened = np.linalg.solve(r.T, design[:50].T).T
    direct = whitened @ (y @ q[: len(y)]) / (1 + (whitened**2).sum(1))
    np.testing.assert_allclose(oracle.predict(torch.from_numpy(x[:50])), direct, atol=1e-7)


def test_projected_gradient_takes_the_papers_steps():
    x, y = ball(50, 3), np.random.default_rng(1).random(50)
    oracle = ProjectedGradient(3, 0.9, radius=0.2, horizon=50, intercept=False)
    oracle.update(torch.from_numpy(x), torch.from_numpy(y))
    theta, projections = np.zeros(3), 0
    for row, score in zip(x, y, strict=True):
        theta = theta - 0.2 / math.sqrt(50) * (0.1 if score <= theta @ row else -0.9) * row
        theta *= min(1, 0.2 / np.linalg.norm(theta))
        projections += math.isclose(np.linalg.norm(theta), 0.2)
    assert projections
    np.testing.assert_allclose(oracle.coefficients, theta, atol=1e-12)


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("quantile", [None, 0.5, 0.9])
@pytest.mark.parametrize(
    ("horizon", "norm", "slack"), [(3000, 1.0, 1), (None, 1.0, 3), (None, 2.0, 3)]
)
def test_projected_gradient_regret_is_at_most_root_t(labels, quantile, horizon, norm, slack):
    rounds, radius = 3000, 1.5 / norm
    x = np.column_stack([ball(rounds, 2), np.ones(rounds)]) * norm / math.sqrt(2)
    oracle = ProjectedGradient(3, quantile, radius=radius, horizon=horizon, intercept=False)
    outputs, y = play(oracle, x, lambda row, output: LABELS[labels](row / norm, output))

    def loss(output):
        return ((output - y) ** 2).sum() if quantile is None else pinball(output, y, quantile)

    best = rounds * best_in_ball(lambda theta: loss(x @ theta) / rounds, 3, radius)
    own = loss(outputs.clip(0, 1) if quantile is None else outputs)
    assert own - best <= slack * (2 if quantile is None else 1) * radius * norm * math.sqrt(rounds)
    assert np.linalg.norm(oracle.coefficients) <= radius * (1 + 1e-12)


@pytest.mark.parametrize("name", ORACLES)
def test_an_oracle_learns_from_hundreds_of_indicator_features(name):
    random = np.random.default_rng(0)
    x = torch.from_numpy(random.random((3000, 300)) < 0.05).float()
    x[:, 0] = torch.from_numpy(random.random(3000) < 0.5)
    y = 0.2 + 0.5 * x[:, 0]
    oracle = ORACLES[name](300)
    oracle.update(x[:2800], y[:2800])
    assert (oracle.predict(x[2800:]) - y[2800:]).abs().mean() < 0.08  # A constant scores 0.25.


@pytest.mark.parametrize("name", ORACLES)
def test_state_stays_float64_and_resumes_exactly_inside_a_forecaster(name):
    x = torch.from_numpy(ball(200, 3)).float()
    y = (x[:, 0] > 0).float()
    check_oracle(ORACLES[name](3), x[:4], quantile=ORACLES[name](3).quantile)

    def build():
        oracle = ORACLES[name](3)
        return SwapForecaster(oracle, 5, quantile=oracle.quantile)

    first, second, file = build(), build(), io.BytesIO()
    for rows in torch.arange(100).split(10):
        first.update(first.predict(x[rows]), y[rows])
    torch.save(first.state_dict(), file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    second.half().float()
    for rows in torch.arange(100, 200).split(10):
        forecasts = [forecaster.predict(x[rows]) for forecaster in (first, second)]
        assert torch.equal(forecasts[0].mixture, forecasts[1].mixture)
        for forecaster, forecast in zip((first, second), forecasts, strict=True):
            forecaster.update(forecast, y[rows])
    for one, other in zip(first.copies, second.copies, strict=True):
        assert np.array_equal(one.coefficients, other.coefficients)


@pytest.mark.parametrize("name", ORACLES)
@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (torch.ones(2, 4), torch.ones(2), r"shape \(batch, 3\)"),
        ({"a": torch.ones(2, 3)}, torch.ones(2), "one tensor"),
        (torch.tensor([[1.0, 1, 1], [1, math.nan, 1]]), torch.ones(2), "NaN"),
        (torch.ones(2, 3), torch.tensor([1.0, 2.0]), "outside"),
    ],
)
def test_a_bad_batch_is_refused_whole(name, x, y, message):
    oracle = ORACLES[name](3)
    with pytest.raises(InputError, match=message):
        oracle.update(x, y)
    assert not oracle.coefficients.any()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: VovkAzouryWarmuth(0), "in_features"),
        (lambda: VovkAzouryWarmuth(3, ridge=0), "ridge"),
        (lambda: ProjectedGradient(3, 1.0), "quantile"),
        (lambda: ProjectedGradient(3, radius=math.inf), "radius"),
        (lambda: ProjectedGradient(3, horizon=2.5), "horizon"),
    ],
)
def test_impossible_arguments_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_state_of_another_width_is_refused():
    with pytest.raises(CheckpointError, match="shape"):
        VovkAzouryWarmuth(3).load_state_dict(VovkAzouryWarmuth(4).state_dict())
