import numpy as np
import pytest
import torch
from torch import nn

from tests.support import play, worst_sigma
from torch_omni import MeanForecaster
from torch_omni.errors import OutlierWarning
from torch_omni.means.hedge import MeanHedge, ScaledBatch, mean_bands
from torch_omni.networks import MLP

ROWS = 6400
RANDOM = np.random.default_rng(0)
X = torch.tensor(RANDOM.normal(size=(ROWS, 3)), dtype=torch.float32)
GROUPS = X[:, 1:] > 0
MEAN, NOISE = X[:, 0].double().numpy(), RANDOM.normal(size=ROWS)
LATE = np.arange(ROWS) >= ROWS // 2


def forecasts(y, score=None, **options):
    torch.manual_seed(0)
    given = {} if score is None else {"score": score}
    forecaster = MeanForecaster(MLP(3), groups=2, **options)
    return play(forecaster, X, y, 32, groups=GROUPS, **given).numpy()


def late_sigma(p, y):
    return worst_sigma(p[LATE], y[LATE], GROUPS[LATE], (p - y)[LATE] ** 2)


def test_the_expected_aim_is_the_forecast_whatever_the_copies_say():
    bands, rows, ones = mean_bands(), np.arange(300), np.ones(300)
    aims = RANDOM.normal(size=(300, 1)) * 3 + RANDOM.normal(size=(300, 32))
    batch = ScaledBatch(None, rows, *[None] * 6, 0.5 * ones, 2 * ones, None, None)
    choice = MeanHedge(bands).choose(lambda copy, rows: aims[rows, copy], batch, rows, 0 * ones, 0)
    expected = (np.take_along_axis(aims, choice.support, 1) * choice.probabilities).sum(1)
    assert expected == pytest.approx(choice.value) and (choice.probabilities >= 0).all()
    place = 0.5 + 2 * choice.value
    assert (
        (bands.first[choice.copy] <= place + 1e-9) & (place <= bands.last[choice.copy] + 1e-9)
    ).all()


def test_the_unit_and_origin_of_the_label_do_not_matter():
    plain = forecasts(y := MEAN + NOISE)
    assert np.mean((plain - MEAN)[LATE] ** 2) < 0.03 and late_sigma(plain, y) < 4
    for unit, origin in ((2.0**600, 0), (2.0**-600, 0), (1, -1e9)):
        moved = (forecasts(origin + unit * y) - origin) / unit
        assert np.abs(moved - plain)[32:].mean() < 0.01


@pytest.mark.filterwarnings("ignore::torch_omni.errors.OutlierWarning")
@pytest.mark.parametrize(
    "y",
    [
        MEAN + RANDOM.standard_t(2, ROWS),
        np.exp(MEAN + 1.5 * NOISE),
        (RANDOM.random(ROWS) < 0.03) * np.exp(MEAN / 2 + NOISE),
        NOISE + 300 * (RANDOM.random(ROWS) < 0.01),
    ],
    ids=["student", "lognormal", "zeros", "spikes"],
)
def test_heavy_tails_and_zeros_leave_it_unbiased(y):
    p = forecasts(y)
    assert late_sigma(p, y) < 4.5 and np.mean((p - y)[LATE] ** 2) < 1.05 * y[LATE].var()


@pytest.mark.filterwarnings("ignore::torch_omni.errors.OutlierWarning")
@pytest.mark.parametrize(("factor", "move"), [(1000, 0), (0.001, 0), (1, 500)])
def test_a_sudden_change_of_scale_is_soon_absorbed(factor, move):
    unit = np.where(LATE, factor, 1)
    p = (forecasts((MEAN + NOISE) * unit + move * LATE) - move * LATE) / unit
    assert np.mean((p - MEAN)[ROWS // 2 + 300 :] ** 2) < 0.08


def test_one_wild_label_is_reported_and_does_no_lasting_harm():
    y = MEAN + NOISE
    y[3000] = 1e12
    with pytest.warns(OutlierWarning, match="further out"):
        p = forecasts(y)
    assert np.mean((p - MEAN)[LATE] ** 2) < 0.05


def test_a_precise_score_is_kept_and_its_bias_on_a_group_is_removed():
    y, score = 1000 * MEAN + NOISE, 1000 * MEAN - 2 * GROUPS[:, 0].numpy()
    p = forecasts(y, score)
    assert np.array_equal(p[:32], score[:32]) and np.mean((p - y)[LATE] ** 2) < 1.25
    assert late_sigma(p, y) < 6 < 30 < late_sigma(score, y)


def test_an_adversary_who_contradicts_the_forecast_does_not_bias_the_bands():
    torch.manual_seed(0)
    forecaster, residuals = MeanForecaster(nn.Linear(1, 1)), np.zeros(32)
    for _ in range(1000):
        forecast = forecaster.predict(torch.zeros(1, 1))
        y = torch.where(forecast.mean < 70, 80.0, 60.0)
        forecaster.update(forecast, y)
        residuals[forecast.copy] += float(y - forecast.value)
    assert np.abs(residuals).sum() / 1000 < 2  # Each error is about 10.
